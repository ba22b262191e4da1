"""The log likelihood of all observations and its gradient, in one pass: what NUTS spends most of its time on.

Shapes: T time steps, N nodes, K columns. The linear predictor is

    eta_ti = offset_ti + shift_ti + sum_k design_tki (path_tk (1 + is_loaded_k loading_i) + deviation_ki)

Continuous errors y - eta may be whitened first: multiplied by I - rho W for each of M networks, and then by a scale.

Terms that are free of it, such as the gamma functions, are left to the caller. A family that has no kernel here is
sampled through its PyMC distribution, which is slower. Each family's kernel handles one time step. It overwrites `eta`
with each observation's log density, writes the slope in eta to `score`, and the slope in the family's shape parameter
to `of_shape`. A missing observation has a response of zero; `seen` is zero there and one elsewhere.
"""

import math

import numpy as np

from spillover.filters.numerics.algebra import long_dot
from spillover.filters.numerics.elementary import exp, log1p
from spillover.filters.runtime.compiled import Array, kernel, reduction

GAUSSIAN, STUDENT_T, POISSON, NEGATIVE_BINOMIAL, BERNOULLI = range(5)


@kernel
def _gaussian(y: Array, eta: Array, precision: Array, score: Array) -> None:
    for i in range(len(y)):
        error = y[i] - eta[i]
        score[i] = error * precision[i]
        eta[i] = -0.5 * error * score[i]


@kernel
def _student_t(y: Array, eta: Array, precision: Array, dof: float, score: Array, of_shape: Array) -> None:
    per_dof = 1 / dof
    for i in range(len(y)):
        error = y[i] - eta[i]
        square = error * error * precision[i] * per_dof
        weight = (1 + per_dof) / (1 + square)
        log_spread = log1p(square)
        score[i] = weight * error * precision[i]
        of_shape[i] = 0.5 * (weight * square - log_spread)
        eta[i] = -0.5 * (dof + 1) * log_spread


@kernel
def _poisson(y: Array, eta: Array, score: Array) -> None:
    for i in range(len(y)):
        mean = exp(eta[i])
        score[i] = y[i] - mean
        eta[i] = y[i] * eta[i] - mean


@kernel
def _negative_binomial(y: Array, eta: Array, dispersion: float, score: Array, of_shape: Array) -> None:
    log_dispersion, per_dispersion = math.log(dispersion), 1 / dispersion
    for i in range(len(y)):
        score[i] = exp(eta[i] - log_dispersion)
    for i in range(len(y)):
        odds, trials = score[i], y[i] + dispersion
        log_spread = log1p(odds)
        score[i] = (y[i] - dispersion * odds) / (1 + odds)
        of_shape[i] = -log_spread - score[i] * per_dispersion
        # Where exp has saturated, the log density must go on falling.
        log_odds = eta[i] - log_dispersion
        eta[i] = y[i] * log_odds - trials * max(log_spread, log_odds)


@kernel
def _bernoulli(y: Array, eta: Array, score: Array) -> None:
    for i in range(len(y)):
        odds = exp(-abs(eta[i]))
        score[i] = y[i] - (1.0 if eta[i] > 0 else odds) / (1 + odds)
        eta[i] = y[i] * eta[i] - max(eta[i], 0.0) - log1p(odds)


@kernel
def _inflate(y: Array, log_density: Array, share: float, score: Array, of_shape: Array, of_share: Array) -> None:
    """Add zero inflation to one time step's counts: each is a structural zero with probability `share`."""
    log_reported, slope = math.log1p(-share), -1 / (1 - share)
    for i in range(len(y)):
        if y[i] > 0:
            log_density[i] += log_reported
            of_share[i] = slope
        else:
            probability = exp(log_density[i])
            total = share + (1 - share) * probability
            log_density[i] = math.log(total)
            of_share[i] = (1 - probability) / total
            score[i] *= 1 - share / total
            of_shape[i] *= 1 - share / total


@kernel
def _predict(path: Array, deviation: Array, loading: Array, is_loaded: Array, design: Array, eta: Array) -> None:
    """Add one time step's columns."""
    for k in range(len(design)):
        coefficient = path[k]
        if len(deviation):
            for i in range(len(eta)):
                eta[i] += design[k, i] * (coefficient + deviation[k, i])
        else:
            for i in range(len(eta)):
                eta[i] += design[k, i] * coefficient
        if len(loading) and is_loaded[k]:
            for i in range(len(eta)):
                eta[i] += design[k, i] * coefficient * loading[i]


@reduction
def _pull_back(
    score: Array,
    path: Array,
    loading: Array,
    is_loaded: Array,
    design: Array,
    of_path: Array,
    of_deviation: Array,
    of_loading: Array,
) -> None:
    """The adjoint of `_predict`."""
    for k in range(len(design)):
        total = 0.0
        if len(of_deviation):
            for i in range(len(score)):
                product = score[i] * design[k, i]
                of_deviation[k, i] += product
                total += product
        else:
            for i in range(len(score)):
                total += score[i] * design[k, i]
        if len(loading) and is_loaded[k]:
            coefficient = path[k]
            for i in range(len(score)):
                product = score[i] * design[k, i]
                of_loading[i] += product * coefficient
                total += product * loading[i]
        of_path[k] = total


