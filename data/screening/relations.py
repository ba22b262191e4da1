"""Series that others determine: copies, and sums or fixed averages of some of the others.

A copy may be in other units. Copies have the same projection on a random vector once they are standardised, so sorting
by it puts them side by side.

A total is a combination of other series with weights that are not negative, so non-negative least squares finds it
even with fewer time steps than series, provided that it has few members. With more time steps than series, the inverse
of their correlation matrix first shows which series are in any exact relation, which is seldom any.
"""

from typing import NamedTuple

import numpy as np

from spillover.data.screening.summaries import Summaries, evenly, mean_of

_SAMPLED_STEPS = 60  # in which a relation is looked for; it is then checked in all
_FEWEST_VALUES = 8  # that differ from a series' median, below which series may agree by chance
_PARTS = 3  # of those time steps are also taken alone, since a gap in one of two copies changes its projection
_SAME = 1e-6  # sds, within which standardised values are equal
_SPARE_STEPS = 5  # beyond the number of series, for an exact fit to mean anything
_MOST_INVERTED = 600  # series
_NEARLY_EXACT = 0.02  # of a series' changes, the most that rounding or revisions may leave of a relation
_RIDGE = 1e-10  # keeps the inverse of a singular correlation matrix finite
_BUDGET = 1e8  # time steps squared times series, over all the regressions; a few hundredths of a second
_MOSTLY = 0.9  # of the time steps must satisfy a relation; short of all, to allow for revisions
_LEAST_WEIGHT = 1e-4  # in an average; a smaller one is rounding


class Total(NamedTuple):
    node: int
    members: np.ndarray
    is_sum: bool  # or else an average with fixed weights


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - mean_of(values)
    sds = np.sqrt(mean_of(centred**2))
    return centred / np.where(sds > 0, sds, np.nan)


def _are_copies(pair: np.ndarray) -> bool:
    both = pair[~np.isnan(pair).any(axis=1)]
    if len(both) < _FEWEST_VALUES or (both[:, 0] != np.median(both[:, 0])).sum() < _FEWEST_VALUES:
        return False
    if np.count_nonzero(np.diff(both[:, 0])) < _FEWEST_VALUES:  # as two running totals with one case on the same day
        return False
    return bool((np.abs(np.diff(_standardised(both))) < _SAME).all())


def _alike(sample: np.ndarray, is_skipped: np.ndarray) -> list[np.ndarray]:
    """The groups of series that have the same projection."""
    keys = np.random.default_rng(0).random(len(sample)) @ np.nan_to_num(_standardised(sample))
    order = np.flatnonzero((keys != 0) & ~is_skipped)
    order = order[np.argsort(keys[order], kind="stable")]
    edges = np.concatenate([[0], np.flatnonzero(np.diff(keys[order]) > _SAME) + 1, [len(order)]])
    return [np.sort(order[edges[each] : edges[each + 1]]) for each in np.flatnonzero(np.diff(edges) > 1)]


def copies(found: Summaries, is_skipped: np.ndarray) -> dict[int, int]:
    """Each series that repeats an earlier or more complete one, up to its units, and that one."""
    sample = found.sample[evenly(len(found.sample), _SAMPLED_STEPS)]
    groups = _alike(sample, is_skipped)
    for part in np.array_split(sample, _PARTS):
        is_still = (np.abs(np.diff(part, axis=0)) > 0).sum(axis=0) < _FEWEST_VALUES
        groups += _alike(part, is_skipped | is_still)
    pairs: dict[int, int] = {}
    for group in groups:
        gaps = np.isnan(found.values[:, group]).sum(axis=0)
        first, *others = group[np.argsort(gaps, kind="stable")].tolist()
        pairs |= {node: first for node in others if node not in pairs and _are_copies(found.values[:, [first, node]])}
    return pairs


def _norms(columns: np.ndarray) -> np.ndarray:
    """Never zero, and without squares, which would underflow for tiny values."""
    norms = np.hypot.reduce(columns, axis=0)
    return np.where(norms > 0, norms, 1)


def _unexplained(sample: np.ndarray) -> np.ndarray:
    """The share of each series' changes that the others' leave unexplained."""
    changes = np.diff(sample, axis=0)
    changes /= _norms(changes)
    precision = np.linalg.inv(changes.T @ changes + _RIDGE * np.eye(changes.shape[1]))
    spare = (len(changes) - changes.shape[1] + 1) / len(changes)
    return 1 / np.sqrt(np.abs(np.diag(precision)) * spare)


