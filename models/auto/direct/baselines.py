"""Each node's baseline by exponential smoothing, on one scale, and the regressors that it gives.

The baseline is that of `parts.terms.baselines`, for all time steps at once: levels at several smoothing rates, a drift,
and for each season a slow, a quick and a smoothed profile. Every regressor is a difference, such as the gap from a
node's value to its level, over the node's volatility. So a regression whose coefficients are zero forecasts no change.

A node's regressors are its own, its neighbours' and the panel's mean; the last shrinks a noisy profile towards the
panel's. Arrays are (T, N), and entry t uses no later data.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics.smoothing import exponential_means, lagged, means_around
from spillover.models import gaps
from spillover.models.parts.terms.baselines import LEVEL_DECAYS, PROFILE_DECAY
from spillover.models.selection.profiles import Season, latest_at_phase

# Decays per time step.
QUICK = 0.8  # a memory of 5 time steps, for the current volatility
SLOW = 0.98  # of 50, for the typical size of a change or an error
LASTING = 0.997  # of over 300, for a node's long-run level, drift and range
_QUICK_PROFILE_DECAY = 0.3  # per cycle, so that the profile is mostly the last cycle
_FILLING_DECAY = 0.3  # so that a gap is filled mostly from the last value
_LARGEST_MOVE = 8.0  # of another node, in its typical changes, so that no outlier decides a mean
_VOLATILITY_MIX = 0.4, 0.2, 0.4  # own recent, the panel's recent and own typical changes: responsiveness against noise
_ALL_TIME_SHARE = 0.03  # of the mean change so far, added to the typical one so that it survives a long flat run
_FLAT_SHARE = 1e-3  # of the others' typical change, for a node that has never changed


class Phases(NamedTuple):
    season: Season
    previous: np.ndarray  # for the panel's time steps and the future ones


class Profile(NamedTuple):
    """Each node's exponentially weighted mean at each time step's phase, that time step included."""

    phases: Phases
    means: np.ndarray
    reach: int

    def ahead(self, horizon: int) -> np.ndarray:
        """At the phase `horizon` steps after each origin; NaN before it has been seen."""
        return means_around(self.means, latest_at_phase(self.phases.previous, len(self.means), horizon), self.reach)

    def before(self) -> np.ndarray:
        """At each time step's own phase, without that time step."""
        return self.ahead(0)


