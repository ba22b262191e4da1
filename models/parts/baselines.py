"""Each node's own baseline, learned by exponential smoothing: levels at several speeds, a damped trend, and a full
profile for each season. These are its terms in a network regression."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spillover.models.parts.past import Past, RunningSummary
from spillover.models.parts.terms import NodeTerm, WeightedSums

LEVEL_FADES = 0.7, 0.9, 0.98  # of a row
PROFILE_FADE = 0.8  # of a cycle
_SPEEDS = "quick", "middle", "slow"
_TREND_FADE = 0.8
_NEGLIGIBLE = 1e-3  # the weight of the lags that a shock is not followed through


@dataclass(frozen=True, eq=False)
class WeightedMeans(RunningSummary):
    fade: float
    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, row: np.ndarray, past: Past) -> "WeightedMeans":
        return WeightedMeans(self.fade, self.sums.after(row, self.fade))

    def amended(self, change: np.ndarray) -> "WeightedMeans":
        return WeightedMeans(self.fade, self.sums.plus(change))


@dataclass(frozen=True)
class _MeansWeightedBy:
    fade: float

    def __call__(self) -> WeightedMeans:
        return WeightedMeans(self.fade)


def _weights_of_level(fade: float) -> dict[int, float]:
    return {1 + age: (1 - fade) * fade**age for age in range(int(np.log(_NEGLIGIBLE) / np.log(fade)))}


@dataclass(frozen=True)
class SmoothedLevel(NodeTerm):
    """The faded mean of a node's earlier rows."""

    kind = "levels"

    speed: str = "quick"

    @classmethod
    def at_each_speed(cls) -> list["SmoothedLevel"]:
        return [cls(None, speed=speed) for speed in _SPEEDS]

    @property
    def fade(self) -> float:
        return LEVEL_FADES[_SPEEDS.index(self.speed)]

    @property
    def running_summary(self) -> Callable[[], WeightedMeans]:
        return _MeansWeightedBy(self.fade)

    @property
    def name(self) -> str:
        return f"{self.source}_{self.speed}_level"

    def own(self, past: Past) -> np.ndarray:
        return past.transformed(past.summary(self.running_summary).sums.mean)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return _weights_of_level(self.fade)


class DampedTrend(NodeTerm):
    """The faded mean of a node's changes, which is a multiple of the gap from its level to its last row."""

    kind = "damped_trend"
    is_feedback = False

    @property
    def running_summary(self) -> Callable[[], WeightedMeans]:
        return _MeansWeightedBy(_TREND_FADE)

    def own(self, past: Past) -> np.ndarray:
        level = past.transformed(past.summary(self.running_summary).sums.mean)
        return (past.lag(1) - level) * (1 - _TREND_FADE) / _TREND_FADE

    def lag_weights(self, reach: int) -> dict[int, float]:
        gap = {order: (order == 1) - weight for order, weight in _weights_of_level(_TREND_FADE).items()}
        return {order: weight * (1 - _TREND_FADE) / _TREND_FADE for order, weight in gap.items()}


@dataclass(frozen=True, eq=False)
class SmoothedPhases(RunningSummary):
    """Each phase's earlier rows. The next row's phase comes first."""

    phases: tuple[WeightedSums, ...]
    before_last: WeightedSums = field(default_factory=WeightedSums)  # the last row's phase, without that row

    def after(self, row: np.ndarray, past: Past) -> "SmoothedPhases":
        now, *others = self.phases
        return SmoothedPhases((*others, now.after(row, PROFILE_FADE)), now)

    def amended(self, change: np.ndarray) -> "SmoothedPhases":
        return SmoothedPhases((*self.phases[:-1], self.phases[-1].plus(change)), self.before_last)


@dataclass(frozen=True)
class _PhasesOf:
    period: int

    def __call__(self) -> SmoothedPhases:
        return SmoothedPhases((WeightedSums(),) * self.period)


@dataclass(frozen=True)
class ProfileMove(NodeTerm):
    """How far a node has usually gone from the last row's phase to this one's; nowhere until both have been seen."""

    kind = "profiles"
    is_feedback = False
    propagation_note = "The nodes' seasonal profiles are held fixed."

    period: int = 2

    @classmethod
    def of_season(cls, period: int, nodes: int) -> list["ProfileMove"]:
        kinds = [ProfileMove, ProfileGap] if nodes == 1 else [ProfileMove, PanelProfileMove, ProfileGap]
        return [kind(None, period=period) for kind in kinds]

    @property
    def running_summary(self) -> Callable[[], SmoothedPhases]:
        return _PhasesOf(self.period)

    @property
    def name(self) -> str:
        return f"own_profile{self.period}"

    def own(self, past: Past) -> np.ndarray:
        summary = past.summary(self.running_summary)
        move = past.transformed(summary.phases[0].mean) - past.transformed(summary.before_last.mean)
        return np.nan_to_num(move) + np.zeros(past.recent[0].shape[-1])

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}


class PanelProfileMove(ProfileMove):
    """The mean of that over the nodes, towards which the coefficients can shrink a node's noisy profile."""

    @property
    def name(self) -> str:
        return f"mean_profile{self.period}"

    def own(self, past: Past) -> np.ndarray:
        moves = super().own(past)
        return np.broadcast_to(moves.mean(axis=-1, keepdims=True), moves.shape)


class ProfileGap(ProfileMove):
    """How far the last row lay above the node's profile."""

    @property
    def name(self) -> str:
        return f"own_gap{self.period}"

    def own(self, past: Past) -> np.ndarray:
        return np.nan_to_num(past.lag(1) - past.transformed(past.summary(self.running_summary).before_last.mean))

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {1: 1.0}
