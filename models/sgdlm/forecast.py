"""Simulating an SGDLM: forecasts from any origin, replicas of the panel, and the propagation of shocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from spillover.data.errors import require_within
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.filter import State, roll, simulate
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution
from spillover.filters.sgdlm.system import dense, parental
from spillover.models import gaps
from spillover.models.core.origins import Origin, OriginRequest, Simulated
from spillover.models.core.propagation import Matrix, Operator, OperatorTerm, split
from spillover.models.core.summaries import long_run_factor
from spillover.models.parts.observation.predictive import NormalPredictive
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Run, explained

_MOST_NUMBERS = 2 * 10**8  # in the draws' covariance matrices: 1.6 GB
_GROWTH_STEPS = 80  # of a simulated response: enough for the dominant root to show, at the cost of as many solves


def _simulated(
    run: Run, state: State, exogenous: np.ndarray, drift: DiscountEvolution | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(draw, time, Q) about the series' centres."""
    return simulate(state, exogenous, run.equations.lags, drift, count, run.settings.stable, rng)


def onward(run: Run, horizon: int, count: int, rng: np.random.Generator) -> np.ndarray:
    exogenous = run.exogenous(run.equations.panel.future_times(horizon))
    with explained("In the forecast"):
        paths = _simulated(run, run.prior(), exogenous, run.usual_evolution, count, rng)
    paths += run.setup.centre
    return paths


@dataclass
class _SolvedSystem:
    """A time step's distribution under each draw of the coefficients."""

    draws: ng.Draws
    parents: np.ndarray
    right: np.ndarray
    centre: np.ndarray

    @cached_property
    def normal(self) -> NormalPredictive:
        """Dense, so it is made only when asked for."""
        draws, size = self.draws, len(self.centre)
        limits = {"draws": (len(self.right), _MOST_NUMBERS // size**2)}
        require_within(f"Scoring an SGDLM of {size:,} series", limits, "Take fewer `draws`.")
        response = np.linalg.inv(np.eye(size) - dense(parental(draws.coefficients, self.parents), self.parents))
        covariance = (response / draws.precision[:, None]) @ response.mT
        return NormalPredictive(np.matvec(response, self.right) + self.centre, covariance)

    @property
    def mean(self) -> np.ndarray:
        return self.normal.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.normal.log_density(observed)


def _roll(run: Run, prior: State, t: int, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
    exogenous = run.known_exogenous[t - run.equations.first_step :][:horizon]
    centre = run.setup.centre
    with explained("In the forecast"):
        for found in roll(prior, exogenous, run.equations.lags, run.usual_evolution, count, run.settings.stable, rng):
            yield Simulated(found.values + centre, _SolvedSystem(found.draws, prior.parents, found.right, centre))


def origins(
    equations: Equations, restarted: Callable[[Equations, int], Run], request: OriginRequest
) -> Iterator[Origin]:
    """Leading time steps that are hidden serve as lags. Any other hidden observation is taken as missing."""
    first, values = equations.first_step, equations.panel.values
    if request.hidden is not None:
        first += int((request.hidden | np.isnan(values))[first:].all(axis=1).argmin())
        hidden = request.hidden & (np.arange(len(values)) >= first)[:, None]
        equations = Equations(equations.model, equations.panel.without(hidden))
    run = restarted(equations, first)
    for _ in range(request.start, first):
        yield Origin(partial(_roll, run, run.prior(), first), 0.0)
    run.until(request.start)
    for t in range(run.position, len(values)):
        prior = run.prior()
        step, _ = run.advance(prior)
        yield Origin(partial(_roll, run, prior, t), float(step.log_evidence))


def _without_drift(run: Run) -> DiscountEvolution:
    size, slots, _ = run.usual_evolution.inflation.shape
    return DiscountEvolution(np.tile(np.eye(slots), (size, 1, 1)), np.zeros((size, slots, slots)), np.ones(size))


def free_replicas(run: Run, state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    with explained("In the simulation"):
        return _simulated(run, state, run.known_exogenous, _without_drift(run), count, rng) + run.setup.centre


def one_step_replicas(run: Run, state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    """On the observed lags. A missing one is its series' last value, or its mean."""
    reach = run.equations.first_step
    known = gaps.carried_forward(run.equations.panel.values, run.setup.level) - run.setup.centre
    replicas = []
    with explained("In the simulation"):
        for t, exogenous in enumerate(run.known_exogenous):
            recent = known[t : t + reach][None, ::-1] if reach else state.recent
            replicas.append(_simulated(run, state._replace(recent=recent), exogenous[None], None, count, rng))
    return np.concatenate(replicas, axis=1) + run.setup.centre


def operators(run: Run, count: int, seed: int, positions: Sequence[int]) -> Iterator[Operator]:
    size, lags = run.equations.size, run.equations.lags
    for t in positions:
        run.until(t + 1)
        state = run.state
        draws = ng.draw(state.marginals, count, np.random.default_rng([seed, t]))
        networks: dict[str, Matrix] = {}
        links = split(0, dense(parental(draws.coefficients, state.parents), state.parents), networks)
        for order in range(1, run.equations.first_step + 1):
            series, slots = np.nonzero((lags.series >= 0) & (lags.order == order))
            matrices = np.zeros((count, size, size))
            matrices[:, series, lags.series[series, slots]] = draws.coefficients[:, series, slots]
            links += split(order, matrices, networks)
        covariates = {}
        for name in run.equations.covariate_names:
            series, slots = np.nonzero(run.equations.codes == run.equations.names.index(name))
            slopes = np.zeros((count, size))
            slopes[:, series] = draws.coefficients[:, series, slots]
            covariates[name] = [OperatorTerm(0, slopes)]
        yield Operator(size, count, links, networks, partial(np.diag, state.marginals.variance), covariates=covariates)


def growth(run: Run, count: int, rng: np.random.Generator) -> np.ndarray:
    """Without a dense matrix: from the gap between two simulations that share their draws and differ in their start."""
    exogenous = np.repeat(run.known_exogenous[-1:], _GROWTH_STEPS, axis=0)
    seed = int(rng.integers(2**62))
    disturbance = 1e100 * rng.random(run.state.recent.shape)  # far above the rounding error of the noise

    def paths_from(recent: np.ndarray) -> np.ndarray:
        state = run.state._replace(recent=recent)
        return _simulated(run, state, exogenous, _without_drift(run), count, np.random.default_rng(seed))

    with explained("In the simulation"), np.errstate(all="ignore"):
        gap = paths_from(disturbance) - paths_from(np.zeros(disturbance.shape))
        return long_run_factor(np.abs(gap).max(axis=2).T)
