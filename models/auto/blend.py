"""The network VARs and the direct forecasts together: a mixture, with a weight for each horizon.

One row ahead the weight is that of stacking on both parts' past cells. Further ahead the network VARs are tried from a
few past origins, and keep only as much weight as their scores at that horizon earn. They also lose it where they now
forecast what the direct regressions all but rule out, which is how a run-away path shows before any score can.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, ndtri

from spillover.data.panel import Panel
from spillover.filters import stacking
from spillover.models.auto.design import Candidates
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive
from spillover.models.auto.direct.forecast import DirectForecasts, reach
from spillover.models.auto.filter import Pool
from spillover.models.core.origins import Forecaster, Origin, OriginRequest, Simulated
from spillover.models.parts.observation.predictive import Predictive

_LEAST_WEIGHT = 0.02  # below it the network VARs are not worth simulating further
_STACKED_CELLS, _STACKED_ROWS = 20_000, (24, 200)
_TRIED_CELLS, _TRIED_ORIGINS, _TRIED_PATHS, _ORIGINS_IN_THE_PANEL = 300, (6, 16), 100, 40
_SHARPNESS = 40.0  # the log odds that a lead of one in the mean log score earns
_RULED_OUT, _MOST_RULED_OUT = 3.5, 0.01  # a normal score, and the share of the draws past it that costs all weight


def _allowed(cells: np.ndarray, instead: np.ndarray, direct: QuantilePredictive, weight: float) -> np.ndarray:
    """The network VARs' `cells`. They share one scale, so a few of their draws could decide a small node's mean, and
    those outside the direct forecast's range are replaced. Only for counts, whose tails they know better, can they
    outweigh that."""
    if weight < 0.5 or not direct.is_count:
        lowest, highest = direct.quantiles[[0, -1]]
        cells = np.where((cells < lowest - direct.is_count) | (cells > highest + direct.is_count), instead, cells)
    return np.maximum(cells, direct.floor)


class Mixture(NamedTuple):
    pooled: Predictive
    direct: QuantilePredictive
    weight: float  # of the first

    @property
    def mean(self) -> np.ndarray:
        direct = self.direct.mean
        pooled = _allowed(self.pooled.mean, direct, self.direct, self.weight).mean(axis=0)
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
    is_kept: np.ndarray  # which of the first paths are still theirs

    def among_kept(self, flags: np.ndarray | bool) -> np.ndarray:
        """(draw,), for the `flags` of the network VARs' paths."""
        found = np.zeros(len(self.values), dtype=bool)
        if self.is_kept.any():
            found[: len(self.is_kept)] = self.is_kept & flags
        return found


class _Trial:
    """The network VARs' log densities of the rows after a past origin, simulated as far as they are asked for."""

    def __init__(self, pool: Pool, end: int) -> None:
        horizon = min(reach(len(pool.panel.times)), len(pool.panel.times) - end)
        self._rows = pool.roll(end, False, horizon, _TRIED_PATHS, np.random.default_rng(end))
        self._observed = pool.panel.values[end:]
        self._found: list[np.ndarray] = []

    def at(self, horizon: int) -> np.ndarray:
        while len(self._found) < horizon:
            self._found.append(next(self._rows).distribution.log_density(self._observed[len(self._found)])[0])
        return self._found[horizon - 1]


