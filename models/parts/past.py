"""What the terms of a network regression know before a time step: its networks, its covariates and the past."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable
from copy import copy
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy import sparse

from spillover.data.variables import Variables

TYPICAL_DECAY = 2.0  # of a power law in the distance: the median of its prior, as in a gravity model

# W, a function that multiplies by it, or None before the network is known.
type Spreader = sparse.csr_array | Callable[[np.ndarray], np.ndarray] | None


class StepInputs(NamedTuple):
    """What is known of a time step before it is observed."""

    position: int
    networks: dict[str, Spreader]
    covariates: dict[str, np.ndarray]
    gap: float = 1.0  # since the previous time step, in typical gaps
    decay: Any = TYPICAL_DECAY  # one value, or one for each draw
    observed: np.ndarray | None = None  # the time step's own values, for a spatial lag; None when they are simulated


class RunningSummary(ABC):
    """A term's summary of all earlier time steps. It is immutable: each method returns a new one."""

    @abstractmethod
    def after(self, values: np.ndarray, past: "Past") -> Self:
        """With one more time step's `values`, some of which may be missing. `past` does not hold them yet."""

    @abstractmethod
    def with_last_shifted(self, change: np.ndarray) -> Self:
        """As if the last values had been larger by `change`."""


class Past:
    """The values of the last `reach` time steps, and running summaries. Each is (N,), or (draw, N) once simulated.

    Values are kept divided by the nodes' `sizes`, if there is such a function of the position. Logged lags are then
    log((1 + observed) / (1 + expected)), where a node of size one expects the `mean_count`. Adding one to the count,
    and not to the rate, keeps a small node's zero from looking like a collapse."""

    def __init__(
        self,
        reach: int,
        summaries: Iterable[Callable[[], RunningSummary]],
        *,
        log_lags: bool,
        is_count: bool,
        contrasts: np.ndarray | None = None,
        sizes: Callable[[int], np.ndarray] | None = None,
        mean_count: np.ndarray | float = 0.0,
        position: int = 0,
        variables: Variables | None = None,
    ) -> None:
        self.variables = variables or Variables()  # whatever is common to the nodes is taken by variable
        self.position = position  # of the next time step
        self.last: Any = np.nan  # the last values, as they were pushed
        self._sizes = sizes
        self._mean_count = mean_count
        self.contrasts = contrasts  # (count, N) the weights that make each factor
        self.log_lags = log_lags
        self.is_count = is_count
        self.recent: deque[np.ndarray] = deque(maxlen=max(reach, 1))  # newest first
        self._summaries = {kind: kind() for kind in summaries}

    def _per_size(self, values: np.ndarray) -> np.ndarray:
        return values if self._sizes is None else values / self._sizes(self.position - 1)

    def push(self, values: np.ndarray) -> None:
        self.position += 1
        self.last = values
        values = self._per_size(values)
        self._summaries = {kind: each.after(values, self) for kind, each in self._summaries.items()}
        self.recent.appendleft(values)

    def shift_last(self, change: np.ndarray) -> None:
        """Add `change` to the last time step's values."""
        self.last = self.last + change
        change = self._per_size(change)
        self._summaries = {kind: each.with_last_shifted(change) for kind, each in self._summaries.items()}
        self.recent[0] = self.recent[0] + change

    def copy(self) -> "Past":
        other = copy(self)
        other.recent = self.recent.copy()
        return other

    def summary[S: RunningSummary](self, kind: Callable[[], S]) -> S:
        return cast(S, self._summaries[kind])

    def transformed(self, values: np.ndarray, age: int = 1) -> np.ndarray:
        """On the scale on which lags enter the predictor, at the sizes of `age` time steps ago."""
        if not self.log_lags:
            return values
        if self._sizes is None:
            return np.log1p(values)
        sizes = self._sizes(max(self.position - age, 0))
        return np.log1p(values * sizes) - np.log1p(self._mean_count * sizes)

    def lag(self, order: int) -> np.ndarray:
        return self.transformed(self.recent[order - 1], order)


def spread(weights: Spreader, values: np.ndarray) -> np.ndarray:
    """W y. Where sources are missing, the weights of the observed ones are scaled up to the same total."""
    if weights is None:
        return np.full(values.shape, np.nan)
    if callable(weights):
        return weights(values)
    missing = np.isnan(values)
    if not missing.any():
        return (weights @ values.T).T
    sizes = abs(weights)
    whole = sizes.sum(axis=1)
    seen = (sizes @ (~missing).T).T
    with np.errstate(invalid="ignore"):
        return np.where(whole > 0, (weights @ np.where(missing, 0, values).T).T / seen * whole, 0.0)


def spread_by_path(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray, normalize: bool, values: np.ndarray
) -> np.ndarray:
    """The same, when each path has its own (draw, E) `weights` on these edges."""
    totals = sparse.csr_array((np.ones(len(target)), (np.arange(len(target)), target)), (len(target), values.shape[-1]))
    sources = values[..., source]
    whole = np.abs(weights) @ totals
    with np.errstate(invalid="ignore"):
        mixed = (weights * np.nan_to_num(sources)) @ totals / ((np.abs(weights) * ~np.isnan(sources)) @ totals)
    return np.where(whole > 0, mixed if normalize else mixed * whole, 0.0)
