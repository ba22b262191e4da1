"""Wild values: single observations that lie far from both of their neighbours in time, even for this panel's tails.

1. An observation's excess is how far it lies outside the range of the one before and the one after. A level shift has
   none. At either end of a series it is the distance from the one neighbour, and counts for less.
2. Its score is the excess over the mean absolute change nearby, both net of the series' median movement. Where all the
   series scattered at once, as in a crisis or on a holiday, the score is divided by how much.
3. The panel's largest scores, but for the very largest, give a Pareto tail (Hill's estimator). A score is wild if
   that tail would rarely reach it in a panel of this size. So heavy tails raise the threshold.

This is done in levels, which shows values that are far too high, and if none is negative in logs, which shows those
that are far too low. It is done once more with the distance from the series' median. High and low values
have tails of their own. Only the observations that a quick pass ranks highest are scored.
"""

from typing import NamedTuple

import numpy as np

from spillover.data.screening.summaries import AMOUNTS, BLOCK, Cells, Summaries, evenly, mean_of, quantile_of

_FEWEST_STEPS = 10  # observed in a series, below which nothing can be called wild
_REACH = 10  # time steps on each side, from which the local scale comes
_MOST_SCORED = 2000  # observations
_MOST_COMPARED = 100  # series, from which a time step's common movement comes
_FEWEST_COMPARED = 5  # with fewer, their median is too much each one's own
_TYPICAL = 0.7  # the quantile of absolute changes that stands for their size; about one sd of normal ones
_BEYOND_OWN = 2.0  # times its own excess, the most that a series is scored for not having moved with the others
_LEAST_SCALE = 0.3  # of a series' overall mean change, for a stretch in which it hardly moves
_LOG_SHIFT = 0.01  # of a series' mean, added before logs, so that a zero is far away and not infinitely far
_BULK = 0.95  # the quantile to which a series' tail usually reaches
_NORMAL_REACH = 1.645  # that quantile of a normal, so that a distance is in its sds
_LEAST_REACH = 2  # roundings, so that a few cases among zeros are not far
_AT_AN_END = 0.4  # what a score counts for there, since it may be the start of a lasting change
_LEAST_SCORE = 8.0  # that is ever wild; normal noise reaches about 5 in a million values
_TAIL = 100  # scores at most, and at most one in twenty, to which the tail is fitted
_TAIL_SHIFT = 3.0  # is added to the scores, or those near zero in smooth series would pass for a heavy tail
_FALSE_ALARMS = 0.0003  # in a panel under the fitted tail; so few that one in twenty has any under Student's t(2)
_FALSE_SLIPS = 0.03  # the same for a value that looks like a slipped decimal point, as few in a tail do
_NEAR = 1.3  # the factor by which such a value, once moved, may miss its neighbours' range


