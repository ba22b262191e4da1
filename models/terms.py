"""The terms of a network regression. Each makes one column from the past, a row at a time.

The same code builds the design from observed rows, (N,), and from simulated ones, (draw, N). A column is
NaN where it cannot be known; a missing value is never taken as zero.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

MEMORY_FADE = 0.6
LEVEL_FADE = 0.98


# W, a function that multiplies by it, or None before the network is known.
type Spreader = sparse.csr_array | Callable[[np.ndarray], np.ndarray] | None


class Row(NamedTuple):
    """What is known of a row before it is seen."""

    position: int
    networks: dict[str, Spreader]
    covariates: dict[str, np.ndarray]
    gap: float = 1.0  # since the row before, in typical gaps


def spread(weights: Spreader, values: np.ndarray) -> np.ndarray:
    """W y. Observed sources stand in for missing ones, by scaling up to the row's whole weight."""
    if weights is None:
        return np.full(values.shape, np.nan)
    if callable(weights):
        return weights(values)
    missing = np.isnan(values)
    if not missing.any():
        return (weights @ values.T).T
    sizes = abs(weights)
    whole, seen = sizes.sum(axis=1), (sizes @ (~missing).T).T
    with np.errstate(invalid="ignore"):
        return np.where(whole > 0, (weights @ np.where(missing, 0, values).T).T / seen * whole, 0.0)


def spread_by_path(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray, normalize: bool, values: np.ndarray
) -> np.ndarray:
    """The same, when each path has its own (draw, E) `weights` on these edges."""
    totals = sparse.csr_array((np.ones(len(target)), (np.arange(len(target)), target)), (len(target), values.shape[-1]))
    sources, whole = values[..., source], np.abs(weights) @ totals
    with np.errstate(invalid="ignore"):
        mixed = (weights * np.nan_to_num(sources)) @ totals / ((np.abs(weights) * ~np.isnan(sources)) @ totals)
    return np.where(whole > 0, mixed if normalize else mixed * whole, 0.0)


class FadedSums:
    """Geometrically faded sums over the cells that were seen: of their values, and of how many they were."""

    def __init__(self, fade: float) -> None:
        self.fade, self.total, self.weight = fade, np.zeros(1), np.zeros(1)

    def push(self, values: np.ndarray) -> None:
        seen = ~np.isnan(values)
        self.total = self.fade * self.total + np.where(seen, values, 0)
        self.weight = self.fade * self.weight + seen


class Past:
    """The recent rows, and the running summaries of older ones that the `terms` need."""

    def __init__(self, terms: list["Term"], *, log_lags: bool, is_count: bool) -> None:
        self.log_lags, self.is_count = log_lags, is_count
        self.recent: deque[np.ndarray] = deque(maxlen=max(1, *(term.reach for term in terms)))
        kinds = {term.kind for term in terms}
        self.older = FadedSums(MEMORY_FADE) if "memory" in kinds else None
        self.sums = (FadedSums(LEVEL_FADE), FadedSums(LEVEL_FADE)) if "level" in kinds else None

    def push(self, values: np.ndarray) -> None:
        if self.older and len(self.recent) == self.recent.maxlen:
            self.older.push(self.recent[-1])
        if self.sums:
            seen = ~np.isnan(values)
            mean = np.nansum(values, axis=-1, keepdims=True) / np.maximum(seen.sum(axis=-1, keepdims=True), 1)
            self.sums[0].push(values)
            self.sums[1].push(np.where(seen, mean, np.nan))
        self.recent.appendleft(values)

    def amend(self, change: np.ndarray) -> None:
        """As if the last row had been larger by this much."""
        self.recent[0] = self.recent[0] + change
        if self.sums:
            self.sums[0].total, self.sums[1].total = self.sums[0].total + change, self.sums[1].total + change.mean()

    def copy(self) -> "Past":
        """The arrays are shared, since a push replaces them and changes none."""
        other = copy(self)
        other.recent, other.older = self.recent.copy(), copy(self.older)
        other.sums = self.sums and (copy(self.sums[0]), copy(self.sums[1]))
        return other

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values) if self.log_lags else values

    def lag(self, order: int) -> np.ndarray:
        return self._transformed(self.recent[order - 1])

    def memory(self) -> np.ndarray:
        """The faded mean of the rows older than the lags; the oldest lag until there is one."""
        assert self.older
        with np.errstate(invalid="ignore"):
            mean = self.older.total / self.older.weight
        return self._transformed(np.where(self.older.weight > 0, mean, self.recent[-1]))

    def level(self) -> np.ndarray:
        """A node's faded mean against the panel's, pooled towards it: a log ratio for counts, else a gap."""
        assert self.sums
        own, panel = self.sums
        if self.is_count:
            return np.log((own.total + 1) / (panel.total + 1))
        return (own.total - panel.total) / (own.weight + 1)


