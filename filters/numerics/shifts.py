"""Level shifts, found online, one series at a time.

1. A jump is a change far larger than any of the series' ordinary ones. It starts a trial.
2. The trial ends with no shift if the series comes back to where its old level and drift would have taken it.
3. It ends with a lasting shift once the series has held steady for a few time steps, or at a deadline.

A jump that is undone, sooner or later, counts as ordinary from then on: the series is one that makes excursions.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel

_JUMP = 3.5  # times the largest ordinary change. Less would find more shifts, and take more heavy tails for one
_FEWEST_CHANGES = 20  # that must have been seen, for their largest to mean much
_STEADY_STEPS = 5  # over which a series must move no more than by that largest change
_DEADLINE = 12  # time steps
_LEVEL_GAIN = 0.5  # of the exponential smoothing that gives the level on each side of a jump


class Shifts(NamedTuple):
    lasting: Array  # (T, N) the sum of the shifts so far
    pending: Array  # (T, N) during a trial, the latest value's distance from the old level
    age: Array  # (T, N) the observations of the trial so far; zero outside one


@kernel
def level_shifts(values: Array, least: float) -> Shifts:
    """No series' largest change is taken to be below the `least`."""
    found = Shifts(np.zeros(values.shape), np.zeros(values.shape), np.zeros(values.shape))
    gaps = np.empty(_DEADLINE)  # from the old level, in the current trial
    for i in range(values.shape[1]):
        last, level, drift, largest, lasting = math.nan, math.nan, 0.0, 0.0, 0.0
        changes, age = 0, 0
        for t, value in enumerate(values[:, i]):
            usual = max(largest, least)
            level += drift
            if math.isnan(value):
                pass
            elif math.isnan(last):
                level = value
            elif age or (changes >= _FEWEST_CHANGES and abs(value - last) > _JUMP * usual):
                gaps[age] = value - level
                age += 1
                recent = gaps[max(age - _STEADY_STEPS, 0) : age]
                is_steady = age >= _STEADY_STEPS and recent.max() - recent.min() <= usual
                if abs(value - level) <= usual:
                    largest, age = max(largest, np.abs(gaps[:age]).max()), 0
                elif is_steady or age == _DEADLINE:
                    shift = recent.mean() if is_steady else value - level
                    largest = max(largest, abs(shift) if shift * lasting < 0 else recent.max() - recent.min())
                    lasting, level, age = lasting + shift, level + shift, 0
            else:
                changes += value != last
                largest = max(largest, abs(value - last))
                drift += (value - last - drift) / (t + 1)
                level += _LEVEL_GAIN * (value - level)
            last = last if math.isnan(value) else value
            found.lasting[t, i], found.age[t, i] = lasting, age
            found.pending[t, i] = gaps[age - 1] if age else 0.0
    return found
