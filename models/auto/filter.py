"""The pool of network VARs: their filters, their weights at each time step, and forecasts from their mixture.

1. Each candidate is filtered once, with its hyperparameters fixed.
2. It scores every observation one step ahead, under each of a few multiples of its noise sd, the `widths`.
3. Stacking on the exponentially weighted scores (`filters.stacking`) weighs each pair of a candidate and a width.
4. A forecast allots its paths to the candidates by systematic sampling, and draws a width for each path and node.

The weights before a time step use only earlier scores.
"""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from spillover.data.panel import Panel
from spillover.filters import stacking
from spillover.filters.likelihoods import scoring
from spillover.filters.runtime.compiled import in_threads
from spillover.models.auto.design import MOMENT_MATCHES, Candidates
from spillover.models.core.origins import Simulated, joined
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.rolling_origin import OriginFilter
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.forecasting.timeline import Timeline
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.noises import NOISES

_SCORED_VALUES = 200_000  # a larger panel's nodes are thinned to this, since each has a score by candidate and width
_FEWEST_SCORED_NODES = 20  # however long the panel, so that no few nodes decide the weights
_MEMORY_VALUES = 800  # the weights' memory in observations: more are steadier, and slower to adapt
_SHORTEST_MEMORY = 12  # in time steps, since the observations of one time step are dependent
FIRST_STEP = 1  # every candidate has one lag


class Share(NamedTuple):
    """The paths of a forecast that one candidate makes."""

    filter: OriginFilter
    widths: np.ndarray  # (path, N)

    def start(self, end: int, rng: np.random.Generator) -> ForecastStart:
        start = self.filter.start(end, self.filter.states(end, len(self.widths), rng))
        if self.filter.space.family.is_count:
            return start._replace(values=start.values._replace(shape=start.values.shape / self.widths**2))
        return start._replace(values=start.values._replace(node_noise=self.widths))


class Stacked(NamedTuple):
    weights: np.ndarray  # (T + 1, candidate, width), each from the time steps before it
    cell_scores: np.ndarray  # (T, scored node): the mixture's one-step log densities


class Assessed(NamedTuple):
    """All that the pool needs of a candidate that was filtered elsewhere."""

    scores: np.ndarray  # (width, T, scored node)
    used: np.ndarray  # (T, N)
    log_densities: list[float]  # of each time step, in sample


def _assessed(candidates: Candidates, panel: Panel, hidden: np.ndarray | None, index: int) -> Assessed:
    pool = Pool(candidates, panel, hidden)
    with threadpool_limits(1):  # as in the threads at home, so that sums round alike
        scores = pool._scores(pool.scored_nodes, index)
    return Assessed(scores, pool.used(index), pool._log_densities(index))


