"""Network ARIMA on one panel. The state is the intercept, then for each lag and each past error its network and its
own coefficient."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.filters.walks.walk import Walk
from spillover.models.core.propagation import Operator, OperatorTerm
from spillover.models.core.spectra import spectral_radius
from spillover.models.nonlinear.state_space import NonlinearStateSpace, RecentLags, WalkAndNoiseSds

_INTERCEPT_SD = 10  # a priori, in noise sds, which is nearly flat


class ArimaTerm(NamedTuple):
    kind: str  # lag or error
    order: int
    source: str  # network or own; after network differences, also common


@dataclass(frozen=True, eq=False, kw_only=True)
class ArimaStateSpace(NonlinearStateSpace):
    differences: int

    def __post_init__(self) -> None:
        networks = self.panel.networks.values()
        if len(networks) > 1 or any(len(each.matrices) > 1 for each in networks):
            raise InputError("A network ARIMA takes one fixed network. Give only that, or use a NetworkVAR.")

    @property
    def centre(self) -> np.ndarray:
        return np.full(len(self.level), self.level.mean())

    @property
    def comparable_values(self) -> np.ndarray:
        return np.diff(self.panel.values, self.differences, axis=0)

    @cached_property
    def _networks(self) -> dict[str, sparse.csr_array]:
        """None or one."""
        return {name: each.weights[0] for name, each in self.panel.networks.items()}

    @property
    def _sources(self) -> tuple[str, ...]:
        return ("network", "own") if self._networks else ("own",)

    @property
    def _mean_sources(self) -> tuple[str, ...]:
        """Those whose lags carry a level that all the series share."""
        return ("network", "own")

    @cached_property
    def _constant(self) -> np.ndarray:
        """The intercept's column."""
        return np.ones(len(self.level))

    @cached_property
    def _terms(self) -> list[ArimaTerm]:
        orders = {"lag": self.first_step - self.differences, "error": self.ma_order}
        return [
            ArimaTerm(kind, order, source)
            for kind, most in orders.items()
            for order in range(1, most + 1)
            for source in self._sources
        ]

    @property
    def names(self) -> list[str]:
        slopes = [f"{each.source}_{each.kind}{each.order}" for each in self._terms]
        return ["intercept", *slopes]

    @cached_property
    def _difference(self) -> list[int]:
        """The coefficients of (1 - B)^d."""
        return [(-1) ** k * comb(self.differences, k) for k in range(self.differences + 1)]

    def walk(self, values: WalkAndNoiseSds) -> Walk:
        sd = np.array([[_INTERCEPT_SD * self.unit, *[1.0] * len(self._terms)]])
        return Walk(np.zeros(sd.shape), sd, np.zeros(sd.shape))

    def start(self) -> np.ndarray:
        return np.zeros(1 + len(self._terms))

    def _spread(self, term: ArimaTerm, values: np.ndarray) -> np.ndarray:
        return (next(iter(self._networks.values())) @ values.T).T if term.source == "network" else values

    def _own(self, term: ArimaTerm, recent: RecentLags) -> np.ndarray:
        if term.kind == "error":
            return recent.errors[term.order - 1]
        parts = (sign * recent.lags[term.order - 1 + k] for k, sign in enumerate(self._difference))
        return np.sum(np.broadcast_arrays(*parts), axis=0)

    def _columns(self, recent: RecentLags) -> list[np.ndarray]:
        return [self._constant, *(self._spread(term, self._own(term, recent)) for term in self._terms)]

    def mean(self, states: np.ndarray, recent: RecentLags) -> Any:
        carried = sum(-sign * lag for sign, lag in zip(self._difference[1:], recent.lags, strict=False))
        fitted = sum(each[:, None] * column for each, column in zip(states.T, self._columns(recent), strict=True))
        return fitted + carried

    def jacobian(self, state: np.ndarray, recent: RecentLags) -> np.ndarray:
        """The past errors depend on the coefficients too."""
        jacobian = np.column_stack(self._columns(recent))
        for coefficient, term in zip(state[1:], self._terms, strict=True):
            if term.kind == "error" and term.order <= len(recent.slopes):
                jacobian -= coefficient * self._spread(term, recent.slopes[term.order - 1].T).T
        return jacobian

    def identified(self, states: np.ndarray) -> np.ndarray:
        """With the intercept for the series as they are, if each row of W sums to one."""
        intercept = states[:, 0]
        if not self.differences:
            is_lag = [term.kind == "lag" and term.source in self._mean_sources for term in self._terms]
            lags = states[:, 1:] @ np.array(is_lag, dtype=float)
            intercept = intercept + self.centre[0] * (1 - lags)
        return np.column_stack([intercept, states[:, 1:]])

    def _operator_terms(self, states: np.ndarray, kind: str) -> list[OperatorTerm]:
        networks = {"own": None, "network": next(iter(self._networks), None)}
        return [
            OperatorTerm(term.order, scale, networks[term.source])
            for scale, term in zip(states.T[1:, :, None], self._terms, strict=True)
            if term.kind == kind and term.source in networks
        ]

    def operator(self, states: np.ndarray, noise_sd: float) -> Operator:
        size = len(self.level)
        signs = list(enumerate(self._difference))
        terms = [OperatorTerm(k, np.full((len(states), 1), -float(sign))) for k, sign in signs[1:]]
        for term in self._operator_terms(states, "lag"):
            terms += [term._replace(order=term.order + k, scale=sign * term.scale) for k, sign in signs]
        ma_terms = self._operator_terms(states, "error")
        return Operator(
            size,
            len(states),
            terms,
            dict(self._networks),
            lambda: noise_sd**2 * np.eye(size),
            ma_terms,
            noise_product=lambda vector: noise_sd**2 * vector,
        )

    def radius(self, states: np.ndarray, kind: str) -> np.ndarray:
        """Of the differenced series' autoregression, or of the recursion that recovers the errors."""
        terms = self._operator_terms(states if kind == "lag" else -states, kind)
        return spectral_radius(replace(self.operator(states, 1.0), terms=terms, ma_terms=()))
