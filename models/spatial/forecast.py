"""Forecasts, which see only the past, and nowcasts, which also see the other series at the same time step."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from spillover.filters.numerics.algebra import square_roots
from spillover.filters.spatial import regression
from spillover.filters.walks.walk import GaussianState
from spillover.models.core.origins import Origin, Simulated
from spillover.models.core.propagation import Operator, OperatorTerm, require_room
from spillover.models.parts.observation.predictive import NormalPredictive
from spillover.models.spatial.state_space import SpatialStateSpace


@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """The covariance of past forecast errors. M1 has y on both sides and so implies none of its own."""

    total: np.ndarray
    count: float

    @classmethod
    def start(cls, space: SpatialStateSpace) -> Self:
        size = space.layout.size
        return cls(size * space.values.noise_sd**2 * np.eye(size), size)

    @property
    def covariance(self) -> np.ndarray:
        return self.total / self.count

    def after(self, errors: np.ndarray) -> Self:
        """A missing error counts by its conditional moments."""
        seen, covariance = ~np.isnan(errors), self.covariance
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        expected, unexplained = slopes @ errors[seen], covariance - slopes @ covariance[seen]
        return replace(self, total=self.total + np.outer(expected, expected) + unexplained, count=self.count + 1)


@dataclass(eq=False)
class _WhitenedPredictive:
    mean: np.ndarray
    system: np.ndarray  # takes a time step's shocks to standard normals

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(self.system)
        return NormalPredictive(self.mean, root @ root.mT).log_density(observed)


@dataclass(frozen=True, eq=False)
class SpatialOrigin:
    """A forecast origin: the filtered state after a time step."""

    space: SpatialStateSpace
    state: GaussianState
    lag: np.ndarray
    spread: ErrorCovariance

    @cached_property
    def _root(self) -> np.ndarray:
        return square_roots(self.state.covariance)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, B n)"""
        require_room(count, self.space.layout.size)
        drawn = self.state.mean[..., None] + self._root @ rng.standard_normal((*self.state.mean.shape, count))
        return drawn.reshape(-1, count).T

    def step(self, coordinates: np.ndarray, lag: np.ndarray, rng: np.random.Generator) -> Simulated:
        space = self.space
        weights, own = regression.split(space.layout.states(coordinates))
        if space.model.order is None:
            system = space.noise.whitener @ (np.eye(len(space.centre)) - weights)
        else:
            system = np.linalg.inv(np.linalg.cholesky(self.spread.covariance))
        mean = space.centre + own * lag
        values = mean + np.linalg.solve(system, rng.standard_normal((*mean.shape, 1)))[..., 0]
        return Simulated(values, _WhitenedPredictive(mean, system))

    def roll(self, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
        coordinates, lag = self.draw(count, rng), self.lag
        for _ in range(horizon):
            coordinates = coordinates + self.space.walk.innovations(count, rng)
            step = self.step(coordinates, lag, rng)
            yield step
            lag = step.values - self.space.centre


def _errors(space: SpatialStateSpace, t: int, mean: np.ndarray) -> np.ndarray:
    return space.observed[t] - np.diag(space.layout.state(mean)) * space.lags[t]


def origins(space: SpatialStateSpace, start: int) -> Iterator[Origin]:
    before = space.walk.start
    spread = ErrorCovariance.start(space)
    for t, (state, update) in enumerate(space.filtered()):
        origin = SpatialOrigin(space, before, space.lags[t], spread)
        log_density = update.log_density
        if space.model.order is not None:
            errors = _errors(space, t, before.mean)
            log_density = NormalPredictive(np.zeros((1, len(errors))), spread.covariance).log_density(errors)[1][0]
            spread = spread.after(errors)
        if t + space.first_step >= start:
            yield Origin(origin.roll, float(log_density))
        before = GaussianState(state.mean, state.covariance.copy())


def operators(space: SpatialStateSpace, count: int, seed: int, positions: Sequence[int]) -> Iterator[Operator]:
    """Equation 15, as y = W y + (I - W) a lag + noise."""
    ones = np.ones((count, 1))
    for t, (state, _) in enumerate(space.filtered(), space.first_step):
        if t in positions:
            origin = SpatialOrigin(space, state, space.lags[0], ErrorCovariance.start(space))
            drawn = origin.draw(count, np.random.default_rng([seed, t]))
            weights, own = regression.split(space.layout.states(drawn))
            terms = [OperatorTerm(0, ones, "weights")]
            if space.model.own_lag:
                terms += [OperatorTerm(1, own), OperatorTerm(1, ones, "lagged")]
            networks = {"weights": weights, "lagged": -weights * own[:, None]}
            yield Operator(space.layout.size, count, terms, networks, space.noise_covariance.copy)


class Nowcasts(NamedTuple):
    """(T, D) each, at the previous time step's filtered mean."""

    forecast: np.ndarray
    nowcast: np.ndarray
    nowcast_sd: np.ndarray


def nowcasts_along(space: SpatialStateSpace, coordinates: np.ndarray) -> tuple[Nowcasts, ErrorCovariance]:
    """The nowcasts along the filtered `coordinates`, and the covariance of M1's forecast errors."""
    size = space.layout.size
    spread = ErrorCovariance.start(space)
    found = []
    for t, mean in enumerate([space.walk.mean, *coordinates[:-1]]):
        state = space.layout.state(mean)
        values = space.completed(t, mean)
        weights, own = regression.split(state)
        forecast = own * space.lags[t]
        if space.model.order is not None:
            nowcast = regression.predict(state, values, space.lags[t], space.model.order)
            variance = np.diag(space.noise_covariance)
            spread = spread.after(_errors(space, t, mean))
        else:
            system = space.noise.whitener @ (np.eye(size) - weights)
            shift, variance = _given_others(system.T @ system, values - forecast, np.isnan(space.observed[t]))
            nowcast = forecast + shift
        found.append([forecast + space.centre, nowcast + space.centre, np.sqrt(variance)])
    return Nowcasts(*np.swapaxes(found, 0, 1)), spread


def _given_others(precision: np.ndarray, shocks: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shock's mean and variance given the other observed ones. Missing `shocks` are at those means already."""
    unseen = np.linalg.inv(precision[np.ix_(missing, missing)])
    marginal, seen = precision - precision[:, missing] @ unseen @ precision[missing], ~missing
    mean, variance = shocks.copy(), np.empty(len(shocks))
    variance[seen], variance[missing] = 1 / np.diag(marginal)[seen], np.diag(unseen)
    mean[seen] -= (marginal @ shocks)[seen] * variance[seen]
    return mean, variance
