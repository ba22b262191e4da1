"""An SGDLM across an intervention (Vrotsos and West 2024, section 4): three filters that share the earlier rows.

counterfactual (CFM)   treats the treated series as missing from the intervention on
outcome adaptive (OAM) sees them, with a lower discount for one row so that it can adapt
baseline               sees them, and expects nothing
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm.beliefs import DiscountEvolution
from spillover.filters.sgdlm.system import design
from spillover.models.arrays import as_variables, concatenated, from_variables, under_prefix, with_prefix
from spillover.models.posterior import Saved
from spillover.models.sgdlm import counterfactual_checks, diagnostics, storage, summary
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredRows, History, Run
from spillover.models.sgdlm.posterior import SGDLMPosterior

if TYPE_CHECKING:
    from spillover.models.sgdlm.intervention import Intervention

WIDENED = "Selected parents fit the earlier rows too well, so cross-validation widened the treated series' variances,"


class AffectedRows(NamedTuple):
    """Each row from the first intervention on, along a first axis. A reading is that of the outcome-adaptive model,
    of the baseline, or of the counterfactual model at the outcomes."""

    paths: np.ndarray  # (sample, treated) counterfactual values
    mean_difference: np.ndarray  # (sample, treated) the two models' fitted values compared
    ancestors: np.ndarray  # (sample,) in the row before
    densities: np.ndarray  # (reading, Q)
    evidences: np.ndarray  # (reading,)
    control_rank: np.ndarray  # (Q,) of each control in its one-step density


_DIMS = {
    "paths": ("after", "sample", "treated"),
    "mean_difference": ("after", "sample", "treated"),
    "ancestors": ("after", "sample"),
    "densities": ("after", "reading", "node"),
    "evidences": ("after", "reading"),
    "control_rank": ("after", "node"),
}


class CounterfactualHistory(NamedTuple):
    """The fields of `History` in which the counterfactual model differs, and that are reported."""

    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray
    effective_share: np.ndarray


class _ThreeFilters:
    def __init__(self, model: "Intervention", equations: Equations, before: Checkpoint, starts: np.ndarray) -> None:
        self.model = model
        self.starts = starts
        self.treated = np.flatnonzero(starts < len(equations.panel.times))
        fixed_parents = before._replace(candidates=None)
        self.counterfactual = Run(equations, fixed_parents)
        self.adaptive = Run(equations, fixed_parents)
        self.baseline = Run(equations, fixed_parents)

    def _lowered(self, series: np.ndarray) -> DiscountEvolution:
        run = self.adaptive
        usual = run.usual_evolution
        discount = np.full(series.sum(), self.model.intervention_discount)
        inflation = ng.inflation(run.equations.width, run.setup.parents.shape[1], discount, discount)
        volatility = np.minimum(usual.volatility_discount[series], self.model.intervention_volatility_discount or 1)
        lowered = DiscountEvolution(
            usual.transition[series], np.maximum(inflation, usual.inflation[series]), volatility
        )
        return ng.put(usual, series, lowered)

    def advance(self) -> tuple[AffectedRows, History, History]:
        """One row: what it showed, and the outcome-adaptive and the counterfactual model after it."""
        adaptive, treated, samples = self.adaptive, self.treated, self.model.samples
        equations, position = adaptive.equations, adaptive.position
        hidden = self.starts <= position
        expecting = self.counterfactual.prior()
        # The counterfactual's own density at the outcomes: its coefficients, with the observed lags.
        _, surprised = self.counterfactual.update(self.baseline.state._replace(beliefs=expecting.beliefs))
        adapting = adaptive.prior(self._lowered(self.starts == position))
        adapted, adaptive_row = adaptive.advance(adapting)
        unmoved, _ = self.baseline.advance()
        imagined, counterfactual_row = self.counterfactual.advance(expecting, hidden)
        assert imagined.imputed is not None

        values = equations.panel.values[position] - adaptive.setup.centre
        exogenous = adaptive.known_exogenous[position - equations.first_row]
        regressors = design(equations.lags, adapting.parents, exogenous, adapting.recent.mean(axis=0), values)
        coefficients = ng.draw(ng.take(adaptive.state.beliefs, treated), samples, adaptive.rng(2)).coefficients
        fitted = np.full((samples, len(values)), np.nan)
        fitted[:, hidden | np.isnan(values)] = imagined.imputed.fitted
        readings = adapted, unmoved, surprised
        row = AffectedRows(
            paths=(imagined.imputed.values + adaptive.setup.centre)[:, treated],
            mean_difference=np.vecdot(regressors[treated], coefficients) - fitted[:, treated],
            ancestors=imagined.imputed.ancestors.astype(np.int32),
            densities=np.array([step.log_density for step in readings]),
            evidences=np.array([step.log_evidence for step in readings]),
            control_rank=imagined.rank,
        )
        return row, adaptive_row, counterfactual_row


@dataclass(frozen=True, eq=False, kw_only=True)
class InterventionPosterior(SGDLMPosterior):
    """As a posterior it is the outcome-adaptive model."""

    model: "Intervention"
    before: Checkpoint  # the first intervention
    starts: np.ndarray  # (Q,) each series' first affected row; for a control, one past the last
    affected: AffectedRows
    counterfactual: CounterfactualHistory

    @classmethod
    def across(cls, model: "Intervention", equations: Equations, earlier: FilteredRows) -> Self:
        """On from the `earlier` rows, which end before the first intervention."""
        panel, before = equations.panel, earlier.last
        starts = model.starts(panel)
        filters = _ThreeFilters(model, equations, before, starts)
        rows, adaptive, imagined = zip(*(filters.advance() for _ in panel.times[before.position :]), strict=True)
        affected = AffectedRows._make(map(np.array, zip(*rows, strict=True)))
        later = History.of(list(imagined))
        whole = concatenated(earlier.history, later)
        history = concatenated(earlier.history, History.of(list(adaptive)))
        posterior = cls.of(
            equations,
            FilteredRows(filters.adaptive.checkpoint, history, earlier.grid),
            before=before.without_cloud(),
            starts=starts,
            affected=affected,
            counterfactual=CounterfactualHistory(whole.mean, whole.scale, whole.dof, whole.effective_share),
        )
        warnings = [
            *posterior.warnings,
            *diagnostics.sampling_warnings(later, panel.times[before.position :], model.recouple),
            *counterfactual_checks.few_ancestors(affected.ancestors),
            *counterfactual_checks.unlinked(equations, before.state.parents, filters.treated),
            *counterfactual_checks.persistent_errors(earlier.history.rank, filters.treated, panel),
        ]
        return replace(posterior, warnings=list(dict.fromkeys(warnings)))

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The rows since the intervention are filtered again, with the same random numbers."""
        history = self.rows.history.at(slice(self.before.position - self.first_row))
        earlier = FilteredRows(self.before, history, self.rows.grid)
        advanced = self.across(self.model, Equations(self.model, panel), earlier)
        return advanced.remarking(notes=[note for note in self.notes if note.startswith(WIDENED)])

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        imagined = self.rows.history._replace(**self.counterfactual._asdict())
        own = {"counterfactual_coefficients": summary.coefficients(self.equations, imagined, level)}
        return super().tables(level, filtered) | own

    def to_arrays(self) -> xr.Dataset:
        own = as_variables(self.affected, _DIMS) | as_variables(self.counterfactual, storage.HISTORY_DIMS, "cfm_")
        before = with_prefix(storage.of_checkpoint(self.before), "before_")
        return super().to_arrays().assign(own).assign(before).assign(starts=("node", self.starts))


def saved_fields(saved: Saved) -> dict[str, Any]:
    """The inverse of what `InterventionPosterior.to_arrays` adds."""
    return {
        "before": storage.checkpoint_from(under_prefix(saved.arrays, "before_")),
        "starts": saved.arrays["starts"].to_numpy(),
        "affected": from_variables(AffectedRows, saved.arrays),
        "counterfactual": from_variables(CounterfactualHistory, saved.arrays, "cfm_"),
    }
