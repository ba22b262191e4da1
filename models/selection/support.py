"""The range that forecasts must keep to: not below zero if no value is, and not above one for proportions.

Within the range that a node has been seen in, nothing changes. Below its least value a, a forecast q is bent smoothly
to a / (2 - q / a), and likewise towards one. A node that has been at a bound can be forecast at it.
"""

from typing import NamedTuple

import numpy as np

from spillover.data.panel import Panel

_NOTED_SHARE = 0.005  # of the draws near a bound, from which it shapes the intervals


def _kept_above(values: np.ndarray, bound: np.ndarray, least: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # where there is no bound
        bent = bound + (least - bound) ** 2 / (2 * least - bound - values)
    return np.where((values < least) & (least > bound) & np.isfinite(bound), bent, values)


class Support(NamedTuple):
    """(T, N) arrays on the modelled scale, each from the values up to that time step."""

    floor: np.ndarray
    ceiling: np.ndarray
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, panel: Panel, is_count: bool) -> "Support":
        """A variable's series are taken to be alike, so one negative value frees them all."""
        transform, size = panel.transform, len(panel.nodes)
        least, greatest = np.fmin.accumulate(panel.values), np.fmax.accumulate(panel.values)
        zero, one = (transform.standardize(np.full(size, each)) for each in (0.0, 1.0))
        is_negative, is_large = least < zero, greatest > one
        is_negative |= transform.logged(size) | transform.differenced(size)
        for block in panel._variables.blocks(size):
            for flags in (is_negative, is_large):
                flags[:, block] = flags[:, block].any(axis=1, keepdims=True)
        floor = np.where(is_negative, -np.inf, zero)
        ceiling = np.where(is_negative | is_large | is_count, np.inf, one)
        return cls(floor, ceiling, floor if is_count else least, greatest)

    def bent(self, values: np.ndarray, origins: slice) -> np.ndarray:
        """The (origin, any, N) `values`, inside those bounds that have not been reached."""
        floor, ceiling, least, greatest = (each[origins, None] for each in self)
        return -_kept_above(-_kept_above(values, floor, least), -ceiling, -greatest)

    def notes(self, draws: np.ndarray) -> list[str]:
        """If many of a forecast's (draw, horizon, N) values are nearer to a bound than to any seen."""
        floor, ceiling, least, greatest = (each[-1] for each in self)
        if np.mean(2 * draws > ceiling + greatest) > _NOTED_SHARE:
            return ["Every value lies between 0 and 1, so the forecasts are kept there, as for proportions."]
        is_noted = np.mean(2 * draws < floor + least) > _NOTED_SHARE
        return ["No value is below zero, so the forecasts are kept above it."] * bool(is_noted)
