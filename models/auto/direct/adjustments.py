"""Level shifts and holiday effects, which are taken out of the series before they are forecast, and put back after.

So neither enters a baseline or the record of errors. Both are additive on the first of the scales: levels or roots.
"""

import numpy as np

from spillover.filters.numerics.smoothing import lagged
from spillover.models import gaps
from spillover.models.auto.direct.holidays import HolidayPhases
from spillover.models.auto.direct.profiles import Phases
from spillover.models.selection.scales import Scale


class Adjustments:
    """`shifts` are those that `jumps` finds. `main` is the season that the changes follow, if any."""

    def __init__(
        self,
        values: np.ndarray,
        scale: Scale,
        shifts: np.ndarray,
        holidays: HolidayPhases | None,
        main: Phases | None,
    ) -> None:
        self._scale = scale
        scaled = self._scale.forward(values)
        changes = scaled - lagged(gaps.carried_forward(scaled, 0.0), 1)
        self._shifts = (shifts * gaps.carried_forward(np.where(shifts > 0, changes, np.nan), 0.0)).cumsum(axis=0)
        self._holidays = holidays.effects(scaled - self._shifts, main) if holidays else []

    def _moved(self, values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return np.where(by == 0, values, self._scale.back(self._scale.forward(values) + by, np.array(np.inf)))

    def _holiday_effects(self, horizon: int) -> np.ndarray:
        """From the first chain of holidays that has any."""
        found = np.zeros(self._shifts.shape)
        for effects in (each.ahead(horizon) for each in reversed(self._holidays)):
            found = np.where(np.isnan(effects), found, effects)
        return found

    def removed(self, values: np.ndarray) -> np.ndarray:
        return self._moved(values, -self._shifts - self._holiday_effects(0))

    def on_holidays(self, forecasts: np.ndarray, horizon: int) -> np.ndarray:
        """The (T, N) `forecasts` with the holidays' effects alone."""
        return self._moved(forecasts, self._holiday_effects(horizon)) if self._holidays else forecasts

    def restored(self, quantiles: np.ndarray, origins: slice, horizon: int) -> np.ndarray:
        """Of (origin, knot, N) `quantiles`."""
        return self._moved(quantiles, (self._shifts + self._holiday_effects(horizon))[origins, None])
