"""A study whose treated equations are averaged. Beside them an SGDLM models all the series, for forecasts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, ndtri

from spillover.data.errors import counted, listing
from spillover.models.core.arrays import as_variables, concatenated, from_variables
from spillover.models.core.posterior import Saved
from spillover.models.core.summaries import entries
from spillover.models.sgdlm.counterfactual import InterventionPosterior, PostPeriod, study_of
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import FilteredSteps, History
from spillover.models.synthetic_control import dependence, placebos
from spillover.models.synthetic_control.design import Donors, Study
from spillover.models.synthetic_control.filter import Average, Discounts
from spillover.models.synthetic_control.placebos import ControlPlacebos, PlaceboCalibration

if TYPE_CHECKING:
    from spillover.models.sgdlm.intervention import Intervention

_AVERAGED = (
    "The counterfactual averages many equations, weighed by the earlier rows and by the controls' placebos. Those use "
    "the controls' later rows, so new rows can revise earlier effects."
)
_JOINT = "Forecasts, and the fit's own coefficients and parents, are those of an SGDLM beside the average."


class Averaged(NamedTuple):
    fitted: np.ndarray  # (rows, treated) one-step forecasts before each start, as modelled
    slopes: np.ndarray  # (2, 2, treated, node) as in `Average.slopes`; NaN for a node that is no donor


def _donors_by_parents(parents: np.ndarray, is_control: np.ndarray) -> Donors:
    """A treated parent is replaced by its own parents, since its later rows may not be used."""

    def donors(series: int) -> np.ndarray:
        found, waiting = {series}, [series]
        while waiting:
            new = set(parents[waiting.pop()].tolist()) - found - {-1}
            found |= new
            waiting += [each for each in new if not is_control[each]]
        return np.array(sorted(each for each in found - {series} if is_control[each]), dtype=int)

    return donors


def _unseen_moves(study: Study, series: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(later row, draw). Where no donor was seen, they may have gone anywhere: as far as a random walk with the series'
    own changes, tied down where they are seen again."""
    start, is_blind = study.starts[series], study.blind_rows(series)
    moves = np.zeros((len(is_blind) + 1, count))
    size = np.sqrt(np.nanmean(np.diff(study.levels[:start, series]) ** 2)) if is_blind[start:].any() else 0.0
    for first, end in np.flatnonzero(np.diff(is_blind, prepend=False, append=False)).reshape(-1, 2):
        walk = np.nan_to_num(size) * rng.standard_normal((end - first + 1, count)).cumsum(axis=0)
        if end < len(is_blind):
            walk -= np.arange(1, len(walk) + 1)[:, None] / len(walk) * walk[-1]
        moves[first:end] = walk[:-1]
    return moves[start:-1]


def _affected_rows(
    study: Study, lessons: PlaceboCalibration, averages: list[Average], count: int, rng: np.random.Generator
) -> PostPeriod:
    """The treated series share each draw's kind of specification and its error of scale, and their shocks are
    correlated."""
    rows, nodes = len(study.levels) - study.first, study.levels.shape[1]
    errors = np.array([each.errors[: study.first] for each in averages])
    root = np.linalg.cholesky(dependence.covariance(study, lessons, errors))
    picks, scale_ranks = rng.random((2, count))
    shocks = rng.standard_normal((rows, count, len(averages))) @ root.T
    paths, differences = np.empty(shocks.shape), np.zeros(shocks.shape)
    densities = np.zeros((rows, 3, nodes))
    for index, (series, average) in enumerate(zip(study.treated, averages, strict=True)):
        start = study.starts[series]
        own = slice(start - study.first, None)
        widths = np.sqrt(average.dof / 2 / gammaincinv(average.dof / 2, scale_ranks))
        known = np.where(np.isnan(study.levels[:start, series]), average.fitted, study.levels[:start, series])
        drawn = average.paths(picks, shocks[own, :, index].T * widths[:, None])
        drawn += _unseen_moves(study, series, count, rng)
        levels = np.vstack([np.tile(known[study.first - 1 :, None], count), drawn])
        paths[..., index] = study.as_modelled(series, levels[1:], levels[:-1])
        gaps = np.pad(average.mean_difference(count, rng), ((1, 0), (0, 0)))
        differences[own, :, index] = study.as_modelled(series, gaps[1:], gaps[:-1]) - study.as_modelled(
            series, gaps[0], gaps[0]
        )
        densities[own, :, series] = average.log_densities().T
    ancestors = np.tile(np.arange(count, dtype=np.int32), (rows, 1))
    return PostPeriod(paths, differences, ancestors, densities, densities.sum(axis=2))


