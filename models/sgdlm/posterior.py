"""A fitted SGDLM: the filtered marginals at each time step, and the filter's state after the last."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import logsumexp, ndtri

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.models.core.arrays import concatenated
from spillover.models.core.evidence import Evidence
from spillover.models.core.findings import Finding
from spillover.models.core.innovations import Innovations
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import FilteredPosterior, Paths, Replicas, Saved, Simultaneous
from spillover.models.core.propagation import Operator, Propagation, StepByStep, require_room
from spillover.models.sgdlm import diagnostics, forecast, storage, summary
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredSteps, History, Run, first_checkpoint
from spillover.models.sgdlm.setup import selection_log_prior


def _evidence(equations: Equations, steps: FilteredSteps) -> Evidence:
    panel, scores = equations.panel, steps.grid.evidence
    total = steps.history.log_evidence.sum() + logsumexp(scores - scores.max()) - np.log(len(scores))
    total += panel.transform.log_jacobian((~np.isnan(panel.values[equations.first_step :])).sum(axis=0))
    method = "one-step densities of the decoupled filter"
    if len(scores) > 1:
        method += ", averaged over the grid of discounts"
    return Evidence(float(total), float(steps.history.evidence_variance.sum()) ** 0.5, method)


@dataclass(frozen=True, eq=False, kw_only=True)
class SGDLMPosterior(FilteredPosterior):
    equations: Equations
    steps: FilteredSteps

    @classmethod
    def of(cls, equations: Equations, steps: FilteredSteps, **own: Any) -> Self:
        times = equations.panel.times[equations.first_step :]
        return cls(
            model=equations.model,
            panel=equations.panel,
            first_step=equations.first_step,
            labels={"coefficient": equations.coefficient_names},
            evidence=_evidence(equations, steps),
            notes=diagnostics.notes(equations, steps),
            warnings=diagnostics.sampling_warnings(steps.history, times, equations.model.recouple),
            equations=equations,
            steps=steps._replace(last=steps.last.without_particles()),
            **own,
        )

    def run(self, panel: Panel | None = None) -> Run:
        """The filter after the last time step, on its own panel or on one that goes further."""
        return Run(self.equations if panel is None else Equations(self.equations.model, panel), self.steps.last)

    def run_from(self, equations: Equations, checkpoint: Checkpoint) -> Run:
        return Run(equations, checkpoint)

    def restarted(self, equations: Equations, first: int | None = None) -> Run:
        """The filter at its first time step again, with the fit's parents, priors and discounts."""
        last = self.steps.last
        return self.run_from(equations, first_checkpoint(equations, last.setup, last.discounts, last.seed, first))

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        run = self.run(panel)
        history = concatenated(self.steps.history, History.of(run.until(len(panel.times))))
        return self.of(run.equations, FilteredSteps(run.checkpoint, history, self.steps.grid))

    def selection_log_prior(self) -> float:
        return selection_log_prior(self.equations, self.steps.last.setup.parents)

    def innovations(self) -> Innovations | None:
        """The normal scores of each series given its parents."""
        scores = ndtri(self.steps.history.rank.clip(1e-12, 1 - 1e-12))
        return Innovations(np.where(np.isnan(self.panel.values[self.first_step :]), np.nan, scores))

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        """At the last time step; a filter has no joint posterior over time."""
        return self._drawn(self.steps.last, count, rng)

    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        """Filtered."""
        run = self.restarted(self.equations)
        for t in positions:
            run.until(t + 1)
            yield self._drawn(run.checkpoint, count, rng)

    def _drawn(self, checkpoint: Checkpoint, count: int, rng: np.random.Generator) -> xr.Dataset:
        setup, state = checkpoint.setup, checkpoint.state
        coefficients, precision = ng.draw(state.marginals, count, rng)
        coefficients[..., 0] = setup.centre + np.vecdot(setup.intercept_map(state.parents), coefficients)
        is_held, names = self.equations.terms(state.parents)
        arrays = {
            "coefficients": (("draw", "term"), coefficients[:, is_held]),
            "noise_sd": (("draw", "node"), precision**-0.5),
        }
        return xr.Dataset(arrays, {"term": np.array(names, dtype=object)})

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        if options:
            raise InputError(f"An SGDLM's forecast has no option {listing(options)}. Drop it.")
        return Paths(forecast.onward(self.run(panel), horizon, count, rng), [], [])

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return forecast.origins(Equations(self.equations.model, panel), self.restarted, request)

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """The prior, or the last posterior, holds at every time step."""
        run = self.restarted(self.equations)
        held = run.checkpoint if from_prior else self.steps.last
        state = run.state._replace(marginals=held.state.marginals, parents=held.state.parents)
        one_step = forecast.one_step_replicas(run, state, count, rng)
        return Replicas(one_step, forecast.free_replicas(run, state, count, rng), self._drawn(held, count, rng))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        require_room(count, len(self.panel.nodes))
        seed = int(rng.integers(2**62))
        return StepByStep(operators=partial(self._operators, count, seed))

    def _operators(self, count: int, seed: int, positions: Sequence[int]) -> Iterator[Operator]:
        run = self.run() if positions[0] == len(self.panel.times) - 1 else self.restarted(self.equations)
        return forecast.operators(run, count, seed, positions)

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return forecast.growth(self.run(), count, rng)

    def prior_sensitivity(self) -> dict[str, float]:
        is_held, names = self.equations.terms(self.steps.last.state.parents)
        shifts = diagnostics.prior_sensitivity(self.restarted(self.equations), self.steps.last)
        return dict(zip(names, shifts[is_held], strict=True))

    def simultaneous(self) -> Simultaneous:
        history = self.steps.history
        gamma = history.mean[..., self.equations.width :]
        return Simultaneous(history.parents, gamma, history.parent_scale, history.dof, history.variance)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return summary.tables(self.equations, self.steps, level)

    def summary(self, level: float) -> xr.Dataset:
        return summary.table(self.equations, self.steps, level)

    def findings(self, level: float) -> list[Finding]:
        return summary.findings(self.equations, self.steps, level)

    def diagnostics(self) -> dict[str, str]:
        return diagnostics.of_sampling(self.steps.history)

    def to_arrays(self) -> xr.Dataset:
        return storage.of_steps(self.steps).assign(codes=(("node", "regressor"), self.equations.codes))

    @classmethod
    def restore(cls, equations: Equations, saved: Saved, **own: Any) -> Self:
        return cls(
            model=equations.model,
            panel=equations.panel,
            first_step=equations.first_step,
            labels=saved.labels,
            equations=equations,
            steps=storage.steps_from(saved.arrays),
            **own,
        )
