"""Choosing each series' parents by stepwise regression under the extended BIC."""

from collections.abc import Callable

import numpy as np

from spillover.filters.runtime.compiled import Array

_SPARE = 2  # taken beyond the limit on the way forward, so that a poor early choice can be dropped again
_NEGLIGIBLE = 1e-9
_FOLDS = 20
_FEWEST_STEPS, _LEAST_SEEN = 4, 0.9


def select(
    values: Array,
    regressors: Array,
    most: int,
    ranks: Array | None = None,
    prune: bool = True,
    children: Array | None = None,
) -> Array:
    """At most `most` parents for each series, as (Q, most), given its own (T, Q, R) `regressors`.

    A child is judged on the rows where it and its regressors are observed. A candidate may lack a tenth of
    those, which are interpolated. With `ranks`, no series gets a parent of a higher rank than its own. Without
    `prune`, every series gets `most` parents if it can. Only `children` get any, if given.
    """
    size, seen, filled = values.shape[1], ~np.isnan(values), _interpolated(values)
    everywhere, parents = _standardised(filled), np.full((size, most), -1)
    gram = everywhere.T @ everywhere if children is None else None
    for j in range(size) if children is None else children:
        rows = _usable(values, regressors, j)
        count, is_whole = rows.sum(), rows.all()
        if count < _FEWEST_STEPS:
            continue
        centred = everywhere if is_whole else _standardised(filled[rows])

        def products(k: int, centred: Array = centred) -> Array:
            return gram[k] if gram is not None and centred is everywhere else centred[:, k] @ centred

        basis, singular, _ = np.linalg.svd(_standardised(regressors[rows, j]), full_matrices=False)
        explained = basis[:, singular > 1e-6].T @ centred
        allowed = (np.arange(size) != j) & (seen.all() or seen[rows].mean(axis=0) >= _LEAST_SEEN)
        if ranks is not None:
            allowed &= ranks <= ranks[j]
        steps = min(most + _SPARE, (count - len(explained) - 1) // 3)
        chosen = _forward(products, centred.any(axis=0), explained, j, allowed.copy(), steps)
        both = [*chosen, j]
        local = centred[:, both].T @ centred[:, both] - explained[:, both].T @ explained[:, both]
        penalty = np.log(count) + 2 * np.log(max(allowed.sum(), 1)) if prune else 0.0
        kept = np.array(chosen, dtype=int)[_backward(local, most, penalty / count)]
        parents[j, : len(kept)] = np.sort(kept)
    return parents


def optimism(values: Array, regressors: Array, most: int, children: Array) -> Array:
    """How many times larger each child's squared errors on new rows are than its selected parents suggest.

    Parents picked from many on few rows fit those rows too well. This compares two cross-validations: one
    that selects afresh in each fold, and one that keeps the parents selected on all the rows.
    """
    folds, filled = np.arange(len(values)) % _FOLDS, _standardised(_interpolated(values))
    kept, squares = select(values, regressors, most, children=children), np.zeros((2, len(children)))
    for fold in np.unique(folds):
        train, test = folds != fold, folds == fold
        afresh = select(values[train], regressors[train], most, children=children)
        for index, j in enumerate(children):
            seen = _usable(values, regressors, j)
            for way, parents in enumerate((afresh[j], kept[j])):
                design = np.column_stack(
                    [
                        np.ones(len(values)),
                        _standardised(_interpolated(regressors[:, j])),
                        filled[:, parents[parents >= 0]],
                    ]
                )
                slopes = np.linalg.lstsq(design[train & seen], filled[train & seen, j])[0]
                squares[way, index] += ((filled[:, j] - design @ slopes)[test & seen] ** 2).sum()
    return np.maximum((squares[0] + _NEGLIGIBLE) / (squares[1] + _NEGLIGIBLE), 1)


def _usable(values: Array, regressors: Array, child: int) -> Array:
    return ~np.isnan(values[:, child] + regressors[:, child].sum(axis=1))


def _interpolated(values: Array) -> Array:
    filled, rows = np.nan_to_num(values), np.arange(len(values))
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        if (seen := ~np.isnan(values[:, column])).any():
            filled[:, column] = np.interp(rows, rows[seen], values[seen, column])
    return filled


def _standardised(values: Array) -> Array:
    """Columns of mean 0 and length 1, or of zeros if they do not vary."""
    centred = values - values.mean(axis=0)
    length = np.linalg.norm(centred, axis=0)
    varies = length > 1e-12 * np.linalg.norm(values, axis=0)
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
