"""What such a model says of one panel: a row's mean given the state and the past, and its derivative."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.walks.walk import Walk
from spillover.models.core.penalties import PlugIns
from spillover.models.core.propagation import Operator
from spillover.models.parts.priors import Parameter, Prior


class WalkAndNoiseSds(NamedTuple):
    """The hyperparameters: numbers, or PyTensor tensors."""

    noise_sd: Any = None
    state_sd: Any = None  # of a step, as a share of the prior's sd, where the state moves


class RecentLags(NamedTuple):
    """Newest first. Each entry is (N,), or (draw, N) in a simulation."""

    lags: tuple[np.ndarray, ...]
    errors: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...] = ()  # (N, n) of the predictions behind those errors

    def after(self, row: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray | None = None) -> "RecentLags":
        """A missing cell becomes its prediction."""
        missing = np.isnan(row)
        row = np.where(missing, predicted, row)
        lags = (row, *self.lags)[: len(self.lags)]
        errors = (row - predicted, *self.errors)[: len(self.errors)]
        slopes = () if jacobian is None else (jacobian * ~missing[:, None], *self.slopes)[: len(self.errors)]
        return RecentLags(lags, errors, slopes)


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearStateSpace(ABC):
    panel: Panel
    level: np.ndarray  # (N,) each series' mean over the rows first fitted
    unit: float  # and the size of the noise that it suggests
    first_step: int
    echoes: int = 0  # how many past errors it remembers
    differences: int = 0

    def on(self, panel: Panel) -> Self:
        return replace(self, panel=panel)

    @property
    def centre(self) -> np.ndarray:
        """What is subtracted from the cells."""
        return self.level

    @property
    def cells(self) -> np.ndarray:
        return self.panel.values - self.centre

    @property
    def comparable_cells(self) -> np.ndarray:
        """Those whose spread should be alike across the series."""
        return self.panel.values

    def plug_ins(self) -> PlugIns:
        """For a model with an intercept. Its lags and differences fill the first rows."""
        return PlugIns(own_lags=range(1, 1 + self.first_step), ignores_means=self.differences > 0)

    def first_rows(self) -> RecentLags:
        lags = self.cells[: self.first_step][::-1]
        lags = np.where(np.isnan(lags), self.level - self.centre, lags)
        return RecentLags(tuple(lags), (np.zeros(len(self.level)),) * self.echoes)

    def parameters(self) -> list[Parameter]:
        return [Parameter("noise_sd", Prior("log-normal", median=self.unit, sigma=1.0))]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the coefficients, which are the first of the `readings`."""

    @abstractmethod
    def walk(self, values: WalkAndNoiseSds) -> Walk: ...

    @abstractmethod
    def start(self) -> np.ndarray:
        """(n,) where the search for the mode begins."""

    @abstractmethod
    def mean(self, states: np.ndarray, recent: RecentLags) -> np.ndarray:
        """(draw, N) for (draw, n) states."""

    @abstractmethod
    def jacobian(self, state: np.ndarray, recent: RecentLags) -> np.ndarray:
        """(N, n)"""

    @abstractmethod
    def readings(self, states: np.ndarray) -> np.ndarray:
        """(draw, k): the identified quantities that are reported."""

    @abstractmethod
    def operator(self, states: np.ndarray, noise_sd: float) -> Operator: ...
