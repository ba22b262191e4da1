"""Each node's own baseline by exponential smoothing, as terms of a network regression.

    level_t = sum_k decay^k y_{t-k} / sum_k decay^k,    over the observed lags k >= 1

    SmoothedLevel   that level, at three decays
    DampedTrend     the same mean of the node's changes
    ProfileMove     the change in a seasonal profile, which is such a mean for each phase of the season

These are the components of Holt-Winters smoothing with a damped trend (Gardner and McKenzie 1985). The decays are
fixed, and the regression's coefficients combine the components, so the model stays linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spillover.models.parts.past import Past, RunningSummary
from spillover.models.parts.terms.basic import NodeTerm
from spillover.models.parts.terms.memories import WeightedSums

LEVEL_DECAYS = 0.7, 0.9, 0.98  # per time step: memories of about 3, 10 and 50 steps, which the coefficients blend
PROFILE_DECAY = 0.8  # per cycle: a memory of about 5 cycles, which trades noise against following a changing season
_SPEEDS = "quick", "middle", "slow"
_TREND_DECAY = 0.8  # per time step: a memory of about 5 changes
_NEGLIGIBLE = 1e-3  # the total weight of the oldest lags, which an impulse response leaves out


@dataclass(frozen=True, eq=False)
class WeightedMeans(RunningSummary):
    decay: float
    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "WeightedMeans":
        return WeightedMeans(self.decay, self.sums.after(values, self.decay))

    def with_last_shifted(self, change: np.ndarray) -> "WeightedMeans":
        return WeightedMeans(self.decay, self.sums.plus(change))


@dataclass(frozen=True)
class _MeansWeightedBy:
    decay: float

    def __call__(self) -> WeightedMeans:
        return WeightedMeans(self.decay)


def _weights_of_level(decay: float) -> dict[int, float]:
    return {1 + age: (1 - decay) * decay**age for age in range(int(np.log(_NEGLIGIBLE) / np.log(decay)))}


@dataclass(frozen=True)
class SmoothedLevel(NodeTerm):
    """The exponentially weighted mean of a node's earlier values."""

    kind = "levels"

    speed: str = "quick"

    @classmethod
    def at_each_speed(cls) -> list["SmoothedLevel"]:
        return [cls(None, speed=speed) for speed in _SPEEDS]

    @property
    def decay(self) -> float:
        return LEVEL_DECAYS[_SPEEDS.index(self.speed)]

    @property
    def running_summary(self) -> Callable[[], WeightedMeans]:
        return _MeansWeightedBy(self.decay)

    @property
    def name(self) -> str:
        return f"{self.source}_{self.speed}_level"

    def own(self, past: Past) -> np.ndarray:
        return past.transformed(past.summary(self.running_summary).sums.mean)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return _weights_of_level(self.decay)


class DampedTrend(NodeTerm):
    """The exponentially weighted mean of a node's changes: a multiple of its last value less its level."""

    kind = "damped_trend"
    is_feedback = False

    @property
    def running_summary(self) -> Callable[[], WeightedMeans]:
        return _MeansWeightedBy(_TREND_DECAY)

    def own(self, past: Past) -> np.ndarray:
        level = past.transformed(past.summary(self.running_summary).sums.mean)
        return (past.lag(1) - level) * (1 - _TREND_DECAY) / _TREND_DECAY

    def lag_weights(self, reach: int) -> dict[int, float]:
        gap = {order: (order == 1) - weight for order, weight in _weights_of_level(_TREND_DECAY).items()}
        return {order: weight * (1 - _TREND_DECAY) / _TREND_DECAY for order, weight in gap.items()}


@dataclass(frozen=True, eq=False)
class SmoothedPhases(RunningSummary):
    """Exponentially weighted sums for each phase of a season. The next time step's phase comes first."""

    phases: tuple[WeightedSums, ...]
    before_last: WeightedSums = field(default_factory=WeightedSums)  # the last time step's phase, without its value

    def after(self, values: np.ndarray, past: Past) -> "SmoothedPhases":
        now, *others = self.phases
        return SmoothedPhases((*others, now.after(values, PROFILE_DECAY)), now)

    def with_last_shifted(self, change: np.ndarray) -> "SmoothedPhases":
        return SmoothedPhases((*self.phases[:-1], self.phases[-1].plus(change)), self.before_last)


@dataclass(frozen=True)
class _PhasesOf:
    period: int

    def __call__(self) -> SmoothedPhases:
        return SmoothedPhases((WeightedSums(),) * self.period)


@dataclass(frozen=True)
class ProfileMove(NodeTerm):
    """A node's usual change from the previous phase to this one; zero until both have been observed."""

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
    """The mean of that change over the nodes, towards which the coefficients can shrink a node's noisy profile."""

    @property
    def name(self) -> str:
        return f"mean_profile{self.period}"

    def own(self, past: Past) -> np.ndarray:
        moves = super().own(past)
        return np.broadcast_to(past.variables.means(moves), moves.shape)


class ProfileGap(ProfileMove):
    """The node's last value less its seasonal profile."""

    @property
    def name(self) -> str:
        return f"own_gap{self.period}"

    def own(self, past: Past) -> np.ndarray:
        return np.nan_to_num(past.lag(1) - past.transformed(past.summary(self.running_summary).before_last.mean))

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {1: 1.0}
