"""The filter's uncertainty about how fast the coefficients move, and about the scale of Gaussian noise.

Given each row's (J, h), these hyperparameters can be judged without touching the cells. So they are kept as weighted
particles, and the path's posterior is the mixture of the particles' Gaussian ones.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import kalman, laplace, messages, transport
from spillover.filters.likelihoods.densities import weighted_squares
from spillover.filters.likelihoods.expansion import QuadraticLikelihood
from spillover.filters.numerics import products
from spillover.filters.numerics.importance_weights import Weights
from spillover.models.core.empirical_bayes import Block, Particles, batch_at
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.network_var.forecasting.simulator import gaussian_states
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter

_OF_DRIFT = ("shrinkage_scale", "state_sd", "persistence", "shock_sd")
_CACHED_CORRELATIONS = 4  # a finite-difference gradient changes the correlation in few of its evaluations
_EFFECTIVE_MEMBERS, _NEGLIGIBLE = 48, 1e-3


def _rescales(space: StateSpace) -> bool:
    return space.family.is_gaussian and not (space.noise.is_given or space.noise.by_time)


def drift_parameters(space: StateSpace) -> list[Parameter]:
    """Those that are learned."""
    names = [name for name in _OF_DRIFT if name not in space.states.sampled_apart]
    names += [each.name for each in space.observation.correlations]
    if _rescales(space):
        names.append("noise_sd")
    return [space.parameters[name] for name in names if name in space.parameters and space.parameters[name].is_free]


class _Rows(NamedTuple):
    information: np.ndarray  # (T, S, S)
    potential: np.ndarray  # (T, S)
    squares: np.ndarray  # (T,) the part of the log density at states of zero that is in proportion to the precision
    constant: np.ndarray  # (T,) all of that density which the hyperparameters change


class DriftLikelihood:
    """Of the states' hyperparameters, and those of the noise that change the rows in a known way: the scale of
    Gaussian noise, and its correlation along the network. Only differences between its values mean anything."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother
        space = smoother.space
        self._rescales = _rescales(space)
        self._counts = space.used.sum(axis=1)
        self._unfitted = 0.0
        if self._rescales and space.effects:
            self._unfitted = -(smoother.precision.diagonal * smoother.effect_variance).sum(axis=1) / 2
        self._rows_at = self._rows_by_correlation()

    def _rows_by_correlation(self) -> Callable[[Hyperparameters], _Rows]:
        """Heavy-tailed cells are taken as Gaussian, with the weights that they now have."""
        smoother = self.smoother
        space, values = smoother.space, smoother.values
        if not space.observation.correlations:
            held = _Rows(*smoother.lifted, smoother.rows.intercept, np.zeros(space.length))
            return lambda values: held
        whitening, path, factor = space.whitening, smoother.columns.mean, space.node_factor(values)
        errors = space.errors(values) - products.predictor(space.data.design, path, factor)
        squares = whitening.apply(errors, values) ** 2 + 1e-12 * smoother.variance
        weight = (
            weighted_squares(space.observation.density(values), squares, smoother.variance)
            / squares
            / smoother.variance
        )
        columns = [each * scale for each, scale in zip(space.data.design.swapaxes(0, 1), factor, strict=True)]
        grams = whitening.grams([*columns, errors], weight)

        @lru_cache(maxsize=_CACHED_CORRELATIONS)
        def rows_at(observation: tuple[float, ...]) -> _Rows:
            tried = values._replace(observation=observation)
            gram = grams(tried)
            information, score = gram[:, :-1, :-1], gram[:, -1, :-1]
            pull = np.matvec(information, path)
            intercept = -(gram[:, -1, -1] + (path * (2 * score + pull)).sum(axis=1)) / 2
            rows = QuadraticLikelihood(information, score + pull, intercept, whitening.log_jacobian(tried))
            return _Rows(*laplace.lift(rows, space.states.column_of), intercept, intercept + rows.normaliser)

        return lambda tried: rows_at(tuple(map(float, tried.observation)))

    def given(self, values: Hyperparameters) -> tuple[tuple[np.ndarray, np.ndarray, kalman.Dynamics], np.ndarray]:
        """What the Kalman kernels take, and the (T,) rest of the rows' log densities."""
        rows = self._rows_at(values)
        ratio = float(self.smoother.values.noise_sd / values.noise_sd) ** 2 if self._rescales else 1.0
        rest = rows.constant + (ratio - 1) * (rows.squares + self._unfitted) + self._counts / 2 * np.log(ratio)
        return (ratio * rows.information, ratio * rows.potential, self.smoother.dynamics_at(values)), rest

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

    def __init__(self, smoother: Smoother, particles: Particles | None) -> None:
        self.smoother = smoother
        self.particles = particles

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
        """Those of the first particles alone, which are enough for a mean and a variance."""
        weights = self.weights
        is_enough = weights.cumsum() ** 2 > _EFFECTIVE_MEMBERS * (weights**2).cumsum() + 1e-12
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
        """These, which are at the smoother's values, moved as far as the mixture moves the smoother's own."""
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
        """A particle for each of so many draws."""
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