def _changes_around(values: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The absolute changes into each of these time steps, and out of the last. At an end the one change stands for
    both."""
    changes = np.abs(np.diff(values[max(start - 1, 0) : stop + 1], axis=0))
    missing = int(start == 0), int(stop >= len(values))
    return np.pad(changes, (missing, (0, 0)), "edge") if any(missing) else changes


def _candidates(found: Summaries) -> Cells:
    """Those whose smaller change is the largest, against their series' mean change at about that time."""
    values, floors = found.values, _LEAST_SCALE * np.where(found.change_sizes > 0, found.change_sizes, np.inf)
    length, width = values.shape
    if values.size <= _MOST_SCORED:
        return Cells(*np.nonzero(~np.isnan(values)))
    height, least, parts = max(BLOCK // width, 2 * _REACH), 0.0, np.zeros((3, 0))
    for start in range(0, length, height):
        changes = _changes_around(values, start, start + height)
        smaller = np.fmin(changes[1:], changes[:-1])
        sizes = np.fmax(changes, 0, out=changes).mean(axis=0) + floors
        steps, nodes = np.divmod(np.flatnonzero(smaller > least * sizes.clip(max=1e300)), width)
        parts = np.hstack([parts, [smaller[steps, nodes] / sizes[nodes], start + steps, nodes]])
        if parts.shape[1] > _MOST_SCORED:
            parts = parts[:, np.argpartition(-parts[0], _MOST_SCORED)[:_MOST_SCORED]]
            least = parts[0].min()
    return Cells(*parts[1:].astype(int))


def _windows(values: np.ndarray, cells: Cells) -> np.ndarray:
    """(cell, 2 reach + 1), with each observation in the middle."""
    steps = cells.steps[:, None] + np.arange(-_REACH, _REACH + 1)
    return np.where((steps >= 0) & (steps < len(values)), values[steps % len(values), cells.nodes[:, None]], np.nan)


def _nearest(side: np.ndarray) -> np.ndarray:
    """The first value in each row that is not missing."""
    return side[np.arange(len(side)), np.isnan(side).argmin(axis=1)]


def _neighbours(windows: np.ndarray) -> np.ndarray:
    return np.array([_nearest(windows[:, _REACH - 1 :: -1]), _nearest(windows[:, _REACH + 1 :])])


class _Scale(NamedTuple):
    shifts: np.ndarray | None  # (node,) for logs

    def of(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return values if self.shifts is None else np.log(values + self.shifts[nodes])


class _Common:
    """What the series did together, on one scale."""

    def __init__(self, found: Summaries, scale: _Scale) -> None:
        self._values, self._scale = found.values, scale
        self._sampled = 1 + evenly(len(found.values) - 1, _MOST_COMPARED)
        varying = np.flatnonzero(found.change_sizes > 0)
        self._nodes = varying[evenly(len(varying), _MOST_COMPARED if len(varying) >= _FEWEST_COMPARED else 0)]
        self._loadings = self.loadings(self._nodes)
        self._usual = self.sizes(self._nodes)

    def _changes(self, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        rows = (each.clip(0, len(self._values) - 1) for each in (steps, steps - 1))
        later, earlier = (self._scale.of(self._values[np.ix_(each, nodes)], nodes) for each in rows)
        return later - earlier

    def _typical(self, changes: np.ndarray) -> np.ndarray:
        """Not the mean, which a wild value would raise; but a series that is mostly still has nothing else."""
        typical = quantile_of(np.abs(changes), _TYPICAL)
        sizes = np.where(typical > 0, typical, mean_of(np.abs(changes)) / _LEAST_SCALE)
        return np.where(sizes > 0, sizes, np.nan)

    def loadings(self, nodes: np.ndarray) -> np.ndarray:
        is_in_logs = self._scale.shifts is not None
        return np.ones(len(nodes)) if is_in_logs else self._typical(self._changes(self._sampled, nodes))

    def movement(self, steps: np.ndarray) -> np.ndarray:
        """The median change into each of these time steps, per unit of loading."""
        distinct, index = np.unique(steps, return_inverse=True)
        return np.nan_to_num(quantile_of(self._changes(distinct, self._nodes) / self._loadings, 0.5, axis=1))[index]

    def _own_changes(self, steps: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return self._changes(steps, nodes) - np.outer(self.movement(steps), np.nan_to_num(self.loadings(nodes)))

    def sizes(self, nodes: np.ndarray) -> np.ndarray:
        """Of each series' changes, less the common ones."""
        return self._typical(self._own_changes(self._sampled, nodes))

    def scatter(self, steps: np.ndarray) -> np.ndarray:
        """How many times further than usual the series moved apart, into or out of each of these time steps."""
        distinct, index = np.unique(steps, return_inverse=True)
        ratios = (np.abs(self._own_changes(each, self._nodes)) / self._usual for each in (distinct, distinct + 1))
        return np.fmax(np.fmax(*(quantile_of(each, _TYPICAL, axis=1) for each in ratios)), 1)[index]


def _excess(windows: np.ndarray) -> np.ndarray:
    own, around = windows[:, _REACH], _neighbours(windows)
    return np.fmax(np.fmax(own - np.fmax(*around), np.fmin(*around) - own), 0)


def _scores(found: Summaries, cells: Cells, levels: np.ndarray, scale: _Scale) -> np.ndarray:
    common, (nodes, index) = _Common(found, scale), np.unique(cells.nodes, return_inverse=True)
    windows = scale.of(levels, cells.nodes[:, None])
    shared = common.movement(cells.steps[:, None] + np.arange(-_REACH, _REACH + 1)).cumsum(axis=1)
    own = windows - shared * np.nan_to_num(common.loadings(nodes))[index, None]
    sizes = mean_of(np.delete(np.abs(np.diff(own, axis=1)), [_REACH - 1, _REACH], axis=1), axis=1)
    sizes = np.fmax(sizes, _LEAST_SCALE * common.sizes(nodes)[index])
    if found.is_whole and not found.has_negatives:  # small counts are at least as noisy as Poisson ones
        means = np.nan_to_num(mean_of(np.delete(levels, _REACH, axis=1), axis=1)) + 1
        sizes = np.fmax(sizes, (means < AMOUNTS) * means ** (0.5 if scale.shifts is None else -0.5))
    if scale.shifts is None:
        sizes = np.fmax(sizes, found.resolutions[cells.nodes])
    scores = np.fmin(_excess(own), _BEYOND_OWN * _excess(windows)) / np.where(sizes > 0, sizes, np.inf)
    return np.where(np.isnan(_neighbours(windows)).any(axis=0), _AT_AN_END, 1) * scores / common.scatter(cells.steps)


def _distances(found: Summaries, cells: Cells, own: np.ndarray) -> np.ndarray:
    """From each series' median, in units of how far its tail on that side usually reaches."""
    nodes, index = np.unique(cells.nodes, return_inverse=True)
    low, median, high = (quantile_of(found.sample[:, nodes], each)[index] for each in (1 - _BULK, 0.5, _BULK))
    reach = np.fmax(np.where(own > median, high - median, median - low), (high - low) / 4)
    reach = np.fmax(reach, found.resolutions[cells.nodes] * _LEAST_REACH)
    return _NORMAL_REACH * np.abs(own - median) / np.where(reach > 0, reach, np.inf)


def _are_slips(levels: np.ndarray) -> np.ndarray:
    """Whether each positive value would lie among its neighbours with its decimal point moved by one place."""
    own, nearby = levels[:, _REACH], levels[:, _REACH + np.array([-2, -1, 1, 2])]
    low, high = np.fmin.reduce(nearby, axis=1), np.fmax.reduce(nearby, axis=1)
    moved = np.where(own > high, own / 10, own * 10)
    return (own > 0) & (low / _NEAR <= moved) & (moved <= high * _NEAR)


def _thresholds(scores: np.ndarray, n_values: int, false_alarms: np.ndarray) -> np.ndarray:
    tail = _TAIL_SHIFT + np.sort(scores)[::-1][: min(_TAIL, max(n_values // 20, _FEWEST_STEPS))]
    if len(tail) < _FEWEST_STEPS:
        return np.full(len(scores), _LEAST_SCORE)
    # The largest tenth may be wild themselves, so they count only as being beyond the next.
    skipped = max(len(tail) // 10, 2)
    total, count = np.log(np.minimum(tail, tail[skipped]) / tail[-1]).sum(), len(tail) - 1 - skipped
    # The predictive quantile, which allows for the error in the tail's index.
    reach = total * ((len(tail) / false_alarms) ** (1 / count) - 1)
    return np.maximum(tail[-1] * np.exp(reach) - _TAIL_SHIFT, _LEAST_SCORE)


def beside(values: np.ndarray, cells: Cells) -> np.ndarray:
    """The mean of each observation's two neighbours."""
    return mean_of(_neighbours(_windows(values, cells)))


def wild_values(found: Summaries) -> Cells:
    """The wildest first."""
    if len(found.values) < _FEWEST_STEPS or not len((cells := _candidates(found)).steps):
        return Cells.none()
    levels = _windows(found.values, cells)
    scales = [_Scale(None)]
    if not found.has_negatives:
        means = np.nan_to_num(mean_of(found.sample))
        shifts = _LOG_SHIFT * np.where(found.lowest > 0, np.fmin(found.lowest, means), means)
        scales.append(_Scale(np.where(shifts > 0, shifts, 1) + found.is_whole))
    has_enough = (~np.isnan(levels)).sum(axis=1) >= min(_FEWEST_STEPS, _REACH // 2 + 1)
    measures = [np.where(has_enough, _scores(found, cells, levels, scale), 0) for scale in scales]
    # In a noisy series, a value may be further from the whole than from its neighbours.
    measures.append(np.fmin(_distances(found, cells, levels[:, _REACH]), _BEYOND_OWN * measures[0]))
    is_high = levels[:, _REACH] > mean_of(_neighbours(levels))
    by_side = [np.where(side, each, 0) for each in measures for side in (is_high, ~is_high)]
    false_alarms = np.where(_are_slips(levels) & (not found.has_negatives), _FALSE_SLIPS, _FALSE_ALARMS)
    ratios = np.max([each / _thresholds(each, found.values.size, false_alarms) for each in by_side], axis=0)
    wild = np.argsort(-ratios, kind="stable")[: (ratios > 1).sum()]
    return cells.where(wild)
