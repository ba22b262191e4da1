"""A dynamic field under NUTS: joint draws of the hyperparameters, the baselines, the common shock and the field."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core import summaries
from spillover.models.core.arrays import as_one_chain, as_variables, count_of, shuffled, some_draws
from spillover.models.core.posterior import SampledPosterior
from spillover.models.field import filter as online
from spillover.models.field import findings
from spillover.models.field.base import FieldPosterior
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters
from spillover.models.field.forecast import FieldDraws
from spillover.models.parts.observation.predictive import IndependentPredictive
from spillover.models.parts.priors import log_priors

_PROBE = 3**0.5  # posterior sds at which `step_densities` runs the filter: the three-point Gauss-Hermite rule's
_NOTE = "The evidence and the checks are the filter's. R-hat covers all but the field's own values."


def _normal_log_density(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(value**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1) / 2


def _proposed(
    design: FieldDesign, draws: FieldDraws, t: int, rng: np.random.Generator
) -> tuple[FieldDraws, np.ndarray]:
    """The draws moved on to time step `t`, and their log importance weights.

    The proposal is the innovations' posterior if every node's site had one weight, which is diagonal in the graph's
    eigenvectors once the common shock is drawn. It is exact for Gaussian data without gaps.
    """
    graph, values, draws = design.graph, draws.values, draws.carried(design.graph)
    data, columns = design.likelihood(design.typical).at(t), design.loadings[t, :, 1:]
    sites, is_seen = data.first_sites(), ~np.isnan(data.response)
    weight = sites.weight[is_seen].mean() if is_seen.any() else data.negligible
    errors = (np.minimum(sites.weight / weight, 1) * (sites.value - draws.signal(columns))) @ graph.vectors
    spectrum, noise = graph.spectrum(values), (values.noise_sd / data.noise_sd) ** 2 / weight
    ones, total = graph.vectors.sum(axis=0), spectrum + noise
    variance = 1 / (values.common_sd**-2 + (ones**2 / total).sum(axis=1, keepdims=True))
    apart = np.sqrt(variance) * rng.standard_normal(variance.shape)
    common = variance * (ones * errors / total).sum(axis=1, keepdims=True) + apart
    log_weights = _normal_log_density(common, values.common_sd**2) - _normal_log_density(apart, variance)
    variance = spectrum * noise / total
    apart = np.sqrt(variance) * rng.standard_normal(variance.shape)
    field = spectrum / total * (errors - common * ones) + apart
    log_weights += _normal_log_density(field, spectrum) - _normal_log_density(apart, variance)
    draws = draws._replace(field=draws.field + field @ graph.vectors.T, common=draws.common + common)
    given = IndependentPredictive(design.family, draws.signal(columns) + data.offset, values.noise_sd, values.shape)
    return draws, log_weights + given.log_density(data.response)[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledFieldPosterior(FieldPosterior, SampledPosterior):
    @classmethod
    def of(cls, design: FieldDesign, draws: xr.Dataset) -> Self:
        return cls(
            model=design.model,
            panel=design.panel,
            first_step=0,
            labels=design.labels,
            notes=[_NOTE, *findings.notes(design)],
            warnings=findings.warnings(design),
            design=design,
            draws=draws,
        )

    @cached_property
    def _flat(self) -> xr.Dataset:
        return as_one_chain(self.draws)

    def _values(self, draws: xr.Dataset) -> FieldHyperparameters:
        values = self.design.typical
        for each in self.design.free:
            values = each.write(values, draws[each.name].to_numpy())
        return values.as_columns(draws.sizes["draw"])

    def _at_end(self, draws: xr.Dataset) -> FieldDraws:
        """From draws along one dimension."""
        matrix, shift = self.design.unscaling
        regression = (draws["coefficients"].to_numpy()[:, -len(shift) :] - shift) @ np.linalg.inv(matrix)
        field, common = draws["field"].to_numpy()[:, -1], draws["common"].to_numpy()[:, -1:]
        return FieldDraws(self._values(draws), field, common, regression, draws["baseline"].to_numpy())

    def _signals(self, index: Any, chosen: Any) -> np.ndarray:
        draws, end = self._flat, self._at_end(self._flat)
        steps, nodes = (each[index] for each in np.indices(self.panel.values.shape))
        moving = draws["field"].to_numpy()[:, steps, nodes][chosen] + draws["common"].to_numpy()[chosen][:, steps]
        fixed = np.tensordot(end.regression[chosen], self.design.loadings[steps, nodes, 1:], (1, -1))
        return moving + fixed + end.baseline[chosen][:, nodes]

    @cached_property
    def _points(self) -> np.ndarray:
        return self.design.points_of(self._values(self._flat))

    @property
    def point(self) -> np.ndarray:
        return self._points.mean(axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        return some_draws(self.draws, count, rng)

    def marginal_draws(self) -> xr.Dataset:
        return self._flat

    def _some(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return shuffled(count_of(self.draws), count, rng)

    def hyperparameter_draws(self, count: int, rng: np.random.Generator) -> FieldHyperparameters:
        return self._values(self._flat.drop_vars("field").isel(draw=self._some(count, rng)))

    def last_draws(self, count: int, rng: np.random.Generator) -> FieldDraws:
        return self._at_end(self._flat.isel(time=[-1]).isel(draw=self._some(count, rng)))

    def signal_draws(self, index: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._signals(index, self._some(count, rng))

    def _smoothed_rates(self, level: float) -> np.ndarray:
        rates = self._rate(self._signals(np.s_[:, :], slice(None)))
        mean, lower, upper = summaries.band(rates, level)
        return np.array([mean, rates.std(axis=0), lower, upper])

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        """A pass of the filter for each draw would take too long. So the densities are interpolated, by a parabola
        along each principal axis of the hyperparameters' posterior."""

        def at(point: np.ndarray) -> np.ndarray:
            return np.array(
                [each.log_density for each in online.steps(self.design, self.design.values_at(point), hidden)]
            )

        centre, middle = self.point, at(self.point)
        found = np.tile(middle, (draws.sizes["draw"], 1))
        apart = self.design.points_of(self._values(draws)) - centre
        _, sizes, axes = np.linalg.svd((self._points - centre) / np.sqrt(len(self._points)), full_matrices=False)
        for size, axis in zip(_PROBE * sizes[sizes > 0], axes, strict=False):
            above, below, along = at(centre + size * axis), at(centre - size * axis), apart @ axis / size
            found += np.outer(along, above - below) / 2 + np.outer(along**2, above + below - 2 * middle) / 2
        return found

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        return log_priors(self.design.free, draws)

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        design, state = self.design.updated(panel), self._at_end(as_one_chain(draws))
        log_weights, shape = np.zeros(count_of(draws)), (draws.sizes["chain"], draws.sizes["draw"], 1)
        fields, commons = [draws["field"].to_numpy()], [draws["common"].to_numpy()]
        for t in range(draws.sizes["time"], len(panel.times)):
            state, gained = _proposed(design, state, t, rng)
            log_weights += gained
            fields.append(state.field.reshape(*shape, -1))
            commons.append(state.common.reshape(shape))
        longer = {
            "field": (draws["field"].dims, np.concatenate(fields, axis=2)),
            "common": (draws["common"].dims, np.concatenate(commons, axis=2)),
        }
        return draws.drop_vars(list(longer)).assign(longer), log_weights

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        return replace(self.of(self.design.on(panel), draws), evidence=self.evidence)

    def to_arrays(self) -> xr.Dataset:
        return xr.Dataset(as_variables(self.design.scaling, ("regressor",), "scaling_"))
