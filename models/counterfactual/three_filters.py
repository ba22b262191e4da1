"""The SGDLM's own counterfactual (Vrotsos and West 2024, section 4): three filters that share the pre-period.

    counterfactual (CFM)      takes the treated series as missing from the intervention on, and imputes them
    outcome adaptive (OAM)    sees them, with a lower discount for one time step so that it can adapt
    baseline                  sees them, and expects no change

The counterfactual filter's imputations are the counterfactual paths. The other two give the monitor its Bayes factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.system import design
from spillover.models.core.arrays import as_variables, concatenated, from_variables
from spillover.models.counterfactual import diagnostics
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.counterfactual.posterior import AdaptingRun, InterventionPosterior, PostPeriod
from spillover.models.sgdlm import storage, summary
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.diagnostics import sampling_warnings
from spillover.models.sgdlm.filter import Checkpoint, FilteredSteps, History, Run
from spillover.models.sgdlm.setup import selection_optimism

WIDENED = "cross-validation widened the treated series' variances"  # also in this note as earlier releases saved it


class CounterfactualHistory(NamedTuple):
    """The fields of `History` in which the counterfactual model differs, and that are reported."""

    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray
    effective_share: np.ndarray


class _ThreeFilters:
    def __init__(
        self, model: InterventionOptions, equations: Equations, before: Checkpoint, starts: np.ndarray
    ) -> None:
        self.starts = starts
        self.treated = np.flatnonzero(starts < len(equations.panel.times))
        fixed_parents = before._replace(candidates=None)
        self.counterfactual = Run(equations, fixed_parents)
        self.adaptive = AdaptingRun(ThreeFilterPosterior, model, equations, fixed_parents)
        self.baseline = Run(equations, fixed_parents)

    def advance(self) -> tuple[PostPeriod, History, History]:
        """One time step: its draws and densities, and the outcome-adaptive and the counterfactual model after it."""
        adaptive, treated, samples = self.adaptive, self.treated, self.adaptive.settings.samples
        equations, position = adaptive.equations, adaptive.position
        hidden = self.starts <= position
        expecting = self.counterfactual.prior()
        # The counterfactual's own density at the outcomes: its coefficients, with the observed lags.
        _, at_outcomes = self.counterfactual.update(self.baseline.state._replace(marginals=expecting.marginals))
        adapting = adaptive.prior()
        adapted, adaptive_record = adaptive.advance(adapting)
        baseline, _ = self.baseline.advance()
        counterfactual, counterfactual_record = self.counterfactual.advance(expecting, hidden)
        imputed = counterfactual.imputed
        assert imputed is not None

        values = equations.panel.values[position] - adaptive.setup.centre
        exogenous = adaptive.known_exogenous[position - equations.first_step]
        regressors = design(equations.lags, adapting.parents, exogenous, adapting.recent.mean(axis=0), values)
        coefficients = ng.draw(ng.take(adaptive.state.marginals, treated), samples, adaptive.rng(2)).coefficients
        fitted = np.full((samples, len(values)), np.nan)
        fitted[:, hidden | np.isnan(values)] = imputed.fitted
        scored = adapted, baseline, at_outcomes
        found = PostPeriod(
            paths=(imputed.values + adaptive.setup.centre)[:, treated],
            mean_difference=np.vecdot(regressors[treated], coefficients) - fitted[:, treated],
            ancestors=imputed.ancestors.astype(np.int32),
            densities=np.array([step.log_density for step in scored]),
            evidences=np.array([step.log_evidence for step in scored]),
        )
        return found, adaptive_record, counterfactual_record


@dataclass(frozen=True, eq=False, kw_only=True)
class ThreeFilterPosterior(InterventionPosterior):
    title = "SGDLM counterfactual"
    has_coefficient_paths = True
    weight_scale = "modelled"

    counterfactual: CounterfactualHistory

    @staticmethod
    def widening(equations: Equations, starts: np.ndarray) -> np.ndarray:
        """Selected parents overfit the pre-period."""
        factors, treated = np.ones(len(starts)), np.flatnonzero(starts < len(equations.panel.times))
        factors[treated] = selection_optimism(equations, int(starts.min()), treated)
        return factors

    @classmethod
    def fit(cls, model: InterventionOptions, equations: Equations, earlier: FilteredSteps) -> Self:
        factors = cls.widening(equations, model.starts(equations.panel))
        posterior = cls.across(model, equations, earlier._replace(last=earlier.last.widened(factors)))
        note = f"Selected parents overfit the pre-period, so {WIDENED} by up to {factors.max():.2f} times."
        return posterior.with_messages(notes=[f"{note} This is an approximation."] if factors.max() > 1 else [])

    @classmethod
    def across(cls, model: InterventionOptions, equations: Equations, earlier: FilteredSteps) -> Self:
        panel, before = equations.panel, earlier.last
        starts = model.starts(panel)
        filters = _ThreeFilters(model, equations, before, starts)
        steps, adaptive, counterfactual = zip(*(filters.advance() for _ in panel.times[before.position :]), strict=True)
        affected = PostPeriod._make(map(np.array, zip(*steps, strict=True)))
        later = History.of(list(counterfactual))
        whole = concatenated(earlier.history, later)
        history = concatenated(earlier.history, History.of(list(adaptive)))
        posterior = cls.of(
            equations,
            FilteredSteps(filters.adaptive.checkpoint, history, earlier.grid),
            before=before.without_particles(),
            starts=starts,
            affected=affected,
            counterfactual=CounterfactualHistory(whole.mean, whole.scale, whole.dof, whole.effective_share),
        )
        warnings = [
            *posterior.warnings,
            *sampling_warnings(later, panel.times[before.position :], equations.model.recouple),
            *diagnostics.few_ancestors(affected.ancestors),
            *diagnostics.unused_copies(panel, starts, before.state.parents),
            *diagnostics.unlinked(equations, before.state.parents, filters.treated),
            *diagnostics.persistent_errors(earlier.history.rank, filters.treated, panel),
        ]
        return replace(posterior, model=model, warnings=list(dict.fromkeys(warnings)))

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        return super().advance(panel, rng).with_messages(notes=[note for note in self.notes if WIDENED in note])

    @property
    def effective_share(self) -> float:
        return float(self.counterfactual.effective_share[-len(self.affected.paths) :].min())

    def fitted(self) -> np.ndarray:
        history, values = self.steps.history, self.panel.values[self.first_step :]
        treated = self.is_affected
        parents = history.parents[:-1, treated]
        known = np.where(parents >= 0, values[np.arange(1, len(values))[:, None, None], parents], 0)
        regressors = np.concatenate([self.equations.columns(len(self.panel.times))[1:, treated], known], axis=2)
        fitted = np.vecdot(history.mean[:-1, treated], regressors)
        fitted = np.pad(fitted, ((self.first_step + 1, 0), (0, 0)), constant_values=np.nan)
        return np.where(np.arange(len(fitted))[:, None] < self.starts[treated], fitted, np.nan)

    def is_influential(self, tolerance: Callable[[], np.ndarray]) -> np.ndarray:
        """A parent, a lagged regressor or a child of a treated series."""
        parents = self.before.state.parents
        is_child = np.isin(parents, np.flatnonzero(self.is_affected)).any(axis=1)
        sources = np.hstack([parents, self.equations.lags.series])[self.is_affected]
        return (is_child | np.isin(np.arange(len(parents)), sources))[~self.is_affected]

    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        adaptive = self.steps.history
        counterfactual = adaptive._replace(**self.counterfactual._asdict())
        table = partial(summary.coefficients, self.equations, level=level)
        return table(adaptive), table(counterfactual)

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(as_variables(self.counterfactual, storage.HISTORY_DIMS, "cfm_"))

    @classmethod
    def own_fields(cls, arrays: xr.Dataset) -> dict[str, Any]:
        return super().own_fields(arrays) | {"counterfactual": from_variables(CounterfactualHistory, arrays, "cfm_")}
