"""The filter's posterior of a network VAR with Gaussian innovations: its moments, and its quadratic likelihood."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.filters import precompile
from spillover.filters.gaussian.kalman import Moments
from spillover.filters.likelihoods.expansion import QuadraticLikelihood
from spillover.filters.numerics.importance_weights import Weights
from spillover.models.core import summaries
from spillover.models.core.arrays import Variables, as_variables, by_name, concatenated, from_variables
from spillover.models.core.empirical_bayes import Particles, batch_at
from spillover.models.core.evidence import Evidence
from spillover.models.core.posterior import FilteredPosterior, Saved
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import empirical_bayes
from spillover.models.network_var.filtering.drift import DriftLikelihood, PathMixture, drift_parameters
from spillover.models.network_var.filtering.filter import (
    BothPasses,
    FilterState,
    OnlinePass,
    Smoother,
    run_online,
    smoothed,
)
from spillover.models.network_var.filtering.rolling_origin import PlugInFilter
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results import densities, storage
from spillover.models.network_var.results.posterior import NetworkPosterior, shared_fields
from spillover.models.parts.noises import NOISES
from spillover.models.parts.states import StateDraws

_AVERAGE_DRAWS = 500  # paths that summarise each coefficient's mean over time; they are saved with the fit
_DRAWS_A_PARTICLE = 20  # paths that share a particle, and so one pass of the Kalman filter
_WIDEST_LOG_SD = 2.5  # at this sd of a logged coefficient, its log-normal mean is over 20 times its median
APPROXIMATE = "For this family the filter is a Laplace approximation; NUTS is exact."
_APPROXIMATE_DETERMINANT = "For a contemporaneous lag the filter is a Laplace approximation; NUTS is exact."
NOT_CONVERGED = (
    "The filter's search for a mode did not converge, so its approximation may be poor. Fit by NUTS "
    '(`method="nuts"`), or hold more coefficients static.'
)
_HELD = "The filter's intervals allow for the learned drift, but take its other hyperparameters as known."
_REFIT_DUE = (
    "A refit is due: an update holds the node effects, the nodes' variances and the family's shape as they were, and "
    "the new data would move them. Fit again on the whole panel."
)
_CHECKED_GROWTH = 1.05  # of the panel's length between checks of whether a refit is due, each a pass over all the data
_ROUGH_EVIDENCE = (
    "The weights of the integral over the hyperparameters collapsed, so the log evidence cannot be trusted. "
    "Hold more coefficients static, or fix `state_sd`."
)
# The openings of the warnings that outlast an update. Saved fits hold them, so they must not change.
_LASTING = "The filter's search for a mode", "The weights of the integral", "A refit is due: an update holds"


@dataclass(frozen=True, eq=False, kw_only=True)
class OnlinePosterior(NetworkPosterior, FilteredPosterior):
    """What the filters with and without breaks share: an update continues their online pass."""

    online_quadratic: QuadraticLikelihood

    def with_evidence(self, evidence: Evidence) -> Self:
        """`evidence` is on the modelled scale."""
        scored = replace(self, evidence=evidence.plus(self.panel.transform.log_jacobian(self.cells_used)))
        return scored if evidence.is_trusted else scored.with_messages(warnings=[_ROUGH_EVIDENCE])

    def _new_steps(self, panel: Panel) -> StateSpace:
        return self.state_space(panel, start=len(self.panel.times))

    def _appended_to_own(self, new: OnlinePass) -> OnlinePass:
        """The pass over the new time steps, with the likelihood and the variances of the earlier ones put first."""
        discounted = new.discounted
        if discounted is not None and self.state.discounted is not None:
            discounted = discounted._replace(
                variances=np.vstack([self.state.discounted.variances, discounted.variances])
            )
        return new._replace(quadratic=concatenated(self.online_quadratic, new.quadratic), discounted=discounted)

    @abstractmethod
    def advance(self, panel: Panel, rng: np.random.Generator) -> Self: ...

    def filtered_on(self, panel: Panel, rng: np.random.Generator) -> Self:
        """As `advance`, but the hyperparameters are not learned again, so that no time step depends on a later one."""
        return self.advance(panel, rng)

    def _carried_over(self, advanced: Self, gained: float, se: float | None = None) -> Self:
        """`advanced`, with this one's evidence and what the new data `gained`, and the warnings that still hold."""
        assert self.evidence
        log_jacobian = advanced.panel.transform.log_jacobian(advanced.cells_used - self.cells_used)
        evidence = self.evidence.plus(float(gained) + log_jacobian)
        if se is not None:
            evidence = replace(evidence, se=se)
        unrepeated = tuple(start for start in _LASTING if not any(each.startswith(start) for each in advanced.warnings))
        lasting = [warning for warning in self.warnings if warning.startswith(unrepeated)]
        return replace(advanced, evidence=evidence, warnings=lasting + advanced.warnings)

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(as_variables(self.online_quadratic, storage.QUADRATIC, "online_"))


