"""A panel under the model, with its hyperparameters set: the walk, and each row as each filter wants it."""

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

_OWN_LAG_SD, _RECIPROCITY = 0.5, 0.5
_SHARES = np.array([0.5, 1.0])  # by target, two blocks hold each tie, and one each own lag


class SpatialHyperparameters(NamedTuple):
    noise_sd: float = np.nan
    correlation: float = np.nan  # of the noise
    state_sd: float = np.nan  # of a weight's step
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
        cells = self.panel.values - self.centre
        self.rows = (cells if self.hidden is None else np.where(self.hidden, np.nan, cells))[self.first_step :]
        # A missing lag starts at its series' centre, and becomes its nowcast once its row has been filtered.
        self.lags = np.nan_to_num(cells) if self.model.own_lag else np.zeros((len(cells) + 1, cells.shape[1]))
        self.has_gaps = np.isnan(cells[self.first_step :]).any(axis=1)
        self.is_whole = ~np.isnan(self.rows).any(axis=1)

    @property
    def reciprocity(self) -> float:
        if self.model.symmetric:
            return 1.0
        default = _RECIPROCITY if self.model.order is None else 0.0
        return default if self.model.reciprocity is None else self.model.reciprocity

    @cached_property
    def overlap(self) -> np.ndarray:
        """(D, D): on how many rows both series are seen."""
        seen = 1.0 * ~np.isnan(self.rows)
        return seen.T @ seen

    @property
    def is_doubled(self) -> bool:
        """Whether each coordinate stands for a whole tie, with twice the variance of its mutual part."""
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

    def _regression_row(self, t: int, state: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice, Whitener]:
        """The completed row, its observed cells, and their noise."""
        if self.is_whole[t]:
            return self.rows[t], slice(None), self.noise
        seen = np.flatnonzero(~np.isnan(self.rows[t]))
        row = regression.completed(state, self.rows[t], self.lags[t], self.model.order or 1)
        return row, seen, Whitener.of(self.noise_covariance[np.ix_(seen, seen)])

    def _as_regression(self, t: int, mean: np.ndarray) -> Quadratic:
        layout = self.layout
        state = layout.state(mean)
        row, seen, noise = self._regression_row(t, state)
        if layout.by_target:
            design = layout.pull((row + np.diag(self.lags[t] - row))[None])
            return kalman.quadratic(mean, design, self.rows[t][:, None], self.values.noise_sd)
        predicted, jacobian = regression.linearised(state, row, self.lags[t], self.model.order or 1)
        return extended.quadratic((row - predicted)[seen], layout.pull(jacobian[seen])[0], noise)

    def _by_likelihood(self, t: int, mean: np.ndarray) -> Quadratic:
        layout, with_lags = self.layout, self.model.own_lag
        row = likelihood.StepLikelihood(state := layout.state(mean), self.rows[t], self.lags[t], self.noise)
        if row.sign <= 0:
            raise FloatingPointError("I - W became singular")
        if layout.by_target:
            gradient, factor = row.by_target(with_lags, (state - state.T) * (layout.allowed & layout.allowed.T))
        else:
            gradient, factor = row.gradient, row.factor(with_lags)
        share = _SHARES[: len(factor)] if layout.by_target else 1.0
        return Quadratic(row.log_density, layout.pull(gradient[None])[:, 0], layout.pull(factor), share)

    def errors(self, t: int, members: np.ndarray) -> tuple[np.ndarray, Whitener]:
        row, seen, noise = self._regression_row(t, self.layout.state(members.mean(axis=0)))
        predicted = regression.predict(self.layout.states(members), row, self.lags[t], self.model.order or 1)
        return (row - predicted)[:, seen], noise

    def log_likelihood(self, t: int, particles: np.ndarray) -> np.ndarray:
        return likelihood.StepLikelihood(
            self.layout.states(particles), self.rows[t], self.lags[t], self.noise
        ).log_density

    def scored(self, t: int, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row = likelihood.StepLikelihood(self.layout.states(particles), self.rows[t], self.lags[t], self.noise)
        return row.log_density, self.layout.pull(row.gradient)[0]

    def completed(self, t: int, mean: np.ndarray) -> np.ndarray:
        state = self.layout.state(mean)
        if self.model.order is None:
            return likelihood.StepLikelihood(state, self.rows[t], self.lags[t], self.noise).completed
        return self._regression_row(t, state)[0]

    def remember(self, t: int, mean: np.ndarray) -> None:
        """Fill the next row's missing lags."""
        if self.model.own_lag and self.has_gaps[t]:
            missing = np.isnan(self.panel.values[t + 1])
            self.lags[t + 1, missing] = self.completed(t, mean)[missing]

    def filtered(self) -> Iterator[tuple[GaussianState, Update]]:
        """By the Gaussian filter."""
        observe = self._by_likelihood if self.model.order is None else self._as_regression
        for t, (belief, update) in enumerate(self.explained(gaussian.run(self.walk, observe, len(self.rows)))):
            self.remember(t, belief.mean)
            yield belief, update

    def log_evidence(self, updates: Sequence[Update]) -> float:
        """M2's early rows were expanded far from the truth, so their densities are taken again on the smoothed path."""
        if self.model.order is not None:
            return sum(update.log_density for update in updates)
        means, log_mass = gaussian.smooth(self.walk, updates)
        rows = zip(self.layout.states(means.reshape(len(means), -1)), self.rows, self.lags, strict=False)
        return float(log_mass + sum(likelihood.StepLikelihood(*each, self.noise).log_density for each in rows))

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
                "series (--transform, --standardize), and leave out any that nearly repeat another. If you fixed "
                "prior_mean, prior_sd, state_sd or noise_sd, let them be learned."
            ) from error
