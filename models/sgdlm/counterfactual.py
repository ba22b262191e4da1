"""What every study of an intervention has, however its counterfactual is made."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.data.time.calendar import as_coordinate
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.filter import State, Step
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution
from spillover.models.core.arrays import as_variables, from_variables, under_prefix, with_prefix
from spillover.models.core.posterior import Saved
from spillover.models.sgdlm import storage
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredSteps, History, Run
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.synthetic_control import placebos
from spillover.models.synthetic_control.design import Donors, Study
from spillover.models.synthetic_control.placebos import ControlPlacebos

if TYPE_CHECKING:
    from spillover.models.sgdlm.intervention import Intervention


class PostPeriod(NamedTuple):
    """Each row from the first intervention on, along a first axis. A reading is that of the outcome-adaptive model,
    of the baseline, or of the counterfactual model at the outcomes."""

    paths: np.ndarray  # (sample, treated) counterfactual values
    mean_difference: np.ndarray  # (sample, treated) the two models' fitted values compared
    ancestors: np.ndarray  # (sample,) in the row before
    densities: np.ndarray  # (reading, Q)
    evidences: np.ndarray  # (reading,)

    def along_paths(self, values: np.ndarray) -> np.ndarray:
        """(row, sample, ...) values, with each of the last row's samples followed back through every resampling."""
        found, line = np.empty(values.shape), np.arange(values.shape[1])
        for row in reversed(range(len(values))):
            found[row] = values[row, line]
            line = self.ancestors[row, line]
        return found


_DIMS = {
    "paths": ("after", "sample", "treated"),
    "mean_difference": ("after", "sample", "treated"),
    "ancestors": ("after", "sample"),
    "densities": ("after", "reading", "node"),
    "evidences": ("after", "reading"),
}


class AdaptingRun(Run):
    """The outcome-adaptive model's filter, from any row: its parents stay from the first intervention on."""

    def __init__(self, model: "Intervention", equations: Equations, checkpoint: Checkpoint) -> None:
        super().__init__(equations, checkpoint, model.ranks(equations))
        self.model = model
        self.starts = model.starts(equations.panel)

    def evolution(self) -> DiscountEvolution:
        """With a lower discount for the series that start in the coming row."""
        usual, series = self.usual_evolution, self.starts == self.position
        discount = np.full(series.sum(), self.model.intervention_discount)
        inflation = ng.inflation(self.equations.width, self.setup.parents.shape[1], discount, discount)
        volatility = np.minimum(usual.volatility_discount[series], self.model.intervention_volatility_discount or 1)
        own = DiscountEvolution(usual.transition[series], np.maximum(inflation, usual.inflation[series]), volatility)
        return ng.put(usual, series, own)

    def advance(self, prior: State | None = None, hidden: np.ndarray | None = None) -> tuple[Step, History]:
        found = super().advance(prior, hidden)
        if self.position == self.starts.min():
            factors = self.model.widening(self.equations, self.starts)
            self.checkpoint = self.checkpoint.widened(factors)._replace(candidates=None)
        return found


def study_of(equations: Equations, starts: np.ndarray, donors: Donors | None = None) -> Study:
    return Study(equations.panel, starts, equations.covariate_names, donors)


@dataclass(frozen=True, eq=False, kw_only=True)
class InterventionPosterior(SGDLMPosterior):
    """As a posterior it is the outcome-adaptive SGDLM."""

    model: "Intervention"
    before: Checkpoint  # the first intervention
    starts: np.ndarray  # (Q,) each series' first affected row; for a control, one past the last
    affected: PostPeriod

    @classmethod
    @abstractmethod
    def across(cls, model: "Intervention", equations: Equations, earlier: FilteredSteps) -> Self:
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

    def labelled_paths(self, values: np.ndarray) -> xr.DataArray:
        """(row, sample, treated) values as whole paths; NaN before a series' own start."""
        panel, first = self.panel, self.starts.min()
        treated = self.starts < len(panel.times)
        is_affected = np.arange(first, len(panel.times))[:, None] >= self.starts[treated]
        paths = np.where(is_affected, self.affected.along_paths(values).swapaxes(0, 1), np.nan)
        labels = {"time": as_coordinate(panel.times[first:]), "node": np.asarray(panel.nodes[treated])}
        return xr.DataArray(paths, labels, ("draw", "time", "node"), "counterfactual")

    def counterfactual_draws(self) -> xr.DataArray:
        return self.labelled_paths(self.affected.paths)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The rows since the intervention are filtered again, with the same random numbers."""
        history = self.rows.history.at(slice(self.before.position - self.first_step))
        earlier = FilteredSteps(self.before, history, self.rows.grid)
        return self.across(self.model, Equations(self.model, panel), earlier)

    def innovations(self) -> None:
        """A study learns from the rows before the intervention alone, so a refit would hold the same."""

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
            "affected": from_variables(PostPeriod, saved.arrays),
        }
