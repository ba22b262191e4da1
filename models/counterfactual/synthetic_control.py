"""`SyntheticControl` and its posterior. The estimator itself is in `models.synthetic_control`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from spillover.data.panel import Panel
from spillover.models.core.arrays import as_variables, concatenated, from_variables
from spillover.models.core.summaries import entries
from spillover.models.counterfactual import diagnostics
from spillover.models.counterfactual.model import InterventionModel
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.counterfactual.posterior import AdaptingRun, InterventionPosterior, PostPeriod
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import FilteredSteps, History
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.setup import DEFAULT_PARENTS
from spillover.models.synthetic_control.design import Donors, Study
from spillover.models.synthetic_control.estimate import Averaged, estimate
from spillover.models.synthetic_control.filter import Discounts
from spillover.models.synthetic_control.placebos import ControlPlacebos


@dataclass(frozen=True, kw_only=True, repr=False)
class SyntheticControl(InterventionModel):
    """A Bayesian synthetic control, to give to `counterfactual`::

        treated series = a weighted mean of the controls + their shrunk departures from it + a local level + noise

    It averages over donor weights, strengths of shrinkage, error processes and scales. Placebos on the controls weigh
    those specifications and calibrate the intervals. Every control is a donor, whatever network the panel has.

    Parameters
    ----------
    covariates
        The panel's covariates to use; all by default.
    samples
        The number of counterfactual paths to draw.
    at, controls, treated, intervention_discount, intervention_volatility_discount, scale, monitor, ignore
        Give these to `counterfactual`, which sets them.
    """

    covariates: Sequence[str] | None = None
    samples: int = 4000

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "covariates", self.outcome_model.covariates)

    @property
    def outcome_model(self) -> SGDLM:
        return SGDLM(parents=DEFAULT_PARENTS, covariates=self.covariates, samples=self.samples)

    def estimator(self, panel: Panel) -> type[InterventionPosterior]:
        return SyntheticControlPosterior

    def describe(self) -> str:
        return SyntheticControlPosterior.title


@dataclass(frozen=True, eq=False, kw_only=True)
class SyntheticControlPosterior(InterventionPosterior):
    title = "Synthetic control"
    has_coefficient_paths = False
    weight_scale = "transformed"

    averaged: Averaged
    placebos: ControlPlacebos

    @staticmethod
    def ranks(is_treated: np.ndarray) -> np.ndarray:
        """No effect rests on the SGDLM's parents, so they form no cycles, which makes its filter cheap."""
        return is_treated * len(is_treated) + np.arange(len(is_treated))

    @staticmethod
    def donors(parents: np.ndarray, is_treated: np.ndarray) -> Donors | None:
        """None stands for all the controls."""
        return None

    @classmethod
    def across(cls, model: InterventionOptions, equations: Equations, earlier: FilteredSteps) -> Self:
        panel, before, samples = equations.panel, earlier.last, equations.model.samples
        starts = model.starts(panel)
        donors = cls.donors(before.state.parents, model.is_treated(panel))
        study = Study(panel, starts, equations.covariate_names, donors)
        discounts = Discounts(model.intervention_discount, model.intervention_volatility_discount or 1.0)
        found = estimate(study, discounts, samples, np.random.default_rng(before.seed))
        ancestors = np.tile(np.arange(samples, dtype=np.int32), (len(found.paths), 1))  # nothing is resampled
        run = AdaptingRun(cls, model, equations, before._replace(candidates=None))
        history = concatenated(earlier.history, History.of(run.until(len(panel.times))))
        posterior = cls.of(
            equations,
            FilteredSteps(run.checkpoint, history, earlier.grid),
            before=before.without_particles(),
            starts=starts,
            affected=PostPeriod(found.paths, found.mean_difference, ancestors, found.densities, found.densities.sum(2)),
            averaged=found.averaged,
            placebos=found.placebos,
        )
        # The SGDLM's own notes do not bear on the effects.
        warnings = posterior.warnings + diagnostics.donor_warnings(study, equations.covariate_names)
        return replace(posterior, model=model, notes=diagnostics.donor_notes(study), warnings=warnings)

    @cached_property
    def control_placebos(self) -> ControlPlacebos:
        return self.placebos

    @property
    def effective_share(self) -> float:
        return 1.0

    def fitted(self) -> np.ndarray:
        return self.averaged.fitted

    def is_influential(self, tolerance: Callable[[], np.ndarray]) -> np.ndarray:
        bias = self.averaged.slopes[0, 0][:, ~self.is_treated] * self.control_placebos.effects
        return (np.abs(bias) > tolerance()[:, None]).any(axis=0)

    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        """Just before each series' start, and at the last time step. The intervals are a normal approximation."""
        slopes, treated = self.averaged.slopes, np.flatnonzero(self.is_treated)
        series, donor = np.nonzero(~np.isnan(slopes[0, 0]))
        times = np.append(self.starts[treated[series]] - 1, np.full(len(series), len(self.panel.times) - 1))
        labels = {"node": np.tile(treated[series], 2), "coefficient": np.tile(len(self.equations.names) + donor, 2)}

        def table(last: int) -> xr.Dataset:
            mean, sd = np.hstack([slopes[0][:, series, donor], slopes[last][:, series, donor]])
            width = ndtri((1 + level) / 2) * sd
            return entries(
                time=times - self.first_step, **labels, mean=mean, sd=sd, lower=mean - width, upper=mean + width
            )

        return table(1), table(0)

    def to_arrays(self) -> xr.Dataset:
        own = as_variables(self.averaged, None, "averaged_") | as_variables(self.placebos, None, "placebo_")
        return super().to_arrays().assign(own)

    @classmethod
    def own_fields(cls, arrays: xr.Dataset) -> dict[str, Any]:
        return super().own_fields(arrays) | {
            "averaged": from_variables(Averaged, arrays, "averaged_"),
            "placebos": from_variables(ControlPlacebos, arrays, "placebo_"),
        }


class ParentDonorsPosterior(SyntheticControlPosterior):
    """Each series' donors are its parents in the SGDLM's graph."""

    ranks = staticmethod(InterventionPosterior.ranks)
    control_placebos = InterventionPosterior.control_placebos  # its own have only the parents as donors

    @staticmethod
    def donors(parents: np.ndarray, is_treated: np.ndarray) -> Donors:
        """A treated parent is replaced by its own parents, since its later values may not be used."""

        def of_series(series: int) -> np.ndarray:
            found, waiting = {series}, [series]
            while waiting:
                new = set(parents[waiting.pop()].tolist()) - found - {-1}
                found |= new
                waiting += [each for each in new if is_treated[each]]
            return np.array(sorted(each for each in found - {series} if not is_treated[each]), dtype=int)

        return of_series