@dataclass(frozen=True)
class Term(ABC):
    kind: ClassVar[str]
    is_feedback: ClassVar[bool] = False  # under the additive link, such a term is a summand of the mean

    @property
    def name(self) -> str:
        return self.kind

    @property
    def selectors(self) -> set[str]:
        """The words that pick this term out in the options `static` and `by_group`."""
        return {self.name, self.kind}

    @property
    def reach(self) -> int:
        """How many earlier rows it needs."""
        return 0

    @abstractmethod
    def column(self, past: Past, row: Row) -> np.ndarray | float: ...


class Intercept(Term):
    kind = "intercept"

    def column(self, past: Past, row: Row) -> float:
        return 1.0


class Shock(Intercept):
    """Shared by all nodes for one row."""

    kind = "common_shock"


@dataclass(frozen=True)
class NodeTerm(Term):
    """A summary of each node's own past, or of its neighbours' in the named `network`."""

    network: str | None
    hops: int = 1

    @property
    def source(self) -> str:
        return (self.network or "own") + (f"_hop{self.hops}" if self.hops > 1 else "")

    @property
    def name(self) -> str:
        return f"{self.source}_{self.kind}"

    @property
    def selectors(self) -> set[str]:
        return super().selectors | ({"network", self.network} if self.network else {"own"})

    @property
    def reach(self) -> int:
        return 1

    @abstractmethod
    def own(self, past: Past) -> np.ndarray: ...

    def column(self, past: Past, row: Row) -> np.ndarray:
        values = self.own(past)
        if self.network:
            for _ in range(self.hops):
                values = spread(row.networks[self.network], values)
        return values


@dataclass(frozen=True)
class Lag(NodeTerm):
    kind, is_feedback = "lag", True
    order: int = 1

    @property
    def name(self) -> str:
        return f"{self.source}_lag{self.order}"

    @property
    def reach(self) -> int:
        return self.order

    def own(self, past: Past) -> np.ndarray:
        return past.lag(self.order)


class Memory(NodeTerm):
    kind, is_feedback = "memory", True

    def own(self, past: Past) -> np.ndarray:
        return past.memory()


class Level(NodeTerm):
    kind = "level"

    def own(self, past: Past) -> np.ndarray:
        return past.level()


@dataclass(frozen=True)
class Regressor(Term):
    kind = "covariates"
    covariate: str

    @property
    def name(self) -> str:
        return self.covariate

    def column(self, past: Past, row: Row) -> np.ndarray:
        return row.covariates[self.covariate]


@dataclass(frozen=True)
class Harmonic(Term):
    """A wave that starts at the panel's first row."""

    kind = "season"
    period: float
    order: int
    wave: str

    @property
    def name(self) -> str:
        return f"season_{self.wave}{self.order}"

    def column(self, past: Past, row: Row) -> float:
        angle = 2 * np.pi * self.order * row.position / self.period
        return float(np.sin(angle) if self.wave == "sin" else np.cos(angle))
