"""The terms of a network regression. Each makes one column of the design, one time step at a time.

The same code builds the design from observed values, (N,), and from simulated ones, (draw, N). A column is
NaN where it cannot be known; a missing value is never taken as zero. docs/development.md shows how to add a term.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spillover.models.parts.past import Past, RunningSummary, StepInputs, spread

# Decays per time step of exponentially weighted means. A longer memory is less noisy, and slower to follow a change.
MEMORY_DECAY = 0.6  # of the values older than the lags: about 2.5 time steps
LEVEL_DECAY = 0.98  # of a node's level: about 50
VOLATILITY_DECAY = 0.75  # of the squared changes in the panel's mean: about 4
_STEADY_SHARE = 0.1  # of a volatile shock's variance, so that a calm spell cannot take it to zero
_MEMORY_LAGS = 30  # these lags hold all but 2e-7 of the memory's weight
_MEDIAN_SQUARE = 0.455  # of a standard normal


@dataclass(frozen=True)
class Term(ABC):
    """A column that does not depend on the panel's earlier values; one that does is a `NodeTerm`."""

    kind: ClassVar[str]
    is_intercept: ClassVar[bool] = False
    is_shock: ClassVar[bool] = False  # its coefficient lasts for one time step
    is_common: ClassVar[bool] = False  # it moves all nodes as the common shock does, so they load on it alike
    is_baseline: ClassVar[bool] = False  # the same for all nodes; under `within`, lags are taken net of it

    @abstractmethod
    def column(self, past: Past, inputs: StepInputs) -> np.ndarray | float:
        """Its values at this time step, which broadcast to the nodes."""

    def fitted_to(self, values: np.ndarray) -> "Term":
        """With any constant that it takes from the first fit's (T, N) values, on the scale on which lags enter."""
        return self

    @property
    def is_net(self) -> bool:
        """Whether it is net of its baseline already, so that neither `within` nor the priors centre it."""
        return False

    @property
    def running_summary(self) -> Callable[[], RunningSummary] | None:
        """For a term that needs the whole past, the factory of its empty summary. Equal factories share a summary."""
        return None

    @property
    def name(self) -> str:
        """The name of its coefficient."""
        return self.kind

    @property
    def selectors(self) -> set[str]:
        """The words that pick this term out in the options `static` and `by_group`."""
        return {self.name, self.kind}

    @property
    def effect_kinds(self) -> set[str]:
        """The words in the option `node_effects` that give it a deviation for each node."""
        return {self.kind}

    @property
    def effect_name(self) -> str:
        return f"node_{self.name}"

    @property
    def covariates(self) -> tuple[str, ...]:
        """The panel's covariates that it reads."""
        return ()


@dataclass(frozen=True)
class NodeTerm(Term):
    """A function of each node's own past. With a `network`, the neighbours' weighted sum of that, `hops` times."""

    # Whether it is a weighted sum of lags. Under the additive link it is then a summand of the mean.
    is_feedback: ClassVar[bool] = True
    propagation_note: ClassVar[str | None] = None  # what `lag_weights` leaves out

    network: str | None
    hops: int = 1

    @abstractmethod
    def own(self, past: Past) -> np.ndarray:
        """Each node's value, from its own past."""

    @abstractmethod
    def lag_weights(self, reach: int) -> dict[int, float]:
        """The derivative of `own` in `past.lag(order)`, by order: the route by which a shock travels. `reach` is
        the largest among the model's terms."""

    @property
    def reach(self) -> int:
        """The largest order that it asks of `past.lag`."""
        return 1

    @property
    def source(self) -> str:
        origin = self.network or "own"
        return origin if self.hops == 1 else f"{origin}_hop{self.hops}"

    @property
    def name(self) -> str:
        return f"{self.source}_{self.kind}"

    @property
    def selectors(self) -> set[str]:
        return super().selectors | ({"network", self.network} if self.network else {"own"})

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        values = self.own(past)
        if self.network:
            for _ in range(self.hops):
                values = spread(inputs.networks[self.network], values)
        return values


