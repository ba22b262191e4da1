"""What every study of an intervention has, however its counterfactual is made."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm.beliefs import DiscountEvolution
from spillover.models.arrays import as_variables, from_variables, under_prefix, with_prefix
from spillover.models.posterior import Saved
from spillover.models.sgdlm import storage
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredRows, Run
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.synthetic import placebos
from spillover.models.synthetic.design import Donors, Study
from spillover.models.synthetic.placebos import ControlPlacebos

if TYPE_CHECKING:
    from spillover.models.sgdlm.intervention import Intervention


class AffectedRows(NamedTuple):
    """Each row from the first intervention on, along a first axis. A reading is that of the outcome-adaptive model,
    of the baseline, or of the counterfactual model at the outcomes."""

    paths: np.ndarray  # (sample, treated) counterfactual values
    mean_difference: np.ndarray  # (sample, treated) the two models' fitted values compared
    ancestors: np.ndarray  # (sample,) in the row before
    densities: np.ndarray  # (reading, Q)
    evidences: np.ndarray  # (reading,)


_DIMS = {
    "paths": ("after", "sample", "treated"),
    "mean_difference": ("after", "sample", "treated"),
    "ancestors": ("after", "sample"),
    "densities": ("after", "reading", "node"),
    "evidences": ("after", "reading"),
}


def lowered(run: Run, model: "Intervention", starts: np.ndarray) -> DiscountEvolution:
    """The outcome-adaptive model's step to the coming row, with a lower discount for the series that start there."""
    usual, series = run.usual_evolution, starts == run.position
    discount = np.full(series.sum(), model.intervention_discount)
    inflation = ng.inflation(run.equations.width, run.setup.parents.shape[1], discount, discount)
    volatility = np.minimum(usual.volatility_discount[series], model.intervention_volatility_discount or 1)
    own = DiscountEvolution(usual.transition[series], np.maximum(inflation, usual.inflation[series]), volatility)
    return ng.put(usual, series, own)


def study_of(equations: Equations, starts: np.ndarray, donors: Donors | None = None) -> Study:
    return Study(equations.panel, starts, equations.covariate_names, donors)


@dataclass(frozen=True, eq=False, kw_only=True)
class InterventionPosterior(SGDLMPosterior):
    """As a posterior it is the outcome-adaptive SGDLM."""

    model: "Intervention"
    before: Checkpoint  # the first intervention
    starts: np.ndarray  # (Q,) each series' first affected row; for a control, one past the last
    affected: AffectedRows

    @classmethod
    @abstractmethod
    def across(cls, model: "Intervention", equations: Equations, earlier: FilteredRows) -> Self:
        """On from the `earlier` rows, which end before the first intervention."""

    @cached_property
    def control_placebos(self) -> ControlPlacebos:
        """How far each control departs from what all the others predict of it."""
        return placebos.run(study_of(self.equations, self.starts))[1]

    @property
    @abstractmethod
    def effective_share(self) -> float:
        """The smallest, over the rows, of the counterfactual's samples."""

    @abstractmethod
    def fitted(self) -> np.ndarray:
        """(rows, treated): before a series' start, its forecast from the earlier rows and that row's controls."""

    @abstractmethod
    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        """Those of the outcome-adaptive and of the counterfactual model."""

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The rows since the intervention are filtered again, with the same random numbers."""
        history = self.rows.history.at(slice(self.before.position - self.first_row))
        earlier = FilteredRows(self.before, history, self.rows.grid)
        return self.across(self.model, Equations(self.model, panel), earlier)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return super().tables(level, filtered) | {"counterfactual_coefficients": self.both_coefficients(level)[1]}

    def to_arrays(self) -> xr.Dataset:
        before = with_prefix(storage.of_checkpoint(self.before), "before_")
        own = as_variables(self.affected, _DIMS) | {"starts": ("node", self.starts)}
        return super().to_arrays().assign(own).assign(before)

    @classmethod
    def own_fields(cls, saved: Saved) -> dict[str, Any]:
        """The inverse of what `to_arrays` adds."""
        return {
            "before": storage.checkpoint_from(under_prefix(saved.arrays, "before_")),
            "starts": saved.arrays["starts"].to_numpy(),
            "affected": from_variables(AffectedRows, saved.arrays),
        }
