"""The scales on which a panel can be forecast. Values have the nodes on their last axis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

_RANKS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_NORMAL_SHARE = 0.1  # of the rank scale's knots, which keeps tied ones apart
_FEWEST_RANKED_ROWS, _MARGIN, _MOST_OUTSIDE = 40, 0.1, 0.1
_BEND = 3.0  # times a node's record


@dataclass(frozen=True, eq=False)
class Scale(ABC):
    name: ClassVar[str]

    constants: np.ndarray

    @abstractmethod
    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the panel's own scale."""

    @abstractmethod
    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        """To the panel's own scale, given each node's largest value so far."""


class Levels(Scale):
    name = "levels"

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return scaled


class Roots(Scale):
    """Of the values plus a constant. It keeps signs, so it takes any value."""

    name = "roots"

    def forward(self, values: np.ndarray) -> np.ndarray:
        shifted = values + self.constants
        return np.sign(shifted) * np.sqrt(np.abs(shifted))

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return scaled * np.abs(scaled) - self.constants


class Logs(Scale):
    """Of the values plus the first constant. The second is a floor, for new rows that fall below any seen before."""

    name = "logs"

    def forward(self, values: np.ndarray) -> np.ndarray:
        shift, floor = self.constants
        return np.log(np.maximum(values + shift, floor))

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        """Far above the record the exponential goes on as its tangent, or a heavy tail would have no mean."""
        return self.back_below(scaled, self.forward(record))

    def back_below(self, scaled: np.ndarray, usual: Any) -> np.ndarray:
        """The same, with the record on this scale."""
        bend = usual + np.log(_BEND)
        return np.exp(np.minimum(scaled, bend)) * (1 + np.maximum(scaled - bend, 0)) - self.constants[0]


def _through(values: np.ndarray, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The line through (knot, N) points, which goes straight on past the ends."""
    slopes = np.diff(outputs, axis=0) / np.diff(inputs, axis=0)
    found = outputs[0] + slopes[0] * (values - inputs[0])
    for knot, turn in zip(inputs[1:-1], np.diff(slopes, axis=0), strict=True):
        found += turn * np.maximum(values - knot, 0)
    return found


class Ranks(Scale):
    """Normal scores within each node's own distribution, whose quantiles are the constants. It suits series that keep
    to a range and crowd at one end of it, as speeds do at the limit."""

    name = "ranks"

    @classmethod
    def of(cls, values: np.ndarray) -> "Ranks | None":
        """None unless the later half of the rows keep near the range of the earlier."""
        early, later = np.split(values, [len(values) // 2])
        if len(early) < _FEWEST_RANKED_ROWS or np.isnan(early).all(axis=0).any():
            return None
        lowest, highest = np.nanmin(early, axis=0), np.nanmax(early, axis=0)
        is_outside = np.abs(later - (lowest + highest) / 2) > (0.5 + _MARGIN) * (highest - lowest)
        quantiles, sds = np.nanquantile(values, _RANKS, axis=0), np.nanstd(values, axis=0)
        if not sds.any() or is_outside.mean() > _MOST_OUTSIDE:
            return None
        normal = np.nanmedian(values, axis=0) + np.outer(ndtri(_RANKS), np.where(sds > 0, sds, sds[sds > 0].min()))
        return cls((1 - _NORMAL_SHARE) * quantiles + _NORMAL_SHARE * normal)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _through(values, self.constants, ndtri(_RANKS)[:, None])

    def back(self, scaled: np.ndarray, record: np.ndarray) -> np.ndarray:
        return _through(scaled, ndtri(_RANKS)[:, None], self.constants)


SCALES = {each.name: each for each in (Levels, Roots, Logs, Ranks)}


def candidates(values: np.ndarray, is_count: bool) -> list[Scale]:
    least = np.nanmin(values)
    found: list[Scale] = [Levels(np.zeros(0))]
    if is_count:
        found = [Roots(np.array(0.5)), Logs(np.array([2.0, 1.0]))]
    elif least > 0:
        found.append(Logs(np.array([0.0, least / 10])))
    elif least == 0:
        found.append(Roots(np.array(0.0)))
    ranks = Ranks.of(values)
    return [*found, ranks] if ranks else found
