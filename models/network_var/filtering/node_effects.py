"""How a network VAR's node effects meet its path: what `filters.gaussian.effects` needs to solve for them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spillover.filters.gaussian.effects import Coupling, EffectPosterior
from spillover.filters.likelihoods import expansion as expansion
from spillover.filters.likelihoods.densities import density_terms
from spillover.filters.numerics import products
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from spillover.models.network_var.filtering.filter import Smoother

_WAVES = 3  # that probe a moving coefficient, beside its mean
_LONGEST_STEP = 2.0  # of a predictor on a link's scale
_ROUGH_GAIN = 1e-4  # in log density, for each effect


class Curvature(NamedTuple):
    """The log likelihood's slope and curvature in each cell's predictor, at one path."""

    score: np.ndarray  # (T, N)
    weigh: Callable[[np.ndarray], np.ndarray]  # (T, N) values times each row's curvature
    diagonal: np.ndarray  # (T, N) of that

    @classmethod
    def of(cls, space: StateSpace, values: Hyperparameters, variance: np.ndarray, path: np.ndarray) -> "Curvature":
        cells, whitening, rho = space.data_with(values), space.observations.whitening, values.noise_rho
        predictor = expansion.predictors(cells, path)
        weigh: Callable[[np.ndarray], np.ndarray]
        if space.noise.is_given:
            noise = space.observations.correlated
            weigh, weight = noise.weigh, noise.diagonal()
            score = weigh(np.nan_to_num(cells.response - predictor))
        else:
            _, score, weight = density_terms(space.family.density(values), cells.response, predictor, variance)
            weigh = weight.__mul__
        return cls(
            whitening.transposed(score, rho),
            lambda errors: whitening.transposed(weigh(whitening.apply(errors, rho)), rho),
            whitening.diagonal(weight, rho),
        )


def jacobian(smoother: "Smoother") -> np.ndarray:
    """(T, K, N): the predictor's slope in the states, before the nodes' loadings and any whitening."""
    space = smoother.space
    if not space.design.additive:
        return space.cells.design
    slopes = expansion.jacobians(space.data_with(smoother.values), smoother.columns.mean)
    slopes[:, space.design.is_shock] = 1
    return slopes


def coupling(smoother: "Smoother") -> Coupling:
    space, values = smoother.space, smoother.values
    path, covariance = smoother.columns
    score, weigh, weight = smoother.precision
    design, loading = jacobian(smoother), space.effect_loading
    step_factor = np.ones(path.shape) * loading.any(axis=0)
    node_factor = space.node_factor(values)
    slope = loading @ products.node_sums(design, step_factor, score)
    added = np.zeros(slope.shape)
    for index in np.flatnonzero(space.is_loading):
        # The loaded columns hardly differ by node, so for the curvature they are one multiple of the shock's.
        shock, loaded = int(space.design.is_shock.argmax()), np.flatnonzero(space.design.is_loaded)
        by_step = products.row_sums(design, node_factor**0, 1.0 * space.used)[:, loaded]
        by_step /= np.maximum(space.used.sum(axis=1, keepdims=True), 1)
        sizes = np.where(by_step[:, loaded == shock] > 0, by_step[:, loaded == shock], 1.0)[:, 0]
        step_factor[:, shock] = np.vecdot(by_step, path[:, loaded]) / sizes
        slope[index] = products.node_sums(design, path * space.design.is_loaded, score).sum(axis=0)
        # The shocks are estimates. Taken as known, they would let the loadings fit their errors.
        with_states = np.matvec(covariance[..., loaded], by_step)
        slope[index] -= weigh(products.predictor(design, with_states, node_factor)).sum(axis=0)
        added[index] = np.vecdot(by_step, with_states[:, loaded]) @ weight
    effects = np.array([np.broadcast_to(each, space.nodes) for each in values.effects])
    return Coupling(design, loading, step_factor, node_factor, weigh, weight, smoother.respond, effects, slope, added)


def probes(space: StateSpace) -> list[np.ndarray]:
    """Each coefficient's mean over the rows, and the slowest waves of those that move."""
    waves = np.cos(np.pi * np.outer(np.arange(_WAVES + 1), np.arange(space.length) + 0.5) / space.length)
    columns = zip(np.eye(len(space.design.columns)), space.design.moves, strict=True)
    return [np.outer(wave, column) for column, moves in columns for wave in (waves if moves else waves[:1])]


def improved(smoother: "Smoother", values: Hyperparameters) -> Hyperparameters:
    """`values` with the effects at their posterior mean, or for discrete cells a safe step towards it."""
    linked = smoother.coupling
    step = EffectPosterior(linked, np.array(values.effect_sds)).newton_step(_ROUGH_GAIN * linked.effects.size)[0]
    if not smoother.space.family.is_continuous:
        step /= np.maximum(np.abs(linked.of_effects(step)).max(axis=0) / _LONGEST_STEP, 1)
        step -= step.mean(axis=1, keepdims=True)
    return values._replace(effects=tuple(linked.effects + step))


def first_guess(space: StateSpace) -> Hyperparameters:
    """The initial values. Where no lag carries the nodes' baselines, those start from least squares."""
    values = space.initial_values
    if not space.model.within:
        return values
    terms, cells = space.design.effect_terms, space.cells
    chosen = [index for index, term in enumerate(terms) if term.is_baseline]
    regressions = NodeRegressions(space.effect_loading[chosen] @ cells.design, space.used)
    intercepts, slopes = regressions.coefficients(
        np.nan_to_num(space.family.rough_predictor(cells.response) - cells.offset)
    )
    effects = np.zeros((len(terms), space.nodes))
    effects[chosen] = slopes
    effects[[term.is_intercept for term in terms]] = intercepts
    effects -= effects.mean(axis=1, keepdims=True)
    values = values._replace(effects=tuple(effects))
    for name, spread in zip(space.effects, effects.std(axis=1), strict=True):
        if (parameter := space.parameters[f"{name}_sd"]).is_free:
            values = parameter.write(values, np.asarray(spread or parameter.initial() / 4))
    return values
