"""Learning the hyperparameters for the filter, and integrating over them for its evidence.

Given each row's (J, h), the drift is learned without touching the cells. What does need the cells (a
dispersion, node variances, discounts) is learned given the smoothed path. The two alternate.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from spillover.data.errors import InputError
from spillover.filters import discounting, effects, laplace, messages, products
from spillover.filters.cells import PredictorMoments, QuadraticLikelihood
from spillover.filters.densities import cell_terms, weighted_squares
from spillover.models.empirical_bayes import Block
from spillover.models.evidence import Evidence
from spillover.models.network_var import node_effects
from spillover.models.network_var.filter import BothPasses, Smoother, filter_and_smooth, run_online, smoothed
from spillover.models.network_var.state_space import StateSpace
from spillover.models.parts import noises
from spillover.models.parts.hyperparameters import Hyperparameters

_MOST_ROUNDS, _MOST_HALVINGS, _ROUGH_STEPS = 60, 4, 5
_TOLERANCE = 0.05  # in log evidence
_TOLERANCE_BY_CELL = 1e-4  # with node effects, whose number makes the evidence settle last
_OF_DRIFT = ("shrinkage_scale", "state_sd", "persistence", "shock_sd", "noise_rho")


def expected_squares(
    space: StateSpace, values: Hyperparameters, variance: np.ndarray, predictor: PredictorMoments
) -> np.ndarray:
    """Each cell's squared error, NaN where it is left out. A heavy-tailed family discounts the outliers."""
    squares = (space.cells_with(values).response - predictor.mean) ** 2 + predictor.variance
    return weighted_squares(space.family.density(values), squares, variance)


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
        """The state's hyperparameters, and those of the noise that change the rows in a known way: the scale of
        Gaussian noise, and its correlation along the network."""
        space = self.space
        rescales = space.family.is_gaussian and not (space.noise.is_given or space.noise.by_time)
        count = space.used.sum()
        unfitted = 0.0
        if rescales and space.effects:
            unfitted = -(self.smoother.precision.diagonal * self._effect_variance).sum() / 2
        rows_at = lru_cache(maxsize=4)(self._rows_by_rho())

        def log_likelihood(values: Hyperparameters) -> float:
            information, potential, squares, normaliser = rows_at(float(values.noise_rho))
            ratio = float(self.values.noise_sd / values.noise_sd) ** 2 if rescales else 1.0
            path = messages.log_normaliser(ratio * information, ratio * potential, self.smoother.dynamics_at(values))
            return path + (ratio - 1) * (squares + unfitted) + count / 2 * np.log(ratio) + normaliser

        names = [name for name in _OF_DRIFT if name not in space.states.sampled_apart]
        if rescales:
            names.append("noise_sd")
        return self._block(names, log_likelihood)

    def _rows_by_rho(self) -> Callable[[float], tuple[np.ndarray, np.ndarray, float, float]]:
        """The states' (J, h), the sum of the rows' intercepts, and all of their log density that changes with rho
        when the states are zero. Heavy-tailed cells are taken as Gaussian, with the weights that they now have."""
        space, smoother, values = self.space, self.smoother, self.values
        if not space.model.network_noise:
            held = *smoother.lifted, smoother.rows.intercept.sum(), 0.0
            return lambda rho: held
        whitening, path, factor = space.observations.whitening, smoother.columns.mean, space.node_factor(values)
        errors = space.errors(values) - products.predictor(space.cells.design, path, factor)
        squares = whitening.apply(errors, values.noise_rho) ** 2 + 1e-12 * smoother.variance
        weight = (
            weighted_squares(space.family.density(values), squares, smoother.variance) / squares / smoother.variance
        )
        columns = [each * scale for each, scale in zip(space.cells.design.swapaxes(0, 1), factor, strict=True)]
        grams = whitening.grams([*columns, errors], weight)

        def rows_at(rho: float) -> tuple[np.ndarray, np.ndarray, float, float]:
            gram = grams[0] + rho * grams[1] + rho**2 * grams[2]
            information, score = gram[:, :-1, :-1], gram[:, -1, :-1]
            pull = np.matvec(information, path)
            intercept = -(gram[:, -1, -1] + (path * (2 * score + pull)).sum(axis=1)) / 2
            rows = QuadraticLikelihood(information, score + pull, intercept, whitening.log_jacobian(rho))
            return *laplace.lift(rows, space.states.column_of), intercept.sum(), (intercept + rows.normaliser).sum()

        return rows_at

    @cached_property
    def predictor(self) -> PredictorMoments:
        mean, variance = self.smoother.predictor()
        return PredictorMoments(mean, variance + self._effect_variance)

    @cached_property
    def _effect_variance(self) -> np.ndarray | float:
        """Without it, the noise would shrink by what the node effects fit."""
        if not self.space.effects:
            return 0.0
        return self.smoother.coupling.predictor_variance(np.array(self.values.effect_sds))

    @cached_property
    def squares(self) -> np.ndarray:
        return expected_squares(self.space, self.values, self.smoother.variance, self.predictor)

    def shape(self) -> Block[Hyperparameters]:
        """The share of unreported zeros, and the family's shape with its scale."""
        space = self.space
        mean, variance = self.predictor
        response = space.cells_with(self.values).response

        def log_likelihood(values: Hyperparameters) -> float:
            scale = self.smoother.variance_at(values)
            terms = cell_terms(space.family.density(values), response, mean, scale)
            return terms.log_density.sum() - np.vdot(terms.weight, variance) / 2

        names = [each.name for each in space.shapes]
        if not space.noise.by_time:
            names.append("noise_sd")
        return self._block(names, log_likelihood)

    def discounts(self) -> Block[Hyperparameters]:
        def log_likelihood(values: Hyperparameters) -> float:
            tally = discounting.start(self.space.nodes, float(values.noise_sd) ** 2)
            return discounting.score(tally, noises.discounts(values), self.squares)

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
        for _ in range(100):
            fitted = squares * np.exp(-2 * logs)
            curvature = 2 * fitted + 1 / spread**2
            move = (fitted - counts - logs / spread**2) / curvature
            move -= (logs + move).sum() / curvature / (1 / curvature).sum()
            logs = logs + move / max(1, np.abs(move).max())
            if np.abs(move).max() < 1e-10:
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

    def of_cells(self) -> list[Block[Hyperparameters]]:
        """Every block but the drift."""
        space, blocks = self.space, []
        # Other continuous noise does not merely rescale the rows, so its sd is learned here even without a shape.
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
        """New values for everything that needs the cells."""
        space, values = self.space, self.values
        for block in self.of_cells():
            values = block.mode_into(values)
        if self._has_node_noise:
            multipliers = np.ones(space.nodes)
            multipliers[space.has_own_noise] = np.exp(self._node_log_sds(values.node_noise_sd)[0])
            values = values._replace(node_noise=multipliers)
        return node_effects.improved(self.smoother, values) if space.effects else values

    def log_integral(self) -> float:
        """What integrating over the node effects and the blocks `of_cells` adds to the log evidence."""
        total = sum(block.laplace() for block in self.of_cells())
        return total + self.smoother.effect_posterior.log_evidence() if self.space.effects else total


