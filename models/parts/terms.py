"""The terms of a network regression. Each makes one column of the design, a row at a time.

The same code builds the design from observed rows, (N,), and from simulated ones, (draw, N). A column is
NaN where it cannot be known; a missing value is never taken as zero. docs/development.md shows how to add a term.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spillover.models.parts.past import Past, RunningSummary, StepInputs, spread

MEMORY_FADE = 0.6
LEVEL_FADE = 0.98
VOLATILITY_FADE = 0.75
_STEADY_SHARE = 0.1  # of a volatile shock's variance
_MEMORY_LAGS = 30  # by then the faded mean has given all but 2e-7 of its weight


@dataclass(frozen=True)
class Term(ABC):
    """A column that does not depend on the panel's earlier rows; one that does is a `NodeTerm`."""

    kind: ClassVar[str]
    is_intercept: ClassVar[bool] = False
    is_shock: ClassVar[bool] = False  # its coefficient lasts for one row
    is_common: ClassVar[bool] = False  # it moves all nodes as the common shock does, so they load on it alike
    is_baseline: ClassVar[bool] = False  # the same for all nodes; under `within`, lags are taken net of it

    @abstractmethod
    def column(self, past: Past, row: StepInputs) -> np.ndarray | float:
        """Its values in this row, which broadcast to the nodes."""

    def fitted_to(self, cells: np.ndarray) -> "Term":
        """With any constant that it takes from the first fit's (rows, N) cells, on the scale on which lags enter."""
        return self

    @property
    def is_net(self) -> bool:
        """Of its baselines already, so that neither `within` nor the priors centre it."""
        return False

    @property
    def running_summary(self) -> Callable[[], RunningSummary] | None:
        """For a term that needs all earlier rows, what makes its summary of none. Equal ones share a summary."""
        return None

    @property
    def name(self) -> str:
        """That of its coefficient."""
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
        """Those of the panel that it reads."""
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

    def column(self, past: Past, row: StepInputs) -> np.ndarray:
        values = self.own(past)
        if self.network:
            for _ in range(self.hops):
                values = spread(row.networks[self.network], values)
        return values


class Intercept(Term):
    kind = "intercept"
    is_intercept = True

    def column(self, past: Past, row: StepInputs) -> float:
        return 1.0


class CommonShock(Term):
    """Shared by all nodes for one row."""

    kind = "common_shock"
    is_shock = True

    def column(self, past: Past, row: StepInputs) -> np.ndarray | float:
        return 1.0


class Trend(Term):
    """The number of rows since the panel's first."""

    kind = "trend"
    is_baseline = True

    def column(self, past: Past, row: StepInputs) -> float:
        return float(row.position)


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

    def column(self, past: Past, row: StepInputs) -> np.ndarray:
        return row.covariates[self.covariate]


@dataclass(frozen=True)
class Harmonic(Term):
    """A wave that starts at the panel's first row."""

    kind = "season"
    is_baseline = True

    period: float
    order: int
    wave: str

    @classmethod
    def of_season(cls, period: float, harmonics: int) -> list["Harmonic"]:
        waves = [cls(period, order, wave) for order in range(1, harmonics + 1) for wave in ("sin", "cos")]
        # At half the period the sine is zero on every row.
        return [each for each in waves if (each.order, each.wave) != (period / 2, "sin")]

    @property
    def name(self) -> str:
        return f"season_{self.wave}{self.order}"

    def column(self, past: Past, row: StepInputs) -> float:
        angle = 2 * np.pi * self.order * row.position / self.period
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
    """The mean over all nodes, which stands in for what moves them all (Pesaran 2006)."""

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
    """A principal component beyond the mean, which stands in for what moves some nodes one way and some the other."""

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
    """Geometrically faded sums over the cells that were seen: of their values, and of how many they were."""

    total: np.ndarray = field(default_factory=lambda: np.zeros(1))
    weight: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def after(self, row: np.ndarray, fade: float) -> "WeightedSums":
        seen = ~np.isnan(row)
        return WeightedSums(fade * self.total + np.where(seen, row, 0), fade * self.weight + seen)

    def plus(self, change: np.ndarray) -> "WeightedSums":
        return WeightedSums(self.total + change, self.weight)

    @property
    def mean(self) -> np.ndarray:
        """NaN until a cell has been seen."""
        with np.errstate(invalid="ignore"):
            return self.total / self.weight


