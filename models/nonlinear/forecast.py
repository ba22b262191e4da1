"""Simulating a low-rank VAR or a network ARIMA from draws of its state."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from spillover.filters.numerics.algebra import square_roots
from spillover.filters.walks.walk import GaussianState
from spillover.models.core.origins import Simulated
from spillover.models.nonlinear.state_space import NonlinearStateSpace, RecentLags, WalkAndNoiseSds
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.observation.predictive import IndependentPredictive


class WalkDraws(NamedTuple):
    states: np.ndarray  # (draw, n)
    noise_sd: np.ndarray  # (draw or 1, 1)
    step_sd: np.ndarray  # (draw or 1, n)

    @classmethod
    def of(
        cls,
        space: NonlinearStateSpace,
        sds: WalkAndNoiseSds,
        state: GaussianState,
        count: int,
        rng: np.random.Generator,
    ) -> Self:
        states = state.mean + rng.standard_normal((count, state.mean.size)) @ square_roots(state.covariance)[0].T
        return cls(states, np.full((1, 1), sds.noise_sd), space.walk(sds).step_sd)

    def step(self, space: NonlinearStateSpace, recent: RecentLags, rng: np.random.Generator) -> Simulated:
        mean = space.mean(self.states, recent) + space.centre
        values = mean + self.noise_sd * rng.standard_normal(mean.shape)
        return Simulated(values, IndependentPredictive(FAMILIES["gaussian"], mean, self.noise_sd, 0.0))

    def moved(self, rng: np.random.Generator) -> "WalkDraws":
        return self._replace(states=self.states + self.step_sd * rng.standard_normal(self.states.shape))

    def roll(
        self, space: NonlinearStateSpace, recent: RecentLags, horizon: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        draws = self
        for _ in range(horizon):
            draws = draws.moved(rng)
            step = draws.step(space, recent, rng)
            yield space.as_series(step, self.noise_sd)
            recent = after_simulated(space, recent, step)


def after_simulated(space: NonlinearStateSpace, recent: RecentLags, step: Simulated) -> RecentLags:
    return recent.after(step.values - space.centre, step.distribution.mean - space.centre)
