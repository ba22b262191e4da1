"""The SGDLM's filter over a panel (Gruber and West 2016), and the history that it leaves.

    y_t = mu_t + Gamma_t y_t + nu_t,    nu_jt ~ N(0, 1 / lambda_jt)

Row j of Gamma holds the coefficients of series j's parents. At each time step a `Run`

1. discounts each series' normal-gamma posterior to the next prior;
2. updates, recouples and decouples the equations (`filters.sgdlm.filter`);
3. if the parents are adaptive and a review is due, revises them (Gruber and West 2017).

A `Checkpoint` is all that passes from one time step to the next, so a run can be saved, resumed or branched. `learn`
runs the filter for each pair of discounts on the grid, and keeps the one with the highest marginal likelihood.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from spillover.data.errors import InputError
from spillover.filters.sgdlm import adaptation
from spillover.filters.sgdlm import filter as sgdlm
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.adaptation import CandidateParents
from spillover.filters.sgdlm.filter import State, Step
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution
from spillover.filters.sgdlm.recoupling import Settings
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.setup import ADAPTIVE_SETS, Ranks, Setup, parent_variance, prepare

_MOST_KEPT_SCALES = 20_000  # entries of the parents' covariances per time step; more would swell the saved history
_THREADS_PAY_FROM = 1500  # series; on smaller matrices NumPy's and SciPy's pools of BLAS threads hinder each other
_WARM_UP_SHRINKAGE = 4  # divides the prior variance of a candidate parent, so that its entry disturbs the fit little


class History(NamedTuple):
    """One time step's filtered results, or all on a first axis. Q series have P slots, the last K for parents."""

    mean: np.ndarray  # (Q, P), with the intercept as the user writes it
    scale: np.ndarray  # (Q, P) of the Student-t marginals
    parents: np.ndarray  # (Q, K)
    dof: np.ndarray  # (Q,)
    variance: np.ndarray  # (Q,)
    log_density: np.ndarray  # (Q,) of each series given its parents
    rank: np.ndarray  # (Q,) each value's probability integral transform under that density
    log_evidence: np.ndarray
    evidence_variance: np.ndarray
    effective_share: np.ndarray  # NaN where all was in closed form
    entropy: np.ndarray
    alarmed: np.ndarray  # whether the determinant's sign was in doubt
    imputed: np.ndarray
    parent_scale: np.ndarray | None = None  # (Q, K, K)

    @classmethod
    def of(cls, records: list["History"]) -> "History":
        return cls._make(None if each[0] is None else np.array(each) for each in zip(*records, strict=True))

    def at(self, span: slice) -> "History":
        return History._make(None if each is None else each[span] for each in self)


class Checkpoint(NamedTuple):
    """All that the filter carries to the time step `position`."""

    setup: Setup
    discounts: tuple[float, float]  # of the states and of the volatility, unless a series has its own
    seed: int
    state: State
    position: int
    candidates: CandidateParents | None  # if the parents adapt

    def with_marginals(self, marginals: ng.NormalGamma) -> "Checkpoint":
        return self._replace(state=self.state._replace(marginals=marginals))

    def widened(self, factors: np.ndarray) -> "Checkpoint":
        """With each series' variances multiplied by its factor."""
        marginals = self.state.marginals
        return self.with_marginals(
            marginals._replace(scale=marginals.scale * factors[:, None, None], variance=marginals.variance * factors)
        )

    def without_particles(self) -> "Checkpoint":
        """As a fit keeps it: with the marginals, and not the weighted sample behind them."""
        return self._replace(state=self.state._replace(particles=None))


class DiscountGrid(NamedTuple):
    discounts: np.ndarray  # (G, 2)
    evidence: np.ndarray  # (G,)


@contextmanager
def explained(place: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError(f"{place}: {error}. Lower `samples`, use fewer parents, or exclude series.") from error
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f'{place} the filter failed: {error}. Use `recouple="auto"` without the eigenvalue constraint, a smaller '
            "prior variance for the parents, or fewer parents; and exclude series that copy one another."
        ) from error