def or_typical(values: np.ndarray) -> np.ndarray:
    """Where a node has no value yet, the mean of the others', or else zero."""
    is_known = ~np.isnan(values)
    if is_known.all():
        return values
    typical = np.nansum(values, axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    return np.where(is_known, values, typical)


def _seasonal_means(values: np.ndarray, phases: Phases) -> np.ndarray:
    """What the slow profile expected of each time step."""
    return means_around(exponential_means(values, PROFILE_DECAY, phases.previous), phases.previous[: len(values)], 0)


def changes_net_of(values: np.ndarray, phases: Phases | None) -> np.ndarray:
    """First differences, less those of the season's slow profile."""
    changes = np.diff(values, axis=0, prepend=values[:1])
    if phases is None:
        return changes
    return changes - np.nan_to_num(np.diff(_seasonal_means(values, phases), axis=0, prepend=np.nan))


def _filled(values: np.ndarray, phases: Phases | None) -> np.ndarray:
    """A missing value keeps its node's recent deviation from its profile, or else its recent value. Before its first
    observation a node is held at that value, so that it makes no move."""
    if not np.isnan(values).any():
        return values
    guess = gaps.carried_forward(values, np.nan_to_num(gaps.first_observed(values)), _FILLING_DECAY)
    if phases is not None:
        usual = _seasonal_means(values, phases)
        seasonal = usual + exponential_means(values - usual, _FILLING_DECAY)
        guess = np.where(np.isnan(seasonal), guess, seasonal)
    return np.where(np.isnan(values), guess, values)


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
        self.filled = _filled(values, main)
        self.seasons = seasons
        self.networks = networks
        self.changes = [changes_net_of(self.filled, each) for each in ([main, None] if main else [None])]
        self.has_started = np.logical_or.accumulate(~np.isnan(values))
        has_change = lagged(self.has_started, 1) & ~np.isnan(values) & (np.arange(len(values)) > 0)[:, None]
        self.abs_changes = np.where(has_change, np.abs(self.changes[0]), np.nan)
        # Until then a node has no unit for its moves, so it is left out of the regressions.
        self.has_moved = np.logical_or.accumulate(self.abs_changes + least_change > 0)
        self.typical_change = self._typical_change(least_change)
        self.recent_change = or_typical(exponential_means(self.abs_changes, QUICK))
        own, common, typical = _VOLATILITY_MIX
        self.volatility = (
            own * self.recent_change + common * self.of_panel(self.recent_change) + typical * self.typical_change
        )
        self.drift = np.nan_to_num(exponential_means(np.diff(self.filled, axis=0, prepend=np.nan), LASTING))
        self.lasting_level = exponential_means(self.filled, LASTING)
        self.profiles = [self._profiles(each) for each in seasons]

    def _typical_change(self, least: float) -> np.ndarray:
        """Never zero, also after a long flat run, since it divides the moves."""
        so_far = exponential_means(self.abs_changes, 1.0)
        typical = or_typical(exponential_means(self.abs_changes, SLOW) + _ALL_TIME_SHARE * so_far)
        others = typical.mean(axis=1, keepdims=True)
        return np.where(typical > 0, typical, np.where(others > 0, _FLAT_SHARE * others, 1e-9)) + least

    def _profiles(self, phases: Phases) -> list[Profile]:
        slow = exponential_means(self.filled, PROFILE_DECAY, phases.previous)
        quick = exponential_means(self.filled, _QUICK_PROFILE_DECAY, phases.previous)
        return [Profile(phases, slow, 0), Profile(phases, quick, 0), Profile(phases, slow, phases.season.reach)]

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

    def in_volatilities(self, moves: Sequence[np.ndarray]) -> np.ndarray:
        """(N, T, K). A move that cannot be known yet is zero."""
        columns = np.empty((*self.values.T.shape, len(moves)), dtype=np.float32)
        for index, move in enumerate(moves):
            columns[..., index] = (move / self.volatility).T
        columns[np.isnan(columns)] = 0
        return columns

    @cached_property
    def common_columns(self) -> np.ndarray:
        """The regressors that are the same for every horizon. Together, the gaps to the levels make a damped trend."""
        moves = [self.typical_change, self.lasting_level - self.filled]
        for changes in self.changes:
            series = changes.cumsum(axis=0)
            own = [
                -changes,
                -lagged(changes, 1),
                *(exponential_means(series, decay) - series for decay in LEVEL_DECAYS),
            ]
            moves += own + [self.of_panel(each) for each in own[::2]]
            if changes is self.changes[0]:
                moves += [self._of_neighbours(each, network) for network in self.networks for each in own[::2]]
        for slow, quick, _ in self._before:
            moves += [self.filled - slow, self.filled - quick, self.of_panel(np.nan_to_num(self.filled - quick))]
        return self.in_volatilities(moves)

    @cached_property
    def _before(self) -> list[list[np.ndarray]]:
        return [[each.before() for each in profiles] for profiles in self.profiles]

    def moves_ahead(self, horizon: int) -> list[np.ndarray]:
        """How far the drift and each profile go in the `horizon` steps after each origin."""
        moves = [horizon * self.drift, horizon * self.of_panel(self.drift)]
        for profiles, befores in zip(self.profiles, self._before, strict=True):
            own = [each.ahead(horizon) - before for each, before in zip(profiles, befores, strict=True)]
            moves += [*own, self.of_panel(np.nan_to_num(own[0]), _LARGEST_MOVE**2)]
        return moves
