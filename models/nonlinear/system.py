"""What such a model says of one panel: a row's mean given the state and the past, and its derivative."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.walks.walk import Walk
from spillover.models.priors import Parameter, Prior, Values
from spillover.models.propagation import Operator


class Memory(NamedTuple):
    """Newest first. Each entry is (N,), or (draw, N) in a simulation."""

    lags: tuple[np.ndarray, ...]
    errors: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...] = ()  # (N, n) of the predictions behind those errors

    def after(self, row: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray | None = None) -> "Memory":
        """A missing cell becomes its prediction."""
        missing = np.isnan(row)
        row = np.where(missing, predicted, row)
        slopes = () if jacobian is None else (jacobian * ~missing[:, None], *self.slopes)[: len(self.errors)]
        return Memory((row, *self.lags)[: len(self.lags)], (row - predicted, *self.errors)[: len(self.errors)], slopes)


@dataclass(eq=False)
class System(ABC):
    panel: Panel
    level: np.ndarray  # (N,) each series' mean over the rows first fitted
    unit: float  # and the size of the noise that it suggests

    first_row: int = 0
    echoes: int = 0  # how many past errors it remembers

    @property
    def centre(self) -> np.ndarray:
        """What is subtracted from the cells."""
        return self.level

    @property
    def cells(self) -> np.ndarray:
        return self.panel.values - self.centre

    def first_memory(self) -> Memory:
        lags = self.cells[: self.first_row][::-1]
        return Memory(tuple(np.where(np.isnan(lags), self.level - self.centre, lags)), (0 * self.level,) * self.echoes)

    def parameters(self) -> list[Parameter]:
        return [Parameter("noise_sd", Prior("log-normal", median=self.unit, sigma=1.0))]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the coefficients, which are the first of the `readings`."""

    @abstractmethod
    def walk(self, values: Values) -> Walk: ...

    @abstractmethod
    def start(self) -> np.ndarray:
        """(n,) where the search for the mode begins."""

    @abstractmethod
    def mean(self, states: np.ndarray, memory: Memory) -> np.ndarray:
        """(draw, N) for (draw, n) states."""

    @abstractmethod
    def jacobian(self, state: np.ndarray, memory: Memory) -> np.ndarray:
        """(N, n)"""

    @abstractmethod
    def readings(self, states: np.ndarray) -> np.ndarray:
        """(draw, k): the identified quantities that are reported."""

    @abstractmethod
    def operator(self, states: np.ndarray, noise_sd: float) -> Operator: ...
