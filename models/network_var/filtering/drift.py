"""The filter's uncertainty about the drift: how fast the coefficients move, and the scale of Gaussian noise.

Given each time step's quadratic log likelihood (J, h), the likelihood of these hyperparameters theta takes one pass of
the Kalman filter and none over the observations. So they are kept as an importance sample, and the path's posterior is
a mixture of the particles' Gaussian posteriors:

    p(x | y) = sum_j w_j p(x | y, theta_j)

`DriftLikelihood` evaluates the likelihood of theta. `PathMixture` gives the mixture's moments and draws.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from spillover.filters.gaussian import kalman, messages, transport
from spillover.filters.numerics.importance_weights import Weights
from spillover.models.core.empirical_bayes import Block, Particles, batch_at
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import step_terms
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.network_var.forecasting.simulator import gaussian_states
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter

_OF_DRIFT = ("shrinkage_scale", "state_sd", "persistence", "shock_sd")
_EFFECTIVE_MEMBERS = 48  # particles for the mixture's moments, each of which costs a smoothing pass
_NEGLIGIBLE = 1e-3  # a particle with less than this share of the largest weight is not worth its pass
_ROUNDING = 1e-12  # a guard against ties and zeros


def _rescales(space: StateSpace) -> bool:
    return space.family.is_gaussian and not (space.noise.is_given or space.noise.by_time)


def drift_parameters(space: StateSpace) -> list[Parameter]:
    """The drift's hyperparameters that are not fixed."""
    names = [name for name in _OF_DRIFT if name not in space.states.sampled_apart]
    names += [each.name for each in space.of_regressors]
    if _rescales(space):
        names.append("noise_sd")
    return [space.parameters[name] for name in names if name in space.parameters and space.parameters[name].is_free]


class DriftLikelihood:
    """The log likelihood, up to a constant, of the states' hyperparameters and of those that change (J, h) in a known
    way: the scale of Gaussian noise, its correlation along the network, and the distance decay."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother
        space = smoother.space
        self._rescales = _rescales(space)
        self._counts = space.used.sum(axis=1)
        self._unfitted = 0.0
        if self._rescales and space.effects:
            self._unfitted = -(smoother.precision.diagonal * smoother.effect_variance).sum(axis=1) / 2
        self._unscaled = step_terms.of_determinants(smoother) if self._rescales and not space.is_quadratic else None
        self._terms_at = step_terms.as_function(smoother)

    def given(self, values: Hyperparameters) -> tuple[tuple[np.ndarray, np.ndarray, kalman.Dynamics], np.ndarray]:
        """The arguments of the Kalman kernels, and the (T,) remainder of the log densities."""
        terms = self._terms_at(values)
        ratio = float(self.smoother.values.noise_sd / values.noise_sd) ** 2 if self._rescales else 1.0
        rest = terms.constant + (ratio - 1) * (terms.squares + self._unfitted) + self._counts / 2 * np.log(ratio)
        information, potential = ratio * terms.information, ratio * terms.potential
        if self._unscaled:  # a log determinant does not scale with the noise
            information += (1 - ratio) * self._unscaled.information
            potential += (1 - ratio) * self._unscaled.potential
            rest += (1 - ratio) * self._unscaled.squares
        return (information, potential, self.smoother.dynamics_at(values)), rest

    def total(self, values: Hyperparameters) -> float:
        problem, rest = self.given(values)
        return messages.log_normaliser(*problem) + rest.sum()

    def by_step(self, values: Hyperparameters) -> np.ndarray:
        problem, rest = self.given(values)
        return kalman.solve(*problem).log_normaliser + rest

    @cached_property
    def block(self) -> Block[Hyperparameters]:
        """Relative to the smoother's values."""
        values = self.smoother.values
        base = self.total(values)
        return Block(drift_parameters(self.smoother.space), lambda tried: self.total(tried) - base, values)


