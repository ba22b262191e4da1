"""The coupling between a network VAR's node effects and its path, as `filters.gaussian.effects` needs it."""

import numpy as np

from spillover.filters.gaussian.effects import Coupling, EffectPosterior, PathResponse
from spillover.filters.gaussian.kalman import Moments
from spillover.filters.numerics import products
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.whitening import Curvature

_WAVES = 3  # slow cosines that probe a moving coefficient beside its mean; more are more exact, and each costs a solve
_LONGEST_STEP = 2.0  # of a linear predictor on the log or logit scale, where a full Newton step can overshoot
_ROUGH_GAIN = 1e-4  # in log density for each effect: the solver stops at this, since the next round solves again
_FALLBACK_SHARE = 0.25  # of the prior's typical value, as the first sd of effects that all start at zero


def coupling(
    space: StateSpace, values: Hyperparameters, columns: Moments, curvature: Curvature, respond: PathResponse
) -> Coupling:
    """About the smoothed coefficients, `columns`, at which the likelihood has this `curvature`."""
    path, covariance = columns
    score, weigh, weight = curvature
    regressors = space.data_at(values).design
    design = space.design.link.jacobian(regressors, space.data_with(values), path, space.design.is_shock)
    loading = space.effect_loading
    step_factor = np.ones(path.shape) * loading.any(axis=0)
    node_factor = space.node_factor(values)
    slope = loading @ products.node_sums(design, step_factor, score)
    added = np.zeros(slope.shape)
    for index in np.flatnonzero(space.is_loading):
        # The loaded columns hardly differ by node, so for the curvature they are one multiple of the shock's.
        shock, loaded = int(space.design.is_shock.argmax()), np.flatnonzero(space.design.is_loaded)
        by_step = products.step_sums(design, node_factor**0, 1.0 * space.used)[:, loaded]
        by_step /= np.maximum(space.used.sum(axis=1, keepdims=True), 1)
        sizes = np.where(by_step[:, loaded == shock] > 0, by_step[:, loaded == shock], 1.0)[:, 0]
        step_factor[:, shock] = np.vecdot(by_step, path[:, loaded]) / sizes
        slope[index] = products.node_sums(design, path * space.design.is_loaded, score).sum(axis=0)
        # The shocks are estimates. Taken as known, they would let the loadings fit their errors.
        with_states = np.matvec(covariance[..., loaded], by_step)
        slope[index] -= weigh(products.predictor(design, with_states, node_factor)).sum(axis=0)
        added[index] = np.vecdot(by_step, with_states[:, loaded]) @ weight
    effects = np.array([np.broadcast_to(each, space.nodes) for each in values.effects])
    return Coupling(design, loading, step_factor, node_factor, weigh, weight, respond, effects, slope, added)


def probes(space: StateSpace) -> list[np.ndarray]:
    """Each coefficient's mean over time, and the slowest waves of those that move."""
    waves = np.cos(np.pi * np.outer(np.arange(_WAVES + 1), np.arange(space.length) + 0.5) / space.length)
    columns = zip(np.eye(len(space.design.columns)), space.design.moves, strict=True)
    return [np.outer(wave, column) for column, moves in columns for wave in (waves if moves else waves[:1])]


def improved(space: StateSpace, linked: Coupling, values: Hyperparameters) -> Hyperparameters:
    """`values` with the effects at their posterior mean, or for discrete data a safe step towards it."""
    step = EffectPosterior(linked, np.array(values.effect_sds)).newton_step(_ROUGH_GAIN * linked.effects.size)[0]
    if not space.family.is_continuous:
        step /= np.maximum(np.abs(linked.of_effects(step)).max(axis=0) / _LONGEST_STEP, 1)
        step -= step.mean(axis=1, keepdims=True)
    return values._replace(effects=tuple(linked.effects + step))


def first_guess(space: StateSpace) -> Hyperparameters:
    """The initial values. Where no lag carries the nodes' baselines, those start from least squares."""
    values = space.initial_values
    if not space.design.is_absorbed.any():
        return values
    terms, data = space.design.effect_terms, space.data
    chosen = [index for index, term in enumerate(terms) if term.is_baseline]
    regressions = NodeRegressions(space.effect_loading[chosen] @ data.design, space.used)
    intercepts, slopes = regressions.coefficients(
        np.nan_to_num(space.family.rough_predictor(data.response) - data.offset)
    )
    effects = np.zeros((len(terms), space.nodes))
    effects[chosen] = slopes
    effects[[term.is_intercept for term in terms]] = intercepts
    effects -= effects.mean(axis=1, keepdims=True)
    values = values._replace(effects=tuple(effects))
    for name, spread in zip(space.effects, effects.std(axis=1), strict=True):
        if (parameter := space.parameters[f"{name}_sd"]).is_free:
            values = parameter.write(values, np.asarray(spread or parameter.initial() * _FALLBACK_SHARE))
    return values
