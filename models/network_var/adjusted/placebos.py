"""Placebo tests of one network coefficient: it is estimated again on regressors that cannot be causes.

With everything else held at the fit's values, the statistic is a score test. For a regressor x, net of the other terms,

    s_t = x_t' (the log likelihood's gradient in the linear predictor at time t, with the coefficient at zero)
    t   = sum_t s_t / sqrt(sum_t r_t^2),    where r_t is s_t at the estimate

so its standard error is clustered by time step. It is compared with two kinds of placebo:

1. Permuting the network's nodes shows what any network would give. The p-value is the statistic's rank. A node's
   variables move together.
2. Shifting the neighbours' series in time, by whole seasons, shows what their levels, seasons and slow movements would
   give, which no permutation can. The shifted statistics estimate the spread of a normal null distribution.

The test's p-value is the larger of the two.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from spillover.filters.numerics import products
from spillover.filters.numerics.products import StackedNetworks
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.parts.terms.basic import NodeTerm
from spillover.models.selection.seasons import whole_season_shifts

_MOST_SHIFTS = 20  # it bounds the time; neighbouring shifts say much the same
_SHORTEST_SHIFT = 5  # time steps beyond the term's lag, for a true effect to die out
_SHIFT_DIVISOR = 10  # and at least the panel's length over this, which allows for slower effects
_PRIOR_SHIFTS = 2  # the weight of a t statistic's nominal spread, beside that of the shifts
_TAIL_DOF = 4  # of the Student-t that extrapolates beyond all permutations; heavy tails keep it cautious
_NEGLIGIBLE = 1e-8  # a relative size that is put down to rounding
_SHUFFLES_A_JOB = 25  # each job is sent the panel's arrays, which a single permutation would not repay
_LEAST_DOF_SHARE = 0.1  # of the observations, as a floor on the residual degrees of freedom in a very short panel


class StepScores(NamedTuple):
    """Each time step's score and information for one coefficient."""

    score: np.ndarray  # (T,) at a coefficient of zero
    information: np.ndarray  # (T,)

    @property
    def score_residuals(self) -> np.ndarray:
        """The scores at the estimate."""
        return self.score - self.information * self.score.sum() / (self.information.sum() or 1.0)

    @property
    def t(self) -> float:
        """With errors clustered by time step."""
        return float(self.score.sum() / (np.linalg.norm(self.score_residuals) or np.inf))


class PlaceboTest(NamedTuple):
    shuffled_p: float
    shifted_p: float
    direction: float  # the sign of the statistic's distance from the permutations' mean
    least_p: float  # the share of permutations that leave the network as it is
    overdispersion: float  # the variance of the time steps' scores, over what the model expects

    @property
    def p_value(self) -> float:
        return max(self.shuffled_p, self.shifted_p)


