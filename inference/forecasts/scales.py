"""Moving a forecast's paths between its own scale and the original one, on which alone series add up."""

from typing import NamedTuple

import numpy as np

from spillover.data.panel import Panel


class Anchor(NamedTuple):
    """Where some (draw, time, node) paths on this `scale` begin."""

    panel: Panel
    scale: str
    start: np.ndarray  # (draw or 1, 1, N) the original values just before them, which differences are added to

    @classmethod
    def before(cls, paths: np.ndarray, steps: int, panel: Panel, scale: str) -> "Anchor":
        """For the last `steps` of a model's `paths`. Any earlier ones complete the panel's missing values."""
        transform = panel.transform
        if not transform.steps_lost or paths.shape[1] == steps:
            return cls(panel, scale, panel.original[None, -1:])
        return cls(
            panel, scale, transform.to_original(transform.unstandardize(paths[:, :-steps]), panel.original)[:, -1:]
        )

    @property
    def is_original(self) -> bool:
        transform = self.panel.transform
        return self.scale == "original" or (transform if self.scale == "modelled" else transform.unscaled).is_identity

    def to_original(self, values: np.ndarray) -> np.ndarray:
        if self.is_original:
            return values
        transform = self.panel.transform
        return transform.undone(transform.unstandardize(values) if self.scale == "modelled" else values, self.start)

    def from_original(self, original: np.ndarray) -> np.ndarray:
        if self.is_original:
            return original
        values = self.panel.transform.redone(original, self.start)
        return self.panel.transform.standardize(values) if self.scale == "modelled" else values
