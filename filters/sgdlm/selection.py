"""Choosing each series' parents by stepwise regression under the extended BIC (Chen and Chen 2008).

For a series with n usable time steps and p candidates, the criterion for k parents is

    n log(residual sum of squares) + k (log n + 2 log p)

1. Partial the series' own regressors out of it and of the candidates.
2. Forward: add the candidate that most reduces the residual sum of squares, until a few beyond the limit.
3. Backward: drop the weakest while there are too many, or while that improves the criterion.
"""

from collections.abc import Callable

import numpy as np

from spillover.filters.runtime.compiled import Array

_SPARE = 2  # taken beyond the limit on the way forward, so that a poor early choice can be dropped again
_STEPS_PER_PARENT = 3  # residual degrees of freedom needed for each forward step, against overfitting
_FEWEST_STEPS = 4  # usable time steps, below which there are not enough for one parent
_LEAST_SEEN = 0.9  # the share of them at which a candidate must be observed; interpolated values distort its fit
_FOLDS = 20  # of cross-validation; with more, each fold's selection is nearer the full one, and the cost is higher
_NEGLIGIBLE = 1e-9  # a sum of squares that counts as zero, where a series has one
_LEAST_SINGULAR_VALUE = 1e-6  # below it, standardised regressors count as collinear
_ROUNDING = 1e-12  # a column whose relative variation is below this is constant


def select(
    values: Array,
    regressors: Array,
    most: int,
    ranks: Array | None = None,
    prune: bool = True,
    children: Array | None = None,
) -> Array:
    """At most `most` parents for each series, as (Q, most), given its own (T, Q, R) `regressors`.

    A child is fitted on the time steps at which it and its regressors are observed. A candidate may lack a tenth of
    those, which are interpolated. With `ranks`, no series gets a parent of a higher rank than its own. Without
    `prune`, every series gets `most` parents if it can. Only `children` get any, if given.
    """
    size, seen, filled = values.shape[1], ~np.isnan(values), _interpolated(values)
    everywhere, parents = _standardised(filled), np.full((size, most), -1)
    gram = everywhere.T @ everywhere if children is None else None
    for j in range(size) if children is None else children:
        usable = _usable(values, regressors, j)
        count, is_whole = usable.sum(), usable.all()
        if count < _FEWEST_STEPS:
            continue
        centred = everywhere if is_whole else _standardised(filled[usable])

        def products(k: int, centred: Array = centred) -> Array:
            return gram[k] if gram is not None and centred is everywhere else centred[:, k] @ centred

        basis, singular, _ = np.linalg.svd(_standardised(regressors[usable, j]), full_matrices=False)
        explained = basis[:, singular > _LEAST_SINGULAR_VALUE].T @ centred
        allowed = (np.arange(size) != j) & (seen.all() or seen[usable].mean(axis=0) >= _LEAST_SEEN)
        if ranks is not None:
            allowed &= ranks <= ranks[j]
        steps = min(most + _SPARE, (count - len(explained) - 1) // _STEPS_PER_PARENT)
        chosen = _forward(products, centred.any(axis=0), explained, j, allowed.copy(), steps)
        both = [*chosen, j]
        local = centred[:, both].T @ centred[:, both] - explained[:, both].T @ explained[:, both]
        penalty = np.log(count) + 2 * np.log(max(allowed.sum(), 1)) if prune else 0.0
        kept = np.array(chosen, dtype=int)[_backward(local, most, penalty / count)]
        parents[j, : len(kept)] = np.sort(kept)
    return parents


def optimism(values: Array, regressors: Array, most: int, children: Array) -> Array:
    """The factor by which each child's out-of-sample squared errors exceed what its selected parents suggest.

    Parents selected from many candidates on a short sample overfit it. This compares two cross-validations: one that
    selects afresh in each fold, and one that keeps the parents selected on the whole sample.
    """
    folds, filled = np.arange(len(values)) % _FOLDS, _standardised(_interpolated(values))
    kept, squares = select(values, regressors, most, children=children), np.zeros((2, len(children)))
    for fold in np.unique(folds):
        train, test = folds != fold, folds == fold
        afresh = select(values[train], regressors[train], most, children=children)
        for index, j in enumerate(children):
            seen, own = _usable(values, regressors, j), _standardised(_interpolated(regressors[:, j]))
            for way, parents in enumerate((afresh[j], kept[j])):
                design = np.column_stack([np.ones(len(values)), own, filled[:, parents[parents >= 0]]])
                slopes = np.linalg.lstsq(design[train & seen], filled[train & seen, j])[0]
                squares[way, index] += ((filled[:, j] - design @ slopes)[test & seen] ** 2).sum()
    return np.maximum((squares[0] + _NEGLIGIBLE) / (squares[1] + _NEGLIGIBLE), 1)


def _usable(values: Array, regressors: Array, child: int) -> Array:
    return ~np.isnan(values[:, child] + regressors[:, child].sum(axis=1))


def _interpolated(values: Array) -> Array:
    filled, times = np.nan_to_num(values), np.arange(len(values))
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        if (seen := ~np.isnan(values[:, column])).any():
            filled[:, column] = np.interp(times, times[seen], values[seen, column])
    return filled


def _standardised(values: Array) -> Array:
    """Columns of mean 0 and length 1, or of zeros if they do not vary."""
    centred = values - values.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    varies = length > _ROUNDING * np.linalg.norm(values, axis=0)
    return centred * varies / np.where(varies, length, 1)


def _forward(
    products: Callable[[int], Array], squares: Array, explained: Array, child: int, allowed: Array, steps: int
) -> list[int]:
    """Add the series that most reduces the residual, sweeping it out of the others each time."""
    chosen: list[int] = []
    for _ in range(steps):
        left, shared = squares - (explained**2).sum(axis=0), products(child) - explained[:, child] @ explained
        gains = np.where(allowed & (left > _NEGLIGIBLE), shared**2 / np.maximum(left, _NEGLIGIBLE), 0)
        # An exact copy would leave the child no noise, and make the system singular.
        gains[gains > left[child] - _NEGLIGIBLE] = 0
        best = int(gains.argmax())
        if gains[best] <= 0:
            break
        explained = np.vstack([explained, (products(best) - explained[:, best] @ explained) / np.sqrt(left[best])])
        allowed[best] = False
        chosen.append(best)
    return chosen


def _backward(local: Array, most: int, penalty: float) -> list[int]:
    """Drop the weakest candidate while there are too many, or while its loss in log residual is below `penalty`."""
    kept = list(range(len(local) - 1))
    while kept:
        inverse = np.linalg.inv(local[np.ix_(kept, kept)])
        slopes = inverse @ local[kept, -1]
        losses = np.log1p(slopes**2 / np.diag(inverse) / (local[-1, -1] - slopes @ local[kept, -1]))
        if len(kept) <= most and losses.min() >= penalty:
            break
        del kept[losses.argmin()]
    return kept
