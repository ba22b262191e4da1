"""Series in unlike units.

A network lag adds up the neighbours' values, so it assumes that they share a unit. Sizes that differ a little may be
real, as when small regions are more volatile. The data can tell: if they are units, the neighbours' standardised past
predicts better than their past as it is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.screening.summaries import Summaries, mean_of, quantile_of

_FEWEST_STEPS = 10  # changes in a series, from which to judge its size
_TYPICAL = 0.7  # the quantile of its absolute changes that is its size
_SURELY_UNITS = 30.0  # the ratio of the largest size to the smallest, beyond which no evidence is needed
_MAYBE_UNITS = 3.0  # and below which units hardly matter
_CLEAR_GAIN = 6.0  # in the squared t statistic of the network lag
_MOST_VALUES = 300_000  # in the regressions, which take the last time steps


class Units(NamedTuple):
    """The series whose changes are the smallest and the largest."""

    smallest: int
    largest: int
    ratio: float


def _gain_from_standardising(values: np.ndarray, sizes: np.ndarray, weights: sparse.csr_array) -> float:
    """Each series is regressed on its own lag, the panel's mean then and now, and a pooled network lag."""
    values = values[-max(_MOST_VALUES // values.shape[1], 2 * _FEWEST_STEPS) :]
    scaled = np.nan_to_num((values - mean_of(values)) / sizes)
    mean = np.broadcast_to(scaled.mean(axis=1, keepdims=True), scaled.shape)
    design = np.stack([scaled[:-1], mean[:-1], mean[1:], np.ones(mean[1:].shape)], axis=2).swapaxes(0, 1)
    basis = np.linalg.qr(design)[0]

    def residuals(columns: np.ndarray) -> np.ndarray:
        return columns - np.einsum("ntk,nk->tn", basis, np.einsum("ntk,tn->nk", basis, columns))

    errors = residuals(scaled[1:])
    sds = np.where(errors.std(axis=0) > 0, errors.std(axis=0), np.inf)
    finite = np.where(np.isfinite(sizes), sizes, 0)
    lags = [residuals(each) / sds for each in (scaled[:-1] @ weights.T, (scaled[:-1] * finite) @ weights.T / sizes)]
    squares = [np.vdot(each, errors / sds) ** 2 / (np.vdot(each, each) or np.inf) for each in lags]
    return float(squares[0] - squares[1])


def unlike_units(found: Summaries, is_skipped: np.ndarray, networks: list[sparse.csr_array]) -> Units | None:
    """Of the series that move at most time steps."""
    sizes = quantile_of(np.abs(found.changes), _TYPICAL)
    is_used = ((~np.isnan(found.changes)).sum(axis=0) >= _FEWEST_STEPS) & (sizes > found.resolutions / 2) & ~is_skipped
    if len(nodes := np.flatnonzero(is_used)) < 2:
        return None
    smallest, largest = int(nodes[sizes[nodes].argmin()]), int(nodes[sizes[nodes].argmax()])
    units = Units(smallest, largest, float(sizes[largest] / sizes[smallest]))
    if not _MAYBE_UNITS < units.ratio < _SURELY_UNITS:
        return units if units.ratio >= _SURELY_UNITS else None
    gains = (_gain_from_standardising(found.values, np.where(is_used, sizes, np.inf), each) for each in networks)
    return units if max(gains, default=0) > _CLEAR_GAIN else None
