"""`SyntheticControl` and its posterior. The estimator itself is in `models.synthetic_control`."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri

from spillover.data.errors import InputError, counted, listing, require_whole, with_near_matches
from spillover.data.panel import Panel
from spillover.models.core.arrays import as_variables, concatenated, from_variables
from spillover.models.core.summaries import entries
from spillover.models.counterfactual import diagnostics
from spillover.models.counterfactual.model import InterventionModel
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.counterfactual.posterior import AdaptingRun, InterventionPosterior, PostPeriod, study_of
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import FilteredSteps, History
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.setup import DEFAULT_PARENTS
from spillover.models.synthetic_control.design import Donors
from spillover.models.synthetic_control.estimate import Averaged, estimate
from spillover.models.synthetic_control.filter import Discounts
from spillover.models.synthetic_control.placebos import ControlPlacebos
from spillover.models.synthetic_control.rings import Rings

_MOST_HOPS = 100  # far more rings than a table can show


@dataclass(frozen=True, kw_only=True, repr=False)
class SyntheticControl(InterventionModel):
    """A Bayesian synthetic control, to give to `counterfactual`::

        treated series = a weighted mean of the controls + their shrunk departures from it + a local level + noise

    It averages over donor weights, strengths of shrinkage, error processes and scales. Placebos on the controls weigh
    those specifications and calibrate the intervals. Every control is a donor.

    Parameters
    ----------
    exposure_hops
        Nodes within so many edges of a treated node, along the panel's network, may be affected. They leave the donor
        pool, and their effects are estimated too.
    min_donors
        The fewest donors that `exposure_hops` may leave. At 0 it may leave none, and each counterfactual is then a
        forecast from the series' own past.
    offset
        The covariate that is an exposure, such as the population. Rates are modelled, and effects are in counts.
    covariates
        The panel's covariates to use; all by default.
    samples
        The number of counterfactual paths to draw.
    at, until, treatment, controls, treated
        Give these to `counterfactual`, which sets them.
    intervention_discount, intervention_volatility_discount, scale, monitor, ignore
        Likewise.
    """

    exposure_hops: int = 0
    min_donors: int = 2
    offset: str | None = None
    covariates: Sequence[str] | None = None
    samples: int = 4000

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "covariates", self.outcome_model.covariates)
        require_whole("`exposure_hops`", self.exposure_hops, 0, _MOST_HOPS)
        require_whole("`min_donors`", self.min_donors, 0)

    @property
    def reach(self) -> int:
        return self.exposure_hops

    def offsets(self, panel: Panel) -> np.ndarray:
        if self.offset is None:
            return super().offsets(panel)
        if self.offset not in panel.covariates:
            raise InputError(
                f"The panel has no covariate {with_near_matches([self.offset], panel.covariates)}. Add it."
            )
        values = np.broadcast_to(panel.covariates[self.offset].at(panel.original_times), panel.original.shape)
        if len(wrong := np.argwhere(~(values > 0))):
            step, node = wrong[0]
            raise InputError(
                f"The offset '{self.offset}' must be positive throughout, and for '{panel.nodes[node]}' at "
                f"{panel.original_times.astype(str)[step]} it is {values[step, node]:g}. Correct it."
            )
        return values

    def regressors(self, covariates: list[str]) -> list[str]:
        return [name for name in covariates if name != self.offset]

    def for_placebo(self, estimator: Any, panel: Panel) -> "SyntheticControl":
        """A control that is taken as treated takes its neighbours from the donors too."""
        return replace(self, min_donors=0)

    def _require_donors(self, panel: Panel) -> None:
        if not panel.networks:
            raise InputError("`exposure_hops` follows a network, and the panel has none. Give `network` or `places`.")
        exposure = self.exposure(panel)
        if not len(exposure.ring(1)):
            raise InputError(
                f"No edge leads from {listing(panel.nodes[exposure.ring(0)])} to an untreated node, so none is "
                "exposed. Check the edges' direction (`undirected=True`), or pass `exposure_hops=0`."
            )
        if (left := exposure.n_beyond(self.reach)) < self.min_donors:
            largest = max((hop for hop in range(self.reach) if exposure.n_beyond(hop) >= self.min_donors), default=0)
            raise InputError(
                f"Too few donors remain: `exposure_hops={self.reach}` leaves {left} of the {self.min_donors} needed. "
                f"The largest that works is `exposure_hops={largest}`, with "
                f"{counted(exposure.n_beyond(largest), 'donor')}. Or pass `min_donors={left}`, "
                + ("for wide intervals." if left else "to forecast each series from its own past alone.")
            )

    def require_same_treatment(self, panel: Panel) -> None:
        """New edges may also take the donors away."""
        super().require_same_treatment(panel)
        if self.reach:
            self._require_donors(panel)

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> InterventionPosterior:
        if self.reach:
            self._require_donors(panel)
        self.offsets(panel)  # refused before the work
        return super().filter(panel, method, rng, executor)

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
    resists = True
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
        exposure = model.exposure(panel)
        starts = exposure.starts(model.reach)
        donors = cls.donors(before.state.parents, model.is_affected(panel))
        study = study_of(model, equations, starts, donors)
        rings = Rings(exposure.edges, [exposure.ring(hop) for hop in range(model.reach + 1)])
        discounts = Discounts(model.intervention_discount, model.intervention_volatility_discount or 1.0)
        found = estimate(study, rings, discounts, samples, np.random.default_rng(before.seed))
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
        warnings = posterior.warnings + diagnostics.donor_warnings(study, model.regressors(equations.covariate_names))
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
        bias = self.averaged.slopes[0, 0][:, ~self.is_affected] * self.control_placebos.effects
        return (np.abs(bias) > tolerance()[:, None]).any(axis=0)

    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        """Just before each series' start, and at the last time step. The intervals are a normal approximation."""
        slopes, treated = self.averaged.slopes, np.flatnonzero(self.is_affected)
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

    resists = False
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
