"""Spikes, level shifts and holiday effects, which are taken out of the series before they are forecast.

So none enters a baseline or the record of errors. The last two are put back after, and are additive on the first of the
scales: levels or roots. While it is unclear whether a jump will last, the values since are left out too. The forecast
then lies between the old level and the latest value, and its spread takes in both.
"""

import numpy as np

from spillover.filters.numerics.shifts import level_shifts
from spillover.filters.numerics.smoothing import spikes
from spillover.models.auto.direct.holidays import HolidayPhases
from spillover.models.auto.direct.profiles import Phases, changes_net_of, filled, running_median
from spillover.models.selection.scales import Scale

_POISSON_CHANGE = 2.0  # in a count's root, which chance alone gives now and then
_DOUBT = 0.35  # of a jump that is on trial is added to the spread


def _without_season(values: np.ndarray, main: Phases) -> np.ndarray:
    """Less the median change at each phase, which a shift does not move."""
    changes = changes_net_of(filled(values, main), None)
    net = changes - running_median(changes, main).before()
    return np.where(np.isnan(values + net), np.nan, np.nancumsum(net, axis=0))


class Adjustments:
    """`main` is the season that the changes follow, if any."""

    def __init__(
        self, values: np.ndarray, scale: Scale, is_count: bool, holidays: HolidayPhases | None, main: Phases | None
    ) -> None:
        self._scale = scale
        ordinary = np.where(holidays.is_near[: len(values), None], np.nan, values) if holidays else values
        self.is_spike = spikes(np.array(np.sqrt(ordinary) if is_count else ordinary, order="C"))
        ordinary = np.where(self.is_spike, np.nan, scale.forward(ordinary))
        ordinary = np.array(_without_season(ordinary, main) if main else ordinary, order="C")
        self.shifts = level_shifts(ordinary, _POISSON_CHANGE * is_count)
        self.doubt = _DOUBT * np.abs(self.shifts.pending)
        self._is_left_out = self.is_spike | (self.shifts.age > 0)
        kept = np.where(self._is_left_out, np.nan, scale.forward(values) - self.shifts.lasting)
        self._holidays = holidays.effects(kept, main) if holidays else []

    def _moved(self, values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.where(by == 0, values, self._scale.back(self._scale.forward(values) + by, np.array(np.inf)))

    def holiday_effects(self, horizon: int) -> np.ndarray:
        """From the first chain of holidays that has any."""
        found = np.zeros(self.doubt.shape)
        for effects in (each.ahead(horizon) for each in reversed(self._holidays)):
            found = np.where(np.isnan(effects), found, effects)
        return found

    def removed(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._is_left_out, np.nan, self._moved(values, -self.shifts.lasting - self.holiday_effects(0)))

    def restored(self, quantiles: np.ndarray, origins: slice, horizon: int) -> np.ndarray:
        """Of (origin, knot, N) `quantiles`. The longer a jump has held, the likelier it is to last."""
        lasting, pending, age = (each[origins] for each in self.shifts)
        moves = lasting + pending * age / (age + 1) + self.holiday_effects(horizon)[origins]
        return self._moved(quantiles, moves[:, None])
