"""The mixture of the network VARs and the direct forecasts, with a weight w[h] for each horizon.

    p(y[t+h]) = w[h] p_pool(y[t+h]) + (1 - w[h]) p_direct(y[t+h])

1. w[1] is the stacking weight on both components' recent one-step densities (Geweke and Amisano 2011).
2. Iterating compounds a model's errors, so w[h] is at most w[1] to the power of the root of h.
3. The share of the network VARs' draws that the direct forecasts all but rule out gives another bound, which catches
   explosive paths.
4. w[h] is the least of those bounds and w[h-1]. A path that the network VARs lose keeps its ranks, and takes its
   values from the direct forecast's quantiles.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from spillover.data.panel import Panel
from spillover.filters import stacking
from spillover.models.auto.design import Candidates, Grid
from spillover.models.auto.direct.by_variable import direct_forecasts
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive
from spillover.models.auto.direct.forecast import reach
from spillover.models.auto.filter import Pool
from spillover.models.core.origins import Forecaster, Origin, OriginRequest, Simulated
from spillover.models.parts.observation.predictive import Predictive

_LEAST_WEIGHT = 0.05  # below it the network VARs are not worth simulating
_FEWEST_SCREENED = 100  # time steps; a shorter panel gets the whole pool, which then costs little
_HOPELESS = 0.2  # the direct forecasts' lead in mean log score, past which the whole pool would get little weight
_STACKED_VALUES = 20_000  # the recent observations that set w[1]: more are steadier, and slower to adapt
_STACKED_STEPS = 24, 200  # the fewest and the most time steps that those may span
_LARGEST_LEAD = 10  # in one log score, so that no single observation decides
_RULED_OUT = 3.5  # the normal score past which the direct forecast all but rules a value out
_MOST_RULED_OUT = 0.01  # the share of draws past it that costs all weight; half of it costs none


def _within_range(values: np.ndarray, instead: np.ndarray, direct: QuantilePredictive, weight: float) -> np.ndarray:
    """The network VARs' `values`, with those outside the direct forecast's range replaced. All nodes share one scale
    there, so a few draws could decide a small node's mean. Counts, whose tails the network VARs model better, are kept
    if those have the greater weight."""
    if weight < 0.5 or not direct.is_count:
        lowest, highest = direct.quantiles[[0, -1]]
        values = np.where((values < lowest - direct.is_count) | (values > highest + direct.is_count), instead, values)
    return np.clip(values, direct.floor, direct.ceiling)


class Mixture(NamedTuple):
    pooled: Predictive
    direct: QuantilePredictive
    weight: float  # of the network VARs

    @property
    def mean(self) -> np.ndarray:
        direct = self.direct.mean
        pooled = _within_range(self.pooled.mean, direct, self.direct, self.weight).mean(axis=0)
        return self.weight * pooled + (1 - self.weight) * direct

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        marginals, joints = zip(*(each.log_density(observed) for each in (self.pooled, self.direct)), strict=True)
        weights, count = np.array([self.weight, 1 - self.weight]), sum(map(len, joints))
        weighed = [each + np.log(weight * count / len(each)) for each, weight in zip(joints, weights, strict=True)]
        return logsumexp(marginals, axis=0, b=weights[:, None]), np.concatenate(weighed)


class BlendedStep(NamedTuple):
    values: np.ndarray  # (draw, N)
    direct: QuantilePredictive
    weight: float  # of the network VARs
    is_kept: np.ndarray  # which of the first paths are still the network VARs'

    def among_kept(self, flags: np.ndarray | bool) -> np.ndarray:
        """(draw,), for the `flags` of the network VARs' paths."""
        found = np.zeros(len(self.values), dtype=bool)
        if self.is_kept.any():
            found[: len(self.is_kept)] = self.is_kept & flags
        return found


def _normal_ranks(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, N) standard normal scores in the order of each node's `values`, with ties broken at random."""
    order = np.lexsort((rng.random(values.shape), values), axis=0)
    return ndtri((order.argsort(axis=0) + rng.random(values.shape)) / len(values))


def _weight_by_range(paths: np.ndarray, direct: QuantilePredictive) -> float:
    """A bound on the weight, which falls to zero as more of the `paths` leave the direct forecast's range."""
    lowest, highest = direct.quantiles[np.searchsorted(SCORES, [-_RULED_OUT, _RULED_OUT])]
    slack = 0.5 * direct.is_count
    is_outside = ~((paths >= lowest - slack) & (paths <= highest + slack))
    return float(np.clip(2 - 2 * is_outside.mean() / _MOST_RULED_OUT, 0, 1))


