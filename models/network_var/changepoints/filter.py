"""Filtering and smoothing coefficients that break.

Given the history of breaks, the model is linear and Gaussian. So the filtered posterior is a mixture over histories,

    p(x_t | y_1..t) = sum_h w_h N(x_t; m_h, P_h)

which the mixture Kalman filter keeps to a fixed number of components (Chen and Liu 2000); see `filters.breaks.online`.
A likelihood that is not Gaussian enters through its quadratic approximation, as in `filtering.filter`.

The posterior of the whole path has too many components to list, so `smooth` samples it with `chain`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from spillover.filters.breaks import online as mixture
from spillover.filters.breaks.online import Filtered, Histories
from spillover.filters.gaussian import laplace
from spillover.filters.likelihoods.expansion import QuadraticLikelihood
from spillover.filters.numerics.algebra import square_roots
from spillover.filters.runtime.compiled import in_threads
from spillover.models.core.arrays import by_name
from spillover.models.network_var.changepoints.chain import BreakChain, BreakDraw
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import filter as gaussian_filter
from spillover.models.network_var.filtering.filter import FilterState, OnlinePass, Smoother
from spillover.models.network_var.filtering.rolling_origin import OriginFilter, StateSampler
from spillover.models.network_var.sampling.proposal import SAMPLE_DIMS, path_variables
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.noises import DiscountedVariances
from spillover.models.parts.states import BreakingStates, StateDraws

# Each of these trades Monte Carlo error against time.
_HISTORIES = 1000  # components of the filter's mixture
_FEW_HISTORIES = 30  # where the filter runs once for each draw, and the errors average out
SHORT_RUN = 30  # iterations of the chain in each round of stochastic EM
_SHORT_BURN_IN = 10  # of those, discarded
_EXPANSIONS = 3  # rounds of finding the breaks and expanding a non-Gaussian likelihood about their path
_CHAINS = 2  # of the smoother: the fewest that can disagree
_TUNE = 60  # iterations of warm-up in each
_DRAWS = 500  # and those kept


def breaking(space: StateSpace) -> BreakingStates:
    assert isinstance(space.states, BreakingStates)
    return space.states


def chain_for(space: StateSpace, tune: int, rng: np.random.Generator, passes: int = 1) -> BreakChain:
    return BreakChain(breaking(space), space.parameters.values(), space.length, tune, rng, passes)


def run_online(
    space: StateSpace,
    values: Hyperparameters,
    rng: np.random.Generator,
    histories: Histories | None = None,
    discounted: DiscountedVariances | None = None,
) -> tuple[OnlinePass, Filtered]:
    """From the start, or continuing from earlier `histories` and `discounted` variances.

    A likelihood that is not Gaussian is expanded twice: with the breaks spread evenly, and again where the first pass
    put them. No time step uses a later one.
    """
    states = breaking(space)
    after = None if histories is None else _collapsed(histories)
    distribution = states.step_distribution(values, may_start=histories is not None)
    share = None
    for _ in range(1 if space.is_quadratic and not space.noise.is_discounted else 2):
        dynamics = states.dynamics(values, space.length, after, share)
        expanded = gaussian_filter.run_online(space, values, dynamics, discounted)
        lifted = laplace.lift(expanded.quadratic, states.column_of)
        start = histories or mixture.start(dynamics)
        found = mixture.run(*lifted, dynamics.transition, distribution, start, _HISTORIES, rng)
        share = np.maximum(found.recent[:, states.moves], values.break_rate)
    evidence = found.log_normaliser + expanded.quadratic.intercept + expanded.quadratic.normaliser
    return expanded._replace(filtered=found.moments, step_evidence=evidence), found


def rough_densities(
    space: StateSpace, values: Hyperparameters, quadratic: QuadraticLikelihood, rng: np.random.Generator
) -> np.ndarray:
    """(T,) one-step log densities, from few histories. The product of the densities is unbiased."""
    states, dynamics = breaking(space), space.states.dynamics(values, space.length)
    given = *laplace.lift(quadratic, states.column_of), dynamics.transition, states.step_distribution(values)
    found = mixture.run(*given, mixture.start(dynamics), _FEW_HISTORIES, rng)
    return found.log_normaliser + quadratic.intercept + quadratic.normaliser


def _collapsed(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's mean and covariance."""
    mean = histories.weight @ histories.mean
    apart = histories.mean - mean
    return mean, np.tensordot(histories.weight, histories.covariance, 1) + (histories.weight * apart.T) @ apart