class Pool:
    """Given the `known` weights, only the candidates that a forecast uses are filtered again. `built` has the
    observations of any designs that are at hand."""

    def __init__(
        self,
        candidates: Candidates,
        panel: Panel,
        hidden: np.ndarray | None = None,
        known: Stacked | None = None,
        built: Mapping[NetworkVAR, Observations] | None = None,
    ) -> None:
        self._stacked = known
        self.candidates = candidates
        self.panel = panel
        self.hidden = hidden
        self._shared = {design: (each, Timeline(each.design)) for design, each in (built or {}).items()}
        self._filters: dict[int, OriginFilter] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        """The filters are large, and can be run again."""
        return Pool, (self.candidates, self.panel, self.hidden, self._stacked)

    def _of_design(self, index: int) -> tuple[Observations, Timeline]:
        """Candidates that differ only in their hyperparameters share these."""
        _, model, scaling = self.candidates.members[index]
        bare = replace(model, state_sd=None, priors={})
        if bare not in self._shared:
            observations = Observations.as_fitted(bare, self.panel, scaling, hidden=self.hidden)
            self._shared[bare] = observations, Timeline(observations.design)
        return self._shared[bare]

    def used(self, index: int) -> np.ndarray:
        return self._of_design(index)[0].used

    def filter(self, index: int) -> OriginFilter:
        if index not in self._filters:
            model = self.candidates.members[index].model
            observations, timeline = self._of_design(index)
            space = StateSpace(model, observations, NOISES[model.noise].for_filter())
            unused = np.random.default_rng(0)
            self._filters[index] = OriginFilter(space, space.initial_values, unused, timeline)
        return self._filters[index]

    def _scores(self, nodes: slice, index: int) -> np.ndarray:
        member = self.filter(index)
        arrays = member.space.data_with(member.values).response, *member.predicted(), member.variance
        response, mean, spread, variance = (np.array(each[:, nodes]) for each in arrays)
        density = member.space.observation.density(member.values)
        match = MOMENT_MATCHES[member.space.model.family]
        scores = scoring.one_step(density, match, response, mean, spread, variance, self.candidates.widths)
        if (widening := member.space.design.lags.widening) is not None:
            scores -= np.log(widening[member.space.start :, nodes]) * member.space.used[:, nodes]
        return scores.astype(np.float32)

    @property
    def scored_nodes(self) -> slice:
        """A large panel is judged on every so many nodes."""
        most = max(_SCORED_VALUES // self.candidates.chosen_rows, _FEWEST_SCORED_NODES)
        return slice(None, None, int(np.ceil(len(self.panel.nodes) / most)))

    @property
    def stacked(self) -> Stacked:
        if self._stacked is None:
            indices = range(len(self.candidates.members))
            # This also fills the cache of designs, before the threads share it.
            used = [self.used(index) for index in indices]
            self._stacked = self._stack(in_threads(partial(self._scores, self.scored_nodes), indices), used)
        return self._stacked

    def _stack(self, by_candidate: Sequence[np.ndarray], used_by_each: Sequence[np.ndarray]) -> Stacked:
        count, scores = len(by_candidate), np.concatenate(by_candidate)
        used = np.logical_and.reduce(used_by_each)[:, self.scored_nodes]
        weights = stacking.weights(scores, used, max(_MEMORY_VALUES / len(self.panel.nodes), _SHORTEST_MEMORY))
        best = scores.max(axis=0)
        mixed = best + np.log(np.einsum("tc,ctn->tn", weights[:-1].astype(np.float32), np.exp(scores - best)))
        return Stacked(weights.reshape(-1, count, len(self.candidates.widths)), np.where(used, mixed, np.nan))

    def _weights_before(self, t: int) -> np.ndarray:
        return self.stacked.weights[t - FIRST_STEP]

    def log_density(self, t: int, in_sample: bool) -> float:
        """The mixture's one-step density of all the nodes, without the widths."""
        shares = self._weights_before(t).sum(axis=1)
        densities = [self.filter(index).log_density(t, in_sample) for index in range(len(shares))]
        return float(logsumexp(densities, b=shares))

    def _log_densities(self, index: int) -> list[float]:
        return [self.filter(index).log_density(t, True) for t in range(FIRST_STEP, len(self.panel.times))]

    def log_evidence(self, executor: Executor | None) -> float:
        """The sum of `log_density` in sample. An executor filters the candidates, one to a job."""
        indices = range(len(self.candidates.members))
        if executor:
            job = partial(_assessed, self.candidates, self.panel, self.hidden)
            scores, used, densities = zip(*executor.map(job, indices), strict=True)
            self._stacked = self._stack(scores, used)
        weights = self.stacked.weights[:-1]
        if not executor:
            densities = tuple(map(self._log_densities, indices))
        return float(logsumexp(np.transpose(densities), axis=1, b=weights.sum(axis=2)).sum())

    def shares(self, weights: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[Share]:
        """The share of each candidate that gets any of `count` paths. The widths are drawn node by node."""
        edges = np.floor(count * weights.sum(axis=1).cumsum()[:-1] + rng.random()).astype(int).clip(max=count)
        for index, paths in enumerate(np.diff(edges, prepend=0, append=count)):
            if paths:
                probabilities = weights[index] / weights[index].sum()
                widths = rng.choice(self.candidates.widths, (paths, len(self.panel.nodes)), p=probabilities)
                yield Share(self.filter(index), widths)

    def roll(
        self, end: int, in_sample: bool, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        shares = list(self.shares(self._weights_before(end), count, rng))
        return joined([each.filter.roll(each.start(end, rng), end, in_sample, horizon, rng) for each in shares])
