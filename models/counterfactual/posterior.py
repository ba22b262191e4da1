"""The protocol behind `Counterfactual`: what the posterior of an intervention gives, whichever estimator made it.

As a `Posterior` it is an SGDLM of all the series, the outcome-adaptive model of Vrotsos and West (2024, section 4). It
sees the treated series throughout, and discounts their coefficients at the intervention so that they can change. It
serves forecasts and checks. The effects come from the estimator's draws of the counterfactual paths, in `PostPeriod`.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.data.time.calendar import as_coordinate
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.filter import State, Step
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution
from spillover.models.core.arrays import as_variables, from_variables, under_prefix, with_prefix
from spillover.models.core.posterior import Saved
from spillover.models.counterfactual.exposure import Exposure
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.sgdlm import storage
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredSteps, History, Run
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.synthetic_control import contrasts, placebos
from spillover.models.synthetic_control.contrasts import PooledShift
from spillover.models.synthetic_control.design import Donors, Study
from spillover.models.synthetic_control.placebos import ControlPlacebos
from spillover.models.synthetic_control.rings import Rings

# Time steps. With the neighbours gone the donors are less alike, and a close one-step fit says less of the long run.
_COUNTED_WITHOUT_NEIGHBOURS = 20


class PostPeriod(NamedTuple):
    """Each time step from the first intervention on, along a first axis. The three models that are scored are the
    outcome-adaptive one, the baseline that expects no change, and the counterfactual one."""

    paths: np.ndarray  # (sample, treated) counterfactual values; here and below, exposed series count as treated
    mean_difference: np.ndarray  # (sample, treated) the outcome-adaptive model's mean less the counterfactual's
    ancestors: np.ndarray  # (sample,) each sample's index at the time step before, since samples may be resampled
    densities: np.ndarray  # (model, N) of each observed value
    evidences: np.ndarray  # (model,) of them all

    @property
    def lineage(self) -> np.ndarray:
        """(time, sample): each final sample's index, traced back through every resampling."""
        found = np.tile(np.arange(self.ancestors.shape[1]), (len(self.ancestors), 1))
        for t in reversed(range(1, len(found))):
            found[t - 1] = self.ancestors[t, found[t]]
        return found

    def along_paths(self, values: np.ndarray) -> np.ndarray:
        """(time, sample, ...) values, in the order of the final samples."""
        return values[np.arange(len(values))[:, None], self.lineage]


_DIMS = {
    "paths": ("after", "sample", "treated"),
    "mean_difference": ("after", "sample", "treated"),
    "ancestors": ("after", "sample"),
    "densities": ("after", "reading", "node"),
    "evidences": ("after", "reading"),
}


def study_of(
    model: InterventionOptions, equations: Equations, starts: np.ndarray, donors: Donors | None = None
) -> Study:
    panel, covariates = equations.panel, model.regressors(equations.covariate_names)
    counted = _COUNTED_WITHOUT_NEIGHBOURS if model.reach else np.inf
    return Study(panel, starts, model.exposure(panel).end, covariates, model.offsets(panel), donors, counted)


