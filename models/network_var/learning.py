"""Learning the hyperparameters for the filter, and integrating over them for its evidence.

Given each row's (J, h), the drift is learned without touching the cells. What does need the cells (a
dispersion, node variances, discounts) is learned given the smoothed path. The two alternate.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.filters import discounting, effects, messages
from spillover.filters.cells import PredictorMoments, predictor_moments
from spillover.filters.densities import cell_terms, weighted_square
from spillover.models import noises
from spillover.models.base import Evidence
from spillover.models.hyperparameters import Block
from spillover.models.network_var.passes import OnlinePass, Smoother, effect_sds, refine, run_online
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Parameter, Values

_MOST_ROUNDS, _MOST_HALVINGS, _ROUGH_STEPS = 60, 4, 5
_TOLERANCE = 0.05  # in log evidence


class Learned(NamedTuple):
    online: OnlinePass
    smoother: Smoother
    settled: bool


def expected_squares(problem: Problem, values: Values, predictor: PredictorMoments) -> np.ndarray:
    """Each cell's squared error, NaN where it is left out; Student's t discounts the outliers."""
    squares = (problem.cells.response - predictor.mean) ** 2 + predictor.variance
    variance = noises.variances(values, problem.nodes)
    return weighted_square(problem.family.density(values), squares, variance)


class Round:
    """The likelihood of each block of hyperparameters, relative to the values of one smoothing pass."""

    def __init__(self, smoother: Smoother, parameters: dict[str, Parameter]) -> None:
        self.smoother, self.problem, self.values = smoother, smoother.problem, smoother.values
        self.parameters = parameters

    def _block(
        self, names: tuple[str, ...], log_likelihood: Callable[[Values], float], base: float | None = None
    ) -> Block:
        base = log_likelihood(self.values) if base is None else base
        chosen = [self.parameters[name] for name in names if name in self.parameters]
        return Block.of(chosen, lambda values: log_likelihood(values) - base, self.values)

    def drift(self) -> Block:
        """The state's hyperparameters, and the scale of Gaussian noise, which only rescales the rows."""
        problem, (information, potential) = self.problem, self.smoother.lifted
        rescales = problem.is_gaussian and "noise_sd" in self.parameters and not problem.noise.by_time
        squares, count = self.smoother.rows.intercept.sum(), problem.used.sum()

        def log_likelihood(values: Values) -> float:
            ratio = float(self.values["noise_sd"] / values["noise_sd"]) ** 2 if rescales else 1.0
            dynamics = problem.states.dynamics(values, len(potential))
            path = messages.log_normaliser(ratio * information, ratio * potential, dynamics)
            return path + (ratio - 1) * squares + count / 2 * np.log(ratio)

        names = () if problem.evolution.breaks else ("shrinkage_scale", "state_sd", "persistence", "shock_sd")
        return self._block(names + ("noise_sd",) * rescales, log_likelihood)

    @cached_property
    def predictor(self) -> PredictorMoments:
        return predictor_moments(self.problem.cells_with(self.values), *self.smoother.columns)

    @cached_property
    def squares(self) -> np.ndarray:
        return expected_squares(self.problem, self.values, self.predictor)

    def shape(self) -> Block:
        """The share of unreported zeros, and the dispersion or the degrees of freedom with their scale."""
        problem, (mean, variance) = self.problem, self.predictor

        def log_likelihood(values: Values) -> float:
            scale = noises.variances(values, problem.nodes)
            terms = cell_terms(problem.family.density(values), problem.cells.response, mean, scale)
            return terms.log_density.sum() - np.vdot(terms.weight, variance) / 2

        return self._block(
            tuple(each.name for each in problem.shapes) + ("noise_sd",) * (not problem.noise.by_time), log_likelihood
        )

    def discounts(self) -> Block:
        def log_likelihood(values: Values) -> float:
            tally = discounting.start(self.problem.nodes, float(values["noise_sd"]) ** 2)
            return discounting.score(tally, noises.discounts(values), self.squares)

        return self._block(("noise_sd", *noises.DISCOUNTS), log_likelihood)

    @cached_property
    def _node_totals(self) -> tuple[np.ndarray, np.ndarray]:
        own = self.problem.has_own_noise
        return self.problem.used.sum(axis=0)[own], np.nansum(self.squares, axis=0)[own] / self.values["noise_sd"] ** 2

    def _node_log_likelihood(self, logs: np.ndarray) -> float:
        counts, squares = self._node_totals
        return float(-(counts * logs + squares * np.exp(-2 * logs) / 2).sum())

    def _node_log_sds(self, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The modes of the nodes' log noise multipliers, which sum to zero, and the curvatures there."""
        counts, squares = self._node_totals
        logs = np.log((squares + 1 / spread**2) / (counts + 1 / spread**2)) / 2
        for _ in range(100):
            fitted = squares * np.exp(-2 * logs)
            curvature = 2 * fitted + 1 / spread**2
            move = (fitted - counts - logs / spread**2) / curvature
            move -= (logs + move).sum() / curvature / (1 / curvature).sum()
            logs = logs + move / max(1, np.abs(move).max())
            if np.abs(move).max() < 1e-10:
                break
        return logs, curvature

    def node_noise(self) -> Block:
        def log_likelihood(values: Values) -> float:
            spread = values["node_noise_sd"]
            logs, curvature = self._node_log_sds(spread)
            prior = -(logs @ logs) / (2 * spread**2) - (len(logs) - 1) * np.log(spread)
            return (
                self._node_log_likelihood(logs) + prior - (np.log(curvature).sum() + np.log(np.mean(1 / curvature))) / 2
            )

        current = np.log(self.values.get("node_noise", np.ones(self.problem.nodes)))[self.problem.has_own_noise]
        return self._block(("node_noise_sd",), log_likelihood, self._node_log_likelihood(current))

    def node_effects(self) -> Block:
        marginal, current = self.smoother.marginal, self.problem.flat_effects(self.values)
        return self._block(
            tuple(f"{name}_sd" for name in self.problem.effects),
            lambda values: effects.log_evidence(marginal, effect_sds(self.problem, values)),
            current @ (marginal.potential - marginal.information @ current / 2),
        )

    def cell_blocks(self) -> dict[str, Block]:
        problem = self.problem
        present = {
            self.shape: bool(problem.shapes),
            self.discounts: problem.noise.by_time,
            self.node_noise: not problem.noise.by_time and problem.has_own_noise.any(),
            self.node_effects: bool(problem.effects),
        }
        return {block.__name__: block() for block, wanted in present.items() if wanted}

    def improved(self) -> Values:
        """New values for everything that needs the cells."""
        problem, values, blocks = self.problem, dict(self.values), self.cell_blocks()
        for block in blocks.values():
            mode = block.mode()
            values |= {each.name: mode[each.name] for each in block.parameters}
        if "node_noise" in blocks:
            values["node_noise"] = np.ones(problem.nodes)
            values["node_noise"][problem.has_own_noise] = np.exp(self._node_log_sds(values["node_noise_sd"])[0])
        if "node_effects" in blocks:
            mean = effects.posterior(self.smoother.marginal, effect_sds(problem, values)).mean
            values |= dict(zip(problem.effects, np.split(mean, len(problem.effects)), strict=True))
        return values


def run_passes(problem: Problem, values: Values, **limit: int) -> Learned:
    dynamics = problem.states.dynamics(values, problem.length)
    online = run_online(problem, values, dynamics)
    rows, settled = refine(problem, online.values, online.rows, dynamics, **limit)
    return Learned(online, Smoother(problem, online.values, rows), settled and not online.unsettled)


def _better_drift(learned: Learned, parameters: dict[str, Parameter]) -> Smoother:
    smoother, problem = learned.smoother, learned.smoother.problem
    block = Round(smoother, parameters).drift()
    values = block.mode()
    if problem.is_gaussian:
        rescaled = values.get("noise_sd") != smoother.values.get("noise_sd")
        return Smoother(problem, values, problem.expand(values) if rescaled else smoother.rows)
    # The rows hold only near the path that they were expanded about, so the filter must confirm the step.
    before = learned.online.row_evidence.sum() + block.log_prior(smoother.values)
    for _ in range(_MOST_HALVINGS):
        with suppress(InputError):  # a step so long that the filter overflows is only too long
            online = run_online(problem, afresh(values), problem.states.dynamics(values, problem.length))
            if online.row_evidence.sum() + block.log_prior(values) > before - _TOLERANCE:
                return Smoother(problem, values, smoother.rows)
        values = block.halfway(values)
    return smoother


def afresh(values: Values) -> Values:
    """Without what a pass left behind."""
    return {name: value for name, value in values.items() if name not in ("tally", "cell_variance", "break_share")}


def learn(problem: Problem) -> Learned:
    """Both passes, at the posterior mode of the hyperparameters."""
    parameters = problem.parameters(online=True)
    values = {name: each.initial() for name, each in parameters.items()}
    learned = run_passes(problem, values, steps=_ROUGH_STEPS)
    solved_at_once = problem.is_gaussian and not (problem.noise.by_node or problem.effects)
    for _ in range(_MOST_ROUNDS):
        before = learned.online.row_evidence.sum()
        values = afresh(Round(_better_drift(learned, parameters), parameters).improved())
        learned = run_passes(problem, values, steps=_ROUGH_STEPS)
        if solved_at_once or abs(learned.online.row_evidence.sum() - before) < _TOLERANCE:
            return learned if learned.settled else run_passes(problem, values)
    return run_passes(problem, values)._replace(settled=False)


def evidence(learned: Learned, rng: np.random.Generator) -> Evidence:
    """The product of the one-step densities, integrated over whatever was learned from the same rows."""
    problem = learned.smoother.problem
    final = Round(learned.smoother, problem.parameters(online=True))
    drift, others = final.drift(), final.cell_blocks().values()
    integral = drift.integrate(rng)
    total = learned.online.row_evidence.sum() + integral.log_value + sum(block.laplace() for block in others)
    method = f"one-step densities of the {'Kalman' if problem.is_gaussian else 'approximate Laplace'} filter"
    if drift.parameters:
        method += ", integrated over the hyperparameters by importance sampling"
    if others:
        method += ", with Laplace's approximation for the noise and the node effects"
    return Evidence(float(total), integral.se, method)
