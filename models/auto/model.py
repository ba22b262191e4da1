"""`Auto`: the pool as a model like any other."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, counted
from spillover.data.panel import Panel
from spillover.models.auto import candidates, reading
from spillover.models.auto.pool import Pool, to_arrays
from spillover.models.base import Estimate, Evidence, Forecaster, Model, Paths, Replicas, as_tuple
from spillover.models.families import FAMILIES
from spillover.models.network_var import filtering, simulation
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.passes import Smoother, refine
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import Propagation

_SETTINGS = ["candidates", "widths", "chosen_rows"]
_NOTES = [
    "Forecasts come from the whole pool. The coefficients are those of the candidate with the most weight.",
    "The evidence is the product of the pool's one-step densities. The season and the scale of the grid were read "
    "from these same rows, which flatters it a little.",
]


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(Model):
    """No modelling choices: it reads the family and the season from the data, filters a set of `NetworkVAR`
    specifications, and pools them by stacking their past one-step scores.

    Parameters
    ----------
    covariates, offset
        As for `NetworkVAR`.
    """

    methods = ("filter",)

    covariates: Sequence[str] | None = None
    offset: str | None = None

    def __post_init__(self) -> None:
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_tuple(self.covariates))

    def family_on(self, panel: Panel, estimate: Estimate | None = None) -> str:
        return reading.family_of(panel) if estimate is None else self._lead(estimate, panel).family

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        chosen = candidates.choose(panel, self.options())
        return Estimate(1, {}, to_arrays(chosen, candidates.WIDTHS[chosen[0].model.family], len(panel.times)))

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        return self.advance(self.train(panel, rng), panel, rng)

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        """All rows are filtered again, which gives the earlier ones the weights that they had."""
        pool = Pool(estimate.state, panel)
        try:
            FAMILIES[pool.candidates[0].model.family].validate(panel)
        except InputError:
            fresh = self.filter(panel, "filter", rng, None)
            return replace(fresh, notes=["The new rows ruled out the family, so all was chosen again.", *fresh.notes])
        weights, lead = pool.weights, int(pool.weights[-1].sum(axis=1).argmax())
        problem, tracker = pool.problem(lead), pool.tracker(lead)
        rows, settled = refine(problem, tracker.online.values, tracker.online.rows, tracker.dynamics)
        settled, counts = settled and not tracker.online.unsettled, problem.used.sum(axis=0)
        leading = filtering.estimate_of(
            tracker.online, Smoother(problem, tracker.online.values, rows), counts, settled, rng
        )
        total = sum(pool.log_density(row, True) for row in range(problem.start, len(panel.times)))
        state = leading.state.assign(estimate.state[_SETTINGS]).assign(
            lead=lead,
            pool_weights=(("time", "candidate"), weights[1:].sum(axis=2)),
            last_weights=(("candidate", "width"), weights[-1]),
        )
        return replace(
            leading,
            labels=leading.labels | {"candidate": [each.name for each in pool.candidates]},
            state=state,
            evidence=Evidence(
                total + panel.transform.log_jacobian(counts),
                0.0,
                "one-step densities of the pool of approximate filters",
            ),
            notes=_NOTES + leading.notes,
        )

    def _lead(self, estimate: Estimate, panel: Panel) -> NetworkVAR:
        return Pool(estimate.state, panel).candidates[int(estimate.state.get("lead", 0))].model

    def draw(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
        return self._lead(estimate, panel).draw(estimate, panel, count, rng)

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        pool, end, parts = Pool(estimate.state, panel), len(panel.times), []
        for index, paths, widths in pool.allot(estimate.state["last_weights"].to_numpy(), count, rng):
            tracker = pool.tracker(index)
            start = tracker.draws(end) | widths, tracker.states(end, paths, rng)
            parts.append(simulation.onward(tracker.problem, *start, horizon, rng, **options))
        paths_of_all = simulation.concluded(parts)
        return paths_of_all._replace(values=paths_of_all.values[rng.permutation(count)])

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        return Pool(estimate.state, panel, wanted.hidden).origins(wanted)

    def modelled(self, estimate: Estimate, panel: Panel) -> np.ndarray:
        return np.pad(Pool(estimate.state, panel).problem(0).used, ((estimate.first_row, 0), (0, 0)))

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks)

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        return {"no network": (self, panel.with_networks({}))} if panel.networks else {}

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        lead = self._lead(estimate, panel)
        if prior and lead.noise == "stochastic":  # in PyMC the volatility is a random walk, which has priors of its own
            lead = replace(lead, priors={name: each for name, each in lead.priors.items() if name != "noise_sd"})
        return lead.replicate(estimate, panel, prior, count, rng)

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        found = self._lead(estimate, panel).propagation(estimate, panel, count, rng)
        found.notes.append("This is the pool's candidate with the most weight.")
        return found

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        return self._lead(estimate, panel).sensitivity(estimate, panel)

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return NetworkVAR().tables(estimate, level, filtered) | {
            "pool": xr.Dataset({"weight": estimate.state["pool_weights"]})
        }

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        return self._lead(estimate, panel).summary(estimate, panel, level)

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        lead, names, weights = (
            self._lead(estimate, panel),
            estimate.labels["candidate"],
            estimate.state["pool_weights"][-1].to_numpy(),
        )
        season = (
            f"a season of {lead.season:g} rows with {counted(lead.harmonics, 'harmonic')}"
            if lead.season
            else "no season"
        )
        heaviest = "; ".join(f"{names[index]} ({weights[index]:.0%})" for index in np.argsort(-weights)[:3])
        chosen = (
            f"Chose the {FAMILIES[lead.family].title} family and {season}, and pooled {len(names)} "
            f"specifications. The heaviest: {heaviest}."
        )
        return [*lead.findings(estimate, panel, level), chosen]

    def describe(self) -> str:
        return "Automatic pool of network VARs"