def first_checkpoint(
    equations: Equations, setup: Setup, discounts: tuple[float, float], seed: int, first: int | None = None
) -> Checkpoint:
    """Before the time step `first`, by default the first that can be modelled."""
    model, reach = equations.model, equations.first_step
    first = first or reach
    recent = equations.panel.values[:first][::-1][:reach] - setup.centre if reach else np.zeros((1, equations.size))
    uncertain = np.isnan(recent)
    if uncertain.any():  # no earlier data bear on these, so they take the series' mean and sd
        noise = np.random.default_rng([seed]).standard_normal((model.samples, *recent.shape))
        recent = np.where(uncertain, setup.level - setup.centre + setup.sd * noise, recent)
    state = State(setup.prior, setup.parents, recent.reshape(-1, *uncertain.shape), uncertain)
    candidates = adaptation.start(setup.parents, setup.sd) if model.adaptive else None
    return Checkpoint(setup, discounts, seed, state, first, candidates)


class Run:
    """The filter, from a checkpoint on. It advances one time step at a time."""

    def __init__(self, equations: Equations, checkpoint: Checkpoint, ranks: Ranks = None) -> None:
        self.equations = equations
        self.checkpoint = checkpoint
        self.ranks = ranks
        self.setup = checkpoint.setup
        model = equations.model
        self.settings = Settings(model.recouple, model.samples, model.stable)

    @property
    def state(self) -> State:
        return self.checkpoint.state

    @property
    def position(self) -> int:
        return self.checkpoint.position

    def exogenous(self, times: pd.Index) -> np.ndarray:
        return self.equations.exogenous(times) - self.setup.regressor_centre

    @cached_property
    def known_exogenous(self) -> np.ndarray:
        return self.exogenous(self.equations.panel.times[self.equations.first_step :])

    @cached_property
    def usual_evolution(self) -> DiscountEvolution:
        equations = self.equations
        of_states, of_volatility = self.checkpoint.discounts
        discounts = []
        for name, options in zip(equations.panel.nodes, equations.options, strict=True):
            own = equations.model.by_series.get(name, {})
            state = own.get("discount", of_states)
            discounts.append((state, options.parent_discount or state, own.get("volatility_discount", of_volatility)))
        regressors, parents, volatility = np.array(discounts, dtype=float).T
        inflation = ng.inflation(equations.width, self.setup.parents.shape[1], regressors, parents)
        return DiscountEvolution(self.setup.transition, inflation, volatility)

    def rng(self, stage: int = 0) -> np.random.Generator:
        """Each time step has its own stream, so that updating gives the same result as one fit."""
        return np.random.default_rng([self.checkpoint.seed, self.position, stage])

    def evolution(self) -> DiscountEvolution:
        """The evolution to the coming time step."""
        return self.usual_evolution

    def prior(self) -> State:
        """The state evolved to the coming time step. The first prior is not discounted."""
        if self.position == self.equations.first_step:
            return self.state
        evolution = self.evolution()
        if (candidates := self.checkpoint.candidates) is not None:
            factors = np.ones(self.setup.mean.shape)
            cooling = adaptation.cool_down_factors(candidates, self.equations.model.review_every)
            factors[:, self.equations.width :] = cooling
            evolution = evolution._replace(transition=evolution.transition * factors[..., None])
        return sgdlm.evolve(self.state, evolution, self.rng(1))

    def update(self, prior: State, hidden: np.ndarray | None = None) -> tuple[State, Step]:
        """The coming time step, with the `hidden` series taken as missing from now on. The run does not move."""
        equations, panel = self.equations, self.equations.panel
        values = panel.values[self.position] - self.setup.centre
        if hidden is not None:
            values = np.where(hidden, np.nan, values)
        exogenous = self.known_exogenous[self.position - equations.first_step]
        with explained(f"At time {panel.times[self.position]}"):
            return sgdlm.update(prior, values, exogenous, equations.lags, self.settings, self.rng(), hidden)

    def advance(self, prior: State | None = None, hidden: np.ndarray | None = None) -> tuple[Step, History]:
        state, step = self.update(prior or self.prior(), hidden)
        record = self._record(state, step)
        candidates = self.checkpoint.candidates
        if candidates is not None:
            candidates = adaptation.observe(candidates, self.equations.panel.values[self.position])
            state, candidates = self._reviewed(state, candidates)
        self.checkpoint = self.checkpoint._replace(state=state, candidates=candidates, position=self.position + 1)
        return step, record

    def until(self, end: int) -> list[History]:
        with threadpool_limits(1 if self.equations.size < _THREADS_PAY_FROM else None):
            return [self.advance()[1] for _ in range(self.position, end)]

    def _reviewed(self, state: State, candidates: CandidateParents) -> tuple[State, CandidateParents]:
        if candidates.age < self.equations.model.review_every:
            return state, candidates
        variance = parent_variance(state.parents.shape[1] // ADAPTIVE_SETS, on_cycle=True) / _WARM_UP_SHRINKAGE
        candidates, marginals, parents = adaptation.review(
            candidates, state.marginals, state.parents, self.setup.sd, variance, self.ranks
        )
        return state._replace(marginals=marginals, parents=parents), candidates

    def _record(self, state: State, step: Step) -> History:
        marginals, width = state.marginals, self.equations.width
        mapping = self.setup.intercept_map(state.parents)
        mean = marginals.mean.copy()
        mean[:, 0] = self.setup.centre + np.vecdot(mapping, marginals.mean)
        variance = np.einsum("qii->qi", marginals.scale).copy()
        variance[:, 0] = np.vecdot(mapping, np.matvec(marginals.scale, mapping))
        shares = [weights.effective_share for weights in step.samples]
        parent_scale = marginals.scale[:, width:, width:]
        return History(
            mean=mean,
            scale=np.sqrt(np.maximum(variance, 0)),
            parents=state.parents.astype(np.int32),
            dof=marginals.dof,
            variance=marginals.variance,
            log_density=step.log_density,
            rank=step.rank,
            log_evidence=np.asarray(step.log_evidence),
            evidence_variance=np.asarray(sum(1 / share - 1 for share in shares) / self.settings.samples),
            effective_share=np.asarray(min(shares, default=np.nan)),
            entropy=np.asarray(sum(weights.entropy for weights in step.samples) if shares else np.nan),
            alarmed=np.asarray(step.alarmed),
            imputed=np.asarray(step.imputed is not None),
            parent_scale=parent_scale.copy() if parent_scale.size <= _MOST_KEPT_SCALES else None,
        )


class FilteredSteps(NamedTuple):
    """The outcome of filtering from the first time step."""

    last: Checkpoint
    history: History
    grid: DiscountGrid


def _log_evidence(
    equations: Equations, setup: Setup, seed: int, ranks: Ranks, end: int, discounts: tuple[float, float]
) -> float:
    run = Run(equations, first_checkpoint(equations, setup, discounts, seed), ranks)
    return sum(float(record.log_evidence) for record in run.until(end))


def learn(equations: Equations, end: int, seed: int, executor: Executor | None, ranks: Ranks = None) -> FilteredSteps:
    """Set up the model on the time steps before `end`, choose the discounts by their evidence, and filter."""
    model = equations.model
    setup = prepare(equations, end, ranks)
    grid = list(itertools.product(np.atleast_1d(model.discount), np.atleast_1d(model.volatility_discount)))
    scores = np.zeros(1)
    if len(grid) > 1:
        score = partial(_log_evidence, equations, setup, seed, ranks, end)
        scores = np.array(list((executor.map if executor else map)(score, grid)))
    run = Run(equations, first_checkpoint(equations, setup, grid[scores.argmax()], seed), ranks)
    history = History.of(run.until(end))
    return FilteredSteps(run.checkpoint, history, DiscountGrid(np.array(grid, dtype=float), scores))
