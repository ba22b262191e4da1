"""`NetworkARIMA`: constant coefficients on a node's own and its neighbours' lags and past errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.filters.walks.walk import Walk
from spillover.models import summaries
from spillover.models.base import Estimate, Forecaster
from spillover.models.nonlinear.model import Nonlinear
from spillover.models.nonlinear.system import Memory, System
from spillover.models.priors import Values
from spillover.models.propagation import Link, Operator
from spillover.models.spectra import spectral_radius

_INTERCEPT_SD = 10  # noise sds


@dataclass(eq=False)
class Polynomials(System):
    """The state is the intercept, then for each lag and each past error its own and its network coefficient."""

    differences: int = 0

    @property
    def centre(self) -> np.ndarray:
        return 0 * self.level + self.level.mean()

    @cached_property
    def _weights(self) -> sparse.csr_array | None:
        return next((each.weights[0] for each in self.panel.networks.values()), None)

    @cached_property
    def _terms(self) -> list[tuple[str, int, bool]]:
        orders = (("lag", self.first_row - self.differences), ("error", self.echoes))
        sources = (True, False) if self._weights is not None else (False,)
        return [(kind, order, spread) for kind, most in orders for order in range(1, most + 1) for spread in sources]

    @property
    def names(self) -> list[str]:
        return [
            "intercept",
            *(f"{'network' if spread else 'own'}_{kind}{order}" for kind, order, spread in self._terms),
        ]

    @cached_property
    def _difference(self) -> list[int]:
        """The coefficients of (1 - B)^d."""
        return [(-1) ** k * comb(self.differences, k) for k in range(self.differences + 1)]

    def walk(self, values: Values) -> Walk:
        sd = np.array([[_INTERCEPT_SD * self.unit, *[1.0] * len(self._terms)]])
        return Walk(0 * sd, sd, 0 * sd)

    def start(self) -> np.ndarray:
        return np.zeros(1 + len(self._terms))

    def _spread(self, values: np.ndarray, spread: bool) -> np.ndarray:
        return (self._weights @ values.T).T if spread and self._weights is not None else values

    def _columns(self, memory: Memory) -> list[np.ndarray]:
        def differenced(order: int) -> np.ndarray:
            return np.sum(
                np.broadcast_arrays(*(sign * memory.lags[order - 1 + k] for k, sign in enumerate(self._difference))),
                axis=0,
            )

        own = (differenced(order) if kind == "lag" else memory.errors[order - 1] for kind, order, _ in self._terms)
        return [
            np.ones(len(self.level)),
            *(self._spread(each, term[2]) for each, term in zip(own, self._terms, strict=True)),
        ]

    def mean(self, states: np.ndarray, memory: Memory) -> Any:
        carried = sum(-sign * lag for sign, lag in zip(self._difference[1:], memory.lags, strict=False))
        return (
            sum(each[:, None] * column for each, column in zip(states.T, self._columns(memory), strict=True)) + carried
        )

    def jacobian(self, state: np.ndarray, memory: Memory) -> np.ndarray:
        """The past errors depend on the coefficients too."""
        jacobian = np.column_stack(self._columns(memory))
        for coefficient, (kind, order, spread) in zip(state[1:], self._terms, strict=True):
            if kind == "error" and order <= len(memory.slopes):
                jacobian -= coefficient * self._spread(memory.slopes[order - 1].T, spread).T
        return jacobian

    def readings(self, states: np.ndarray) -> np.ndarray:
        """With the intercept for the series as they are, if each row of W sums to one."""
        lags = states[:, 1:] @ np.array([kind == "lag" for kind, *_ in self._terms], dtype=float)
        return np.column_stack([states[:, 0] + self.centre[0] * (1 - lags) * (not self.differences), states[:, 1:]])

    def _links(self, states: np.ndarray, wanted: str) -> list[Link]:
        terms = zip(states.T[1:, :, None], self._terms, strict=True)
        return [
            Link(order, each, self._name if spread else None) for each, (kind, order, spread) in terms if kind == wanted
        ]

    @property
    def _name(self) -> str:
        return next(iter(self.panel.networks), "")

    def operator(self, states: np.ndarray, noise_sd: float) -> Operator:
        size, signs = len(self.level), list(enumerate(self._difference))
        links = [Link(k, np.full((len(states), 1), -float(sign))) for k, sign in signs[1:]]
        links += [
            each._replace(order=each.order + k, scale=sign * each.scale)
            for each in self._links(states, "lag")
            for k, sign in signs
        ]
        networks = {} if self._weights is None else {self._name: self._weights}
        return Operator(
            size, len(states), links, networks, lambda: noise_sd**2 * np.eye(size), self._links(states, "error")
        )

    def radius(self, states: np.ndarray, kind: str) -> np.ndarray:
        """Of the differenced series' autoregression, or of the recursion that recovers the errors."""
        links = self._links(states if kind == "lag" else -states, kind)
        return spectral_radius(replace(self.operator(states, 1.0), links=links, echoes=()))


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkARIMA(Nonlinear):
    """Section 2.7.2 of Papamichalis, Ruane and Papamichalis (2025). For the series z, differenced d times::

        z_t = intercept + sum over h of (own_lag_h + network_lag_h W) z_{t-h}
                        + sum over k of (own_error_k + network_error_k W) e_{t-k} + e_t

    The likelihood is conditional on the first rows, with earlier errors of zero.

    Parameters
    ----------
    order
        (p, d, q): the lags, the differences and the past errors.
    noise_sd
        Fix the sd of e.
    """

    methods = ("filter",)
    remedies = "For a network ARIMA, try another --order, or --standardize."

    order: Sequence[int] = (1, 0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.shape(self.order) != (3,):
            raise InputError(f"order takes three whole numbers, as in (1, 0, 1), not {self.order!r}.")
        object.__setattr__(self, "order", tuple(self.order))
        for each in self.order:
            require_whole("Each of order", each, 0, 100)

    def system(self, panel: Panel, level: np.ndarray, unit: float) -> Polynomials:
        if len(panel.networks) > 1 or any(len(each.matrices) > 1 for each in panel.networks.values()):
            raise InputError("A network ARIMA takes one fixed network. Give only that, or use a NetworkVAR.")
        lags, differences, errors = self.order
        return Polynomials(panel, level, unit, lags + differences, errors, differences)

    def _unit(self, panel: Panel) -> float:
        return float(np.nanstd(np.diff(panel.values, max(self.order[1], 1), axis=0)))

    def _scales(self, panel: Panel) -> np.ndarray:
        return np.diff(panel.values, self.order[1], axis=0)

    def _cautions(self, system: System, estimate: Estimate) -> list[str]:
        assert isinstance(system, Polynomials)
        radius = system.radius(estimate.state["last_mean"].to_numpy()[None], "error")[0]
        return [
            f"The moving average is hardly invertible (its radius is {radius:.2f}), so the errors cannot be recovered "
            "from the rows. Difference less, or drop past errors."
        ] * bool(radius > 0.98)

    def growth(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of the differenced series."""
        system, start = self._last(estimate, panel, count, rng)
        assert isinstance(system, Polynomials)
        return system.radius(start.states, "lag")

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks and self.order[0] + self.order[2])

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return {"no network": (self, panel.with_networks({}))} if self.uses_network(panel) else {}

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        table = self.summary(estimate, panel, level).to_dataframe().filter(like="network_", axis=0)
        verdicts = ("Nodes move against their", "There is no clear spillover from", "Nodes follow their")
        return [
            f"{verdicts[summaries.sign(row) + 1]} neighbours: {name} is {summaries.stated(row, level)}."
            for name, row in table.iterrows()
        ] or ["This model has no network term, so it says nothing about spillover."]

    def describe(self) -> str:
        return f"Network ARIMA{self.order}"
