"""From a panel's cells to each row's information: the one pass over the data.

Shapes: T rows, N nodes, K columns, C components. With b_i = x + deviation_i, the predictor is

    eta_i = offset_i + X_i' b_i                                   without components
    eta_i = log sum_c base_ci exp(sum_k member_ck X_ki b_ki)      with them (the additive link)
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.likelihoods.densities import Density, expansion, normalisers
from spillover.filters.numerics.algebra import assign, dot, long_dot
from spillover.filters.runtime.compiled import Array, kernel


class RegressionData(NamedTuple):
    response: Array  # (T, N), NaN for a cell that is left out
    design: Array  # (T, K, N), finite everywhere
    offset: Array  # (T or 1, N)
    base: Array  # (T, C, N)
    member: Array  # (C, K) which columns act on which component
    deviation: Array  # (K, N) a fixed part of each node's coefficients


class QuadraticLikelihood(NamedTuple):
    """Each row's log likelihood, to second order: ``normaliser + intercept + h'x - x'J x / 2``."""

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
def workspace(cells: RegressionData) -> Workspace:
    _, columns, nodes = cells.design.shape
    return Workspace(np.empty(nodes), np.empty((columns, nodes)), np.empty(nodes), np.empty(nodes))


@kernel
def linearise(cells: RegressionData, t: int, x: Array, work: Workspace) -> Array:
    """Write row t's predictor at `x` to the workspace, and return its Jacobian, (K, N)."""
    design, predictor, jacobian = cells.design[t], work.predictor, work.jacobian
    columns, nodes = design.shape
    if len(cells.member) == 0:
        offset = cells.offset[t % len(cells.offset)]
        for i in range(nodes):
            predictor[i] = offset[i]
        for k in range(columns):
            for i in range(nodes):
                predictor[i] += design[k, i] * (x[k] + cells.deviation[k, i])
        return design
    for i in range(nodes):
        mean = 0.0
        for k in range(columns):
            jacobian[k, i] = 0.0
        for c in range(len(cells.member)):
            exponent = 0.0
            for k in range(columns):
                exponent += cells.member[c, k] * design[k, i] * (x[k] + cells.deviation[k, i])
            part = cells.base[t, c, i] * math.exp(exponent)
            mean += part
            for k in range(columns):
                jacobian[k, i] += cells.member[c, k] * part
        predictor[i] = math.log(mean)
        for k in range(columns):
            jacobian[k, i] *= design[k, i] / mean
    return jacobian


@kernel
def expand_row(
    cells: RegressionData,
    t: int,
    density: Density,
    variance: Array,
    x: Array,
    work: Workspace,
    information: Array,
    potential: Array,
) -> float:
    """Write (J, h) of row t about `x`; return the log likelihood there, less its normaliser."""
    jacobian, response = linearise(cells, t, x, work), cells.response[t]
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
    return total


@kernel
def empty_rows(rows: int, columns: int) -> QuadraticLikelihood:
    return QuadraticLikelihood(
        np.empty((rows, columns, columns)), np.empty((rows, columns)), np.empty(rows), np.empty(rows)
    )


@kernel
def close_row(
    cells: RegressionData,
    t: int,
    density: Density,
    variance: Array,
    x: Array,
    value: float,
    work: Workspace,
    out: QuadraticLikelihood,
) -> None:
    """Fill in the constants that make row t's quadratic equal the log likelihood, `value`, at `x`."""
    for k in range(len(x)):
        value -= x[k] * (out.potential[t, k] - 0.5 * dot(out.information[t, k], x))
    normalisers(density, cells.response[t], variance, work.score)
    out.intercept[t], out.normaliser[t] = value, work.score.sum()


@kernel
def expand(cells: RegressionData, density: Density, variance: Array, path: Array) -> QuadraticLikelihood:
    """Every row about the (T, K) `path`; exact for Gaussian cells. `variance` is (T or 1, N)."""
    rows, columns = path.shape
    out, work = empty_rows(rows, columns), workspace(cells)
    for t in range(rows):
        scale = variance[t % len(variance)]
        value = expand_row(cells, t, density, scale, path[t], work, out.information[t], out.potential[t])
        close_row(cells, t, density, scale, path[t], value, work, out)
    return out


def log_likelihood(rows: QuadraticLikelihood, path: Array) -> float:
    """Exact at the path that the rows were expanded about, and everywhere for Gaussian cells."""
    slope = rows.potential - 0.5 * np.einsum("tij,tj->ti", rows.information, path)
    return float(rows.normaliser.sum() + rows.intercept.sum() + (slope * path).sum())


@kernel
def add_predictor_variance(jacobian: Array, covariance: Array, out: Array) -> None:
    columns, nodes = jacobian.shape
    for k in range(columns):
        for j in range(columns):
            for i in range(nodes):
                out[i] += jacobian[k, i] * covariance[k, j] * jacobian[j, i]


@kernel
def predictor_moments(cells: RegressionData, mean: Array, covariance: Array) -> PredictorMoments:
    """Each cell's predictor under Gaussian coefficients; to first order under the additive link."""
    out, work = (
        PredictorMoments(np.empty(cells.response.shape), np.zeros(cells.response.shape)),
        workspace(cells),
    )
    for t in range(len(mean)):
        add_predictor_variance(linearise(cells, t, mean[t], work), covariance[t], out.variance[t])
        for i in range(len(work.predictor)):
            out.mean[t, i] = work.predictor[i]
    return out


@kernel
def predictors(cells: RegressionData, path: Array) -> Array:
    """(T, N), along `path`."""
    out, work = np.empty(cells.response.shape), workspace(cells)
    for t in range(len(path)):
        linearise(cells, t, path[t], work)
        for i in range(len(work.predictor)):
            out[t, i] = work.predictor[i]
    return out


@kernel
def jacobians(cells: RegressionData, path: Array) -> Array:
    """The predictor's derivative in the coefficients along `path`: (T, K, N)."""
    out, work = np.empty(cells.design.shape), workspace(cells)
    for t in range(len(path)):
        assign(out[t], linearise(cells, t, path[t], work))
    return out


def residuals(data: RegressionData) -> Array:
    """Continuous observations less their predictor at x = 0; zero where they are missing."""
    return np.nan_to_num(data.response - data.offset - np.einsum("tkn,kn->tn", data.design, data.deviation))
