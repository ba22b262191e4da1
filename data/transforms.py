"""Transforms of a panel that a forecast can undo."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spillover.data.errors import InputError, listing, require_choice, with_near_matches

TRANSFORMS = ("none", "log", "diff", "log-diff")
SCALES = ("transformed", "original", "modelled")
_ROUNDING = 1e-12  # a series whose sd is below this share of its mean is constant
_CENTRED = 1e-6  # a sum of standardised values below this is zero but for rounding


@dataclass(frozen=True, eq=False)
class Transform:
    """The map between a panel's three scales.

    Logs and differences take the original values to the transformed ones. Standardising each node's series, by its
    `centre` and `spread`, takes those to the modelled ones. A `spread` alone puts several variables on one scale.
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
        return self.kind == "none" and self.spread is None

    @property
    def option(self) -> str | dict[str, str]:
        """What `transform_of` makes it from."""
        return self.kind

    @property
    def unscaled(self) -> "Transform":
        return replace(self, centre=None, spread=None)

    def of_variable(self, index: int, block: slice) -> "Transform":
        """That of one variable, whose series are this `block`."""
        return self.of_nodes(block)

    def logged(self, size: int) -> np.ndarray:
        """Which of so many series have their logs taken."""
        return np.full(size, self.logs)

    def differenced(self, size: int) -> np.ndarray:
        """And which are differenced."""
        return np.full(size, bool(self.steps_lost))

    def standardizing(self, original: np.ndarray) -> "Transform":
        """This transform, followed by the standardisation estimated on these values."""
        values = self.apply(original)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty series
            centre, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        varies, is_unknown = spread > _ROUNDING * np.abs(centre), (~np.isnan(values)).sum(axis=0) < 2
        if varies.any():  # a series that has not yet started is taken to be like the others
            centre = np.where(np.isnan(centre), np.median(centre[varies]), centre)
            spread, varies = np.where(is_unknown, np.median(spread[varies]), spread), varies | is_unknown
        return replace(self, centre=np.nan_to_num(centre), spread=np.where(varies, spread, 1.0))

    def n_standardizing_steps(self, modelled: np.ndarray) -> int:
        """The number of leading time steps on which the standardisation was estimated; all, if there is none.

        It is recovered as the last point at which the modelled values sum to zero.
        """
        if self.centre is None:
            return len(modelled)
        is_centred = np.abs(np.nancumsum(modelled, axis=0)).max(axis=1) < _CENTRED
        return len(modelled) - int(is_centred[::-1].argmax())

    def of_nodes(self, chosen: np.ndarray | slice) -> "Transform":
        if self.spread is None:
            return self
        return replace(self, centre=None if self.centre is None else self.centre[chosen], spread=self.spread[chosen])

    def apply(self, original: np.ndarray) -> np.ndarray:
        values = np.log(original) if self.logs else original
        values = np.diff(values, axis=0) if self.steps_lost else values
        return self.standardize(values)

    def standardize(self, transformed: np.ndarray) -> np.ndarray:
        centred = transformed if self.centre is None else transformed - self.centre
        return centred if self.spread is None else centred / self.spread

    def unstandardize(self, modelled: np.ndarray) -> np.ndarray:
        scaled = modelled if self.spread is None else modelled * self.spread
        return scaled if self.centre is None else scaled + self.centre

    def log_jacobian(self, counts: np.ndarray) -> float:
        """The term that turns a modelled log density into a transformed one, given each node's count of values."""
        return 0.0 if self.spread is None else -float(counts @ np.log(self.spread))

    def undone(self, paths: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Transformed (draw, time, node) paths on the original scale, where they follow the values `start`."""
        is_logged, is_differenced = self.logged(paths.shape[2]), self.differenced(paths.shape[2])
        with np.errstate(all="ignore"):
            levels = paths.cumsum(axis=1, dtype=float)
            levels += np.where(is_logged, np.log(start), start)
            np.copyto(levels, paths, where=~is_differenced)
            return np.exp(levels, out=levels, where=is_logged)

    def redone(self, paths: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The inverse of `undone`."""
        is_logged, is_differenced = self.logged(paths.shape[2]), self.differenced(paths.shape[2])
        levels = np.concatenate([np.broadcast_to(start, paths[:, :1].shape), paths], axis=1)
        with np.errstate(all="ignore"):
            levels = np.where(is_logged, np.log(levels), levels)
            return np.where(is_differenced, np.diff(levels, axis=1), levels[:, 1:])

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


@dataclass(frozen=True, eq=False)
class TransformByVariable(Transform):
    """One kind for each variable. If any takes differences, all lose their first time step."""

    kinds: tuple[tuple[str, str], ...] = ()  # pairs of a variable and its kind

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", ", ".join(f"{name}={kind}" for name, kind in self.kinds))

    @property
    def _parts(self) -> list[Transform]:
        return [Transform(kind) for _, kind in self.kinds]

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, len(self.kinds), axis=-1)

    @property
    def logs(self) -> bool:
        return any(each.logs for each in self._parts)

    @property
    def steps_lost(self) -> int:
        return max(each.steps_lost for each in self._parts)

    @property
    def option(self) -> dict[str, str]:
        return dict(self.kinds)

    def of_variable(self, index: int, block: slice) -> Transform:
        own = self.of_nodes(block)
        return Transform(self.kinds[index][1], own.centre, own.spread)

    def logged(self, size: int) -> np.ndarray:
        return np.concatenate([each.logged(size // len(self.kinds)) for each in self._parts])

    def differenced(self, size: int) -> np.ndarray:
        return np.concatenate([each.differenced(size // len(self.kinds)) for each in self._parts])

    def apply(self, original: np.ndarray) -> np.ndarray:
        pairs = zip(self._parts, self._split(original), strict=True)
        return self.standardize(
            np.hstack([each.apply(own)[self.steps_lost - each.steps_lost :] for each, own in pairs])
        )

    def to_original(self, paths: np.ndarray, original: np.ndarray) -> np.ndarray:
        parts = zip(self._parts, self._split(paths), self._split(original), strict=True)
        return np.concatenate([each.to_original(own, known) for each, own, known in parts], axis=-1)


def transform_of(option: Any, names: Any) -> Transform:
    """From one kind, or from a mapping of some of the variables' `names` to theirs."""
    if not isinstance(option, Mapping):
        return Transform(option)
    if unknown := [name for name in option if name not in (names or ())]:
        raise InputError(
            f"`transform` names no variable of the panel: {with_near_matches(unknown, names or ())}. It has "
            f"{listing(names or ()) or 'none'} (`variables`)."
        )
    kinds = tuple((name, Transform(option.get(name, "none")).kind) for name in names or ())
    distinct = {kind for _, kind in kinds}
    return TransformByVariable(kinds=kinds) if len(distinct) > 1 else Transform(distinct.pop() if distinct else "none")
