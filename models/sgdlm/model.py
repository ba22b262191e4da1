"""`SGDLM`: the options, joined to the filter."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm.filter import simulate
from spillover.models.base import Estimate, Forecaster, Paths, Replicas, Simultaneous
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import ByRow, Propagation, require_room
from spillover.models.sgdlm import fitting, results, tracking
from spillover.models.sgdlm.equations import Equations
from spillover.models.sgdlm.options import Options
from spillover.models.sgdlm.run import Run, explained


@dataclass(frozen=True, kw_only=True, repr=False)
class SGDLM(Options):
    """The simultaneous graphical dynamic linear model (Gruber and West 2016; Vrotsos and West 2024)::

        y_jt = x_jt' phi_jt + sum over parents k of gamma_jkt y_kt + N(0, 1 / lambda_jt)

    Parameters
    ----------
    parents
        A graph or its file, with an edge from each parent to its child; or the most parents to select for a
        series. By default the panel's network, or else up to three selected parents.
    adaptive, review_every
        Let the parents change, with a review after every so many rows.
    intercept, lagged, own_lags, covariates
        The regressors: series whose first lags enter every equation, the order of a series' own lags, and
        the panel's covariates to use (all by default).
    discount, volatility_discount
        In (0, 1]; smaller adapts faster. Several values, or ``"auto"``, are a grid to choose from by evidence.
    parent_discount
        For the parents' coefficients, if not `discount`.
    transition
        A factor for each step of a coefficient, by name or kind, or a matrix over a series' coefficients.
    prior_mean, prior_variance, prior_dof, prior_noise_variance
        The normal-gamma prior at the first modelled row. The first two map a coefficient's name, or
        ``"intercept"``, ``"lags"``, ``"covariates"`` or ``"parents"``, to a value.
    by_series
        For a series' name, its own regressors, discounts, transition or prior.
    recouple
        ``"exact"`` (closed form), ``"sampling"``, or ``"auto"``, which samples where the closed form is in doubt.
    samples
        The size of each importance sample.
    stable
        Allow only parental coefficients whose matrix has all eigenvalues inside the unit circle.
    """

    methods = ("filter",)
    smooths = False
    remedies = "For an SGDLM, try more parents, own lags or lower discounts."

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        run, grid = fitting.train(Equations(self, panel), len(panel.times), int(rng.integers(2**62)), executor)
        return fitting.estimate_of(run, run.history(), grid)

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        run = Run.resume(Equations(self, panel), estimate.state).until(len(panel.times))
        new = run.history()
        history = xr.concat([estimate.state[list(new)], new], "time")
        return fitting.estimate_of(run, history, estimate.state[["grid_discounts", "grid_evidence"]])

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        """The last row's posterior; a filter has no joint one over time."""
        return _drawn(Run.resume(Equations(self, panel), estimate.state), estimate, count, rng)

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        if options:
            raise InputError(f"An SGDLM's forecast has no option {listing(options)}. Drop it.")
        run = Run.resume(Equations(self, panel), estimate.state)
        exogenous = run.exogenous(panel.future_times(horizon))
        with explained("In the forecast"):
            paths = simulate(run.prior(), exogenous, run.equations.lags, run.usual_evolution, count, self.stable, rng)
        paths += run.setup.centre
        return Paths(paths, [], [])

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self.filter(panel, "filter", rng, None)

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        return tracking.origins(Equations(self, panel), estimate, wanted)

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks) and self.parents is None

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return {
            "no network": (replace(self, parents=0, adaptive=False), panel),
            "static": (replace(self, discount=1.0, parent_discount=None, volatility_discount=1.0), panel),
        }

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        equations = Equations(self, panel)
        one_step, free = (tracking.replicate(equations, estimate, prior, each, count, rng) for each in (False, True))
        run = tracking.restarted(equations, estimate) if prior else Run.resume(equations, estimate.state)
        return Replicas(one_step, free, _drawn(run, estimate, count, rng))

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        require_room(count, len(panel.nodes))
        return ByRow(partial(tracking.operators, Equations(self, panel), estimate, count, int(rng.integers(2**62))))

    def growth(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> np.ndarray:
        return tracking.growth(Run.resume(Equations(self, panel), estimate.state), count, rng)

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        held = results.codes(estimate, estimate.state["last_parents"].to_numpy())
        names = results.term_names(estimate, panel, np.nonzero(held >= 0)[0], held[held >= 0])
        return dict(zip(names, tracking.sensitivity(Equations(self, panel), estimate)[held >= 0], strict=True))

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return results.tables(estimate, level)

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        return results.summary(estimate, panel, level)

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        return results.findings(estimate, panel, level)

    def checks(self, estimate: Estimate) -> dict[str, str]:
        return results.checks(estimate)

    def simultaneous(self, estimate: Estimate) -> Simultaneous:
        state = estimate.state
        gamma = state["mean"].to_numpy()[..., state.sizes["regressor"] :]
        scale = state["parent_scale"].to_numpy() if "parent_scale" in state else None
        return Simultaneous(
            state["parents"].to_numpy(), gamma, scale, state["dof"].to_numpy(), state["variance"].to_numpy()
        )

    def describe(self) -> str:
        return f"SGDLM with {'adaptive' if self.adaptive else 'fixed'} parents"


def _drawn(run: Run, estimate: Estimate, count: int, rng: np.random.Generator) -> xr.Dataset:
    coefficients, precision = ng.draw(run.state.beliefs, count, rng)
    coefficients[..., 0] = run.setup.centre + np.vecdot(run.intercept_map(), coefficients)
    held = results.codes(estimate, run.state.parents)
    names = results.term_names(estimate, run.equations.panel, np.nonzero(held >= 0)[0], held[held >= 0])
    arrays = {
        "coefficients": (("draw", "term"), coefficients[:, held >= 0]),
        "noise_sd": (("draw", "node"), precision**-0.5),
    }
    return xr.Dataset(arrays, {"term": np.array(names, dtype=object)})
