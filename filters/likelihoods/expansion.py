"""The quadratic expansion of each time step's log likelihood: the one pass over the panel's observations.

Shapes: T time steps, N nodes, K columns, C components. With b_i = x + deviation_i, the linear predictor is

    eta_i = offset_i + X_i' b_i                                   without components
    eta_i = log sum_c base_ci exp(sum_k member_ck X_ki b_ki)      with them (the additive link)

Let D be its Jacobian in the coefficients x, and g and w each observation's slope and curvature in eta. About x, the
information is J = D' diag(w) D and the potential is h = D'g + J x, as in iteratively reweighted least squares.
A spatial lag adds its log determinant, which is a function of one coefficient.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion, normalisers
from spillover.filters.numerics import determinants
from spillover.filters.numerics.algebra import assign, dot, long_dot
from spillover.filters.numerics.determinants import NO_DETERMINANTS, LogDeterminants
from spillover.filters.runtime.compiled import Array, kernel


class RegressionData(NamedTuple):
    response: Array  # (T, N), NaN for an observation that is left out
    design: Array  # (T, K, N), finite everywhere
    offset: Array  # (T or 1, N)
    base: Array  # (T, C, N)
    member: Array  # (C, K) which columns act on which component
    deviation: Array  # (K, N) a fixed part of each node's coefficients
    log_determinants: LogDeterminants = NO_DETERMINANTS


class QuadraticLikelihood(NamedTuple):
    """Each time step's log likelihood, to second order: ``normaliser + intercept + h'x - x'J x / 2``."""

    information: Array  # (T, K, K)
    potential: Array  # (T, K)
    intercept: Array  # (T,)
    normaliser: Array  # (T,) the part that involves no predictor


class Workspace(NamedTuple):
    predictor: Array  # (N,)
    jacobian: Array  # (K, N)
    score: Array  # (N,)
    weight: Array  # (N,)


class PredictorMoments(NamedTuple):
    mean: Array  # (T, N)
    variance: Array  # (T, N)


@kernel
def workspace(data: RegressionData) -> Workspace:
    _, columns, nodes = data.design.shape
    return Workspace(np.empty(nodes), np.empty((columns, nodes)), np.empty(nodes), np.empty(nodes))


@kernel
def linearise(data: RegressionData, t: int, x: Array, work: Workspace) -> Array:
    """Write time step t's linear predictor at `x` to the workspace, and return its Jacobian, (K, N)."""
    design, predictor, jacobian = data.design[t], work.predictor, work.jacobian
    columns, nodes = design.shape
    if len(data.member) == 0:
        offset = data.offset[t % len(data.offset)]
        for i in range(nodes):
            predictor[i] = offset[i]
        for k in range(columns):
            for i in range(nodes):
                predictor[i] += design[k, i] * (x[k] + data.deviation[k, i])
        return design
    for i in range(nodes):
        mean = 0.0
        for k in range(columns):
            jacobian[k, i] = 0.0
        for c in range(len(data.member)):
            exponent = 0.0
            for k in range(columns):
                exponent += data.member[c, k] * design[k, i] * (x[k] + data.deviation[k, i])
            part = data.base[t, c, i] * math.exp(exponent)
            mean += part
            for k in range(columns):
                jacobian[k, i] += data.member[c, k] * part
        predictor[i] = math.log(mean)
        for k in range(columns):
            jacobian[k, i] *= design[k, i] / mean
    return jacobian


@kernel
def _add_log_determinant(given: LogDeterminants, t: int, x: Array, information: Array, potential: Array) -> float:
    """Add its expansion about `x` to (J, h), and return its value."""
    k, share = given.column, given.share[t]
    rho = given.intercept + given.slope * x[k]
    value, slope, curvature = determinants.expansion(given.traces[int(given.version[t])], rho)
    information[k, k] += share * given.slope**2 * curvature
    potential[k] += share * given.slope * (slope + given.slope * curvature * x[k])
    return share * value