class Intercept(Term):
    kind = "intercept"
    is_intercept = True

    def column(self, past: Past, inputs: StepInputs) -> float:
        return 1.0


class CommonShock(Term):
    """Shared by all nodes for one time step."""

    kind = "common_shock"
    is_shock = True

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray | float:
        return 1.0


class Trend(Term):
    """The number of time steps since the panel's first."""

    kind = "trend"
    is_baseline = True

    def column(self, past: Past, inputs: StepInputs) -> float:
        return float(inputs.position)


@dataclass(frozen=True)
class Regressor(Term):
    kind = "covariates"

    covariate: str

    @property
    def name(self) -> str:
        return self.covariate

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.covariate,)

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return inputs.covariates[self.covariate]


@dataclass(frozen=True)
class Harmonic(Term):
    """A wave that starts at the panel's first time step."""

    kind = "season"
    is_baseline = True

    period: float
    order: int
    wave: str

    @classmethod
    def of_season(cls, period: float, harmonics: int) -> list["Harmonic"]:
        waves = [cls(period, order, wave) for order in range(1, harmonics + 1) for wave in ("sin", "cos")]
        # At half the period the sine is zero at every time step.
        return [each for each in waves if (each.order, each.wave) != (period / 2, "sin")]

    @property
    def name(self) -> str:
        return f"season_{self.wave}{self.order}"

    def column(self, past: Past, inputs: StepInputs) -> float:
        angle = 2 * np.pi * self.order * inputs.position / self.period
        return float(np.sin(angle) if self.wave == "sin" else np.cos(angle))


@dataclass(frozen=True)
class Lag(NodeTerm):
    kind = "lag"

    order: int = 1

    @property
    def name(self) -> str:
        return f"{self.source}_lag{self.order}"

    @property
    def reach(self) -> int:
        return self.order

    @property
    def effect_kinds(self) -> set[str]:
        if self.network:
            return set()
        return {"own_lags", "own_lag"} if self.order == 1 else {"own_lags"}

    @property
    def effect_name(self) -> str:
        return "node_own_lag" if self.order == 1 else super().effect_name

    def own(self, past: Past) -> np.ndarray:
        return past.lag(self.order)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {self.order: 1.0}


@dataclass(frozen=True)
class MeanLag(NodeTerm):
    """The mean over all nodes, as a proxy for common factors (Pesaran 2006)."""

    kind = "mean_lags"
    is_feedback = False
    is_baseline = True
    is_common = True
    propagation_note = "The panel's lagged mean stands for common causes, and is held fixed."

    order: int = 1

    @property
    def name(self) -> str:
        return f"mean_lag{self.order}"

    @property
    def selectors(self) -> set[str]:
        return {self.name, self.kind}

    @property
    def reach(self) -> int:
        return self.order

    def own(self, past: Past) -> np.ndarray:
        lag = past.lag(self.order)
        return np.broadcast_to(lag.mean(axis=-1, keepdims=True), lag.shape)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}


@dataclass(frozen=True)
class FactorLag(MeanLag):
    """A principal component beyond the mean, as a proxy for factors that move nodes in different directions."""

    kind = "factors"
    is_common = False
    propagation_note = "The lagged factors stand for common causes, and are held fixed."

    number: int = 1

    @property
    def name(self) -> str:
        return f"factor{self.number}_lag{self.order}"

    def own(self, past: Past) -> np.ndarray:
        assert past.contrasts is not None
        lag = past.lag(self.order)
        return np.broadcast_to((lag @ past.contrasts[self.number - 1])[..., None], lag.shape)


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Exponentially weighted sums of the observed values, and of their weights."""

    total: np.ndarray = field(default_factory=lambda: np.zeros(1))
    weight: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def after(self, values: np.ndarray, decay: float) -> "WeightedSums":
        seen = ~np.isnan(values)
        return WeightedSums(decay * self.total + np.where(seen, values, 0), decay * self.weight + seen)

    def plus(self, change: np.ndarray) -> "WeightedSums":
        return WeightedSums(self.total + change, self.weight)

    @property
    def mean(self) -> np.ndarray:
        """NaN until a value has been observed."""
        with np.errstate(invalid="ignore"):
            return self.total / self.weight


@dataclass(frozen=True, eq=False)
class OlderLags(RunningSummary):
    """Weighted sums of the values that are older than the lags."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "OlderLags":
        if len(past.recent) != past.recent.maxlen:
            return self
        return OlderLags(self.sums.after(past.recent[-1], MEMORY_DECAY))

    def with_last_shifted(self, change: np.ndarray) -> "OlderLags":
        return self


