"""One map's values, as colours on a scale and as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spillover.inference.wording.base import number

RISING = ("#f1f7fc", "#d2e3f3", "#aacfe5", "#74b0d6", "#4390c5", "#1f6fb2", "#0b4a85")
SIGNED = ("#1f6fb2", "#6aa7d2", "#bcd7ea", "#f4f4f2", "#f6cfb0", "#e8925a", "#b8470f")
_TAIL = 0.02  # the share of the values beyond each end of a scale, so that one outlier does not wash out the rest


@dataclass(frozen=True, eq=False)
class Layer:
    title: str
    caption: str
    values: np.ndarray  # (node,), or (time, node)
    scale: tuple[float, float] | None = None  # the neutral value, and the least distance from it to either end
    times: Sequence[str] = ()  # between which a reader can switch, on one scale
    names_highest: bool = False
    first: int = 0  # the place of its first series among the atlas's

    @property
    def frames(self) -> np.ndarray:
        return np.atleast_2d(self.values)

    @property
    def palette(self) -> tuple[str, ...]:
        return RISING if self.scale is None else SIGNED

    @cached_property
    def _known(self) -> np.ndarray:
        known = self.values[np.isfinite(self.values)]
        return known if len(known) else np.zeros(1)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        low, high = np.quantile(self._known, [_TAIL, 1 - _TAIL])
        if self.scale is None:
            return low, high
        neutral, least = self.scale
        reach = max(abs(low - neutral), abs(high - neutral), least) or float(np.abs(self._known - neutral).max())
        return neutral - reach, neutral + reach

    @property
    def key(self) -> tuple[str, str]:
        """The scale's ends, marked where values lie beyond them."""
        low, high = self._ends
        return "≤ " * bool(self._known.min() < low) + number(low), "≥ " * bool(self._known.max() > high) + number(high)

    @cached_property
    def shades(self) -> list[str]:
        """For each time, each node's place in the palette as a digit, or a space if it has no value."""
        low, high = self._ends
        shares = (self.frames - low) / (high - low) if high - low > 1e-9 * abs(high) else 0 * self.frames + 0.5
        places = (np.nan_to_num(shares).clip(0, 0.999) * len(self.palette)).astype(int)
        return ["".join(each) for each in np.where(np.isfinite(self.frames), places.astype(str), " ")]

    @cached_property
    def texts(self) -> list[list[str]]:
        return [list(map(number, each)) for each in self.frames]