def short_run(chain: BreakChain, smoother: Smoother) -> Smoother:
    """The smoother with the innovations' hyperparameters and the break probabilities that a few iterations find."""
    draws = [chain.advance(smoother.lifted) for _ in range(SHORT_RUN)][_SHORT_BURN_IN:]
    values = smoother.values
    for each in chain.free:
        values = each.write(values, np.asarray(np.median([each.read(draw.values) for draw in draws], axis=0)))
    share = np.mean([draw.is_break for draw in draws], axis=0)
    return replace(smoother, values=values, state=smoother.state._replace(break_share=share))


def smooth(
    space: StateSpace, values: Hyperparameters, online: OnlinePass, rng: np.random.Generator
) -> tuple[Smoother, xr.Dataset]:
    """Draws of the path, the breaks and their hyperparameters, with the likelihood expanded about the smoothed path."""
    smoother = Smoother(space, values, online.quadratic, FilterState(online.discounted))
    pilot = chain_for(space, _TUNE, rng)
    for _ in range(1 if space.is_quadratic else _EXPANSIONS):
        smoother, _ = replace(smoother, state=short_run(pilot, smoother).state).refined()
    lifted = smoother.lifted

    def sample(stream: np.random.Generator) -> list[BreakDraw]:
        chain = chain_for(space, _TUNE, stream)
        return [chain.advance(lifted) for _ in range(_TUNE + _DRAWS)][_TUNE:]

    runs = in_threads(sample, rng.spawn(_CHAINS))
    draws = xr.Dataset(
        {"is_break": ((*SAMPLE_DIMS, "time", MOVING), [[each.is_break for each in run] for run in runs])}
    )
    for parameter in pilot.free:
        dims = (*SAMPLE_DIMS, parameter.dim) if parameter.dim else SAMPLE_DIMS
        draws[parameter.name] = dims, np.array([[parameter.read(each.values) for each in run] for run in runs])
    paths = np.array([[each.path for each in run] for run in runs])
    return smoother, with_derived(space, draws.assign(path_variables(space, paths)))


def with_derived(space: StateSpace, draws: xr.Dataset) -> xr.Dataset:
    """With what follows from the draws: the number of breaks, the last innovation, and what the evolution adds."""
    last = space.design.linear(draws["coefficients"].isel(time=[-2, -1]).to_numpy())
    step = (last[:, :, 1] - last[:, :, 0]) @ np.linalg.inv(space.scaling.basis).T / space.scaling.scale
    counts = draws["is_break"].sum("time").to_numpy()
    found = {"breaks": counts, "last_step": step[..., space.design.moves]}
    derived = space.design.evolution.derived(space.values_from(by_name(draws), space.initial_values))
    found |= {name: each + np.zeros(counts.shape) for name, each in derived.items()}
    draws = draws.assign({name: ((*SAMPLE_DIMS, MOVING), each) for name, each in found.items()})
    return draws.assign(is_break=draws["is_break"] > 0)


class MixtureOriginFilter(OriginFilter):
    """Its forecasts start from the mixture over histories, not from that mixture's moments."""

    def _run(self) -> OnlinePass:
        return run_online(self.space, self.values, self.rng)[0]

    def _samplers(self) -> Iterator[StateSampler]:
        states = breaking(self.space)
        histories = mixture.start(self.dynamics)
        information, potential = laplace.lift(self.online.quadratic, states.column_of)
        for t in range(self.space.length):
            yield partial(self._from_histories, histories)
            current = information[t : t + 1], potential[t : t + 1]
            distribution = states.step_distribution(self.values, may_start=t > 0)
            histories = mixture.run(
                *current, self.dynamics.transition, distribution, histories, _HISTORIES, self.rng
            ).last

    def _from_histories(self, histories: Histories, count: int, rng: np.random.Generator) -> StateDraws:
        chosen = rng.choice(len(histories.weight), count, p=histories.weight)
        noise = rng.standard_normal((count, histories.mean.shape[1]))
        states = histories.mean[chosen] + np.matvec(square_roots(histories.covariance[chosen]), noise)
        has_just_broken = histories.age[chosen][:, self.space.design.moves] == 0
        return StateDraws(states, np.where(has_just_broken, np.inf, 0.0))
