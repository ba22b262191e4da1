"""Network ARIMA after network differences. The filter sees their coordinates, and its results are mapped back."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError, listing, require_within
from spillover.models.core.origins import Simulated
from spillover.models.core.propagation import Operator, OperatorTerm
from spillover.models.nonlinear.arima.differencing import NetworkDifferences
from spillover.models.nonlinear.arima.state_space import ArimaStateSpace, ArimaTerm
from spillover.models.nonlinear.state_space import RecentLags
from spillover.models.parts.observation.predictive import NormalPredictive

_MOST_NODES = 1000  # the differencing takes the SVD of a dense matrix
_LAGS_PER_ERROR = 3  # of the autoregression that approximates a moving average
_STEPS_PER_LAG = 4  # at least, so that it does not overfit
_COMMON = " common"  # a name that no network of the panel has


@dataclass(frozen=True, eq=False, kw_only=True)
class DifferencedStateSpace(ArimaStateSpace):
    """The common part has coefficients of its own, so that a trend in it cannot pass for a lag of the differences."""

    differencing: NetworkDifferences

    @classmethod
    def of(cls, plain: ArimaStateSpace, order: int) -> Self:
        panel = plain.panel
        if not panel.networks:
            raise InputError("Network differences need a network. Give one, or drop network_differences.")
        require_within("Network differencing", {"nodes": (len(panel.nodes), _MOST_NODES)}, "Give fewer, or drop it.")
        _require_complete_steps(plain)
        values = plain.comparable_values
        order_of_ar = plain.first_step - plain.differences + _LAGS_PER_ERROR * plain.ma_order
        lags = min(order_of_ar, len(values) // _STEPS_PER_LAG)
        weights = next(iter(panel.networks.values())).weights[0].toarray()
        parts = {each.name: getattr(plain, each.name) for each in fields(plain)}
        return cls(**parts, differencing=NetworkDifferences.of(weights, order).balanced(values, lags))

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_complete_steps(self)

    @property
    def observed(self) -> np.ndarray:
        return super().observed @ self.differencing.forward.T

    @property
    def comparable_values(self) -> np.ndarray:
        return super().comparable_values @ self.differencing.operator.T

    @cached_property
    def log_jacobian(self) -> float:
        return float(np.linalg.slogdet(self.differencing.forward)[1])

    def first_lags(self) -> RecentLags:
        values = self.panel.values[: self.first_step][::-1]
        lags = (np.where(np.isnan(values), self.level, values) - self.centre) @ self.differencing.forward.T
        return super().first_lags()._replace(lags=tuple(lags))

    @property
    def _sources(self) -> tuple[str, ...]:
        return ("network", "own", "common") if self.differencing.is_common.any() else super()._sources

    @property
    def _mean_sources(self) -> tuple[str, ...]:
        return ("common",) if self.differencing.is_common.any() else super()._mean_sources

    @cached_property
    def _constant(self) -> np.ndarray:
        return self.differencing.forward.sum(axis=1)

    def _spread(self, term: ArimaTerm, values: np.ndarray) -> np.ndarray:
        if term.source == "network":
            return values @ self.differencing.weights.T
        return values * (self.differencing.is_common == (term.source == "common"))

    def series(self, simulated: np.ndarray) -> np.ndarray:
        return (simulated - self.centre) @ self.differencing.backward.T + self.centre

    @cached_property
    def _unit_covariance(self) -> np.ndarray:
        return self.differencing.backward @ self.differencing.backward.T

    def as_series(self, step: Simulated, noise_sd: np.ndarray) -> Simulated:
        distribution = NormalPredictive(self.series(step.distribution.mean), noise_sd**2 * self._unit_covariance)
        return Simulated(self.series(step.values), distribution)

    def hiding(self, hidden: np.ndarray) -> np.ndarray:
        return np.broadcast_to(hidden.any(axis=1, keepdims=True), hidden.shape)

    def _operator_terms(self, states: np.ndarray, kind: str) -> list[OperatorTerm]:
        """On the series. The own and the network terms act on the common part too, so its own term takes them back."""
        terms = super()._operator_terms(states, kind)
        for scale, term in zip(states.T[1:, :, None], self._terms, strict=True):
            if term.kind == kind and term.source == "common":
                others = sum(each.scale for each in terms if each.order == term.order)
                terms.append(OperatorTerm(term.order, scale - others, _COMMON))
        return terms

    @cached_property
    def _projector(self) -> sparse.csr_array:
        return sparse.csr_array(self.differencing.projector)

    def operator(self, states: np.ndarray, noise_sd: float) -> Operator:
        plain = super().operator(states, noise_sd)
        networks = plain.networks | {_COMMON: self._projector}
        return replace(plain, networks=networks, noise=lambda: noise_sd**2 * self._unit_covariance)


def _require_complete_steps(space: ArimaStateSpace) -> None:
    is_missing = np.isnan(space.panel.values)
    if (is_partial := is_missing.any(axis=1) & ~is_missing.all(axis=1)).any():
        raise InputError(
            f"Network differences need complete time steps, and {listing(space.panel.times[is_partial].astype(str))} "
            "lack some values. Fill those, leave the whole time step missing, or drop `network_differences`."
        )
