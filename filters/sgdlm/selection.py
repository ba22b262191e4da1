"""Choosing each series' parents by stepwise regression under the extended BIC."""

import numpy as np

from spillover.filters.compiled import Array

_SPARE = 2  # taken beyond the limit on the way forward, so that a poor early choice can be dropped again
_NEGLIGIBLE = 1e-9
_FOLDS = 20


def select(
    values: Array,
    regressors: Array,
    most: int,
    barred: tuple[Array, Array] | None = None,
    prune: bool = True,
    children: Array | None = None,
) -> Array:
    """At most `most` parents for each series, as (Q, most), given its own (T, Q, R) `regressors`.

    A missing cell counts as its series' mean. `barred` marks some children and some parents that may not be
    joined. Without `prune`, every series gets `most` parents if it can. Only `children` get any, if given.
    """
    size = values.shape[1]
    seen = ~np.isnan(values)
    centred = _standardised(values)
    gram, parents = centred.T @ centred, np.full((size, most), -1)
    for j in range(size) if children is None else children:
        basis, singular, _ = np.linalg.svd(_standardised(regressors[:, j]), full_matrices=False)
        explained = basis[:, singular > 1e-6].T @ centred
        allowed = np.arange(size) != j
        if barred is not None and barred[0][j]:
            allowed &= ~barred[1]
        count = seen[:, j].sum()
        chosen = _forward(gram, explained, j, allowed.copy(), min(most + _SPARE, (count - len(explained) - 1) // 3))
        both = [*chosen, j]
        local = gram[np.ix_(both, both)] - explained[:, both].T @ explained[:, both]
        penalty = np.log(max(count, 1)) + 2 * np.log(max(allowed.sum(), 1)) if prune else 0.0
        kept = np.array(chosen, dtype=int)[_backward(local, most, penalty / max(count, 1))]
        parents[j, : len(kept)] = np.sort(kept)
    return parents


def optimism(values: Array, regressors: Array, most: int, children: Array) -> Array:
    """How many times larger each child's squared errors on new rows are than its selected parents suggest.

    Parents picked from many on few rows fit those rows too well. This compares two cross-validations: one
    that selects afresh in each fold, and one that keeps the parents selected on all the rows.
    """
    folds, filled = np.arange(len(values)) % _FOLDS, _standardised(values)
    kept, squares = select(values, regressors, most, children=children), np.zeros((2, len(children)))
    for fold in np.unique(folds):
        train, test = folds != fold, folds == fold
        afresh = select(values[train], regressors[train], most, children=children)
        for index, j in enumerate(children):
            seen = ~np.isnan(values[:, j])
            for way, parents in enumerate((afresh[j], kept[j])):
                design = np.column_stack(
                    [np.ones(len(values)), _standardised(regressors[:, j]), filled[:, parents[parents >= 0]]]
                )
                slopes = np.linalg.lstsq(design[train & seen], filled[train & seen, j])[0]
                squares[way, index] += ((filled[:, j] - design @ slopes)[test & seen] ** 2).sum()
    return np.maximum((squares[0] + _NEGLIGIBLE) / (squares[1] + _NEGLIGIBLE), 1)


def _standardised(values: Array) -> Array:
    """Columns of mean 0 and length 1, or of zeros if they do not vary."""
    seen, filled = ~np.isnan(values), np.nan_to_num(values)
    centred = np.where(seen, filled - filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1), 0)
    length = np.linalg.norm(centred, axis=0)
    varies = length > 1e-12 * np.linalg.norm(filled, axis=0)
    return centred * varies / np.where(varies, length, 1)


def _forward(gram: Array, explained: Array, child: int, allowed: Array, steps: int) -> list[int]:
    """Add the series that most reduces the residual, sweeping it out of the others each time."""
    chosen: list[int] = []
    for _ in range(steps):
        left, shared = np.diag(gram) - (explained**2).sum(axis=0), gram[child] - explained[:, child] @ explained
        gains = np.where(allowed & (left > _NEGLIGIBLE), shared**2 / np.maximum(left, _NEGLIGIBLE), 0)
        # An exact copy would leave the child no noise, and make the system singular.
        gains[gains > left[child] - _NEGLIGIBLE] = 0
        best = int(gains.argmax())
        if gains[best] <= 0:
            break
        explained = np.vstack([explained, (gram[best] - explained[:, best] @ explained) / np.sqrt(left[best])])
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
