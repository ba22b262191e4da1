"""Filtering and smoothing the coefficients for given hyperparameters.

Each time step's log likelihood is replaced by a quadratic in the states, which is exact for Gaussian observations:

    log p(y_t | x)  ~  c_t + h_t' x - x' J_t x / 2

1. `run_online` expands it about that time step's posterior mode, and makes a Kalman update. It uses no later data, so
   it gives the filtered moments and the one-step densities.
2. `refine` expands it again about the mode of the whole path, until that converges (Fahrmeir 1992).
3. `Smoother` holds the resulting Gaussian posterior, and adds the uncertainty of any node effects.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError, require_within
from spillover.filters.gaussian import discounting, effects, kalman, laplace
from spillover.filters.gaussian.discounting import DiscountedSums
from spillover.filters.gaussian.kalman import Dynamics, Moments
from spillover.filters.likelihoods.expansion import PredictorMoments, QuadraticLikelihood, predictor_moments, predictors
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import node_effects
from spillover.models.parts import noises
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.noises import DiscountedVariances
from spillover.models.parts.observation.whitening import Curvature

_MOST_DRAWN_EFFECTS = 10**8  # numbers: 0.8 GB


class FilterState(NamedTuple):
    """What a pass finds for each time step beside the states, if the model's parts have it."""

    discounted: DiscountedVariances | None = None
    break_share: np.ndarray | None = None  # (T, M) each innovation's probability of being a break


class OnlinePass(NamedTuple):
    quadratic: QuadraticLikelihood
    filtered: Moments
    step_evidence: np.ndarray
    n_unconverged: int  # time steps whose mode was not reached
    discounted: DiscountedVariances | None = None


def run_online(
    space: StateSpace, values: Hyperparameters, dynamics: Dynamics, before: DiscountedVariances | None = None
) -> OnlinePass:
    """Filter the time steps. Discounted variances carry on from those `before`, if there are any."""
    if not space.noise.is_discounted:
        return run_with_variances(space, values, dynamics, space.variances(values))
    sums = (
        discounting.start(space.nodes, values.noise_sd**2) if before is None else DiscountedSums(*np.array(before.sums))
    )
    variance = np.empty(space.used.shape)
    online = _solved(space, dynamics, _laplace(space, values, dynamics, variance, sums))
    upcoming = np.empty(space.nodes)
    discounting.predict(sums, noises.discounts(values), upcoming)
    return online._replace(discounted=DiscountedVariances(variance, sums, np.sqrt(upcoming)))


def run_with_variances(
    space: StateSpace, values: Hyperparameters, dynamics: Dynamics, variance: np.ndarray
) -> OnlinePass:
    if space.is_quadratic:
        return _solved(space, dynamics, laplace.Online(space.expand(values, variance), 0))
    no_sums = DiscountedSums(np.zeros(0), np.zeros(0))
    return _solved(space, dynamics, _laplace(space, values, dynamics, variance, no_sums))


def _laplace(
    space: StateSpace, values: Hyperparameters, dynamics: Dynamics, variance: np.ndarray, sums: DiscountedSums
) -> laplace.Online:
    data = space.data_with(values)
    density = space.observation.density(values)
    online = laplace.run(data, density, variance, dynamics, space.states.column_of, noises.discounts(values), sums)
    return online._replace(quadratic=space.unwhitened(online.quadratic, values))


def _solved(space: StateSpace, dynamics: Dynamics, online: laplace.Online) -> OnlinePass:
    solution = kalman.solve(*laplace.lift(online.quadratic, space.states.column_of), dynamics)
    evidence = solution.log_normaliser + online.quadratic.intercept + online.quadratic.normaliser
    if not np.isfinite(evidence).all():
        raise InputError(
            "The filter ran out of numerical precision. Bring state_sd, noise_sd and prior_sd nearer to the data's "
            "scale, or leave them to be learned."
        )
    return OnlinePass(online.quadratic, solution.filtered, evidence, online.n_unconverged)


def refine(
    space: StateSpace,
    values: Hyperparameters,
    variance: np.ndarray,
    quadratic: QuadraticLikelihood,
    dynamics: Dynamics,
    **limit: int,
) -> laplace.Refined:
    """The likelihood expanded about the mode of the whole path."""
    if space.is_quadratic:
        return laplace.Refined(quadratic, True)
    column_of = space.states.column_of
    return laplace.refine(lambda path: space.expand(values, variance, path), quadratic, dynamics, column_of, **limit)


