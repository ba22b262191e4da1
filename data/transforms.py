"""Transforms of a panel that a forecast can undo."""

import warnings
from dataclasses import dataclass

import numpy as np

from spillover.data.errors import require_choice

TRANSFORMS = ("none", "log", "diff", "log-diff")
SCALES = ("transformed", "original", "modelled")
_ROUNDING = 1e-12  # a series whose sd is below this share of its mean is constant
_CENTRED = 1e-6  # a sum of standardised values below this is zero but for rounding


@dataclass(frozen=True, eq=False)
class Transform:
    """The map between a panel's three scales.

    Logs and differences take the original values to the transformed ones. Standardising each node's series, by its
    `centre` and `spread`, takes those to the modelled ones.
    """

    kind: str = "none"
    centre: np.ndarray | None = None
    spread: np.ndarray | None = None

    def __post_init__(self) -> None:
        require_choice("transform", self.kind, TRANSFORMS)

    @property
    def logs(self) -> bool:
        return self.kind.startswith("log")

    @property
    def steps_lost(self) -> int:
        return int(self.kind.endswith("diff"))

    @property
    def is_identity(self) -> bool:
        return self.kind == "none" and self.centre is None

    def standardizing(self, original: np.ndarray) -> "Transform":
        """This transform, followed by the standardisation estimated on these values."""
        values = self.apply(original)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty series
            centre, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        varies, is_unknown = spread > _ROUNDING * np.abs(centre), (~np.isnan(values)).sum(axis=0) < 2
        if varies.any():  # a series that has not yet started is taken to be like the others
            centre = np.where(np.isnan(centre), np.median(centre[varies]), centre)
            spread, varies = np.where(is_unknown, np.median(spread[varies]), spread), varies | is_unknown
        return Transform(self.kind, np.nan_to_num(centre), np.where(varies, spread, 1.0))

    def n_standardizing_steps(self, modelled: np.ndarray) -> int:
        """The number of leading time steps on which the standardisation was estimated; all, if there is none.

        It is recovered as the last point at which the modelled values sum to zero.
        """
        if self.centre is None:
            return len(modelled)
        is_centred = np.abs(np.nancumsum(modelled, axis=0)).max(axis=1) < _CENTRED
        return len(modelled) - int(is_centred[::-1].argmax())

    def of_nodes(self, chosen: np.ndarray) -> "Transform":
        if self.centre is None or self.spread is None:
            return self
        return Transform(self.kind, self.centre[chosen], self.spread[chosen])

    def apply(self, original: np.ndarray) -> np.ndarray:
        values = np.log(original) if self.logs else original
        values = np.diff(values, axis=0) if self.steps_lost else values
        return self.standardize(values)

    def standardize(self, transformed: np.ndarray) -> np.ndarray:
        return transformed if self.centre is None else (transformed - self.centre) / self.spread

    def unstandardize(self, modelled: np.ndarray) -> np.ndarray:
        return modelled if self.centre is None else modelled * self.spread + self.centre

    def log_jacobian(self, counts: np.ndarray) -> float:
        """The term that turns a modelled log density into a transformed one, given each node's count of values."""
        return 0.0 if self.spread is None else -float(counts @ np.log(self.spread))

    def to_original(self, paths: np.ndarray, original: np.ndarray) -> np.ndarray:
        """Undo the logs and differences along whole (draw, time, node) paths.

        The paths cover the last time steps of `original`, which is NaN where the level is unknown. Differences
        accumulate from each node's latest known level.
        """
        if self.steps_lost:
            known = np.log(original) if self.logs else original
            known = known[-paths.shape[1] - 1 :]
            level, paths = known[0], paths.copy()
            for t in range(paths.shape[1]):
                level = np.where(np.isnan(known[t + 1]), level + paths[:, t], known[t + 1])
                paths[:, t] = level
        with np.errstate(over="ignore"):
            return np.exp(paths) if self.logs else paths
