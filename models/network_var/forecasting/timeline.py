"""What a design's terms know before each time step, from which a simulation can start."""

from functools import cached_property

import numpy as np

from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.past import Past, StepInputs

_LONGEST_CATCH_UP = 10  # time steps that a forecast goes back to draw missing lags; older ones take their expectation


class Timeline:
    """Filters with the same terms can share one."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._values = design.panel.values
        self._reach = max(design.first_step, 1)
        self._pasts = {0: design.past(0)}

    @cached_property
    def inputs(self) -> list[StepInputs]:
        return list(self.design.inputs_from(0))

    @cached_property
    def largest(self) -> np.ndarray:
        """The largest value before each time step."""
        return np.fmax.accumulate(np.append(0.0, np.fmax.reduce(self._values, axis=1)))

    def past(self, before: int) -> Past:
        """Cheap as long as `before` mostly rises."""
        if not self.design.running_summaries:
            return self.design.past(before)
        position = max(each for each in self._pasts if each <= before)
        past = self._pasts[position].copy()
        for values in self.design.lags.values[position:before]:
            past.push(values)
        oldest = before - _LONGEST_CATCH_UP - self.design.first_step - 1
        self._pasts = {at: each for at, each in self._pasts.items() if at == 0 or at >= oldest} | {before: past}
        return past.copy()

    def start(self, end: int, in_sample: bool) -> tuple[Past, int]:
        """The past to simulate from, and how many time steps before `end` it stops. It goes back until the series whose
        last lags are missing have them, but not far."""
        if in_sample or end == 0:
            return self.past(end), 0
        lacking = np.isnan(self._values[end - self._reach : end]).any(axis=0)
        earliest = max(end - _LONGEST_CATCH_UP, self._reach)
        start = end
        while start > earliest and np.isnan(self._values[start - self._reach : start, lacking]).any():
            start -= 1
        return self.past(start), end - start

    def network_changes_at(self, t: int) -> bool:
        now, before = self.inputs[t].networks, self.inputs[max(t - 1, 0)].networks
        return any(now[name] is not before[name] for name in now)
