"""`NetworkVAR`: the options, joined to the engines that serve them."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.base import Estimate, Extension, Forecaster, Paths, Plan, Replicas
from spillover.models.evolutions import EVOLUTIONS
from spillover.models.families import FAMILIES
from spillover.models.network_var import (
    ablation,
    events,
    filtering,
    probing,
    record,
    replicas,
    results,
    sampling,
    simulation,
)
from spillover.models.network_var.options import Options
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.propagation import NetworkPropagation
from spillover.models.network_var.tracking import Timeline, Tracker
from spillover.models.noises import NOISES
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import Propagation

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkVAR(Options):
    """The network time-varying VAR of Papamichalis, Ruane and Papamichalis (2025), eq. 10::

        g(E y_t) = intercept_t + network_lag1_t W_t f(y_{t-1}) + own_lag1_t f(y_{t-1}) + ...

    Parameters
    ----------
    family
        ``"gaussian"``, ``"student-t"``, ``"poisson"``, ``"negative-binomial"`` or ``"bernoulli"``.
    link
        For counts: ``"log"``, with f = log1p unless `raw_lags`, or ``"additive"``, a sum of positive terms.
    evolution
        ``"shrinkage"``, ``"random-walk"``, ``"mean-reverting"``, ``"static"``, or with breaks
        ``"threshold"``, ``"lagged-threshold"`` or ``"mixture"``.
    noise
        For continuous data: ``"scalar"``, ``"node"``, ``"stochastic"``, or the panel's ``"given"`` covariance.
    lags, own_lags, network_lags
        An order, or the lags themselves, such as ``(1, 12)``. The last two override the first; 0 drops them.
    hops
        Powers of W to include at each network lag.
    stages
        Instead, for each lag, the number of neighbour stages: stage r is the nodes exactly r steps away.
    zero_inflated, copula
        For counts: a share of unreported zeros; or ``"exchangeable"`` or ``"network"`` dependence within a row.
    totals, total_sd
        Covariates that are known sums over the nodes, each mapped to None or to a covariate with the nodes'
        weights; and the sd of their error.
    covariates, offset
        The panel's covariates to use (all by default), and one that is an exposure.
    season, harmonics
        A period in rows, and the number of sine and cosine pairs.
    node_level, memory, common_shock
        Add each node's slowly faded level, its faded older lags, or a shock that lasts one row.
    node_effects
        Pooled deviations by node, of the ``"intercept"``, the ``"own_lag"`` or both.
    static, by_group
        Terms to hold constant, and terms that differ by the panel's groups: coefficient names, ``"own"``,
        ``"network"``, ``"lag"``, ``"memory"``, ``"level"``, ``"covariates"``, ``"season"`` or ``"all"``.
    center
        Let slopes drift about the regressors' means, which suits data far from zero. By default the
        coefficients as written drift independently.
    state_sd, noise_sd, prior_sd
        Fix the sd of a coefficient's step (one number, or one by name), of the noise, or of the
        coefficients before the first row, in the data's units.
    shrinkage_shape
        The double gamma's shape; smaller shrinks harder.
    priors
        A `Prior`, or a number to fix it, for any hyperparameter by name.
    """

    methods = ("nuts", "filter")

    def build(self, panel: Panel, *, fast: bool = False) -> "pm.Model":
        """The generative ``pm.Model``. With `fast`, one that has the same posterior and samples far faster,
        but cannot simulate data."""
        return self._build(panel, fast, None)

    def _build(self, panel: Panel, fast: bool, extend: Extension | None) -> "pm.Model":
        from spillover.models.network_var.graph import Graph

        if fast and EVOLUTIONS[self.evolution].breaks:
            raise InputError("Breaks have no fast form that PyMC alone can sample. Drop fast, or use fit with extend.")
        return Graph(Problem(self, panel), fast=fast, extend=extend).model

    def plan(self, panel: Panel, extend: Extension | None) -> Plan:
        return sampling.plan(self, panel, extend)

    def propose(
        self, estimate: Estimate, draws: xr.Dataset, panel: Panel, rng: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        return sampling.propose(self, estimate, draws, panel, rng)

    def with_draws(self, estimate: Estimate, draws: xr.Dataset, panel: Panel) -> Estimate:
        return sampling.conclude(self._problem(estimate, panel), draws)

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        return filtering.fit(self, panel, rng)

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        return filtering.advance(self, estimate, panel, rng)

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        return filtering.draw(self, estimate, panel, count, rng)

    def simulate(
        self,
        estimate: Estimate,
        panel: Panel,
        horizon: int,
        count: int,
        rng: np.random.Generator,
        **options: Any,
    ) -> Paths:
        return simulation.simulate(self, estimate, panel, horizon, count, rng, **options)

    def family_on(self, panel: Panel, estimate: Estimate | None = None) -> str:
        return self.family

    def _problem(self, estimate: Estimate, panel: Panel) -> Problem:
        return Problem(self, panel, record.scaling_of(estimate))

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        return filtering.train(self, panel, rng)

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        sampling.require_no_extra_term(estimate, "checked, compared or backtested")
        return Tracker(
            Timeline(self._problem(estimate, panel), wanted.hidden), record.values_of(estimate), rng
        ).origins(wanted)

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks and self.orders("network_lags"))

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return ablation.simpler(self, panel)

    def modelled(self, estimate: Estimate, panel: Panel) -> np.ndarray:
        return np.pad(self._problem(estimate, panel).used, ((estimate.first_row, 0), (0, 0)))

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        drawn = replicas.prior_draws(self.build(panel), count, rng) if prior else self.draw(estimate, panel, count, rng)
        return replicas.both(self._problem(estimate, panel), estimate, drawn, rng)

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        sampling.require_no_extra_term(estimate, "analysed")
        drawn = {str(name): each.to_numpy() for name, each in self.draw(estimate, panel, count, rng).items()}
        return NetworkPropagation(self._problem(estimate, panel), estimate, drawn)

    def growth(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(count) if self.family == "bernoulli" else super().growth(estimate, panel, count, rng)

    def impute(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        return replicas.missing_cells(
            self._problem(estimate, panel), estimate, self.draw(estimate, panel, count, rng), rng
        )

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        return probing.sensitivity(self._problem(estimate, panel), record.values_of(estimate))

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        breaks = {"breaks": events.table(estimate, filtered)} if events.has_breaks(estimate) else {}
        return {"coefficients": results.coefficients(estimate, level, filtered), **breaks}

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        return results.summary(estimate, level)

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        times = list(panel.times[estimate.first_row :].astype(str))
        breaks = events.findings(estimate, times, level) if events.has_breaks(estimate) else []
        return breaks + results.findings(estimate, times, level)

    def describe(self) -> str:
        family = FAMILIES[self.family]
        detail = (
            NOISES[self.noise].title
            if family.is_continuous
            else f"the {self.link if family.is_count else 'logit'} link"
        )
        return f"{family.title} network VAR with {EVOLUTIONS[self.evolution].title} and {detail}"
