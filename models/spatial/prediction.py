"""Forecasts, which see only earlier rows, and nowcasts, which also see the other series of the same row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.algebra import square_roots
from spillover.filters.spatial import regression
from spillover.filters.walks.walk import Belief
from spillover.models.origins import NormalLaw, Origin, Simulated
from spillover.models.propagation import Link, Operator
from spillover.models.spatial.problem import Problem

_MOST_NUMBERS = 10**8  # in the draws' matrices


@dataclass(frozen=True, eq=False)
class Spread:
    """The covariance of past forecast errors. M1 has y on both sides and so implies none of its own."""

    total: np.ndarray
    count: float

    @classmethod
    def start(cls, problem: Problem) -> Self:
        size = problem.layout.size
        return cls(size * problem.values["noise_sd"] ** 2 * np.eye(size), size)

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
class _Law:
    mean: np.ndarray
    system: np.ndarray  # takes a row's shocks to standard normals

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.inv(self.system)
        return NormalLaw(self.mean, root @ root.mT).log_density(observed)


@dataclass(frozen=True, eq=False)
class Standpoint:
    """It stands after a row, with that row's belief."""

    problem: Problem
    belief: Belief
    lag: np.ndarray
    spread: Spread

    @cached_property
    def _root(self) -> np.ndarray:
        return square_roots(self.belief.covariance)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, B n)"""
        size = self.problem.layout.size
        if count > (most := _MOST_NUMBERS // size**2):
            raise InputError(f"Spatial weights of {size} series allow {most:,} draws. Take fewer (--draws).")
        drawn = self.belief.mean[..., None] + self._root @ rng.standard_normal((*self.belief.mean.shape, count))
        return drawn.reshape(-1, count).T

    def step(self, coordinates: np.ndarray, lag: np.ndarray, rng: np.random.Generator) -> Simulated:
        problem = self.problem
        weights, own = regression.split(problem.layout.states(coordinates))
        if problem.model.order is None:
            system = problem.noise.whitener @ (np.eye(len(problem.centre)) - weights)
        else:
            system = np.linalg.inv(np.linalg.cholesky(self.spread.covariance))
        mean = problem.centre + own * lag
        return Simulated(
            mean + np.linalg.solve(system, rng.standard_normal((*mean.shape, 1)))[..., 0], _Law(mean, system)
        )

    def roll(self, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
        coordinates, lag = self.draw(count, rng), self.lag
        for _ in range(horizon):
            coordinates = coordinates + self.problem.walk.steps(count, rng)
            row = self.step(coordinates, lag, rng)
            yield row
            lag = row.cells - self.problem.centre


def _errors(problem: Problem, t: int, mean: np.ndarray) -> np.ndarray:
    return problem.rows[t] - np.diag(problem.layout.state(mean)) * problem.lags[t]


def origins(problem: Problem, start: int) -> Iterator[Origin]:
    before, spread = problem.walk.start, Spread.start(problem)
    for t, (belief, update) in enumerate(problem.filtered()):
        standpoint, log_density = Standpoint(problem, before, problem.lags[t], spread), update.log_density
        if problem.model.order is not None:
            errors = _errors(problem, t, before.mean)
            log_density = NormalLaw(np.zeros((1, len(errors))), spread.covariance).log_density(errors)[1][0]
            spread = spread.after(errors)
        if t + problem.first_row >= start:
            yield Origin(standpoint.roll, float(log_density))
        before = Belief(belief.mean, belief.covariance.copy())


def operators(problem: Problem, count: int, seed: int, rows: Sequence[int]) -> Iterator[Operator]:
    """Equation 15, as y = W y + (I - W) a lag + noise."""
    ones = np.ones((count, 1))
    for row, (belief, _) in enumerate(problem.filtered(), problem.first_row):
        if row in rows:
            drawn = Standpoint(problem, belief, problem.lags[0], Spread.start(problem)).draw(
                count, np.random.default_rng([seed, row])
            )
            weights, own = regression.split(problem.layout.states(drawn))
            links = [Link(0, ones, "weights"), *[Link(1, own), Link(1, ones, "lagged")] * problem.model.own_lag]
            networks = {"weights": weights, "lagged": -weights * own[:, None]}
            yield Operator(problem.layout.size, count, links, networks, problem.noise_covariance.copy)


def hindsight(problem: Problem, coordinates: np.ndarray) -> tuple[np.ndarray, Spread]:
    """(3, T, D): each cell's forecast, its nowcast, and the nowcast's sd, all at the mean of the row before."""
    found, spread, size = [], Spread.start(problem), problem.layout.size
    for t, mean in enumerate([problem.walk.mean, *coordinates[:-1]]):
        state, row = problem.layout.state(mean), problem.completed(t, mean)
        weights, own = regression.split(state)
        forecast = own * problem.lags[t]
        if problem.model.order is not None:
            nowcast = regression.predict(state, row, problem.lags[t], problem.model.order)
            variance, spread = np.diag(problem.noise_covariance), spread.after(_errors(problem, t, mean))
        else:
            system = problem.noise.whitener @ (np.eye(size) - weights)
            shift, variance = _given_others(system.T @ system, row - forecast, np.isnan(problem.rows[t]))
            nowcast = forecast + shift
        found.append([forecast + problem.centre, nowcast + problem.centre, np.sqrt(variance)])
    return np.swapaxes(found, 0, 1), spread


def _given_others(precision: np.ndarray, shocks: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each shock's mean and variance given the other observed ones. Missing `shocks` are at those means already."""
    unseen = np.linalg.inv(precision[np.ix_(missing, missing)])
    marginal, seen = precision - precision[:, missing] @ unseen @ precision[missing], ~missing
    mean, variance = shocks.copy(), np.empty(len(shocks))
    variance[seen], variance[missing] = 1 / np.diag(marginal)[seen], np.diag(unseen)
    mean[seen] -= (marginal @ shocks)[seen] * variance[seen]
    return mean, variance