class Blend:
    """In every method, `end` is the first time step that the forecast has not seen."""

    def __init__(self, pool: Pool, longest: int | None = None) -> None:
        self.pool = pool
        design, panel = pool.candidates.direct, pool.panel
        seen = panel if pool.hidden is None else panel.without(pool.hidden)
        self.direct = direct_forecasts(design, seen, longest) if design else None

    def reach(self, end: int) -> int:
        return reach(end) if self.direct else 0

    @cached_property
    def one_step_scores(self) -> np.ndarray:
        """(2, T, scored node) log densities: under the network VARs, and under the direct forecast."""
        pooled = direct = self.pool.stacked.cell_scores
        if self.direct:
            direct = self.direct.log_densities(self.pool.scored_nodes)
        return np.pad([pooled, direct], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)

    def first_weight(self, end: int) -> float:
        """The network VARs' weight one step ahead."""
        if not self.reach(end):
            return 1.0
        scores = self.one_step_scores
        n_steps = int(np.clip(_STACKED_VALUES / scores.shape[2], *_STACKED_STEPS))
        recent = scores[:, max(end - n_steps, end // 3) : end].reshape(2, -1)
        weight = float(stacking.best_weights(recent[:, np.isfinite(recent).all(axis=0)])[0])
        return weight if weight >= _LEAST_WEIGHT else 0.0

    def simulated_paths(self, end: int, count: int) -> int:
        """How many of a forecast's `count` paths the network VARs must simulate."""
        weight = self.first_weight(end)
        return min(int(np.ceil(count * weight)) + 1, count) if weight else 0

    def steps(
        self, end: int, pooled: Iterator[np.ndarray], count: int, rng: np.random.Generator
    ) -> Iterator[BlendedStep]:
        """Each horizon in turn. `pooled` gives the values of the network VARs' `simulated_paths`."""
        assert self.direct is not None
        own, ties = rng.spawn(2)
        first, simulated = self.first_weight(end), self.simulated_paths(end, count)
        turns = (ties.permutation(simulated) + ties.random()) / count  # so that paths are not dropped by candidate
        weight = first
        for ahead, (direct, scores) in enumerate(self.direct.paths(end, count, own), 1):
            if not first:
                yield BlendedStep(direct.at(scores), direct, 0.0, np.zeros(0, dtype=bool))
                continue
            paths = next(pooled)
            if ahead > 1 and weight > 0:
                weight = min(weight, first ** np.sqrt(ahead), _weight_by_range(paths, direct))
                weight = weight if weight >= _LEAST_WEIGHT else 0.0
            is_kept = turns < weight
            scores[:simulated] = _normal_ranks(paths, ties)
            values = direct.at(scores)
            values[:simulated][is_kept] = _within_range(paths[is_kept], values[:simulated][is_kept], direct, weight)
            yield BlendedStep(values, direct, weight, is_kept)

    def _roll(
        self, end: int, in_sample: bool, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        if not self.reach(end):
            yield from self.pool.roll(end, in_sample, horizon, count, rng)
            return
        latest: deque[Simulated] = deque(maxlen=1)

        def pooled() -> Iterator[np.ndarray]:
            for each in self.pool.roll(end, in_sample, horizon, self.simulated_paths(end, count), rng):
                latest.append(each)
                yield each.values

        for step in islice(self.steps(end, pooled(), count, rng), horizon):
            if step.weight == 0:
                yield Simulated(step.values, step.direct)
            else:
                mixture = Mixture(latest[0].distribution, step.direct, step.weight)
                yield Simulated(step.values, mixture, step.among_kept(latest[0].is_capped))

    def origins(self, request: OriginRequest) -> Iterator[Origin]:
        """In sample, a time step's density is the network VARs', as in the evidence."""
        for end in range(request.start, len(self.pool.panel.times)):
            is_known = request.in_sample or not self.reach(end)
            density = self.pool.log_density(end, request.in_sample) if is_known else np.nan
            yield Origin(partial(self._roll, end, request.in_sample), density)


def chosen_pool(grid: Grid) -> Pool:
    """The whole grid, unless its simplest member is far behind the direct forecasts. Then that alone is kept."""
    if (n_steps := len(grid.panel.times)) >= _FEWEST_SCREENED:
        simplest = Pool(grid.candidates(is_whole=False), grid.panel, built=grid.observations)
        pooled, direct = Blend(simplest, 1).one_step_scores[:, n_steps // 2 :]
        if np.ma.masked_invalid(direct - pooled).clip(-_LARGEST_LEAD, _LARGEST_LEAD).mean() > _HOPELESS:
            return simplest
    return Pool(grid.candidates(is_whole=True), grid.panel, built=grid.observations)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolForecaster(Forecaster):
    candidates: Candidates

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return Blend(Pool(self.candidates, panel, request.hidden)).origins(request)

    def modelled(self, panel: Panel) -> np.ndarray:
        return np.pad(Pool(self.candidates, panel).used(0), ((self.first_step, 0), (0, 0)))