@kernel
def expand_step(
    data: RegressionData,
    t: int,
    density: Density,
    variance: Array,
    x: Array,
    work: Workspace,
    information: Array,
    potential: Array,
) -> float:
    """Write (J, h) of time step t about `x`; return the log likelihood there, less its normaliser."""
    jacobian, response = linearise(data, t, x, work), data.response[t]
    columns, nodes = jacobian.shape
    total = 0.0
    for i in range(nodes):
        value = score = weight = 0.0
        if not math.isnan(response[i]):
            value, score, weight = expansion(density, response[i], work.predictor[i], variance[i])
        total += value
        work.score[i], work.weight[i] = score, weight
    for k in range(columns):
        for i in range(nodes):
            work.predictor[i] = work.weight[i] * jacobian[k, i]
        for j in range(k + 1):
            information[k, j] = information[j, k] = long_dot(work.predictor, jacobian[j])
    for k in range(columns):
        potential[k] = long_dot(jacobian[k], work.score) + dot(information[k], x)
    if len(data.log_determinants.share):
        total += _add_log_determinant(data.log_determinants, t, x, information, potential)
    return total


@kernel
def empty_quadratic(n_steps: int, columns: int) -> QuadraticLikelihood:
    return QuadraticLikelihood(
        np.empty((n_steps, columns, columns)), np.empty((n_steps, columns)), np.empty(n_steps), np.empty(n_steps)
    )


@kernel
def fill_constants(
    data: RegressionData,
    t: int,
    density: Density,
    variance: Array,
    x: Array,
    value: float,
    work: Workspace,
    out: QuadraticLikelihood,
) -> None:
    """Fill in the constants that make time step t's quadratic equal the log likelihood, `value`, at `x`."""
    for k in range(len(x)):
        value -= x[k] * (out.potential[t, k] - 0.5 * dot(out.information[t, k], x))
    normalisers(density, data.response[t], variance, work.score)
    out.intercept[t], out.normaliser[t] = value, work.score.sum()


@kernel
def expand(data: RegressionData, density: Density, variance: Array, path: Array) -> QuadraticLikelihood:
    """Expand each time step about the (T, K) `path`; exact for the Gaussian family. `variance` is (T or 1, N)."""
    n_steps, columns = path.shape
    out, work = empty_quadratic(n_steps, columns), workspace(data)
    for t in range(n_steps):
        scale = variance[t % len(variance)]
        value = expand_step(data, t, density, scale, path[t], work, out.information[t], out.potential[t])
        fill_constants(data, t, density, scale, path[t], value, work, out)
    return out


def log_likelihood(quadratic: QuadraticLikelihood, path: Array) -> float:
    """The expansion's value at a path: exact at the point of expansion, and everywhere for the Gaussian family."""
    slope = quadratic.potential - 0.5 * np.einsum("tij,tj->ti", quadratic.information, path)
    return float(quadratic.normaliser.sum() + quadratic.intercept.sum() + (slope * path).sum())


@kernel
def add_predictor_variance(jacobian: Array, covariance: Array, out: Array) -> None:
    columns, nodes = jacobian.shape
    for k in range(columns):
        for j in range(columns):
            for i in range(nodes):
                out[i] += jacobian[k, i] * covariance[k, j] * jacobian[j, i]


@kernel
def predictor_moments(data: RegressionData, mean: Array, covariance: Array) -> PredictorMoments:
    """The linear predictor's moments under Gaussian coefficients; to first order under the additive link."""
    out, work = PredictorMoments(np.empty(data.response.shape), np.zeros(data.response.shape)), workspace(data)
    for t in range(len(mean)):
        add_predictor_variance(linearise(data, t, mean[t], work), covariance[t], out.variance[t])
        for i in range(len(work.predictor)):
            out.mean[t, i] = work.predictor[i]
    return out


@kernel
def predictors(data: RegressionData, path: Array) -> Array:
    """The (T, N) linear predictor along `path`."""
    out, work = np.empty(data.response.shape), workspace(data)
    for t in range(len(path)):
        linearise(data, t, path[t], work)
        for i in range(len(work.predictor)):
            out[t, i] = work.predictor[i]
    return out


@kernel
def jacobians(data: RegressionData, path: Array) -> Array:
    """The predictor's derivative in the coefficients along `path`: (T, K, N)."""
    out, work = np.empty(data.design.shape), workspace(data)
    for t in range(len(path)):
        assign(out[t], linearise(data, t, path[t], work))
    return out


def residuals(data: RegressionData) -> Array:
    """Continuous observations less their predictor at x = 0; zero where they are missing."""
    return np.nan_to_num(data.response - data.offset - np.einsum("tkn,kn->tn", data.design, data.deviation))
