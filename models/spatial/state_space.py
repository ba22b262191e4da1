"""The state-space form on one panel, with the hyperparameters set: the random walk, and each filter's observations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.spatial import likelihood, regression
from spillover.filters.walks import extended, gaussian, kalman
from spillover.filters.walks.extended import Whitener
from spillover.filters.walks.gaussian import Quadratic, Update
from spillover.filters.walks.walk import GaussianState, Walk
from spillover.models.spatial.design import Coordinates
from spillover.models.spatial.options import SpatialOptions

_OWN_LAG_SD = 0.5  # a priori, which keeps an own lag mostly within (-1, 1)
_RECIPROCITY = 0.5  # M2's default prior correlation of an edge with its reverse: halfway to symmetric
_SHARES = np.array([0.5, 1.0])  # by target, two blocks hold each link, and one each own lag


class SpatialHyperparameters(NamedTuple):
    noise_sd: float = np.nan
    correlation: float = np.nan  # of the noise
    state_sd: float = np.nan  # of a weight's innovation
    prior_mean: float = np.nan  # of a weight's first value
    prior_sd: float = np.nan


class Breakdown(InputError):
    """The filter cannot go on with these hyperparameters."""


@dataclass(eq=False)
class SpatialStateSpace:
    model: SpatialOptions
    panel: Panel
    layout: Coordinates
    values: SpatialHyperparameters
    centre: np.ndarray
    hidden: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.first_step = int(self.model.own_lag)
        centred = self.panel.values - self.centre
        self.observed = (centred if self.hidden is None else np.where(self.hidden, np.nan, centred))[self.first_step :]
        # A missing lag starts at its series' centre, and becomes its nowcast once its time step is filtered.
        self.lags = np.nan_to_num(centred) if self.model.own_lag else np.zeros((len(centred) + 1, centred.shape[1]))
        self.has_gaps = np.isnan(centred[self.first_step :]).any(axis=1)
        self.is_whole = ~np.isnan(self.observed).any(axis=1)

    @property
    def reciprocity(self) -> float:
        if self.model.symmetric:
            return 1.0
        default = _RECIPROCITY if self.model.order is None else 0.0
        return default if self.model.reciprocity is None else self.model.reciprocity

    @cached_property
    def overlap(self) -> np.ndarray:
        """(D, D): at how many time steps both series are observed."""
        seen = 1.0 * ~np.isnan(self.observed)
        return seen.T @ seen

    @property
    def is_doubled(self) -> bool:
        """Whether each coordinate represents a whole link, with twice the variance of its mutual part."""
        return self.layout.by_target and self.model.order is None

    @cached_property
    def walk(self) -> Walk:
        layout, values = self.layout, self.values
        correlation_root = None
        size = layout.partner.size
        is_paired = layout.partner != np.arange(size)
        scale = layout.is_weight * np.sqrt(1 + self.is_doubled * self.reciprocity * is_paired.reshape(layout.shape))
        if self.reciprocity and not layout.by_target and is_paired.any():
            angle = np.arcsin(self.reciprocity) / 2 * is_paired
            swap = sparse.csr_array((np.sin(angle), (np.arange(size), layout.partner)), (size, size))
            correlation_root = sparse.csr_array(sparse.diags_array(np.cos(angle)) + swap)
        return Walk(
            layout.is_weight * float(values.prior_mean),
            scale * values.prior_sd + layout.is_lag * _OWN_LAG_SD,
            (scale + layout.is_lag) * values.state_sd,
            correlation_root,
        )

    @cached_property
    def noise_covariance(self) -> np.ndarray:
        correlation = self.values.correlation
        return self.values.noise_sd**2 * (correlation + (1 - correlation) * np.eye(self.layout.size))

    @cached_property
    def noise(self) -> Whitener:
        return Whitener.of(self.noise_covariance)

    def _regression_data(self, t: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice, Whitener]:
        """The completed values, the positions of the observed ones, and their noise."""
        if self.is_whole[t]:
            return self.observed[t], slice(None), self.noise
        seen = np.flatnonzero(~np.isnan(self.observed[t]))
        values = regression.completed(state, self.observed[t], self.lags[t], self.model.order or 1)
        return values, seen, Whitener.of(self.noise_covariance[np.ix_(seen, seen)])

    def _as_regression(self, t: int, mean: np.ndarray) -> Quadratic:
        layout = self.layout
        state = layout.state(mean)
        values, seen, noise = self._regression_data(t, state)
        if layout.by_target:
            design = layout.pull_back((values + np.diag(self.lags[t] - values))[None])
            return kalman.quadratic(mean, design, self.observed[t][:, None], self.values.noise_sd)
        predicted, jacobian = regression.linearised(state, values, self.lags[t], self.model.order or 1)
        return extended.quadratic((values - predicted)[seen], layout.pull_back(jacobian[seen])[0], noise)

    def _by_likelihood(self, t: int, mean: np.ndarray) -> Quadratic:
        layout, with_lags = self.layout, self.model.own_lag
        found = self._likelihood(t, state := layout.state(mean))
        if found.sign <= 0:
            raise FloatingPointError("I - W became singular")
        if layout.by_target:
            gradient, factor = found.by_target(with_lags, (state - state.T) * (layout.allowed & layout.allowed.T))
        else:
            gradient, factor = found.gradient, found.factor(with_lags)
        share = _SHARES[: len(factor)] if layout.by_target else 1.0
        return Quadratic(found.log_density, layout.pull_back(gradient[None])[:, 0], layout.pull_back(factor), share)

    def errors(self, t: int, members: np.ndarray) -> tuple[np.ndarray, Whitener]:
        values, seen, noise = self._regression_data(t, self.layout.state(members.mean(axis=0)))
        predicted = regression.predict(self.layout.states(members), values, self.lags[t], self.model.order or 1)
        return (values - predicted)[:, seen], noise

    def _likelihood(self, t: int, states: np.ndarray) -> likelihood.StepLikelihood:
        return likelihood.StepLikelihood(states, self.observed[t], self.lags[t], self.noise)

    def log_likelihood(self, t: int, particles: np.ndarray) -> np.ndarray:
        return self._likelihood(t, self.layout.states(particles)).log_density

    def scored(self, t: int, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood and its gradient."""
        found = self._likelihood(t, self.layout.states(particles))
        return found.log_density, self.layout.pull_back(found.gradient)[0]

    def completed(self, t: int, mean: np.ndarray) -> np.ndarray:
        state = self.layout.state(mean)
        return self._likelihood(t, state).completed if self.model.order is None else self._regression_data(t, state)[0]

    def fill_lags(self, t: int, mean: np.ndarray) -> None:
        """Fill the next time step's missing lags."""
        if self.model.own_lag and self.has_gaps[t]:
            missing = np.isnan(self.panel.values[t + 1])
            self.lags[t + 1, missing] = self.completed(t, mean)[missing]

    def filtered(self) -> Iterator[tuple[GaussianState, Update]]:
        """By the Gaussian filter."""
        observe = self._by_likelihood if self.model.order is None else self._as_regression
        for t, (state, update) in enumerate(self.explained(gaussian.run(self.walk, observe, len(self.observed)))):
            self.fill_lags(t, state.mean)
            yield state, update

    def log_evidence(self, updates: Sequence[Update]) -> float:
        """M2's early time steps were expanded far from the truth, so their densities are taken on the smoothed path."""
        if self.model.order is not None:
            return sum(update.log_density for update in updates)
        means, log_mass = gaussian.smooth(self.walk, updates)
        states = self.layout.states(means.reshape(len(means), -1))
        return float(log_mass + sum(self._likelihood(t, state).log_density for t, state in enumerate(states)))

    def explained[T](self, steps: Iterator[T]) -> Iterator[T]:
        done = self.first_step
        try:
            for step in steps:
                yield step
                done += 1
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            raise Breakdown(
                f"The filter broke down at {self.panel.times.astype(str)[min(done, len(self.panel.times) - 1)]}: "
                f"{str(error).replace('Singular matrix', 'I - W became singular')}. Difference and standardise the "
                "series (`transform`, `standardize`), and leave out any that nearly repeat another. If you fixed "
                "`prior_mean`, `prior_sd`, `state_sd` or `noise_sd`, let them be learned."
            ) from error
