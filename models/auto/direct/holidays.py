"""Holidays, and the days round them, as phases of their own.

A time step's deviation is from what the ordinary days before it led one to expect. Its expected effect is the mean
deviation at the same place about the same holiday, on the same type of day; failing that, about any holiday.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing
from spillover.data.time.calendar import parse_times
from spillover.filters.numerics.smoothing import exponential_means, lagged
from spillover.models.auto.direct.baselines import SLOW
from spillover.models.auto.direct.profiles import Phases, Profile, changes_net_of, filled
from spillover.models.selection.profiles import Season, is_weekend
from spillover.models.selection.seasons import timestamps

_REACH = 3  # days on each side of a holiday, which takes in a long weekend
_LONGEST_STEP = 7  # days; nearly every month has a holiday
_DECAY = 0.8  # per occurrence, a memory of about five
_NOISE = 3.5  # usual deviations, below which a time step's are taken for noise

type Holidays = str | tuple[str, ...]


def _named(holidays: Holidays, years: Sequence[int]) -> dict[Any, str]:
    if not isinstance(holidays, str):
        return {date: date[5:] for date in holidays}
    from holidays import country_holidays

    country, _, subdivision = holidays.upper().partition("-")
    found = country_holidays(country, subdiv=subdivision or None, years=years)
    return {date: re.sub(r" \(.*\)", "", name) for date, name in found.items()}  # an observed day is the same holiday


def as_holidays(given: Any) -> Holidays:
    """A country's code, or sorted ISO dates."""
    if isinstance(given, str) and not given[:1].isdigit():
        try:
            _named(given, [])
        except NotImplementedError:
            raise InputError(
                f"`holidays` has no calendar for '{given}'. Give a country's ISO code, such as US or DE-BY, or dates."
            ) from None
        return given
    labels = [str(each) for each in (given if pd.api.types.is_list_like(given) else [given])]
    dates = (
        parse_times(sorted(set(labels)), "`holidays`")
        if labels and all(each[-1:].isdigit() for each in labels)
        else None
    )
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"`holidays` needs one country's code, or dates such as 2024-12-25, not [{listing(labels)}].")
    return tuple(sorted(dates.strftime("%Y-%m-%d")))


class HolidayPhases(NamedTuple):
    is_near: np.ndarray  # for the panel's time steps and the future ones
    chains: list[Phases]  # of the same holiday, and of any

    @classmethod
    def of(cls, holidays: Holidays, times: pd.Index) -> "HolidayPhases":
        times = timestamps(times)
        step = times.diff().median() / pd.Timedelta(days=1) if isinstance(times, pd.DatetimeIndex) else np.inf
        if step > _LONGEST_STEP:
            raise InputError("`holidays` needs dates that are a week apart or less. Leave it out for this panel.")
        days = times.tz_localize(None).normalize()
        names = pd.Series(_named(holidays, range(days[0].year - 1, days[-1].year + 2)))
        names = names.set_axis(pd.to_datetime(names.index)).sort_index()
        nearest = names.iloc[names.index.get_indexer(days, method="nearest")]
        apart = (days - nearest.index).days.to_numpy()
        is_near = np.abs(apart) <= max(_REACH, step - 1)
        if not (is_near.any() or isinstance(holidays, str)):
            raise InputError("No date of `holidays` is near the panel's, so their effect is unknown. Add past ones.")
        place = [apart // max(step, 1), is_weekend(times), times.hour, times.minute]
        positions = pd.Series(np.where(is_near, np.arange(len(times)), -1))
        groups = positions.groupby([is_near, *place, nearest.to_numpy()]), positions.groupby([is_near, *place])
        return cls(is_near, [Phases(Season(1), each.shift(fill_value=-1).to_numpy()) for each in groups])

    def effects(self, values: np.ndarray, main: Phases | None) -> list[Profile]:
        """One for each chain. A time step's deviations are kept if together they are well beyond the usual."""
        ordinary = np.where(self.is_near[: len(values), None], np.nan, values)
        expected = filled(ordinary, main)
        net = changes_net_of(expected, main).cumsum(axis=0)
        moves = np.where(np.isnan(ordinary), np.nan, np.abs(net - lagged(net, _REACH + 1)))
        moves[: main.season.period + _REACH + 1 if main else 0] = np.nan  # no profile is known yet
        usual = exponential_means(moves, SLOW)
        deviations = values - expected
        ratios = np.ma.masked_invalid(np.abs(deviations) / np.where(usual > 0, usual, np.nan)).mean(axis=1)
        kept = 1 - (_NOISE / np.maximum(ratios.filled(0), _NOISE)) ** 4
        deviations = deviations * kept[:, None]
        return [Profile(each, exponential_means(deviations, _DECAY, each.previous), 0) for each in self.chains]