@dataclass(frozen=True, eq=False, kw_only=True)
class KalmanPosterior(OnlinePosterior):
    smoothed: Marginals  # of the linear coefficients
    refined_quadratic: QuadraticLikelihood  # about the mode of the whole path
    average_draws: np.ndarray  # (sample, K) of each coefficient's mean over time
    last: Moments  # of the last state, filtered
    particles: Particles | None = None  # of the drift, if any of it was learned

    @classmethod
    def fit(cls, space: StateSpace, rng: np.random.Generator) -> Self:
        precompile.start("filter", len(space.states.column_of))
        passes = empirical_bayes.learn(space)
        posterior = cls.of(passes, space.used.sum(axis=0), rng, PathMixture.sampled(passes.smoother, rng))
        return posterior.with_evidence(empirical_bayes.evidence(passes, posterior.particles))

    @staticmethod
    def train(space: StateSpace, rng: np.random.Generator) -> PlugInFilter:
        """Learn the hyperparameters alone."""
        passes = empirical_bayes.learn(space)
        return PlugInFilter.of_smoother(passes.smoother, [] if passes.converged else [NOT_CONVERGED])

    @classmethod
    def of(
        cls,
        passes: BothPasses,
        cells_used: np.ndarray,
        rng: np.random.Generator,
        mixture: PathMixture | None = None,
        draws: int = _AVERAGE_DRAWS,
    ) -> Self:
        online, smoother, converged = passes
        mixture = mixture or PathMixture(smoother)
        space, particles = smoother.space, mixture.particles
        filtered, marginals = mixture.widened(space.marginals(online.filtered), space.marginals(smoother.moments()))
        chosen = mixture.chosen(draws // _DRAWS_A_PARTICLE, rng).repeat(_DRAWS_A_PARTICLE)
        paths, _ = smoother.with_effects(mixture.paths(chosen, rng), rng)
        posterior = cls(
            **shared_fields(smoother, filtered, cells_used),
            online_quadratic=online.quadratic,
            smoothed=marginals,
            refined_quadratic=smoother.quadratic,
            average_draws=space.coefficients(paths).mean(axis=1),
            last=Moments(online.filtered.mean[-1], online.filtered.covariance[-1]),
            particles=particles,
        )
        notes, warnings = [], []
        drawn = 0 if particles is None else particles.points.shape[1]
        if sum(each.size for each in space.parameters.values() if each.is_free) > drawn:
            notes.append(_HELD if drawn else "The filter's intervals take the learned hyperparameters as known.")
        if not space.is_quadratic:
            notes.append(_APPROXIMATE_DETERMINANT if space.family.is_gaussian else APPROXIMATE)
        if not converged:
            warnings.append(NOT_CONVERGED)
        is_vague = space.design.is_logged & (posterior.smoothed.sd.max(axis=0) > _WIDEST_LOG_SD)
        if is_vague.any():
            warnings.append(
                f"At times the data say almost nothing of {listing(np.array(space.design.names)[is_vague])}, so the "
                "filter's log-normal approximation overstates the mean and the upper bound. Hold it static "
                "(`static`), drop it, or choose the mean-reverting evolution."
            )
        return posterior.with_messages(notes=notes, warnings=warnings)

    def _passes_on(self, panel: Panel) -> tuple[BothPasses, np.ndarray]:
        """Filter only the new time steps, with the hyperparameters held; then smooth the whole path again. Also returns
        each node's number of modelled observations."""
        fresh = self._new_steps(panel)
        dynamics = fresh.states.dynamics(self.values, fresh.length, after=self.last)
        online = self._appended_to_own(run_online(fresh, self.values, dynamics, self.state.discounted))
        space = self.state_space(panel)
        solution = Smoother(space, self.values, online.quadratic, FilterState(online.discounted)).solution
        step_evidence = solution.log_normaliser + online.quadratic.intercept + online.quadratic.normaliser
        online = online._replace(filtered=solution.filtered, step_evidence=step_evidence)
        return smoothed(space, self.values, online), self.cells_used + fresh.used.sum(axis=0)

    def filtered_on(self, panel: Panel, rng: np.random.Generator) -> Self:
        return self.of(*self._passes_on(panel), rng)

    def _drift_integral(self) -> float:
        if self.particles is None:  # as in a file of format 1
            return DriftLikelihood(self._mixture(self.state_space(self.panel)).smoother).block.laplace()
        return empirical_bayes.integral_of(self.particles).log_value

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """The particles are reweighted by the new data. Once too few are effective, they are drawn afresh."""
        passes, cells_used = self._passes_on(panel)
        n_steps, block = len(self.times), DriftLikelihood(passes.smoother).block
        before = passes.online.step_evidence[:n_steps].sum() + self._drift_integral()
        particles = self.particles and block.reweighted(self.particles)
        is_redrawn = bool(block.parameters) and (particles is None or particles.is_degenerate)
        if is_redrawn:
            passes = empirical_bayes.with_drift_learned(passes)
        mixture = PathMixture.sampled(passes.smoother, rng) if is_redrawn else PathMixture(passes.smoother, particles)
        advanced = self.of(passes, cells_used, rng, mixture)
        looks = np.log([n_steps, len(advanced.times)]) // np.log(_CHECKED_GROWTH)
        if (is_redrawn or looks[1] > looks[0]) and empirical_bayes.is_stale(passes):
            advanced = advanced.with_messages(warnings=[_REFIT_DUE])
        integral = empirical_bayes.integral_of(mixture.particles)
        return self._carried_over(
            advanced, passes.online.step_evidence.sum() + integral.log_value - before, integral.se
        )

    def _mixture(self, space: StateSpace) -> PathMixture:
        return PathMixture(Smoother(space, self.values, self.refined_quadratic, self.state), self.particles)

    def _particle_values(self, space: StateSpace) -> xr.Dataset:
        """Along a dimension ``draw``."""
        if self.particles is None:
            return xr.Dataset()
        parameters = drift_parameters(space)
        batch = batch_at(parameters, self.particles.points, self.values)
        return xr.Dataset({each.name: (("draw", *filter(None, [each.dim])), each.read(batch)) for each in parameters})

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        space = self.state_space(self.panel)
        mixture = self._mixture(space)
        chosen = mixture.chosen(count, rng, few=False)
        paths, along = mixture.smoother.with_effects(mixture.paths(chosen, rng), rng)
        effects = zip(space.effects, mixture.smoother.draw_effects(along, rng), strict=True)
        drawn: Variables = {"coefficients": (("draw", *storage.BY_STEP), space.coefficients(paths))}
        drawn |= {name: (("draw", "node"), each) for name, each in effects}
        if space.design.evolution.reverts:  # which tells the long-run means from the departures
            drawn["last_state"] = ("draw", "state"), paths[:, -1]
        return xr.Dataset(drawn).assign(self._particle_values(space).isel(draw=chosen, missing_dims="ignore"))

    def forecast_start(self, space: StateSpace, count: int, rng: np.random.Generator) -> ForecastStart:
        mixture = self._mixture(space)
        chosen = mixture.chosen(count, rng)
        values = space.values_from(
            by_name(self._particle_values(space).isel(draw=chosen, missing_dims="ignore")), self.values.repeated(count)
        )
        if not space.effects:
            return ForecastStart(values, StateDraws(mixture.last_states(chosen, rng)), self.next_sd)
        paths, along = mixture.smoother.with_effects(mixture.paths(chosen, rng), rng)
        effects = mixture.smoother.draw_effects(along, rng)
        return ForecastStart(values._replace(effects=effects), StateDraws(paths[:, -1]), self.next_sd)

    def _step_scorer(self, space: StateSpace) -> densities.StepScorer:
        score, optimism = densities.by_drift(space, self.values), densities.optimism(self._mixture(space).smoother)
        return lambda values: score(values) - optimism

    def hyperparameter_tables(self, level: float) -> dict[str, xr.Dataset]:
        tables = super().hyperparameter_tables(level)
        if self.particles is None:
            return tables
        chosen = Weights.of(self.particles.log_weights).resample(np.random.default_rng(0))
        drawn = self._particle_values(self.state_space(self.panel)).isel(draw=chosen)
        return tables | {str(name): summaries.of_draws(each, level, ["draw"]) for name, each in drawn.items()}

    def smoothed_table(self, level: float, steps: slice = slice(None)) -> xr.Dataset:
        return Marginals(self.smoothed.mean[steps], self.smoothed.sd[steps]).table(level, self.design.is_logged)

    def average_table(self, level: float) -> xr.Dataset:
        return summaries.of_draws(xr.DataArray(self.average_draws, dims=("sample", "coefficient")), level, ["sample"])

    def to_arrays(self) -> xr.Dataset:
        own = {
            **as_variables(self.smoothed, storage.BY_STEP, "smoothed_"),
            **as_variables(self.refined_quadratic, storage.QUADRATIC, "refined_"),
            **as_variables(self.last, ("state", "state_2"), "last_filtered_"),
            "average_draws": (("sample", "coefficient"), self.average_draws),
        }
        if self.particles is not None:
            own |= as_variables(self.particles, ("particle", "particle_coordinate"), "particle_")
        return super().to_arrays().assign(own)

    @classmethod
    def restore(cls, model: NetworkOptions, panel: Panel, saved: Saved) -> Self:
        arrays = saved.arrays
        return cls(
            **storage.shared_fields(model, panel, saved, NOISES[model.noise].for_filter()),
            online_quadratic=from_variables(QuadraticLikelihood, arrays, "online_"),
            smoothed=from_variables(Marginals, arrays, "smoothed_"),
            refined_quadratic=from_variables(QuadraticLikelihood, arrays, "refined_"),
            average_draws=arrays["average_draws"].to_numpy(),
            last=from_variables(Moments, arrays, "last_filtered_"),
            particles=from_variables(Particles, arrays, "particle_") if "particle_points" in arrays else None,
        )