@dataclass(frozen=True, eq=False)
class Smoother:
    """The Gaussian posterior of the path, and of any node effects, that this quadratic likelihood implies."""

    space: StateSpace
    values: Hyperparameters
    quadratic: QuadraticLikelihood
    state: FilterState

    def dynamics_at(self, values: Hyperparameters) -> Dynamics:
        return self.space.states.dynamics(values, len(self.quadratic.potential), break_share=self.state.break_share)

    def variance_at(self, values: Hyperparameters) -> np.ndarray:
        return self.space.variances(values, self.state.discounted)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.dynamics_at(self.values)

    @cached_property
    def variance(self) -> np.ndarray:
        return self.variance_at(self.values)

    def refined(self, **limit: int) -> tuple["Smoother", bool]:
        """With the likelihood expanded about the mode of the whole path, and whether that was reached."""
        quadratic, converged = refine(self.space, self.values, self.variance, self.quadratic, self.dynamics, **limit)
        return Smoother(self.space, self.values, quadratic, self.state), converged

    @cached_property
    def lifted(self) -> tuple[np.ndarray, np.ndarray]:
        """Each time step's (J, h) for the states."""
        return laplace.lift(self.quadratic, self.space.states.column_of)

    @cached_property
    def solution(self) -> kalman.Solution:
        return kalman.solve(*self.lifted, self.dynamics)

    @property
    def conditional(self) -> Moments:
        """The states given the node effects in `values`."""
        return self.solution.smoothed

    @cached_property
    def columns(self) -> Moments:
        """`conditional`, with the states of each column summed."""
        loading = laplace.loading(self.space.states.column_of)
        return Moments(self.conditional.mean @ loading, loading.T @ self.conditional.covariance @ loading)

    def predictor(self) -> PredictorMoments:
        """The moments of the whitened observations' linear predictor."""
        return predictor_moments(self.space.data_with(self.values), *self.columns)

    @cached_property
    def precision(self) -> Curvature:
        """The likelihood's derivatives in the predictors, along the smoothed path."""
        space, white = self.space, self.space.data_with(self.values)
        predictor, density = predictors(white, self.columns.mean), space.observation.density(self.values)
        curvature = space.whitening.curvature(white.response, predictor, density, self.variance)
        return space.whitening.unwhitened(curvature, self.values)

    def all_values(self) -> Hyperparameters:
        """Its `values`, with those that the observation model estimates from the fitted predictors."""
        space = self.space
        inputs = space.design.inputs_from(space.start)
        return space.observation.estimated(self.values, space.data.response, lambda: self.predictor().mean, inputs)

    @cached_property
    def respond(self) -> effects.PathResponse:
        return effects.PathResponse(self.lifted[0], self.dynamics, laplace.loading(self.space.states.column_of))

    @cached_property
    def coupling(self) -> effects.Coupling:
        return node_effects.coupling(self.space, self.values, self.columns, self.precision, self.respond)

    @cached_property
    def effect_posterior(self) -> effects.EffectPosterior:
        sds = np.array(self.values.effect_sds)
        return effects.EffectPosterior(self.coupling, sds, partial(node_effects.probes, self.space))

    @cached_property
    def effect_variance(self) -> np.ndarray | float:
        """What the node effects' uncertainty adds to the variance of each observation's predictor."""
        if not self.space.effects:
            return 0.0
        return self.coupling.predictor_variance(np.array(self.values.effect_sds))

    def moments(self) -> Moments:
        """The states, with the uncertainty of the node effects included."""
        if not self.space.effects:
            return self.conditional
        mean, covariance = self.conditional
        return Moments(mean + self.effect_posterior.path_shift, covariance + self.effect_posterior.path_covariance())

    def with_effects(self, paths: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(count, T, S) paths that were drawn given the node effects, shifted for draws of those effects. Also returns
        the draws' coordinates, for `draw_effects`."""
        if not self.space.effects:
            return paths, np.zeros((len(paths), 0))
        along, shifts = self.effect_posterior.draw_along_subspace(len(paths), rng)
        return paths + shifts, along

    def draw_effects(self, along: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Each kind's (count, N) node effects, at those coordinates."""
        if not self.space.effects:
            return ()
        size = len(along) * len(self.space.effects) * self.space.nodes
        require_within("Drawing", {"draws x node effects": (size, _MOST_DRAWN_EFFECTS)}, "Take fewer draws (`draws`).")
        return tuple(self.effect_posterior.draw_effects(along, rng).swapaxes(0, 1))


class BothPasses(NamedTuple):
    online: OnlinePass
    smoother: Smoother
    converged: bool


def filter_and_smooth(
    space: StateSpace, values: Hyperparameters, break_share: np.ndarray | None = None, **limit: int
) -> BothPasses:
    online = run_online(space, values, space.states.dynamics(values, space.length, break_share=break_share))
    return smoothed(space, values, online, break_share, **limit)


def smoothed(
    space: StateSpace, values: Hyperparameters, online: OnlinePass, break_share: np.ndarray | None = None, **limit: int
) -> BothPasses:
    state = FilterState(online.discounted, break_share)
    smoother, converged = Smoother(space, values, online.quadratic, state).refined(**limit)
    return BothPasses(online, smoother, converged and not online.n_unconverged)
