"""Empirical Bayes for the filter: the hyperparameters' posterior mode, and the marginal likelihood.

`learn` alternates three steps, as in an ECME algorithm (Liu and Rubin 1994), until the log evidence converges:

1. Filter and smooth, which gives each time step's quadratic log likelihood (J, h) and the path's posterior.
2. Maximise over the drift, with the path integrated out. Given (J, h), that needs no pass over the observations.
3. Maximise over the rest (the family's shape, node variances, discounts, node effects), given the smoothed path.

`evidence` then integrates over what was learned:

    log p(y) = sum_t log p(y_t | the past, the mode) + the drift's integral + the other blocks' integrals

The drift's is by importance sampling, and the others are by Laplace's approximation. See docs/evidence.md.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.gaussian import discounting, effects
from spillover.filters.likelihoods.densities import density_terms, weighted_squares
from spillover.filters.likelihoods.expansion import PredictorMoments
from spillover.models.core.empirical_bayes import Block, Integral, Particles
from spillover.models.core.evidence import Evidence
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import node_effects
from spillover.models.network_var.filtering.drift import DriftLikelihood
from spillover.models.network_var.filtering.filter import BothPasses, Smoother, filter_and_smooth, run_online, smoothed
from spillover.models.parts import noises
from spillover.models.parts.hyperparameters import Hyperparameters

_MOST_ROUNDS = 60  # of the alternation, after which the fit warns that it did not converge
_MOST_HALVINGS = 4  # of a step in the drift that lowers the posterior, before the step is given up
_ROUGH_STEPS = 5  # towards the path's mode in each round; only the last round needs to reach it
_TOLERANCE = 0.05  # in log evidence: a Bayes factor of 1.05
_TOLERANCE_PER_OBSERVATION = 1e-4  # with node effects, which are so many that the evidence converges slowly
_SLOWING = 30  # tolerances, within which the previous round's change must also have been
_DRIFT_ROUNDS = 4  # when an update learns the drift again; each costs a pass over all the data
_STALE = 4.5  # in log likelihood: what a move of three posterior sds gains
_MOST_NEWTON_STEPS = 100  # for the nodes' log sds, a concave problem that needs far fewer
_NEWTON_TOLERANCE = 1e-10  # tight, since finite differences are taken of the result


def expected_squares(
    space: StateSpace, values: Hyperparameters, variance: np.ndarray, predictor: PredictorMoments
) -> np.ndarray:
    """The expected squared errors, NaN where left out. A heavy-tailed family downweights outliers."""
    squares = (space.data_with(values).response - predictor.mean) ** 2 + predictor.variance
    return weighted_squares(space.observation.density(values), squares, variance)


class Blocks:
    """The likelihood of each block of hyperparameters, relative to the values of one smoothing pass."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother = smoother
        self.space = smoother.space
        self.values = smoother.values

    def _block(
        self, names: Iterable[str], log_likelihood: Callable[[Hyperparameters], float], base: float | None = None
    ) -> Block[Hyperparameters]:
        base = log_likelihood(self.values) if base is None else base
        chosen = [self.space.parameters[name] for name in names if name in self.space.parameters]
        return Block.of(chosen, lambda values: log_likelihood(values) - base, self.values)

    def drift(self) -> Block[Hyperparameters]:
        return DriftLikelihood(self.smoother).block

    @cached_property
    def predictor(self) -> PredictorMoments:
        """Without the node effects' variance, the noise would shrink by what they fit."""
        mean, variance = self.smoother.predictor()
        return PredictorMoments(mean, variance + self.smoother.effect_variance)

    @cached_property
    def squares(self) -> np.ndarray:
        return expected_squares(self.space, self.values, self.smoother.variance, self.predictor)

    def shape(self) -> Block[Hyperparameters]:
        """The share of unreported zeros, and the family's shape with its scale."""
        space = self.space
        mean, variance = self.predictor
        response = space.data_with(self.values).response

        def log_likelihood(values: Hyperparameters) -> float:
            scale = self.smoother.variance_at(values)
            terms = density_terms(space.observation.density(values), response, mean, scale)
            return terms.log_density.sum() - np.vdot(terms.weight, variance) / 2

        names = [each.name for each in space.shapes]
        if not space.noise.by_time:
            names.append("noise_sd")
        return self._block(names, log_likelihood)

    def discounts(self) -> Block[Hyperparameters]:
        def log_likelihood(values: Hyperparameters) -> float:
            sums = discounting.start(self.space.nodes, float(values.noise_sd) ** 2)
            return discounting.score(sums, noises.discounts(values), self.squares)

        return self._block(("noise_sd", "common_discount", "node_discount", "pooling"), log_likelihood)

    @cached_property
    def _node_totals(self) -> tuple[np.ndarray, np.ndarray]:
        own = self.space.has_own_noise
        return self.space.used.sum(axis=0)[own], np.nansum(self.squares, axis=0)[own] / self.values.noise_sd**2

    def _node_log_likelihood(self, logs: np.ndarray) -> float:
        counts, squares = self._node_totals
        return float(-(counts * logs + squares * np.exp(-2 * logs) / 2).sum())

    def _node_log_sds(self, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The modes of the nodes' log noise multipliers, which sum to zero, and the curvatures there."""
        counts, squares = self._node_totals
        logs = np.log((squares + 1 / spread**2) / (counts + 1 / spread**2)) / 2
        for _ in range(_MOST_NEWTON_STEPS):
            fitted = squares * np.exp(-2 * logs)
            curvature = 2 * fitted + 1 / spread**2
            move = (fitted - counts - logs / spread**2) / curvature
            move -= (logs + move).sum() / curvature / (1 / curvature).sum()
            logs = logs + move / max(1, np.abs(move).max())
            if np.abs(move).max() < _NEWTON_TOLERANCE:
                break
        return logs, curvature

    def node_noise(self) -> Block[Hyperparameters]:
        def log_likelihood(values: Hyperparameters) -> float:
            spread = values.node_noise_sd
            logs, curvature = self._node_log_sds(spread)
            prior = -(logs @ logs) / (2 * spread**2) - (len(logs) - 1) * np.log(spread)
            volume = -(np.log(curvature).sum() + np.log(np.mean(1 / curvature))) / 2
            return self._node_log_likelihood(logs) + prior + volume

        current = np.log(self.values.node_noise * np.ones(self.space.nodes))[self.space.has_own_noise]
        return self._block(["node_noise_sd"], log_likelihood, self._node_log_likelihood(current))

    def effect_sds(self) -> Block[Hyperparameters]:
        information, potential = self.smoother.coupling.messages(np.array(self.values.effect_sds))
        return self._block(
            [f"{name}_sd" for name in self.space.effects],
            lambda values: effects.pooled_log_likelihood(information, potential, np.array(values.effect_sds)),
        )

    @property
    def _has_node_noise(self) -> bool:
        return not self.space.noise.by_time and bool(self.space.has_own_noise.any())

    def beside_drift(self) -> list[Block[Hyperparameters]]:
        """Every block but the drift."""
        space, blocks = self.space, []
        # Other continuous noise does not merely rescale (J, h), so its sd is learned here even without a shape.
        if space.shapes or (space.family.is_continuous and not space.family.is_gaussian):
            blocks.append(self.shape())
        if space.noise.is_discounted:
            blocks.append(self.discounts())
        if self._has_node_noise:
            blocks.append(self.node_noise())
        if space.effects:
            blocks.append(self.effect_sds())
        return blocks

    def improved(self) -> Hyperparameters:
        """New values for everything that needs the observations."""
        space, values = self.space, self.values
        for block in self.beside_drift():
            values = block.mode_into(values)
        if self._has_node_noise:
            multipliers = np.ones(space.nodes)
            multipliers[space.has_own_noise] = np.exp(self._node_log_sds(values.node_noise_sd)[0])
            values = values._replace(node_noise=multipliers)
        return node_effects.improved(space, self.smoother.coupling, values) if space.effects else values

    def effective_count(self) -> float:
        """The effective number of parameters that `improved` estimates. A shrunk one counts for less than one."""
        values = self.values
        count = float(sum(each.size for block in self.beside_drift() for each in block.parameters))
        if self._has_node_noise:
            count += np.sum(1 - 1 / (values.node_noise_sd**2 * self._node_log_sds(values.node_noise_sd)[1]))
        if self.space.effects:
            sds = np.array(values.effect_sds)
            information = self.smoother.coupling.messages(sds)[0]
            count += np.sum(information / (information + 1 / sds[:, None] ** 2))
        return count

    def log_integral(self) -> float:
        """What integrating over the node effects and the blocks `beside_drift` adds to the log evidence."""
        total = sum(block.laplace() for block in self.beside_drift())
        return total + self.smoother.effect_posterior.log_evidence() if self.space.effects else total


def _with_better_drift(passes: BothPasses) -> Smoother:
    smoother, space = passes.smoother, passes.smoother.space
    block = Blocks(smoother).drift()
    values = block.mode()
    is_changed = values.noise_sd != smoother.values.noise_sd or space.of_regressors  # and so is (J, h)
    if space.is_quadratic:
        quadratic = space.expand(values, smoother.variance_at(values)) if is_changed else smoother.quadratic
        return replace(smoother, values=values, quadratic=quadratic)
    # The quadratic holds only near the path that it was expanded about, so the filter must confirm the step.
    before = passes.online.step_evidence.sum() + block.log_prior(smoother.values)
    for _ in range(_MOST_HALVINGS):
        with suppress(InputError):  # a step so long that the filter overflows is only too long
            online = run_online(space, values, smoother.dynamics_at(values))
            if online.step_evidence.sum() + block.log_prior(values) > before - _TOLERANCE:
                if space.effects or is_changed:  # these need (J, h) at the new values
                    return smoothed(space, values, online, steps=_ROUGH_STEPS).smoother
                return replace(smoother, values=values)
        values = block.halfway(values)
    return smoother


def learn(space: StateSpace) -> BothPasses:
    """Both passes, at the posterior mode of the hyperparameters."""
    passes = filter_and_smooth(space, node_effects.first_guess(space), steps=_ROUGH_STEPS)
    tolerance = max(_TOLERANCE, _TOLERANCE_PER_OBSERVATION * space.used.sum()) if space.effects else _TOLERANCE
    change = np.inf
    for _ in range(_MOST_ROUNDS):
        before = passes.online.step_evidence.sum()
        values = Blocks(_with_better_drift(passes)).improved()
        passes = filter_and_smooth(space, values, steps=_ROUGH_STEPS)
        # Given the node effects the evidence can rise and then fall, so one small change may be mere chance.
        was_slowing = not space.effects or change < _SLOWING * tolerance
        change = abs(passes.online.step_evidence.sum() - before)
        if space.has_only_drift or (was_slowing and change < tolerance):
            return passes if passes.converged else filter_and_smooth(space, values)
    return filter_and_smooth(space, values)._replace(converged=False)


def with_drift_learned(passes: BothPasses) -> BothPasses:
    """Both passes at a new mode of the drift, with all else held."""
    space = passes.smoother.space
    for _ in range(1 if space.is_quadratic else _DRIFT_ROUNDS):
        before = passes.online.step_evidence.sum()
        passes = filter_and_smooth(space, _with_better_drift(passes).values)
        if abs(passes.online.step_evidence.sum() - before) < 1:
            break
    return passes


def is_stale(passes: BothPasses) -> bool:
    """Whether the estimates of `Blocks.improved` would move by much: by about a posterior sd each, or one by three."""
    blocks, space = Blocks(passes.smoother), passes.smoother.space
    if not (count := blocks.effective_count()):
        return False
    values = blocks.improved()
    tried = run_online(space, values, passes.smoother.dynamics_at(values))
    return bool(tried.step_evidence.sum() - passes.online.step_evidence.sum() > count / 2 + _STALE)


def integral_of(particles: Particles | None) -> Integral:
    """What integrating over the drift adds to the log evidence."""
    return Integral(0.0, 0.0) if particles is None else Integral.of(particles.log_weights)


def evidence(passes: BothPasses, particles: Particles | None) -> Evidence:
    """The product of the one-step densities, integrated over whatever was learned from the same data."""
    blocks, integral = Blocks(passes.smoother), integral_of(particles)
    total = passes.online.step_evidence.sum() + integral.log_value + blocks.log_integral()
    kind = "Kalman" if passes.smoother.space.is_quadratic else "approximate Laplace"
    method = f"one-step densities of the {kind} filter"
    if particles is not None:
        method += ", integrated over the hyperparameters by importance sampling"
    if blocks.beside_drift():
        method += ", with Laplace's approximation for the noise and the node effects"
    return Evidence(float(total), integral.se, method)
