"""What every posterior of a network VAR has, whichever engine made it.

`kalman_posterior` and `nuts` complete it for Gaussian innovations, and `changepoints` for breaks.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.core import summaries
from spillover.models.core.arrays import as_variables, by_name, count_of, flattened, shuffled, some_draws
from spillover.models.core.findings import Drift, Finding
from spillover.models.core.lazy import deferred
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import Components, Paths, Posterior, Replicas
from spillover.models.core.propagation import Propagation
from spillover.models.core.spectra import growth_at
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import diagnostics
from spillover.models.network_var.filtering.filter import FilterState, Smoother, filter_and_smooth, run_online
from spillover.models.network_var.filtering.rolling_origin import FutureNetworks, PlugInFilter
from spillover.models.network_var.forecasting import forecast, predictive
from spillover.models.network_var.forecasting.components import components
from spillover.models.network_var.forecasting.forecast import DrawnNetworks
from spillover.models.network_var.forecasting.predictive import PathDraws
from spillover.models.network_var.forecasting.propagation import LearnedNetworks, propagation
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results import densities, pymc_draws, storage, summary
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.past import Spreader
from spillover.models.parts.states import StateDraws

_NODE_DRAWS = 400  # for the table of each node's coefficients; they leave its means an error of a twentieth of an sd


def shared_fields(smoother: Smoother, filtered: Marginals, cells_used: np.ndarray) -> dict[str, Any]:
    """Arguments of a `NetworkPosterior`. `smoother` is at the filter's hyperparameters, or at the draws' medians."""
    space = smoother.space
    notes, warnings = diagnostics.notes_and_warnings(smoother, int(cells_used.sum()))
    return {
        "model": space.model,
        "panel": space.panel,
        "labels": space.design.labels,
        "first_step": space.start,
        "notes": notes,
        "warnings": warnings,
        "scaling": space.scaling,
        "noise": space.noise,
        "values": smoother.all_values(),
        "state": smoother.state,
        "filtered": filtered,
        "cells_used": cells_used,
        "probability_moves": diagnostics.probability_of_moving(smoother),
    }


@runtime_checkable
class Interprets(Protocol):
    def interpret(self, posterior: "NetworkPosterior", level: float) -> list[Finding]:
        """For a model whose coefficients mean something other than spillover between nodes."""


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkPosterior(PlugInFilter, Posterior):
    model: NetworkOptions
    state: FilterState
    filtered: Marginals  # of the linear coefficients
    cells_used: np.ndarray  # (N,) each node's number of modelled observations
    probability_moves: np.ndarray  # (K,)

    @abstractmethod
    def smoothed_table(self, level: float, steps: slice = slice(None)) -> xr.Dataset:
        """The coefficients at these time steps, given all the data."""

    @abstractmethod
    def average_table(self, level: float) -> xr.Dataset:
        """Each coefficient's mean over time."""

    @abstractmethod
    def forecast_start(self, space: StateSpace, count: int, rng: np.random.Generator) -> ForecastStart: ...

    @cached_property
    def design(self) -> Design:
        return Design(self.model, self.panel)

    @property
    def link(self) -> str:
        return self.design.link.name

    @property
    def next_sd(self) -> np.ndarray | None:
        return None if self.state.discounted is None else self.state.discounted.next_sd[None]

    def require_no_extra_term(self, action: str) -> None:
        if self.has_extra_term:
            raise InputError(
                f"This fit's extension adds a term whose future values are unknown, so it cannot be {action}. "
                "Give the term as a covariate, or work on the PyMC model from build()."
            )

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        return self.simulate_on(None, panel, horizon, count, rng, options)

    def simulate_on(
        self,
        networks: DrawnNetworks | None,
        panel: Panel,
        horizon: int,
        count: int,
        rng: np.random.Generator,
        options: dict[str, Any],
    ) -> Paths:
        self.require_no_extra_term("forecast")
        space = self.state_space(panel)
        start = self.forecast_start(space, count, rng)
        return forecast.with_diagnostics(forecast.onward(space, start, horizon, rng, networks, **options))

    def origins(
        self, panel: Panel, request: OriginRequest, rng: np.random.Generator, future: FutureNetworks | None = None
    ) -> Iterator[Origin]:
        self.require_no_extra_term("checked, compared or backtested")
        return super().origins(panel, request, rng, future)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        table = self.filtered.table(level, self.design.is_logged) if filtered else self.smoothed_table(level)
        if "network_lag" not in self.model.node_effects:
            return {"coefficients": table}
        return {"coefficients": table, "node_coefficients": summary.by_node(self.design, self._node_draws, level)}

    @cached_property
    def _node_draws(self) -> list[np.ndarray]:
        """Each column's (draw, 1 or N) linear coefficient with its node effects, averaged over time."""
        space = self.state_space(self.panel)
        draws = self._path_draws(space, self.draw(_NODE_DRAWS, np.random.default_rng(0)))
        return space.by_node(self.design.linear(draws.coefficients).mean(axis=1), draws.values)

    def hyperparameter_tables(self, level: float) -> dict[str, xr.Dataset]:
        """The hyperparameters that are not by node, as point estimates."""
        named = self.state_space(self.panel).named(self.values)
        return {str(name): xr.Dataset({"mean": each}) for name, each in named.items() if "node" not in each.dims}

    def summary(self, level: float) -> xr.Dataset:
        """The last time step's coefficients, then the hyperparameters that are not by node."""
        last = self.smoothed_table(level, slice(-1, None)).isel(time=0)
        last = last.assign(probability_moves=("coefficient", self.probability_moves))
        if self.family.is_count:
            last = last.assign(summaries.rate_ratios(last, self.design.is_logged))
        parts = [summaries.as_parameters(last, "coefficient", self.labels["coefficient"])]
        for name, part in self.hyperparameter_tables(level).items():
            if MOVING in part.dims:
                parts.append(summaries.as_parameters(part, MOVING, [f"{name}[{each}]" for each in self.labels[MOVING]]))
            else:
                parts.append(part.isel(time=-1, missing_dims="ignore").expand_dims(parameter=[name]))
        return xr.concat(parts, "parameter")

    def findings(self, level: float) -> list[Finding]:
        if isinstance(self.model, Interprets):
            return self.model.interpret(self, level)
        names, design = self.labels["coefficient"], self.design
        paths, averages = self.smoothed_table(level), self.average_table(level)
        found = summary.on_spillover(design, paths, averages, self.times)
        if design.decaying:
            found.append(summary.on_decay(design, self.hyperparameter_tables(level)["decay"]))
        # Where a verdict precedes these findings, it alone says whether spillover changed.
        adjustment = self.model.adjustment(self.panel)
        is_judged = design.is_network & bool(adjustment and adjustment.is_comparable)
        moves = np.where(is_judged, np.nan, self.probability_moves)
        return [*found, Drift({name: each for name, each in zip(names, moves, strict=True) if not np.isnan(each)})]

    def to_arrays(self) -> xr.Dataset:
        named = self.state_space(self.panel).named(self.values)
        return xr.Dataset(
            {
                **{f"value_{name}": each.variable for name, each in named.items()},
                **storage.of_state(self.state),
                **as_variables(self.scaling, storage.COLUMNS, "scaling_"),
                **as_variables(self.filtered, storage.BY_STEP, "filtered_"),
                "cells_used": ("node", self.cells_used),
                "is_logged": ("coefficient", self.design.is_logged),
                "is_network": ("coefficient", self.design.is_network),
                "probability_moves": ("coefficient", self.probability_moves),
            }
        )

    def _path_draws(self, space: StateSpace, drawn: xr.Dataset) -> PathDraws:
        values = self._batch(space, drawn)
        return PathDraws(drawn["coefficients"].to_numpy(), values, space.noise.past_sd(values, self.state.discounted))

    def _batch(self, space: StateSpace, draws: xr.Dataset) -> Hyperparameters:
        """What the `draws` lack is held at its estimate."""
        return space.values_from(by_name(draws), self.values.repeated(draws.sizes["draw"]))

    def _step_scorer(self, space: StateSpace) -> densities.StepScorer:
        if space.has_only_drift:
            return densities.by_drift(space, self.values)
        return partial(self._filter_densities, space)

    def _filter_densities(self, space: StateSpace, values: Hyperparameters) -> np.ndarray:
        return run_online(space, values, space.states.dynamics(values, space.length)).step_evidence

    def step_densities(
        self,
        draws: xr.Dataset,
        hidden: np.ndarray | None,
        changes: Iterator[densities.ColumnChanges] | None = None,
    ) -> np.ndarray:
        """`changes` gives what each draw's own network does to the regressors."""
        space = self.state_space(self.panel, hidden=hidden)
        every = map(self._batch(space, draws).take, range(draws.sizes["draw"]))
        if changes is None:
            return np.array(list(map(self._step_scorer(space), every)))
        spaces = (densities.with_changes(space, each) for each in changes)
        return np.array(list(map(self._filter_densities, spaces, every)))

    def pymc_variables(
        self, draws: xr.Dataset, rng: np.random.Generator, built_on: Callable[[], Panel] | None = None
    ) -> xr.Dataset:
        """`built_on` gives the panel from which `build` takes its coordinates, if that is not this one's."""
        own = self.state_space(self.panel)

        def under(built: StateSpace, draws: xr.Dataset) -> xr.Dataset:
            return pymc_draws.free_variables(draws, self._batch(own, draws), self.state.discounted, own, built, rng)

        def of_all() -> xr.Dataset:
            return under(StateSpace.of(self.model, built_on() if built_on else self.panel), draws)

        return deferred(under(own.for_pymc(), draws.isel(draw=[0])), draws.sizes["draw"], of_all)

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        if from_prior:
            return self.replicas_of(predictive.prior_draws(self.model.build(self.panel), count, rng), True, rng)
        return self.replicas_of(self.draw(count, rng), False, rng)

    def replicas_of(
        self,
        drawn: xr.Dataset,
        from_prior: bool,
        rng: np.random.Generator,
        networks: Callable[[], Iterator[Spreader] | None] = lambda: None,
    ) -> Replicas:
        self.require_no_extra_term("simulated")
        space = self.state_space(self.panel)
        if from_prior:
            space = space.for_pymc()
        draws = self._path_draws(space, drawn)
        one_step = predictive.replicated(space, draws, False, rng, networks())
        return Replicas(one_step, predictive.replicated(space, draws, True, rng, networks()), drawn)

    def impute(self, count: int, rng: np.random.Generator) -> np.ndarray:
        self.require_no_extra_term("simulated")
        space = self.state_space(self.panel)
        return predictive.missing_values(space, self._path_draws(space, self.draw(count, rng)), rng)

    def components(self, count: int, rng: np.random.Generator) -> Components:
        self.require_no_extra_term("split into components")
        space = self.state_space(self.panel)
        return components(space, self._path_draws(space, self.draw(count, rng)))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        return self.propagation_of(self.draw(count, rng))

    def propagation_of(self, drawn: xr.Dataset, learned: LearnedNetworks | None = None) -> Propagation:
        self.require_no_extra_term("analysed")
        space = self.state_space(self.panel)
        variance = space.variances(self.values, self.state.discounted)
        return propagation(space, self._path_draws(space, drawn), self.values, variance, learned)

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.family.is_bounded:
            return np.zeros(count)
        return growth_at(self.propagation(count, rng), len(self.panel.times) - 1)

    def prior_sensitivity(self) -> dict[str, float]:
        passes = filter_and_smooth(self.state_space(self.panel), self.values, self.state.break_share)
        return diagnostics.prior_sensitivity(passes.smoother)


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnPosterior(NetworkPosterior):
    """A posterior that keeps draws of the path: those of NUTS, or of a smoother that has to sample."""

    draws: xr.Dataset  # by chain and draw

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        return some_draws(self.draws, count, rng)

    def smoothed_table(self, level: float, steps: slice = slice(None)) -> xr.Dataset:
        return summaries.of_draws(self.draws["coefficients"].isel(time=steps), level)

    def average_table(self, level: float) -> xr.Dataset:
        return summaries.of_draws(self.draws["coefficients"].mean("time"), level)

    def hyperparameter_tables(self, level: float) -> dict[str, xr.Dataset]:
        return {
            name: summaries.of_draws(self.draws[name], level) if name in self.draws else estimate
            for name, estimate in super().hyperparameter_tables(level).items()
        }

    def forecast_start(self, space: StateSpace, count: int, rng: np.random.Generator) -> ForecastStart:
        return self.start_at(space, shuffled(count_of(self.draws), count, rng))

    def start_at(self, space: StateSpace, chosen: np.ndarray) -> ForecastStart:
        """From these of the draws."""
        flat = flattened(self.draws)
        values = space.values_from(flat, self.values.repeated(count_of(self.draws)))
        return ForecastStart(values.take(chosen), StateDraws(flat["last_state"][chosen]), self.next_sd)