class Memory(NodeTerm):
    """The exponentially weighted mean of the values older than the lags; the oldest lag until there is one."""

    kind = "memory"
    running_summary = OlderLags

    def own(self, past: Past) -> np.ndarray:
        sums = past.summary(OlderLags).sums
        return past.transformed(np.where(sums.weight > 0, sums.mean, past.recent[-1]))

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {reach + 1 + age: (1 - MEMORY_DECAY) * MEMORY_DECAY**age for age in range(_MEMORY_LAGS)}


@dataclass(frozen=True, eq=False)
class MeanChanges(RunningSummary):
    """The squared changes in the panel's mean."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "MeanChanges":
        if not past.recent:
            return self
        change = (past.transformed(values) - past.lag(1)).mean(axis=-1, keepdims=True)
        return MeanChanges(self.sums.after(change**2, VOLATILITY_DECAY))

    def with_last_shifted(self, change: np.ndarray) -> "MeanChanges":
        return self


@dataclass(frozen=True)
class VolatileShock(CommonShock):
    """A common shock whose sd follows the recent changes in the panel's mean, as in a GARCH model."""

    running_summary = MeanChanges

    typical_square: float = 1.0

    def fitted_to(self, values: np.ndarray) -> "VolatileShock":
        changes = np.diff(values, axis=0)
        counts = (~np.isnan(changes)).sum(axis=1)
        squares = (np.nansum(changes, axis=1)[counts > 0] / counts[counts > 0]) ** 2
        # A median, since a few extreme changes can dominate a mean.
        return VolatileShock(
            float(np.median(squares)) / _MEDIAN_SQUARE if squares.any() and np.median(squares) else 1.0
        )

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        sums = past.summary(MeanChanges).sums
        unseen = np.maximum(1 / (1 - VOLATILITY_DECAY) - sums.weight, 0)  # the weight of time steps before the first
        recent = (1 - VOLATILITY_DECAY) * (sums.total / self.typical_square + unseen)
        return np.sqrt(_STEADY_SHARE + (1 - _STEADY_SHARE) * recent)


@dataclass(frozen=True, eq=False)
class SlowMeans(RunningSummary):
    """Weighted sums of each node's values, and of the panel's mean at the times when that node was observed."""

    own: WeightedSums = field(default_factory=WeightedSums)
    panel: WeightedSums = field(default_factory=WeightedSums)

    def after(self, values: np.ndarray, past: Past) -> "SlowMeans":
        seen = ~np.isnan(values)
        mean = np.nansum(values, axis=-1, keepdims=True) / np.maximum(seen.sum(axis=-1, keepdims=True), 1)
        return SlowMeans(
            self.own.after(values, LEVEL_DECAY), self.panel.after(np.where(seen, mean, np.nan), LEVEL_DECAY)
        )

    def with_last_shifted(self, change: np.ndarray) -> "SlowMeans":
        return SlowMeans(self.own.plus(change), self.panel.plus(change.mean()))


class Level(NodeTerm):
    """A node's exponentially weighted mean against the panel's, shrunk: a log ratio for counts, else a difference."""

    kind = "level"
    is_feedback = False
    running_summary = SlowMeans
    propagation_note = "The nodes' long-run levels are held fixed."

    def own(self, past: Past) -> np.ndarray:
        means = past.summary(SlowMeans)
        if past.is_count:
            return np.log((means.own.total + 1) / (means.panel.total + 1))
        return (means.own.total - means.panel.total) / (means.own.weight + 1)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}
