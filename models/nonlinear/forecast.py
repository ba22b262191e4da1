"""Simulating such a model from draws of its state."""

from collections.abc import Iterator
from typing import NamedTuple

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
        values: WalkAndNoiseSds,
        belief: GaussianState,
        count: int,
        rng: np.random.Generator,
    ) -> "WalkDraws":
        states = belief.mean + rng.standard_normal((count, belief.mean.size)) @ square_roots(belief.covariance)[0].T
        return cls(states, np.full((1, 1), values.noise_sd), space.walk(values).step_sd)

    def row(self, space: NonlinearStateSpace, recent: RecentLags, rng: np.random.Generator) -> Simulated:
        mean = space.mean(self.states, recent) + space.centre
        cells = mean + self.noise_sd * rng.standard_normal(mean.shape)
        return Simulated(cells, IndependentPredictive(FAMILIES["gaussian"], mean, self.noise_sd, 0.0))

    def moved(self, rng: np.random.Generator) -> "WalkDraws":
        return self._replace(states=self.states + self.step_sd * rng.standard_normal(self.states.shape))

    def roll(
        self, space: NonlinearStateSpace, recent: RecentLags, horizon: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        draws = self
        for _ in range(horizon):
            draws = draws.moved(rng)
            row = draws.row(space, recent, rng)
            yield row
            recent = after_simulated(space, recent, row)


def after_simulated(space: NonlinearStateSpace, recent: RecentLags, row: Simulated) -> RecentLags:
    return recent.after(row.values - space.centre, row.distribution.mean - space.centre)