class Placebos:
    """For column `k` of the smoother's design. It keeps only the arrays that it needs, since it is sent to workers."""

    def __init__(self, smoother: Smoother, k: int) -> None:
        space, design = smoother.space, smoother.space.design
        _, term, members = design.columns[k]
        assert isinstance(term, NodeTerm) and term.network
        self._used = space.used
        self._season = space.model.season
        self._weigh = smoother.precision.weigh
        self._term = term
        self._variables = space.panel._variables
        self._mask = space.used * (1.0 if members is None else members)
        self._networks = StackedNetworks.by_step(
            design.networks[term.network].at(space.panel.times[space.start :]), space.nodes
        )
        self._sources = np.array([np.broadcast_to(term.own(past), space.nodes) for past, _ in design.walk(space.start)])

        has_effect = space.effect_loading.any(axis=0)
        is_other = np.arange(len(has_effect)) != k
        by_node = has_effect & is_other & ~design.is_intercept
        columns = (
            space.data.design[:, by_node] * np.where(design.is_shock, smoother.columns.mean, 1.0)[:, by_node, None]
        )
        self._regressions = NodeRegressions(columns, smoother.precision.diagonal)
        effects = by_node.sum() / self._variables.count  # in each series' equation
        self._dof_share = max(1 - (effects + 1) * space.used.any(axis=0).sum() / space.used.sum(), _LEAST_DOF_SHARE)
        self._loadings = space.used * (1.0 + (space.node_factor(smoother.values)[design.is_shock] - 1)[:1].sum(axis=0))
        self._loadings *= self._variables.members(space.nodes)[design.variable_of(k)]
        self._weighted_loadings = self._weigh(self._loadings)
        self._shared: list[tuple[np.ndarray, np.ndarray]] = []
        is_beside = np.array([design.variable_of(each) == design.variable_of(k) for each in range(len(is_other))])
        for other in np.flatnonzero(~has_effect & is_other & is_beside):
            column = self._net(space.data.design[:, other])
            weighted = self._weigh(column)
            if (size := np.vdot(column, weighted)) > _NEGLIGIBLE * space.used.sum():
                self._shared.append((column, weighted / size))
        own = self._net(space.data.design[:, k])
        self.is_identified = np.vdot(own, own) > _NEGLIGIBLE * space.used.sum()
        self._score = smoother.precision.score + self._weigh(
            own * (smoother.columns.mean[:, k, None] + space.scaling.reference[k])
        )

    def _net(self, column: np.ndarray) -> np.ndarray:
        """The column net of the other terms: those by node, then the common shock, then the shared ones."""
        column = self._regressions.residuals(column) * self._used
        sizes = np.vecdot(self._loadings, self._weighted_loadings)
        shocks = np.divide(np.vecdot(column, self._weighted_loadings), sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        column -= shocks[:, None] * self._loadings
        for other, dual in self._shared:
            column -= np.vdot(dual, column) * other
        return column

    def _spread(self, sources: np.ndarray) -> np.ndarray:
        for _ in range(self._term.hops):
            sources = products.gather(sources, *self._networks)
        return sources

    def _scores(self, regressor: np.ndarray) -> StepScores:
        net = self._net(regressor * self._mask)
        return StepScores(np.vecdot(net, self._score), np.vecdot(net, self._weigh(net)))

    def _shuffled(self, orders: list[np.ndarray]) -> list[float]:
        regressors = (self._spread(self._sources.take(each, 1)).take(np.argsort(each), 1) for each in orders)
        return [self._scores(each).t for each in regressors]

    def _shifted(self) -> list[float]:
        return [self._scores(self._spread(self._sources[each])).t for each in self._shifts()]

    def _shifts(self) -> list[np.ndarray]:
        """For each shift, the time step that takes each one's place. Shifts wrap round in whole seasons, and are long
        enough in both directions for a true effect to have died out."""
        positions = np.arange(len(self._used))
        shortest = max(_SHORTEST_SHIFT + self._term.reach, len(positions) // _SHIFT_DIVISOR)
        for period in (self._season or 1, 1):
            cycle = whole_season_shifts(period, 0, len(positions))[-1]
            if len(shifts := whole_season_shifts(period, shortest, cycle - shortest)) >= 2:
                break
        return [(positions - each) % cycle for each in shifts[:: max(int(np.ceil(len(shifts) / _MOST_SHIFTS)), 1)]]

    def test(self, shuffles: int, rng: np.random.Generator, executor: Executor | None = None) -> PlaceboTest:
        # Drawn here, so that they do not depend on where they are used.
        size = self._used.shape[1]
        nodes = size // self._variables.count
        orders = [self._variables.positions(rng.permutation(nodes), size) for _ in range(shuffles)]
        batches = (orders[start : start + _SHUFFLES_A_JOB] for start in range(0, shuffles, _SHUFFLES_A_JOB))
        jobs: list[Callable[[], list[float]]] = [self._shifted, *(partial(self._shuffled, each) for each in batches)]
        shifted, *shuffled = executor.map(call, jobs) if executor else (job() for job in jobs)
        true = self._scores(self._spread(self._sources))
        statistics = np.concatenate([[true.t], *shuffled])
        apart = statistics - statistics.mean()
        margin = _NEGLIGIBLE * (1 + abs(true.t))
        shuffled_p = np.mean(np.abs(apart) >= abs(apart[0]) - margin)
        least_p = np.mean(np.abs(apart[1:] - apart[0]) <= margin)
        if shuffled_p * len(statistics) < 1.5:  # it is beyond them all, and a rank cannot say how far
            distance = abs(true.t - statistics[1:].mean()) / (statistics[1:].std() or np.inf)
            shuffled_p = min(shuffled_p, 2 * stdtr(_TAIL_DOF, -distance))

        spread = np.sqrt(max((_PRIOR_SHIFTS + np.square(shifted).sum()) / (_PRIOR_SHIFTS + len(shifted)), 1))
        shifted_p = 2 * ndtr(-abs(true.t) / spread) if shifted else np.nan
        return PlaceboTest(shuffled_p, float(shifted_p), np.sign(apart[0]), least_p, self._overdispersion(true))

    def _overdispersion(self, scores: StepScores) -> float:
        """From the differences of successive time steps, which a true change in the coefficient hardly affects."""
        is_informative = scores.information > 0
        score, information = scores.score[is_informative], scores.information[is_informative]
        precision = 1 / (1 / information[1:] + 1 / information[:-1])
        if not len(precision):
            return 1.0
        squares = precision * np.diff(score / information) ** 2
        return float(np.average(squares, weights=precision) / self._dof_share)
