"""Each node's seasonal profiles: its mean at each phase of a season. Arrays are (T, N), and entry t uses no later data.

Every season has a slow, a quick and a smoothed profile. If the changes follow one, the `main` season, it also has a
running median. Values far from that median, such as a holiday's, are outliers, and are kept out of the other profiles
of that period or less. A longer season keeps them, since a date that was odd last year may be so again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.filters.numerics.smoothing import exponential_means, lagged, means_around
from spillover.models import gaps
from spillover.models.parts.terms.baselines import PROFILE_DECAY
from spillover.models.selection.profiles import Season, latest_at_phase

_PROFILE_DECAYS = 0.9, 0.4  # per cycle: about ten cycles, and mostly the last
_MEDIAN_CYCLES = 5  # of the running median, which withstands two odd ones
_OUTLYING = 3.0  # usual surprises, from which one is partly an outlier; at twice that, wholly
_FILLING_DECAY = 0.3  # so that a gap is filled mostly from the last value
_SURPRISE_DECAY = 0.98  # of their usual size: a memory of 50 time steps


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


def _seasonal_means(values: np.ndarray, phases: Phases) -> np.ndarray:
    """What the slow profile expected of each time step."""
    return means_around(exponential_means(values, PROFILE_DECAY, phases.previous), phases.previous[: len(values)], 0)


def changes_net_of(values: np.ndarray, phases: Phases | None) -> np.ndarray:
    """First differences, less those of the season's slow profile."""
    changes = np.diff(values, axis=0, prepend=values[:1])
    if phases is None:
        return changes
    return changes - np.nan_to_num(np.diff(_seasonal_means(values, phases), axis=0, prepend=np.nan))


def filled(values: np.ndarray, phases: Phases | None) -> np.ndarray:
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


def running_median(values: np.ndarray, phases: Phases) -> Profile:
    cycles = [np.arange(len(values))]
    while len(cycles) < _MEDIAN_CYCLES:
        earlier = phases.previous[cycles[-1]]
        cycles.append(np.where(earlier >= 0, earlier, cycles[0]))
    return Profile(phases, np.sort(values[cycles], axis=0)[_MEDIAN_CYCLES // 2], 0)


def _outliers(residuals: np.ndarray) -> np.ndarray:
    """How far each residual is from the median of the three before it, where that is far beyond the usual; else zero.
    After a lasting change that median soon follows."""
    surprises = np.nan_to_num(residuals - np.median([lagged(residuals, steps) for steps in (1, 2, 3)], axis=0))
    usual = lagged(exponential_means(np.where(surprises == 0, np.nan, np.abs(surprises)), _SURPRISE_DECAY), 1)
    return surprises * np.nan_to_num(np.abs(surprises) / usual / _OUTLYING - 1).clip(0, 1)


def _anomalies(residuals: np.ndarray, main: Phases, longer: int) -> list[Profile]:
    """Profiles of what the `main` season leaves, over a `longer` period that it does not divide: in daily data, on the
    same date a year ago, and on the same weekday."""
    found, short = [], main.season.period
    for season in (Season(longer), Season(round(longer / short) * short)):
        previous = season.previous(pd.RangeIndex(len(main.previous)))
        means = np.nan_to_num(exponential_means(residuals, PROFILE_DECAY, previous))
        found.append(Profile(Phases(season, previous), means, 0))
    return found


class Profiles:
    def __init__(self, values: np.ndarray, seasons: Sequence[Phases], main: Phases | None) -> None:
        self.medians: list[Profile] = []
        self.anomalies: list[Profile] = []
        self.net_changes = changes_net_of(values, None)
        sources = [values] * len(seasons)
        if main:
            self.medians = [running_median(values, main)]
            residuals = values - self.medians[0].before()
            outliers = _outliers(residuals)
            self.net_changes = changes_net_of(values - outliers, main) + changes_net_of(outliers, None)
            for index, period in enumerate(each.season.period for each in seasons):
                if period <= main.season.period:
                    sources[index] = values - outliers
                elif period % main.season.period:
                    self.anomalies += _anomalies(residuals, main, period)
        pairs = list(zip(seasons, sources, strict=True))
        self.slow, self.quick = (
            [Profile(phases, exponential_means(source, decay, phases.previous), 0) for phases, source in pairs]
            for decay in _PROFILE_DECAYS
        )
        self.smoothed = [each._replace(reach=each.phases.season.reach) for each in self.slow]
