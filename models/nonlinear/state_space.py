"""What the extended filter needs of a model on one panel: the mean given the state and the past, and its Jacobian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.walks.walk import Walk
from spillover.models.core.origins import Simulated
from spillover.models.core.penalties import PlugIns
from spillover.models.core.propagation import Operator
from spillover.models.parts.priors import Parameter, Prior


class WalkAndNoiseSds(NamedTuple):
    """The hyperparameters: numbers, or PyTensor tensors."""

    noise_sd: Any = None
    state_sd: Any = None  # of an innovation, as a share of the prior's sd, where the state moves


class RecentLags(NamedTuple):
    """Newest first. Each entry is (N,), or (draw, N) in a simulation."""

    lags: tuple[np.ndarray, ...]
    errors: tuple[np.ndarray, ...]
    slopes: tuple[np.ndarray, ...] = ()  # (N, n) of the predictions behind those errors

    def after(self, values: np.ndarray, predicted: np.ndarray, jacobian: np.ndarray | None = None) -> "RecentLags":
        """A missing value becomes its prediction."""
        missing = np.isnan(values)
        values = np.where(missing, predicted, values)
        lags = (values, *self.lags)[: len(self.lags)]
        errors = (values - predicted, *self.errors)[: len(self.errors)]
        slopes = () if jacobian is None else (jacobian * ~missing[:, None], *self.slopes)[: len(self.errors)]
        return RecentLags(lags, errors, slopes)


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearStateSpace(ABC):
    panel: Panel
    level: np.ndarray  # (N,) each series' mean over the first fit
    unit: float  # and the size of the noise that it suggests
    first_step: int
    ma_order: int = 0  # the order of the moving average
    differences: int = 0

    def on(self, panel: Panel) -> Self:
        return replace(self, panel=panel)

    @property
    def centre(self) -> np.ndarray:
        """What is subtracted from the values."""
        return self.level

    @property
    def observed(self) -> np.ndarray:
        """(T, N): what the filter observes. It is the centred series, or an invertible linear map of them."""
        return self.panel.values - self.centre

    @property
    def comparable_values(self) -> np.ndarray:
        """The values whose spread should be alike across the series."""
        return self.panel.values

    @property
    def log_jacobian(self) -> float:
        """Of the map from one time step of the series to what is `observed`."""
        return 0.0

    def series(self, simulated: np.ndarray) -> np.ndarray:
        """The series, from simulations of what is `observed` with the centre added."""
        return simulated

    def as_series(self, step: Simulated, noise_sd: np.ndarray) -> Simulated:
        """Likewise, with their distribution."""
        return step

    def hiding(self, hidden: np.ndarray) -> np.ndarray:
        """What to hide from the filter, so that the `hidden` values of the series are."""
        return hidden

    def plug_ins(self) -> PlugIns:
        """For a model with an intercept. Its lags and differences fill the first time steps."""
        return PlugIns(own_lags=range(1, 1 + self.first_step), ignores_means=self.differences > 0)

    def first_lags(self) -> RecentLags:
        lags = self.observed[: self.first_step][::-1]
        lags = np.where(np.isnan(lags), self.level - self.centre, lags)
        return RecentLags(tuple(lags), (np.zeros(len(self.level)),) * self.ma_order)

    def parameters(self) -> list[Parameter]:
        return [Parameter("noise_sd", Prior("log-normal", median=self.unit, sigma=1.0))]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of the coefficients, which are the first of the `identified`."""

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
    def identified(self, states: np.ndarray) -> np.ndarray:
        """(draw, k): the identified quantities that are reported."""

    @abstractmethod
    def operator(self, states: np.ndarray, noise_sd: float) -> Operator: ...
