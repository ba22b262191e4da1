"""Each node's baseline by exponential smoothing, on one scale, and the regressors that it gives.

The baseline is that of `parts.terms.baselines`, for all time steps at once: levels at several smoothing rates, a drift,
a local trend and the seasonal `profiles`. Every regressor is a difference, such as the gap from a node's value to its
level, over the node's typical change. So a regression whose coefficients are zero forecasts no change.

A node's regressors are its own, its neighbours' and the panel's mean; the last shrinks a noisy profile towards the
panel's. Arrays are (T, N), and entry t uses no later data.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy import sparse

from spillover.filters.numerics.smoothing import exponential_means, lagged
from spillover.models.auto.direct.profiles import Phases, Profiles, changes_net_of, filled
from spillover.models.parts.terms.baselines import LEVEL_DECAYS

# Decays per time step.
QUICK = 0.8  # a memory of 5 time steps, for the current volatility
SLOW = 0.98  # of 50, for the typical size of a change or an error
LASTING = 0.997  # of over 300, for a node's long-run level, drift and range
_TREND_DECAY = 0.5  # of the local trend: a memory of two changes, so that it turns when the series does
_DAMPING = 0.8  # of that trend, at each step ahead
_FARTHEST = 6  # typical changes, past which the pull of the long-run level grows no more
_OWN_MOVES = 3  # the last two changes and the gap to the quickest level, in which nodes differ most
_LARGEST_MOVE = 8.0  # of another node, in its typical changes, so that no outlier decides a mean
_ALL_TIME_SHARE = 0.03  # of the mean change so far, added to the typical one so that it survives a long flat run
_FLAT_SHARE = 1e-3  # of the others' typical change, for a node that has never changed


def or_typical(values: np.ndarray) -> np.ndarray:
    """Where a node has no value yet, the mean of the others', or else zero."""
    is_known = ~np.isnan(values)
    if is_known.all():
        return values
    typical = np.nansum(values, axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    return np.where(is_known, values, typical)


def as_columns(arrays: Sequence[np.ndarray], unit: np.ndarray) -> np.ndarray:
    """(T, N, K) in single precision. What cannot be known yet is zero."""
    columns = np.empty((len(arrays), *unit.shape), dtype=np.float32)
    for column, each in zip(columns, arrays, strict=True):
        np.divide(each, unit, out=column)
    columns[np.isnan(columns)] = 0
    return np.ascontiguousarray(columns.transpose(1, 2, 0))


class Baselines:
    """The changes are taken net of the first of the `seasons`, if `is_seasonal`. `networks` has each network's weights
    at each time step. No node's typical change is taken to be below the `least_change`."""

    def __init__(
        self,
        values: np.ndarray,
        seasons: Sequence[Phases],
        is_seasonal: bool,
        networks: Sequence[Sequence[sparse.csr_array | None]],
        least_change: float,
    ) -> None:
        main = seasons[0] if is_seasonal else None
        self.values = values
        self.filled = filled(values, main)
        self.seasons = seasons
        self.networks = networks
        self.profiles = Profiles(self.filled, seasons, main)
        self.changes = [self.profiles.net_changes, *[changes_net_of(self.filled, None)] * is_seasonal]
        self.has_started = np.logical_or.accumulate(~np.isnan(values))
        has_change = lagged(self.has_started, 1) & ~np.isnan(values) & (np.arange(len(values)) > 0)[:, None]
        self.abs_changes = np.where(has_change, np.abs(self.changes[0]), np.nan)
        # Until then a node has no unit for its moves, so it is left out of the regressions.
        self.has_moved = np.logical_or.accumulate(self.abs_changes + least_change > 0)
        self.typical_change = self._typical_change(least_change)
        self.lasting_level = exponential_means(self.filled, LASTING)
        drift = np.nan_to_num(exponential_means(np.diff(self.filled, axis=0, prepend=np.nan), LASTING))
        trends = (drift, 1.0), (exponential_means(self.changes[0], _TREND_DECAY), _DAMPING)
        self._trends = [(each, damping) for own, damping in trends for each in (own, self.of_panel(own))]
        kinds = (
            self.profiles.slow,
            self.profiles.quick,
            self.profiles.medians,
            self.profiles.smoothed,
            self.profiles.anomalies,
        )
        self._befores = [[(each, each.before()) for each in kind] for kind in kinds]

    def _typical_change(self, least: float) -> np.ndarray:
        """Never zero, also after a long flat run, since it divides the moves."""
        so_far = exponential_means(self.abs_changes, 1.0)
        typical = or_typical(exponential_means(self.abs_changes, SLOW) + _ALL_TIME_SHARE * so_far)
        others = typical.mean(axis=1, keepdims=True)
        return np.where(typical > 0, typical, np.where(others > 0, _FLAT_SHARE * others, 1e-9)) + least

    def of_panel(self, moves: np.ndarray, largest: float = _LARGEST_MOVE) -> np.ndarray:
        """The mean over the nodes, with each move in its own node's typical changes."""
        return (moves / self.typical_change).clip(-largest, largest).mean(axis=1, keepdims=True) * self.typical_change

    def _of_neighbours(self, moves: np.ndarray, network: Sequence[sparse.csr_array | None]) -> np.ndarray:
        sources, found = (moves / self.typical_change).clip(-_LARGEST_MOVE, _LARGEST_MOVE), np.zeros(moves.shape)
        for _, group in groupby(range(len(moves)), key=lambda t: id(network[t])):
            times = list(group)
            if (weights := network[times[0]]) is not None:
                found[times] = (weights @ sources[times].T).T
        return found * self.typical_change

    @cached_property
    def _common_columns(self) -> np.ndarray:
        """The regressors that are the same for every horizon."""
        moves = []
        for changes in self.changes:
            series = changes.cumsum(axis=0)
            own = [changes, lagged(changes, 1), *(exponential_means(series, each) - series for each in LEVEL_DECAYS)]
            moves += [*own, lagged(changes, 2), *(self.of_panel(each) for each in own[::2])]
            if changes is self.changes[0]:
                moves += [self._of_neighbours(each, network) for network in self.networks for each in own[::2]]
        slow, quick, medians = ([self.filled - before for _, before in kind] for kind in self._befores[:3])
        moves += [*slow, *quick, *medians, *(self.of_panel(np.nan_to_num(each)) for each in quick)]
        farthest = _FARTHEST * self.typical_change
        moves += [self.typical_change, farthest * np.tanh((self.lasting_level - self.filled) / farthest)]
        return as_columns(moves, self.typical_change)

    def columns(self, horizon: int, further: Sequence[np.ndarray]) -> tuple[np.ndarray, int]:
        """The (T, N, K) regressors, and how many of the first may have a coefficient for each node."""
        slow, quick, *others = ([each.ahead(horizon) - before for each, before in kind] for kind in self._befores)
        first, rest = slow[:1] + quick[:1], slow[1:] + quick[1:] + [move for kind in others for move in kind]
        rest += [self.of_panel(np.nan_to_num(each), _LARGEST_MOVE**2) for each in slow]
        rest += [each.ahead(horizon) for each in self.profiles.anomalies]
        rest += [trend * np.sum(damping ** np.arange(horizon)) for trend, damping in self._trends]
        ahead = as_columns([*first, *rest, *further], self.typical_change)
        parts = ahead[..., : len(first)], self._common_columns, ahead[..., len(first) :]
        return np.concatenate(parts, axis=2), len(first) + _OWN_MOVES
