"""Each node's own baseline on one scale, as it stood after each row, and the regressors that it gives.

The baseline is that of `parts.baselines`, for all rows at once: levels at several speeds, and for each season a slow,
a quick and a smoothed profile. Every regressor is a move, such as the gap from a node to its level, so a regression
with no coefficients forecasts no change. A node's regressors are its own, its neighbours' and the panel's mean; the
last is what shrinks a noisy profile towards the panel's. Arrays are (T, N), and row t uses no later row.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics.smoothing import exponential_means, lagged, means_around
from spillover.models import gaps
from spillover.models.parts.baselines import LEVEL_DECAYS, PROFILE_DECAY
from spillover.models.selection.profiles import Season, latest_at_phase

QUICK, SLOW, LASTING = 0.8, 0.98, 0.997  # fades of a row
_QUICK_PROFILE_FADE, _FILLING_FADE = 0.3, 0.3
_LARGEST_MOVE = 8.0  # of another node, in its typical steps


class Phases(NamedTuple):
    season: Season
    previous: np.ndarray  # for the panel's rows and those ahead


class Profile(NamedTuple):
    """Each node's faded mean at each row's phase, with that row in it."""

    phases: Phases
    means: np.ndarray
    reach: int

    def ahead(self, horizon: int) -> np.ndarray:
        """At the phase `horizon` rows after each origin; NaN before it has been seen."""
        return means_around(self.means, latest_at_phase(self.phases.previous, len(self.means), horizon), self.reach)

    def before(self) -> np.ndarray:
        """At each row's own phase, without that row."""
        return self.ahead(0)


def or_typical(values: np.ndarray) -> np.ndarray:
    """Where a node has no value yet, the mean of the others', or else zero."""
    is_known = ~np.isnan(values)
    if is_known.all():
        return values
    typical = np.nansum(values, axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    return np.where(is_known, values, typical)


def changes_net_of(cells: np.ndarray, phases: Phases | None) -> np.ndarray:
    """From the row before, less what the season's slow profile expected."""
    changes = np.diff(cells, axis=0, prepend=cells[:1])
    if phases is None:
        return changes
    expected = means_around(exponential_means(cells, PROFILE_DECAY, phases.previous), phases.previous[: len(cells)], 0)
    return changes - np.nan_to_num(np.diff(expected, axis=0, prepend=np.nan))


def _filled(cells: np.ndarray, phases: Phases | None) -> np.ndarray:
    """A missing cell keeps its node's recent distance from its profile, or else its recent value. Before its first
    value a node stands at that value, so that it makes no move."""
    if not np.isnan(cells).any():
        return cells
    guess = gaps.carried_forward(cells, np.nan_to_num(gaps.first_observed(cells)), _FILLING_FADE)
    if phases is not None:
        usual = means_around(exponential_means(cells, PROFILE_DECAY, phases.previous), phases.previous[: len(cells)], 0)
        seasonal = usual + exponential_means(cells - usual, _FILLING_FADE)
        guess = np.where(np.isnan(seasonal), guess, seasonal)
    return np.where(np.isnan(cells), guess, cells)


class Baselines:
    """The first of the `seasons` is the one that the changes are taken net of, if `is_seasonal`. `networks` has each
    network's weights for each row. No node's typical step is taken to be below the `least_step`."""

    def __init__(
        self,
        cells: np.ndarray,
        seasons: Sequence[Phases],
        is_seasonal: bool,
        networks: Sequence[Sequence[sparse.csr_array | None]],
        least_step: float,
    ) -> None:
        main = seasons[0] if is_seasonal else None
        self.cells = cells
        self.filled = _filled(cells, main)
        self.seasons = seasons
        self.networks = networks
        self.changes = [changes_net_of(self.filled, each) for each in ([main, None] if main else [None])]
        self.has_started = np.logical_or.accumulate(~np.isnan(cells))
        has_step = lagged(self.has_started, 1) & ~np.isnan(cells) & (np.arange(len(cells)) > 0)[:, None]
        self.steps = np.where(has_step, np.abs(self.changes[0]), np.nan)
        # Until then a node has no unit for its moves, and so nothing to teach.
        self.has_moved = np.logical_or.accumulate(self.steps + least_step > 0)
        self.typical_step = self._typical_step(least_step)
        self.recent_step = or_typical(exponential_means(self.steps, QUICK))
        self.volatility = 0.4 * self.recent_step + 0.2 * self.of_panel(self.recent_step) + 0.4 * self.typical_step
        self.drift = np.nan_to_num(exponential_means(np.diff(self.filled, axis=0, prepend=np.nan), LASTING))
        self.lasting_level = exponential_means(self.filled, LASTING)
        self.profiles = [self._profiles(each) for each in seasons]

    def _typical_step(self, least: float) -> np.ndarray:
        """Never zero, also after a long flat run, since it divides the moves."""
        typical = or_typical(exponential_means(self.steps, SLOW) + 0.03 * exponential_means(self.steps, 1.0))
        others = typical.mean(axis=1, keepdims=True)
        return np.where(typical > 0, typical, np.where(others > 0, 1e-3 * others, 1e-9)) + least

    def _profiles(self, phases: Phases) -> list[Profile]:
        slow, quick = (
            exponential_means(self.filled, fade, phases.previous) for fade in (PROFILE_DECAY, _QUICK_PROFILE_FADE)
        )
        return [Profile(phases, slow, 0), Profile(phases, quick, 0), Profile(phases, slow, phases.season.reach)]

    def of_panel(self, moves: np.ndarray, largest: float = _LARGEST_MOVE) -> np.ndarray:
        """The mean over the nodes, with each move in its own node's typical steps."""
        return (moves / self.typical_step).clip(-largest, largest).mean(axis=1, keepdims=True) * self.typical_step

    def _of_neighbours(self, moves: np.ndarray, network: Sequence[sparse.csr_array | None]) -> np.ndarray:
        sources, found = (moves / self.typical_step).clip(-_LARGEST_MOVE, _LARGEST_MOVE), np.zeros(moves.shape)
        for _, group in groupby(range(len(moves)), key=lambda row: id(network[row])):
            rows = list(group)
            if (weights := network[rows[0]]) is not None:
                found[rows] = (weights @ sources[rows].T).T
        return found * self.typical_step

    def in_volatilities(self, moves: Sequence[np.ndarray]) -> np.ndarray:
        """(N, T, K). A move that cannot be known yet is none."""
        columns = np.empty((*self.cells.T.shape, len(moves)), dtype=np.float32)
        for index, move in enumerate(moves):
            columns[..., index] = (move / self.volatility).T
        columns[np.isnan(columns)] = 0
        return columns

    @cached_property
    def standing_columns(self) -> np.ndarray:
        """The regressors that are the same for every horizon. Together, the gaps to the levels make a damped trend."""
        moves = [self.typical_step, self.lasting_level - self.filled]
        for changes in self.changes:
            series = changes.cumsum(axis=0)
            own = [-changes, -lagged(changes, 1), *(exponential_means(series, fade) - series for fade in LEVEL_DECAYS)]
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
        """How far the drift and each profile go in the `horizon` rows after each origin."""
        moves = [horizon * self.drift, horizon * self.of_panel(self.drift)]
        for profiles, befores in zip(self.profiles, self._before, strict=True):
            own = [each.ahead(horizon) - before for each, before in zip(profiles, befores, strict=True)]
            moves += [*own, self.of_panel(np.nan_to_num(own[0]), _LARGEST_MOVE**2)]
        return moves