@kernel
def _whiten(
    errors: Array,
    seen: Array,
    rhos: Array,
    version: Array,
    pointers: Array,
    sources: Array,
    weights: Array,
    lags: Array,
) -> None:
    """Multiply one time step's errors by each I - rho W, in place, and keep each W e in `lags`."""
    for m in range(len(rhos)):
        row = np.uint64(version[m])
        for i in range(len(errors)):
            total = 0.0
            for edge in range(np.uint64(np.int64(pointers[row, i])), np.uint64(np.int64(pointers[row, i + 1]))):
                total += weights[edge] * errors[np.uint32(sources[edge])]
            lags[m, i] = total
        for i in range(len(errors)):
            errors[i] = (errors[i] - rhos[m] * lags[m, i]) * seen[i]


@kernel
def _whiten_back(
    score: Array,
    seen: Array,
    rhos: Array,
    version: Array,
    pointers: Array,
    sources: Array,
    weights: Array,
    lags: Array,
    of_rhos: Array,
) -> None:
    """The adjoint of `_whiten`, for the slope in the predictor. It overwrites the `lags`."""
    for m in range(len(rhos) - 1, -1, -1):
        row, spread = np.uint64(version[m]), lags[m]
        of_rhos[m] += long_dot(score, spread)
        for i in range(len(score)):
            spread[i] = 0.0
        for i in range(len(score)):
            value = score[i]
            for edge in range(np.uint64(np.int64(pointers[row, i])), np.uint64(np.int64(pointers[row, i + 1]))):
                spread[np.uint32(sources[edge])] += weights[edge] * value
        for i in range(len(score)):
            score[i] = (score[i] - rhos[m] * spread[i]) * seen[i]


@kernel
def _density(
    family: float, y: Array, eta: Array, precision: Array, shape: float, score: Array, of_shape: Array
) -> None:
    if family == GAUSSIAN:
        _gaussian(y, eta, precision, score)
    elif family == STUDENT_T:
        _student_t(y, eta, precision, shape, score, of_shape)
    elif family == POISSON:
        _poisson(y, eta, score)
    elif family == NEGATIVE_BINOMIAL:
        _negative_binomial(y, eta, shape, score, of_shape)
    elif family == BERNOULLI:
        _bernoulli(y, eta, score)
    else:
        raise ValueError("This family has no likelihood kernel.")


@kernel
def log_likelihood(
    path: Array,
    deviation: Array,
    loading: Array,
    shift: Array,
    step_precision: Array,
    node_precision: Array,
    shape: Array,
    rhos: Array,
    response: Array,
    seen: Array,
    design: Array,
    offset: Array,
    is_loaded: Array,
    scale: Array,
    version: Array,
    pointers: Array,
    sources: Array,
    weights: Array,
    family: Array,
) -> tuple[Array, ...]:
    """The log likelihood, then its gradients in the first eight inputs. What a model lacks is an empty array.

    A continuous observation's precision is its time step's times its node's. `shape` holds the family's shape parameter
    and the probability of a structural zero. The (T, M) `version` picks each network's row of `pointers`.
    """
    n_steps, columns, nodes = design.shape
    of_path, of_deviation, of_shift = np.empty((n_steps, columns)), np.zeros(deviation.shape), np.empty(shift.shape)
    of_step, of_node = np.empty(len(step_precision)), np.zeros(len(node_precision))
    eta, score, precision, error = np.empty(nodes), np.empty(nodes), np.empty(nodes), np.empty(nodes)
    each_of_shape, each_of_share, lags = np.zeros(nodes), np.zeros(nodes), np.empty((len(rhos), nodes))
    total, of_shape, of_loading, of_rhos = np.zeros(1), np.zeros(2), np.zeros(len(loading)), np.zeros(len(rhos))
    for t in range(n_steps):
        y, is_seen, first = response[t], seen[t], offset[t % len(offset)]
        for i in range(nodes):
            eta[i] = first[i]
        _predict(path[t], deviation, loading, is_loaded, design[t], eta)
        if len(shift):
            for i in range(nodes):
                eta[i] += shift[t, i] if is_seen[i] else 0.0
        for i in range(len(node_precision)):
            precision[i], error[i] = step_precision[t] * node_precision[i], (y[i] - eta[i]) * is_seen[i]
        if len(scale):
            _whiten(error, is_seen, rhos, version[t], pointers, sources, weights, lags)
            for i in range(nodes):
                error[i], eta[i] = error[i] * scale[t, i], 0.0
            y = error
        _density(family[0], y, eta, precision, shape[0], score, each_of_shape)
        if shape[1]:
            _inflate(y, eta, shape[1], score, each_of_shape, each_of_share)
            of_shape[1] += long_dot(each_of_share, is_seen)
        for i in range(nodes):
            score[i] *= is_seen[i]
        total[0] += long_dot(eta, is_seen)
        if shape[0]:
            of_shape[0] += long_dot(each_of_shape, is_seen)
        # A log density depends on its precision only through precision * error^2.
        if len(node_precision):
            of_step[t] = -0.5 * long_dot(score, error) / step_precision[t]
            for i in range(nodes):
                of_node[i] -= 0.5 * score[i] * error[i]
        if len(scale):
            for i in range(nodes):
                score[i] *= scale[t, i]
            _whiten_back(score, is_seen, rhos, version[t], pointers, sources, weights, lags, of_rhos)
        _pull_back(score, path[t], loading, is_loaded, design[t], of_path[t], of_deviation, of_loading)
        if len(shift):
            for i in range(nodes):
                of_shift[t, i] = score[i]
    for i in range(len(of_node)):
        of_node[i] /= node_precision[i]
    return total, of_path, of_deviation, of_loading, of_shift, of_step, of_node, of_shape, of_rhos