def _summarised(study: Study, averages: list[Average]) -> Averaged:
    lost = study.panel.transform.steps_lost
    fitted = np.full((len(study.levels), len(averages)), np.nan)
    slopes = np.full((2, 2, len(averages), study.levels.shape[1]), np.nan)
    for index, (series, average) in enumerate(zip(study.treated, averages, strict=True)):
        before = np.append(np.nan, study.levels[: len(average.fitted) - 1, series])
        fitted[: len(before), index] = study.as_modelled(series, average.fitted, before)
        slopes[:, :, index, study.donors(series)] = average.slopes()
    return Averaged(fitted[lost:], slopes)


def _notes(study: Study, model: "Intervention") -> list[str]:
    notes = [_AVERAGED, _JOINT]
    if gaps := int(np.isnan(study.levels[:, study.controls]).sum()):
        notes.append(f"The controls' {counted(gaps, 'missing cell')} were interpolated. This is an approximation.")
    if blind := max(int(study.blind_rows(each)[study.starts[each] :].sum()) for each in study.treated):
        notes.append(f"No control was seen in {counted(blind, 'affected row')}, so the intervals there were widened.")
    if model.wandering_level:
        notes.append(
            "Under a wandering level the treated equations take their parents from the model, and choose their own "
            "lags, discounts and priors."
        )
    return notes


def _warnings(study: Study, covariates: list[str]) -> list[str]:
    panel, found = study.panel, []
    earlier = study.levels[: study.first, study.treated]
    if (is_sparse := (earlier == 0).sum(axis=0) > (~np.isnan(earlier)).sum(axis=0) / 2).any():
        found.append(
            f"{listing(panel.nodes[study.treated][is_sparse])} is mostly zero before the intervention, which "
            "normal errors fit badly, so the intervals are rough. Add up rows or series until few cells are zero."
        )
    for name in covariates:
        values = panel.covariates[name].at(panel.times)
        before = values[: study.first - panel.transform.steps_lost]
        if np.allclose(before, before[0], rtol=1e-9, atol=0) and not np.allclose(values, before[0], rtol=1e-9, atol=0):
            found.append(
                f"The covariate '{name}' changes only after the intervention, so whatever it did counts as part of the "
                "effect. End the panel before it changes, or accept that."
            )
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class AveragedPosterior(InterventionPosterior):
    averaged: Averaged
    placebos: ControlPlacebos  # of this same analysis

    @classmethod
    def across(cls, model: "Intervention", equations: Equations, earlier: FilteredSteps) -> Self:
        panel, before = equations.panel, earlier.last
        starts = model.starts(panel)
        donors = _donors_by_parents(before.state.parents, starts == len(panel.times))
        study = study_of(equations, starts, None if model.takes_all_controls(panel) else donors)
        lessons, of_controls = placebos.run(study)
        discounts = Discounts(model.intervention_discount, model.intervention_volatility_discount or 1.0)
        averages = [Average(study, series, lessons, discounts) for series in study.treated]
        run = model.run(equations, before._replace(candidates=None))
        later = run.until(len(panel.times))
        posterior = cls.of(
            equations,
            FilteredSteps(run.checkpoint, concatenated(earlier.history, History.of(later)), earlier.grid),
            before=before.without_cloud(),
            starts=starts,
            affected=_affected_rows(study, lessons, averages, model.samples, np.random.default_rng(before.seed)),
            averaged=_summarised(study, averages),
            placebos=of_controls,
        )
        # The SGDLM's own notes are about what the effects do not rest on.
        warnings = posterior.warnings + _warnings(study, equations.covariate_names)
        return replace(posterior, notes=_notes(study, model), warnings=warnings)

    @cached_property
    def control_placebos(self) -> ControlPlacebos:
        return self.placebos if self.model.takes_all_controls(self.panel) else super().control_placebos

    @property
    def effective_share(self) -> float:
        return 1.0

    def fitted(self) -> np.ndarray:
        return self.averaged.fitted

    def both_coefficients(self, level: float) -> tuple[xr.Dataset, xr.Dataset]:
        """At each series' last earlier row, and at the last row. The intervals are a normal approximation."""
        slopes, treated = self.averaged.slopes, np.flatnonzero(self.starts < len(self.panel.times))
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
    def own_fields(cls, saved: Saved) -> dict[str, Any]:
        return super().own_fields(saved) | {
            "averaged": from_variables(Averaged, saved.arrays, "averaged_"),
            "placebos": from_variables(ControlPlacebos, saved.arrays, "placebo_"),
        }