class PathMixture:
    """The path's posterior over the particles. Without any, it is the smoother's own."""

    def __init__(self, smoother: Smoother, particles: Particles | None = None) -> None:
        self.smoother = smoother
        self.particles = particles

    @classmethod
    def sampled(cls, smoother: Smoother, rng: np.random.Generator) -> Self:
        """With new particles."""
        mixture = cls(smoother)
        mixture.particles = mixture._likelihood.block.sample(rng)
        return mixture

    @cached_property
    def _likelihood(self) -> DriftLikelihood:
        return DriftLikelihood(self.smoother)

    @cached_property
    def _batch(self) -> Hyperparameters:
        assert self.particles
        smoother, points = self.smoother, self.particles.points
        return batch_at(drift_parameters(smoother.space), points, smoother.values.repeated(len(points)))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(1) if self.particles is None else Weights.of(self.particles.log_weights).normalised

    @cached_property
    def _few_weights(self) -> np.ndarray:
        """The weights of the first particles alone, which are enough for a mean and a variance."""
        weights = self.weights
        is_enough = weights.cumsum() ** 2 > _EFFECTIVE_MEMBERS * (weights**2).cumsum() + _ROUNDING
        few = weights[: is_enough.argmax() + 1] if is_enough.any() else weights
        few = few * (few > _NEGLIGIBLE * few.max())
        return few / few.sum()

    def _problem(self, index: int) -> tuple[np.ndarray, np.ndarray, kalman.Dynamics]:
        if self.particles is None:
            return *self.smoother.lifted, self.smoother.dynamics
        return self._likelihood.given(self._batch.take(index))[0]

    def _solutions(self, indices: np.ndarray) -> Iterator[kalman.Solution]:
        return (kalman.solve(*self._problem(index)) for index in indices)

    def widened(self, filtered: Marginals, smoothed: Marginals) -> tuple[Marginals, Marginals]:
        """These marginals at the smoother's values, shifted and widened as much as the smoother's own are."""
        if self.particles is None:
            return filtered, smoothed
        space, members = self.smoother.space, np.flatnonzero(self._few_weights)

        def both(solution: kalman.Solution) -> np.ndarray:
            return np.array([space.marginals(solution.filtered), space.marginals(solution.smoothed)]).swapaxes(0, 1)

        own_mean, own_sd = both(self.smoother.solution)
        shift, variance = np.zeros((2, *own_mean.shape))
        for weight, solution in zip(self._few_weights[members], self._solutions(members), strict=True):
            mean, sd = both(solution)
            shift += weight * (mean - own_mean)
            variance += weight * (sd**2 + (mean - own_mean) ** 2)
        variance -= shift**2
        return (
            Marginals(filtered.mean + shift[0], filtered.sd * np.sqrt(variance[0]) / own_sd[0]),
            Marginals(smoothed.mean + shift[1], np.sqrt(np.maximum(smoothed.sd**2 - own_sd[1] ** 2, 0) + variance[1])),
        )

    def chosen(self, count: int, rng: np.random.Generator, few: bool = True) -> np.ndarray:
        """The index of a particle for each of `count` draws."""
        if self.particles is None:
            return np.zeros(count, dtype=int)
        weights = self._few_weights if few else self.weights
        return rng.choice(len(weights), count, p=weights)

    def paths(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, T, S), given the node effects' estimates."""
        paths = np.empty((len(chosen), *self.smoother.lifted[1].shape))
        for index, count in zip(*np.unique(chosen, return_counts=True), strict=True):
            paths[chosen == index] = transport.draw_paths(*self._problem(index), int(count), rng)
        return paths

    def last_states(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(draw, S), likewise."""
        states, indices = np.empty((len(chosen), self.smoother.lifted[1].shape[1])), np.unique(chosen)
        for index, solution in zip(indices, self._solutions(indices), strict=True):
            mean, covariance = solution.smoothed
            states[chosen == index] = gaussian_states(mean[-1], covariance[-1], (chosen == index).sum(), rng).states
        return states
