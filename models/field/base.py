"""What the posteriors of a dynamic field share, by the filter or by NUTS."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.field.kalman import Moments, State
from spillover.models.core import summaries
from spillover.models.core.findings import Finding, Interval
from spillover.models.core.origins import Origin, OriginRequest, Simulated
from spillover.models.core.posterior import Paths, Posterior, Replicas
from spillover.models.core.propagation import Operator, OperatorTerm, Propagation
from spillover.models.core.spectra import growth_at
from spillover.models.field import filter as online
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters
from spillover.models.field.findings import Diffusion, SharedShocks
from spillover.models.field.forecast import FieldDraws, observe
from spillover.models.parts.families import Family

_HERMITE_POINTS = 20  # for a rate's mean and sd, which are smooth integrals
_FINDING_DRAWS = 1000  # for the interval of the neighbours' correlation
_LATENT = "A shock is to the latent field, on the scale of the linear predictor, and so is its response."
_EXPLOSIVE = "The field's persistence and diffusion may sum to more than 1. Drop `diffusion`, or shorten the horizon."


@dataclass(frozen=True, eq=False, kw_only=True)
class _ConstantPropagation(Propagation):
    operator: Operator
    design: FieldDesign

    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        return (self.operator for _ in positions)

    @property
    def nonlinear_covariates(self) -> Mapping[str, str]:
        return dict.fromkeys(self.design.covariates, "it shifts a node's baseline, and does not enter the field")

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return self.design.family.rough_predictor(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldPosterior(Posterior):
    design: FieldDesign

    @property
    @abstractmethod
    def point(self) -> np.ndarray:
        """The free hyperparameters at which the online filter runs, unconstrained."""

    @abstractmethod
    def marginal_draws(self) -> xr.Dataset:
        """As `draw`, to be summarised one variable at a time, and the same at every call."""

    @abstractmethod
    def last_draws(self, count: int, rng: np.random.Generator) -> FieldDraws:
        """At the last time step."""

    @abstractmethod
    def hyperparameter_draws(self, count: int, rng: np.random.Generator) -> FieldHyperparameters:
        """As (count, 1) columns."""

    @abstractmethod
    def signal_draws(self, index: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, ...) of the smoothed (T, N) signal at this index. Only each one's marginal need be right."""

    @abstractmethod
    def _smoothed_rates(self, level: float) -> np.ndarray:
        """(4, T, N): the mean, the sd and the interval of `_rate`."""

    def _rate(self, signal: np.ndarray) -> np.ndarray:
        """The observations' mean without the offset: for counts, per unit of exposure."""
        return self.panel.transform.unstandardize(self.family.mean(signal + self.design.scaling.level))

    def _normal_rates(self, signal: Moments, level: float) -> np.ndarray:
        points, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_POINTS)
        sd = np.sqrt(signal.variance)
        rates = self._rate(signal.mean + np.multiply.outer(points, sd))
        mean = np.average(rates, axis=0, weights=weights)
        ends = summaries.of_moments(xr.DataArray(signal.mean), xr.DataArray(sd), level)
        spread = np.sqrt(np.average((rates - mean) ** 2, axis=0, weights=weights))
        return np.array([mean, spread, self._rate(ends["lower"].to_numpy()), self._rate(ends["upper"].to_numpy())])

    def _rate_table(self, columns: np.ndarray) -> xr.Dataset:
        columns = np.where(np.isnan(self.design.known[0]).any(axis=2), np.nan, columns)
        return xr.Dataset(
            {name: (("time", "node"), each) for name, each in zip(summaries.COLUMNS, columns, strict=True)}
        )

    def rates(self, level: float) -> xr.Dataset:
        return self._rate_table(self._smoothed_rates(level))

    def named(self, values: FieldHyperparameters, regression: np.ndarray) -> xr.Dataset:
        """Draws of the hyperparameters and of the scaled regressors' coefficients, under the users' names."""
        design, (matrix, shift) = self.design, self.design.unscaling
        values = values.as_columns(len(regression))
        coefficients = np.hstack([*(getattr(values, name) for name in design.dynamics), regression @ matrix + shift])
        free = {each.name: ("draw", each.read(values)[:, 0].copy()) for each in design.free}
        return xr.Dataset({"coefficients": (("draw", "coefficient"), coefficients), **free})

    def draw_at(self, positions: Sequence[int], count: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
        draws = self.draw(count, rng)
        return (draws.isel(time=position, missing_dims="ignore") for position in positions)

    def average_table(self, level: float) -> xr.Dataset:
        return summaries.of_draws(self.marginal_draws()["coefficients"], level, ["draw"])

    def _regression_moments(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the scaled regressors' coefficients."""
        own = slice(len(self.panel.nodes) + 1, -len(self.panel.nodes))
        return state.mean[own], state.covariance[own, own]

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        """The filtered tables are at the hyperparameters from all the data."""
        constant = self.average_table(level).expand_dims(time=len(self.times))
        if not filtered:
            return {"coefficients": constant, "rates": self.rates(level)}
        design, (matrix, shift) = self.design, self.design.unscaling
        signals, regressions = [], []
        for step, loadings in zip(online.steps(design, design.values_at(self.point)), design.loadings, strict=True):
            mean, covariance = online.signal_moments(step.filtered, loadings)
            signals.append((mean, np.maximum(covariance.diagonal(), 0)))
            mean, covariance = self._regression_moments(step.filtered)
            regressions.append((mean @ matrix + shift, np.sqrt(np.diag(matrix.T @ covariance @ matrix))))
        moving = summaries.Marginals(*np.swapaxes(regressions, 0, 1)).table(level)
        return {
            "coefficients": xr.concat([constant.isel(coefficient=slice(len(design.dynamics))), moving], "coefficient"),
            "rates": self._rate_table(self._normal_rates(Moments(*np.swapaxes(signals, 0, 1)), level)),
        }

    def summary(self, level: float) -> xr.Dataset:
        design, draws, coefficients = self.design, self.marginal_draws(), self.average_table(level)
        if self.family.is_count:
            is_dynamic = np.arange(coefficients.sizes["coefficient"]) < len(design.dynamics)
            coefficients = coefficients.assign(summaries.rate_ratios(coefficients, is_dynamic))
        parts = [summaries.as_parameters(coefficients, "coefficient", self.labels["coefficient"])]
        for each in design.parameters[len(design.dynamics) :]:
            if each.is_free:
                parts.append(summaries.of_draws(draws[each.name], level, ["draw"]).expand_dims(parameter=[each.name]))
            else:
                parts.append(summaries.point_estimates({each.name: float(each.prior)}))
        return xr.concat(parts, "parameter", data_vars="all")

    def findings(self, level: float) -> list[Finding]:
        design, table = self.design, self.average_table(level)
        persistence, *diffusion = (Interval.of(table.isel(coefficient=k)) for k in range(len(design.dynamics)))
        correlation = None
        if design.graph.is_linked.any():
            values = self.hyperparameter_draws(_FINDING_DRAWS, np.random.default_rng(0))
            correlation = Interval(*summaries.band(design.graph.neighbours_correlation(values), level))
        is_of_mean = design.network_name is None or self.panel.networks[design.network_name].normalize
        is_fixed = "diffusion" not in [each.name for each in design.free]
        return [Diffusion(next(iter(diffusion), None), is_of_mean, is_fixed), SharedShocks(persistence, correlation)]

    def modelled(self, panel: Panel) -> np.ndarray:
        return ~np.isnan(self.design.on(panel).observations.response)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        given = options.pop("given", np.full((horizon, 1), np.nan))
        if options:
            raise InputError(f"This model's forecast has no option {listing(options)}. Drop it.")
        design, future = self.design.on(panel), range(len(panel.times), len(panel.times) + horizon)
        design.require_covariates(panel.future_times(horizon), "A forecast", True)
        simulated = self.last_draws(count, rng).moved(design.graph, rng).roll(design, future, rng)
        steps = ((each.values, each.log_weights) for each in map(Simulated.imposed, simulated, given))
        values, log_weights = zip(*steps, strict=True)
        return Paths(np.stack(values, axis=1), [], [], _EXPLOSIVE, sum(log_weights))

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        design = self.design.on(panel)
        values = design.values_at(self.point)

        def roll(t: int, state: State, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
            with online.one_thread():
                draws = FieldDraws.of(values, state, len(panel.nodes), count, rng)
            return draws.roll(design, range(t, t + horizon), rng)

        for t, step in enumerate(online.steps(design, values, request.hidden)):
            if t >= request.start:
                yield Origin(partial(roll, t, step.predicted), step.log_density)

    def _observed_again(self, index: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        columns, offset = self.design.known
        predictor = self.signal_draws(index, count, rng) + (offset + 0 * columns.sum(axis=2))[index]
        drawn = observe(self.family, predictor.reshape(count, -1), self.hyperparameter_draws(count, rng), rng)
        return drawn.reshape(predictor.shape)

    def impute(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._observed_again(np.nonzero(np.isnan(self.panel.values)), count, rng)

    def _prior_draws(self, count: int, rng: np.random.Generator) -> FieldDraws:
        design, nodes = self.design, len(self.panel.nodes)
        values = design.typical
        for each in design.free:
            values = each.write(values, each.prior.draw(count, rng))
        values = values.as_columns(count)
        regression = design.prior_sd * rng.standard_normal((count, len(design.regressors)))
        baseline = values.baseline_sd * rng.standard_normal((count, nodes))
        return FieldDraws(values, np.zeros((count, nodes)), np.zeros((count, 1)), regression, baseline)

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        """No observation is a lag. So the free paths have a new field, and the others the smoothed one."""
        design = self.design
        draws = (self._prior_draws if from_prior else self.last_draws)(count, rng).restarted(design.graph, rng)
        free = np.stack([step.values for step in draws.roll(design, range(len(self.times)), rng)], axis=1)
        given = free if from_prior else self._observed_again(np.s_[:, :], count, rng)
        return Replicas(given, free, self.named(draws.values, draws.regression))

    @cached_property
    def _innovation_covariance(self) -> np.ndarray:
        values = self.design.values_at(self.point)
        return self.design.graph.covariance(values) + values.common_sd**2

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        design, values = self.design, self.hyperparameter_draws(count, rng)
        terms, networks = [OperatorTerm(1, values.persistence)], {}
        if design.model.diffusion and design.network_name:
            terms.append(OperatorTerm(1, values.diffusion, design.network_name))
            networks[design.network_name] = design.graph.weights
        operator = Operator(len(self.panel.nodes), count, terms, dict(networks), lambda: self._innovation_covariance)
        return _ConstantPropagation(operator=operator, design=design, notes=(_LATENT,))

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return growth_at(self.propagation(count, rng), len(self.panel.times) - 1)

    @property
    def family(self) -> Family:
        return self.design.family