def _holds(found: Summaries, node: int, members: np.ndarray, weights: np.ndarray, leeway: float) -> bool:
    own = found.values[:, node]
    errors = np.abs(own - found.values[:, members] @ weights)
    errors = errors[~np.isnan(errors)]
    rounding = (found.resolutions[node] + found.resolutions[members] @ weights) / 2
    size = found.change_sizes[node]
    # Small whole numbers would agree within their rounding by chance, so they must agree exactly.
    limit = max(rounding if rounding < 5 * _NEARLY_EXACT * size else 0, leeway * size, _SAME * size)
    is_informative = len(errors) >= _FEWEST_VALUES and np.count_nonzero(np.nan_to_num(own)) >= _FEWEST_VALUES
    return bool(is_informative and np.mean(errors <= limit) >= _MOSTLY and errors.mean() < 5 * _NEARLY_EXACT * size)


def _regressed(found: Summaries, sample: np.ndarray, nodes: np.ndarray, place: int, averages: bool) -> Total | None:
    """The series at this `place` among the `nodes`, on the others."""
    from scipy.optimize import nnls

    own, is_other = sample[:, place], (np.arange(len(nodes)) != place) & sample.any(axis=0)
    if not (averages or found.has_negatives):
        is_other &= (sample <= own[:, None]).all(axis=0)
    if is_other.sum() < 2:
        return None
    sizes = _norms(sample[:, is_other])
    try:
        weights = nnls(sample[:, is_other] / sizes, own)[0] / sizes
    except RuntimeError:  # it did not converge, as it would at once for an exact total
        return None
    node, others = int(nodes[place]), nodes[is_other]
    if len(members := others[weights > 0.5]) > 1 and _holds(found, node, members, np.ones(len(members)), _NEARLY_EXACT):
        return Total(node, members, True)
    is_member = weights > _LEAST_WEIGHT
    is_mean = averages and 1 < is_member.sum() <= len(sample) / 2 and abs(weights.sum() - 1) < _LEAST_WEIGHT * 10
    if is_mean and weights.max() < _MOSTLY and _holds(found, node, others[is_member], weights[is_member], 0):
        return Total(node, others[is_member], False)
    return None


def _of_adjacent(found: Summaries, sample: np.ndarray, nodes: np.ndarray) -> list[Total]:
    """Sums of the columns just before them or just after, as tables usually have, however many those are."""
    if (sample < 0).any():
        return []
    sizes = sample.mean(axis=0)
    running, places = np.append(0, sizes.cumsum()), np.arange(len(nodes))
    totals = []
    for wanted, is_before in ((running[:-1] - sizes, True), (running[1:] + sizes, False)):
        ends = np.searchsorted((running[:-1] + running[1:]) / 2, wanted)
        first, last = (ends, places) if is_before else (places + 1, ends)
        sums = np.pad(sample.cumsum(axis=1), ((0, 0), (1, 0)))
        errors = np.abs(sums[:, last] - sums[:, first] - sample).mean(axis=0)
        for place in np.flatnonzero((last - first > 1) & (errors < 5 * _NEARLY_EXACT * found.change_sizes[nodes])):
            members = nodes[first[place] : last[place]]
            if _holds(found, int(nodes[place]), members, np.ones(len(members)), _NEARLY_EXACT):
                totals.append(Total(int(nodes[place]), members, True))
    return totals


def totals(found: Summaries, is_skipped: np.ndarray) -> list[Total]:
    steps = evenly(len(found.values), max(_SAMPLED_STEPS, 2 * len(is_skipped) * (len(is_skipped) <= _MOST_INVERTED)))
    sample = found.values[steps]
    # Series with many gaps are left out, and then the time steps at which any other has one.
    nodes = np.flatnonzero(~is_skipped & (found.highest > found.lowest))
    missing = np.isnan(sample[:, nodes]).mean(axis=0)
    ranked = np.argsort(missing, kind="stable")
    complete = (~np.logical_or.accumulate(np.isnan(sample[:, nodes[ranked]]), axis=1)).sum(axis=0)
    nodes = np.sort(nodes[ranked[complete >= len(sample) / 4]])
    sample = sample[:, nodes][~np.isnan(sample[:, nodes]).any(axis=1)]
    nodes, sample = nodes[sample.any(axis=0)], sample[:, sample.any(axis=0)]
    if len(nodes) < 3 or len(sample) < _FEWEST_VALUES:
        return []
    known = {each.node: each for each in _of_adjacent(found, sample[evenly(len(sample), _SAMPLED_STEPS)], nodes)}
    is_tall = len(sample) >= len(nodes) + _SPARE_STEPS
    if is_tall:
        left = _unexplained(sample)
        suspects = np.argsort(left)[: (left < _NEARLY_EXACT).sum()]
    else:
        sample = sample[evenly(len(sample), _SAMPLED_STEPS)]
        suspects = np.argsort(-np.abs(sample).mean(axis=0))
    for place in suspects[: max(int(_BUDGET / (len(sample) ** 2 * len(nodes))), 1)]:
        if nodes[place] not in known and (total := _regressed(found, sample, nodes, place, is_tall)):
            known[total.node] = total
    return [known[node] for node in sorted(known)]