def _with_better_drift(passes: BothPasses) -> Smoother:
    smoother, space = passes.smoother, passes.smoother.space
    block = Blocks(smoother).drift()
    values = block.mode()
    if space.family.is_gaussian:
        is_rescaled = values.noise_sd != smoother.values.noise_sd or space.model.network_noise
        rows = space.expand(values, smoother.variance_at(values)) if is_rescaled else smoother.rows
        return replace(smoother, values=values, rows=rows)
    # The rows hold only near the path that they were expanded about, so the filter must confirm the step.
    before = passes.online.row_evidence.sum() + block.log_prior(smoother.values)
    for _ in range(_MOST_HALVINGS):
        with suppress(InputError):  # a step so long that the filter overflows is only too long
            online = run_online(space, values, smoother.dynamics_at(values))
            if online.row_evidence.sum() + block.log_prior(values) > before - _TOLERANCE:
                if space.effects or space.model.network_noise:  # these need rows that are true to the new values
                    return smoothed(space, values, online, steps=_ROUGH_STEPS).smoother
                return replace(smoother, values=values)
        values = block.halfway(values)
    return smoother


def learn(space: StateSpace) -> BothPasses:
    """Both passes, at the posterior mode of the hyperparameters."""
    passes = filter_and_smooth(space, node_effects.first_guess(space), steps=_ROUGH_STEPS)
    tolerance = max(_TOLERANCE, _TOLERANCE_BY_CELL * space.used.sum()) if space.effects else _TOLERANCE
    is_solved_at_once = space.family.is_gaussian and not (
        space.noise.by_node or space.effects or space.model.network_noise
    )
    change = np.inf
    for _ in range(_MOST_ROUNDS):
        before = passes.online.row_evidence.sum()
        values = Blocks(_with_better_drift(passes)).improved()
        passes = filter_and_smooth(space, values, steps=_ROUGH_STEPS)
        # Given the node effects the evidence can rise and then fall, so one small change may be mere chance.
        was_slowing = not space.effects or change < 30 * tolerance
        change = abs(passes.online.row_evidence.sum() - before)
        if is_solved_at_once or (was_slowing and change < tolerance):
            return passes if passes.settled else filter_and_smooth(space, values)
    return filter_and_smooth(space, values)._replace(settled=False)


def evidence(passes: BothPasses, rng: np.random.Generator) -> Evidence:
    """The product of the one-step densities, integrated over whatever was learned from the same rows."""
    blocks = Blocks(passes.smoother)
    drift = blocks.drift()
    integral = drift.integrate(rng)
    total = passes.online.row_evidence.sum() + integral.log_value + blocks.log_integral()
    kind = "Kalman" if passes.smoother.space.family.is_gaussian else "approximate Laplace"
    method = f"one-step densities of the {kind} filter"
    if drift.parameters:
        method += ", integrated over the hyperparameters by importance sampling"
    if blocks.of_cells():
        method += ", with Laplace's approximation for the noise and the node effects"
    return Evidence(float(total), integral.se, method)