def _normal_ranks(cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(draw, N) standard normal scores in the order of each node's `cells`, with ties broken at random."""
    order = np.lexsort((rng.random(cells.shape), cells), axis=0)
    return ndtri((order.argsort(axis=0) + rng.random(cells.shape)) / len(cells))


def _trust(paths: np.ndarray, direct: QuantilePredictive) -> float:
    """From one down to zero, as more of the network VARs' draws pass what the direct forecasts allow."""
    lowest, highest = direct.quantiles[np.searchsorted(SCORES, [-_RULED_OUT, _RULED_OUT])]
    slack = 0.5 * direct.is_count
    is_outside = ~((paths >= lowest - slack) & (paths <= highest + slack))
    return float(np.clip(2 - 2 * is_outside.mean() / _MOST_RULED_OUT, 0, 1))


class Blend:
    """Rows are the panel's positions, and `end` is the first that a forecast has not seen."""

    def __init__(self, pool: Pool, longest: int | None = None) -> None:
        self.pool = pool
        design, panel = pool.candidates.direct, pool.panel
        seen = panel if pool.hidden is None else panel.without(pool.hidden)
        self.direct = DirectForecasts(design, seen, longest) if design else None
        self._trials: dict[int, _Trial] = {}

    def reach(self, end: int) -> int:
        return reach(end) if self.direct else 0

    @cached_property
    def one_step_scores(self) -> np.ndarray:
        """(2, rows, scored node): each cell's log density under the network VARs, and under the direct forecast."""
        pooled = direct = self.pool.stacked.cell_scores
        if self.direct:
            direct = self.direct.log_densities(range(1, len(self.pool.panel.times)), 1, self.pool.scored_nodes)
        return np.pad([pooled, direct], ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)

    def first_weight(self, end: int) -> float:
        """That of the network VARs, one row ahead."""
        if not self.reach(end):
            return 1.0
        scores = self.one_step_scores
        rows = int(np.clip(_STACKED_CELLS / scores.shape[2], *_STACKED_ROWS))
        recent = scores[:, max(end - rows, end // 3) : end].reshape(2, -1)
        return float(stacking.best_weights(recent[:, np.isfinite(recent).all(axis=0)])[0])

    def _earned_weight(self, end: int, horizon: int) -> float:
        assert self.direct is not None
        stride = max(self.pool.candidates.chosen_rows // _ORIGINS_IN_THE_PANEL, 1)
        count = int(np.clip(_TRIED_CELLS / len(self.pool.panel.nodes), *_TRIED_ORIGINS))
        ends = range(stride, end - horizon + 1, stride)[-count:]
        for each in ends:
            if each not in self._trials:
                self._trials[each] = _Trial(self.pool, each)
        leads = np.array([self._trials[each].at(horizon) for each in ends]) - self.direct.log_densities(ends, horizon)
        leads = leads[~np.isnan(leads)].clip(-10, 10)  # so that no one cell decides
        return float(expit(_SHARPNESS * leads.mean())) if len(leads) else 1.0

    def simulated_paths(self, end: int, count: int) -> int:
        """How many of a forecast's `count` paths the network VARs must simulate."""
        return min(int(np.ceil(count * self.first_weight(end))) + 1, count)

    def rows(
        self, end: int, pooled: Iterator[np.ndarray], count: int, rng: np.random.Generator
    ) -> Iterator[BlendedStep]:
        """Each row ahead in turn. `pooled` gives those of the network VARs' `simulated_paths`. A path that they give up
        keeps its ranks, and takes its values from the direct forecast."""
        assert self.direct is not None
        own, ties = rng.spawn(2)
        weight, simulated = self.first_weight(end), self.simulated_paths(end, count)
        turns = (ties.permutation(simulated) + ties.random()) / count  # paths come by candidate, but must not go so
        is_followed = weight >= _LEAST_WEIGHT
        for ahead, (direct, scores) in enumerate(self.direct.paths(end, count, own), 1):
            if ahead > 1 and not is_followed:
                yield BlendedStep(direct.at(scores), direct, 0.0, np.zeros(0, dtype=bool))
                continue
            paths = next(pooled)
            if ahead > 1 and weight > 0:
                earned = self._earned_weight(end, ahead) if ahead <= reach(end) else weight
                weight = min(weight, earned, _trust(paths, direct))
                weight = weight if weight >= _LEAST_WEIGHT else 0.0
            is_kept = turns < weight
            scores[:simulated] = _normal_ranks(paths, ties)
            cells = direct.at(scores)
            cells[:simulated][is_kept] = _allowed(paths[is_kept], cells[:simulated][is_kept], direct, weight)
            yield BlendedStep(cells, direct, weight, is_kept)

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

        for row in islice(self.rows(end, pooled(), count, rng), horizon):
            if row.weight == 0:
                yield Simulated(row.values, row.direct)
            else:
                mixture = Mixture(latest[0].distribution, row.direct, row.weight)
                yield Simulated(row.values, mixture, row.among_kept(latest[0].is_capped))

    def origins(self, request: OriginRequest) -> Iterator[Origin]:
        """In sample, a row's density is the network VARs', as in the evidence."""
        for end in range(request.start, len(self.pool.panel.times)):
            is_known = request.in_sample or not self.reach(end)
            density = self.pool.log_density(end, request.in_sample) if is_known else np.nan
            yield Origin(partial(self._roll, end, request.in_sample), density)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolForecaster(Forecaster):
    candidates: Candidates

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return Blend(Pool(self.candidates, panel, request.hidden)).origins(request)

    def modelled(self, panel: Panel) -> np.ndarray:
        return np.pad(Pool(self.candidates, panel).used(0), ((self.first_step, 0), (0, 0)))
