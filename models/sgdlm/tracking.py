"""An SGDLM's forecasts from every row, its replicas of the panel, and what checks ask of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm.beliefs import Evolution
from spillover.filters.sgdlm.filter import State, roll, simulate
from spillover.filters.sgdlm.system import dense, parental
from spillover.models.base import Estimate
from spillover.models.origins import NormalLaw, Origin, Pass, Simulated
from spillover.models.propagation import Matrix, Operator, split
from spillover.models.sgdlm.equations import Equations
from spillover.models.sgdlm.run import Run, explained
from spillover.models.summaries import long_run_factor

_MOST_NUMBERS = 2 * 10**8  # in the draws' covariance matrices
_GROWTH_ROWS = 80


def restarted(equations: Equations, estimate: Estimate, first: int | None = None) -> Run:
    """At the first row again, with what the fit settled: parents, priors and discounts."""
    fitted = Run.resume(equations, estimate.state)
    return Run.start(equations, fitted.setup, fitted.discounts, fitted.seed, first=first)


@dataclass
class _Law:
    draws: ng.Draws
    parents: np.ndarray
    right: np.ndarray
    centre: np.ndarray

    @cached_property
    def normal(self) -> NormalLaw:
        """Dense, so it is made only when asked for."""
        draws, size = self.draws, len(self.centre)
        if len(self.right) > (most := _MOST_NUMBERS // size**2):
            raise InputError(f"Scoring an SGDLM of {size:,} series allows {most} draws. Take fewer (--draws).")
        response = np.linalg.inv(np.eye(size) - dense(parental(draws.coefficients, self.parents), self.parents))
        return NormalLaw(
            np.matvec(response, self.right) + self.centre, (response / draws.precision[:, None]) @ response.mT
        )

    @property
    def mean(self) -> np.ndarray:
        return self.normal.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.normal.log_density(observed)


def _roll(run: Run, prior: State, row: int, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
    exogenous, model = run.known_exogenous[row - run.equations.first_row :][:horizon], run.equations.model
    with explained("In the forecast"):
        for found in roll(prior, exogenous, run.equations.lags, run.usual_evolution, count, model.stable, rng):
            yield Simulated(
                found.values + run.setup.centre, _Law(found.draws, prior.parents, found.right, run.setup.centre)
            )


def origins(equations: Equations, estimate: Estimate, wanted: Pass) -> Iterator[Origin]:
    """Leading rows that are hidden serve as lags. Any other hidden cell is taken as missing."""
    first, values = equations.first_row, equations.panel.values
    if wanted.hidden is not None:
        first += int((wanted.hidden | np.isnan(values))[first:].all(axis=1).argmin())
        hidden = wanted.hidden & (np.arange(len(values)) >= first)[:, None]
        equations = Equations(equations.model, equations.panel.without(hidden))
    run = restarted(equations, estimate, first)
    for _ in range(wanted.start, first):
        yield Origin(partial(_roll, run, run.prior(), first), 0.0)
    run.until(wanted.start)
    while run.position < len(values):
        prior, row = run.prior(), run.position
        yield Origin(partial(_roll, run, prior, row), float(run.advance(prior).log_evidence))
        run.rows.clear()


def _still(run: Run) -> Evolution:
    usual = run.usual_evolution
    return Evolution(
        np.eye(usual.inflation.shape[1]) + 0 * usual.inflation, 0 * usual.inflation, 0 * usual.volatility_discount + 1
    )


def replicate(
    equations: Equations, estimate: Estimate, prior: bool, free: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """A filter has no joint posterior over time, so the prior, or the last row's posterior, holds for all rows."""
    run, stable = restarted(equations, estimate), equations.model.stable
    state, last = run.state, Run.resume(equations, estimate.state).state
    state = state if prior else state._replace(beliefs=last.beliefs, parents=last.parents)
    with explained("In the simulation"):
        if free:
            return (
                simulate(state, run.known_exogenous, equations.lags, _still(run), count, stable, rng) + run.setup.centre
            )
        known, rows = equations.panel.to_frame(scale="modelled").ffill().to_numpy(), []
        known = np.where(np.isnan(known), run.setup.level, known) - run.setup.centre
        for t, exogenous in enumerate(run.known_exogenous):
            recent = known[t : t + equations.first_row][None, ::-1] if equations.first_row else state.recent
            rows.append(
                simulate(state._replace(recent=recent), exogenous[None], equations.lags, None, count, stable, rng)
            )
    return np.concatenate(rows, axis=1) + run.setup.centre


def operators(
    equations: Equations, estimate: Estimate, count: int, seed: int, rows: Sequence[int]
) -> Iterator[Operator]:
    is_last = rows[0] == len(equations.panel.times) - 1
    run, size = Run.resume(equations, estimate.state) if is_last else restarted(equations, estimate), equations.size
    for row in rows:
        state, lags = run.until(row + 1).state, equations.lags
        draws = ng.draw(state.beliefs, count, np.random.default_rng([seed, row]))
        networks: dict[str, Matrix] = {}
        links = split(0, dense(parental(draws.coefficients, state.parents), state.parents), networks)
        for order in range(1, equations.first_row + 1):
            matrices, (series, slots) = (
                np.zeros((count, size, size)),
                np.nonzero((lags.series >= 0) & (lags.order == order)),
            )
            matrices[:, series, lags.series[series, slots]] = draws.coefficients[:, series, slots]
            links += split(order, matrices, networks)
        yield Operator(size, count, links, networks, partial(np.diag, state.beliefs.variance))


def growth(run: Run, count: int, rng: np.random.Generator) -> np.ndarray:
    """Without a dense matrix: from the gap between two simulations that share their draws and differ in their start."""
    exogenous, seed = np.repeat(run.known_exogenous[-1:], _GROWTH_ROWS, axis=0), int(rng.integers(2**62))
    disturbance = 1e100 * rng.random(run.state.recent.shape)  # far above the rounding error of the noise
    with explained("In the simulation"), np.errstate(all="ignore"):
        paths = [
            simulate(
                run.state._replace(recent=recent),
                exogenous,
                run.equations.lags,
                _still(run),
                count,
                run.equations.model.stable,
                np.random.default_rng(seed),
            )
            for recent in (0 * disturbance, disturbance)
        ]
        return long_run_factor(np.abs(paths[1] - paths[0]).max(axis=2).T)


def sensitivity(equations: Equations, estimate: Estimate) -> np.ndarray:
    """(Q, P): how far the last row's coefficients move, in posterior sds, when the prior counts twice."""
    once, run = Run.resume(equations, estimate.state).state, restarted(equations, estimate)
    mean, scale, dof, variance = run.state.beliefs
    twice = replace(run, state=run.state._replace(beliefs=ng.Beliefs(mean, scale / 2, 2 * dof, variance)))
    twice = twice.until(len(equations.panel.times))
    sd = np.sqrt(np.einsum("qii->qi", once.beliefs.scale))
    is_comparable = (sd > 0) & (twice.state.parents == once.parents).all(axis=1, keepdims=True)
    return np.divide(np.abs(twice.state.beliefs.mean - once.beliefs.mean), sd, out=0 * sd, where=is_comparable)
