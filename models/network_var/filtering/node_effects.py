"""A network VAR's random effects by node, estimated jointly with its time-varying coefficients.

    predictor_ti = sum_k x_tik (beta_tk + b_ik),    b_ik ~ N(0, sd_k^2),    sum_i b_ik = 0

The effect on the common shock is a factor loading instead: it multiplies beta_tk by 1 + b_i, in the shock's column and
in any other that `is_loaded`.

1. `first_guess` starts the effects b at zero, or at each node's least-squares estimates.
2. `coupling` expands the log likelihood to second order in b and the path of beta, about the smoothed path.
3. `improved` takes a Newton step in b, with the path integrated out. `filters.gaussian.effects` solves for it.

The search in `empirical_bayes` alternates steps 2 and 3 with smoothing the path.
"""

import numpy as np

from spillover.filters.gaussian.effects import Coupling, EffectPosterior, PathResponse
from spillover.filters.gaussian.kalman import Moments
from spillover.filters.numerics import products
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.whitening import Curvature

_WAVES = 3  # cosines in `probes` for each time-varying coefficient; more are more exact, and each costs a solve
_LONGEST_STEP = 2.0  # of a linear predictor on the log or logit scale, where a full Newton step can overshoot
_ROUGH_GAIN = 1e-4  # in log density for each effect: the solver stops at this, since the next round solves again
_FALLBACK_SHARE = 0.25  # of the prior's typical value, as the first sd of effects that all start at zero


def coupling(
    space: StateSpace, values: Hyperparameters, columns: Moments, curvature: Curvature, respond: PathResponse
) -> Coupling:
    """The effects' log likelihood to second order, about the smoothed coefficients, `columns`."""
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
        loaded = np.flatnonzero(space.design.is_loaded)
        slope[index] = products.node_sums(design, path * space.design.is_loaded, score).sum(axis=0)
        for shock in np.flatnonzero(space.design.is_shock).tolist():  # one for each variable
            # The loaded columns hardly differ by node, so for the curvature they are one multiple of the shock's.
            used, series = space.design.columns[shock].within_group(1.0 * space.used), space.design.series_of(shock)
            by_step = products.step_sums(design, node_factor**0, used)[:, loaded]
            by_step /= np.maximum(used.sum(axis=1, keepdims=True), 1)
            sizes = np.where(by_step[:, loaded == shock] > 0, by_step[:, loaded == shock], 1.0)[:, 0]
            step_factor[:, shock] = np.vecdot(by_step, path[:, loaded]) / sizes
            # The shocks are estimates. Taken as known, they would let the loadings fit their errors.
            with_states = np.matvec(covariance[..., loaded], by_step)
            slope[index, series] -= weigh(products.predictor(design, with_states, node_factor)).sum(axis=0)[series]
            added[index, series] = (np.vecdot(by_step, with_states[:, loaded]) @ weight)[series]
    effects = np.array([np.broadcast_to(each, space.nodes) for each in values.effects])
    return Coupling(design, loading, step_factor, node_factor, weigh, weight, respond, effects, slope, added)


def probes(space: StateSpace) -> list[np.ndarray]:
    """The (T, K) directions of the path along which a large panel's effects are allowed to covary with it.

    They are a constant for each coefficient, and the lowest-frequency cosines for those that vary over time.
    """
    waves = np.cos(np.pi * np.outer(np.arange(_WAVES + 1), np.arange(space.length) + 0.5) / space.length)
    columns = zip(np.eye(len(space.design.columns)), space.design.moves, strict=True)
    return [np.outer(wave, column) for column, moves in columns for wave in (waves if moves else waves[:1])]


def improved(space: StateSpace, linked: Coupling, values: Hyperparameters) -> Hyperparameters:
    """`values` with the effects at their posterior mean, or for discrete data a safe step towards it."""
    step = EffectPosterior(linked, np.array(values.effect_sds)).newton_step(_ROUGH_GAIN * linked.effects.size)[0]
    if not space.family.is_continuous:
        step /= np.maximum(np.abs(linked.of_effects(step)).max(axis=0) / _LONGEST_STEP, 1)
        step -= space.panel._variables.means(step)
    return values._replace(effects=tuple(linked.effects + step))


def first_guess(space: StateSpace) -> Hyperparameters:
    """The initial values. Under the within transformation, the nodes' baselines start from least squares."""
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
    effects -= space.panel._variables.means(effects)
    values = values._replace(effects=tuple(effects))
    for name, spread in zip(space.effects, effects.std(axis=1), strict=True):
        if (parameter := space.parameters[f"{name}_sd"]).is_free:
            values = parameter.write(values, np.asarray(spread or parameter.initial() * _FALLBACK_SHARE))
    return values