@dataclass(frozen=True, eq=False)
class OlderLags(RunningSummary):
    """The rows that are too old to be lags."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, row: np.ndarray, past: Past) -> "OlderLags":
        if len(past.recent) != past.recent.maxlen:
            return self
        return OlderLags(self.sums.after(past.recent[-1], MEMORY_FADE))

    def amended(self, change: np.ndarray) -> "OlderLags":
        return self


class Memory(NodeTerm):
    """The faded mean of the rows older than the lags; the oldest lag until there is one."""

    kind = "memory"
    running_summary = OlderLags

    def own(self, past: Past) -> np.ndarray:
        sums = past.summary(OlderLags).sums
        return past.transformed(np.where(sums.weight > 0, sums.mean, past.recent[-1]))

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {reach + 1 + age: (1 - MEMORY_FADE) * MEMORY_FADE**age for age in range(_MEMORY_LAGS)}


@dataclass(frozen=True, eq=False)
class MeanChanges(RunningSummary):
    """The squared changes in the panel's mean."""

    sums: WeightedSums = field(default_factory=WeightedSums)

    def after(self, row: np.ndarray, past: Past) -> "MeanChanges":
        if not past.recent:
            return self
        change = (past.transformed(row) - past.lag(1)).mean(axis=-1, keepdims=True)
        return MeanChanges(self.sums.after(change**2, VOLATILITY_FADE))

    def amended(self, change: np.ndarray) -> "MeanChanges":
        return self


@dataclass(frozen=True)
class VolatileShock(CommonShock):
    """A common shock whose sd follows the recent changes in the panel's mean, as in a GARCH model."""

    running_summary = MeanChanges

    typical_square: float = 1.0

    def fitted_to(self, cells: np.ndarray) -> "VolatileShock":
        changes = np.diff(cells, axis=0)
        counts = (~np.isnan(changes)).sum(axis=1)
        squares = (np.nansum(changes, axis=1)[counts > 0] / counts[counts > 0]) ** 2
        # A median, since a few wild years can hold most of the mean. That of a squared standard normal is 0.455.
        return VolatileShock(float(np.median(squares)) / 0.455 if squares.any() and np.median(squares) else 1.0)

    def column(self, past: Past, row: StepInputs) -> np.ndarray:
        sums = past.summary(MeanChanges).sums
        unseen = np.maximum(1 / (1 - VOLATILITY_FADE) - sums.weight, 0)  # the weight of rows before the first
        recent = (1 - VOLATILITY_FADE) * (sums.total / self.typical_square + unseen)
        return np.sqrt(_STEADY_SHARE + (1 - _STEADY_SHARE) * recent)


@dataclass(frozen=True, eq=False)
class SlowMeans(RunningSummary):
    """Each node's cells, and the panel's mean on the rows where that node was seen."""

    own: WeightedSums = field(default_factory=WeightedSums)
    panel: WeightedSums = field(default_factory=WeightedSums)

    def after(self, row: np.ndarray, past: Past) -> "SlowMeans":
        seen = ~np.isnan(row)
        mean = np.nansum(row, axis=-1, keepdims=True) / np.maximum(seen.sum(axis=-1, keepdims=True), 1)
        return SlowMeans(self.own.after(row, LEVEL_FADE), self.panel.after(np.where(seen, mean, np.nan), LEVEL_FADE))

    def amended(self, change: np.ndarray) -> "SlowMeans":
        return SlowMeans(self.own.plus(change), self.panel.plus(change.mean()))


class Level(NodeTerm):
    """A node's faded mean against the panel's, pooled towards it: a log ratio for counts, else a gap."""

    kind = "level"
    is_feedback = False
    running_summary = SlowMeans
    propagation_note = "The nodes' slowly faded levels are held fixed."

    def own(self, past: Past) -> np.ndarray:
        means = past.summary(SlowMeans)
        if past.is_count:
            return np.log((means.own.total + 1) / (means.panel.total + 1))
        return (means.own.total - means.panel.total) / (means.own.weight + 1)

    def lag_weights(self, reach: int) -> dict[int, float]:
        return {}