class AdaptingRun(Run):
    """The outcome-adaptive model's filter, from any time step. Its parents are fixed from the first intervention on."""

    def __init__(
        self,
        estimator: type["InterventionPosterior"],
        model: InterventionOptions,
        equations: Equations,
        checkpoint: Checkpoint,
    ) -> None:
        super().__init__(equations, checkpoint, estimator.ranks(model.is_affected(equations.panel)))
        self.estimator = estimator
        self.model = model
        self.starts = model.starts(equations.panel)

    def evolution(self) -> DiscountEvolution:
        """With a lower discount for the series whose treatment starts at the coming time step."""
        usual, series = self.usual_evolution, self.starts == self.position
        discount = np.full(series.sum(), self.model.intervention_discount)
        inflation = ng.inflation(self.equations.width, self.setup.parents.shape[1], discount, discount)
        volatility = np.minimum(usual.volatility_discount[series], self.model.intervention_volatility_discount or 1)
        own = DiscountEvolution(usual.transition[series], np.maximum(inflation, usual.inflation[series]), volatility)
        return ng.put(usual, series, own)

    def advance(self, prior: State | None = None, hidden: np.ndarray | None = None) -> tuple[Step, History]:
        found = super().advance(prior, hidden)
        if self.position == self.starts.min():
            factors = self.estimator.widening(self.equations, self.starts)
            self.checkpoint = self.checkpoint.widened(factors)._replace(candidates=None)
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class InterventionPosterior(SGDLMPosterior):
    title: ClassVar[str]
    has_coefficient_paths: ClassVar[bool]  # whether `both_coefficients` covers every time step
    resists: ClassVar[bool] = False  # whether it leaves out wild values, and donors that hold a treated series
    weight_scale: ClassVar[str]  # the panel's scale on which the donors' coefficients act

    model: InterventionOptions
    before: Checkpoint  # the filter's state at the first intervention
    starts: np.ndarray  # (N,) as in `InterventionOptions.starts`
    affected: PostPeriod
    placebos: ControlPlacebos | None = None  # of this same analysis on each control, if the estimator runs them itself

    @classmethod
    @abstractmethod
    def across(cls, model: InterventionOptions, equations: Equations, earlier: FilteredSteps) -> Self:
        """Estimate the effects, after the `earlier` time steps, which end before the first intervention."""

    @classmethod
    def fit(cls, model: InterventionOptions, equations: Equations, earlier: FilteredSteps) -> Self:
        """As `across`, for the first time."""
        return cls.across(model, equations, earlier)

    @staticmethod
    def ranks(is_treated: np.ndarray) -> np.ndarray:
        """No series selects a parent of higher rank. With no control the child of a treated series, all importance
        weights are equal."""
        return 1 * is_treated

    @staticmethod
    def widening(equations: Equations, starts: np.ndarray) -> np.ndarray:
        """(N,) factors for the SGDLM's variances at the first intervention."""
        return np.ones(len(starts))

    @property
    @abstractmethod
    def effective_share(self) -> float:
        """The counterfactual's smallest effective sample size over the time steps, as a share of its samples."""

    @abstractmethod
    def fitted(self) -> np.ndarray:
        """(time, treated): before its start, each series' one-step forecast given the contemporaneous controls."""

    @abstractmethod
    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        """Those of the outcome-adaptive and of the counterfactual model."""

    @abstractmethod
    def is_influential(self, tolerance: Callable[[], np.ndarray]) -> np.ndarray:
        """For each control, whether a departure from its forecast would matter: by more than each treated series'
        `tolerance` in its summed levels, if the estimator can tell how much."""

    @cached_property
    def control_placebos(self) -> ControlPlacebos:
        """How far each control departs from what all the other controls predict of it."""
        return placebos.run(study_of(self.model, self.equations, self.starts))[1]

    @cached_property
    def exposure(self) -> Exposure:
        return self.model.exposure(self.panel)

    @cached_property
    def next_ring(self) -> PooledShift | None:
        """How far the controls nearest to the affected nodes moved together, if the network leads to any."""
        exposure, hop = self.exposure, self.model.reach + 1
        if not len(exposure.ring(hop)):
            return None
        study = study_of(self.model, self.equations, exposure.starts(hop))
        return contrasts.outermost_shift(study, Rings(exposure.edges, [exposure.ring(each) for each in range(hop + 1)]))

    @property
    def is_affected(self) -> np.ndarray:
        return self.starts < len(self.panel.times)

    def run_from(self, equations: Equations, checkpoint: Checkpoint) -> Run:
        return AdaptingRun(type(self), self.model, equations, checkpoint)

    def labelled_paths(self, values: np.ndarray) -> xr.DataArray:
        """(time, sample, treated) values as whole paths; NaN before a series' own start."""
        panel, first = self.panel, self.starts.min()
        is_affected = np.arange(first, len(panel.times))[:, None] >= self.starts[self.is_affected]
        paths = np.where(is_affected, self.affected.along_paths(values).swapaxes(0, 1), np.nan)
        labels = {"time": as_coordinate(panel.times[first:]), "node": np.asarray(panel.nodes[self.is_affected])}
        return xr.DataArray(paths, labels, ("draw", "time", "node"), "counterfactual")

    def counterfactual_draws(self) -> xr.DataArray:
        return self.labelled_paths(self.affected.paths)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The time steps since the intervention are filtered again, with the same random numbers."""
        self.model.require_same_treatment(panel)
        history = self.steps.history.at(slice(self.before.position - self.first_step))
        earlier = FilteredSteps(self.before, history, self.steps.grid)
        return self.across(self.model, Equations(self.equations.model, panel), earlier)

    def innovations(self) -> None:
        """Its hyperparameters come from before the intervention, so a refit would not change them."""

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return super().tables(level, filtered) | {"counterfactual_coefficients": self.both_coefficients(level)[1]}

    def to_arrays(self) -> xr.Dataset:
        before = with_prefix(storage.of_checkpoint(self.before), "before_")
        own = as_variables(self.affected, _DIMS) | {"starts": ("node", self.starts)}
        return super().to_arrays().assign(own).assign(before)

    @classmethod
    def own_fields(cls, arrays: xr.Dataset) -> dict[str, Any]:
        """The inverse of what `to_arrays` adds."""
        return {
            "before": storage.checkpoint_from(under_prefix(arrays, "before_")),
            "starts": arrays["starts"].to_numpy(),
            "affected": from_variables(PostPeriod, arrays),
        }

    @classmethod
    def restored(cls, model: InterventionOptions, equations: Equations, saved: Saved) -> Self:
        return replace(cls.restore(equations, saved, **cls.own_fields(saved.arrays)), model=model)
