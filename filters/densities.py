"""One cell's log density as a function of its predictor eta, with the derivatives that a filter needs."""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.compiled import Array, kernel, step

GAUSSIAN, STUDENT_T, POISSON, NEGATIVE_BINOMIAL, BERNOULLI = range(5)


class Density(NamedTuple):
    family: int
    shape: float  # the degrees of freedom or the dispersion, where the family has one
    inflation: float = 0.0  # the chance that a count goes unreported, as a zero


class CellTerms(NamedTuple):
    log_density: Array
    score: Array
    weight: Array


@step
def _reported(density: Density, y: float, eta: float, variance: float) -> tuple[float, float, float]:
    family, shape, _ = density
    if family == GAUSSIAN:
        return -0.5 * (y - eta) ** 2 / variance, (y - eta) / variance, 1 / variance
    if family == STUDENT_T:
        error = y - eta
        value = -0.5 * (shape + 1) * math.log1p(error**2 / (shape * variance))
        return (
            value,
            (shape + 1) * error / (shape * variance + error**2),
            (shape + 1) / ((shape + 3) * variance),
        )
    if family == POISSON:
        mean = math.exp(eta)
        return y * eta - mean, y - mean, mean
    if family == NEGATIVE_BINOMIAL:
        mean = math.exp(eta)
        share = mean / (shape + mean)
        value = y * eta - (y + shape) * math.log1p(mean / shape)
        return value, y - (y + shape) * share, (y + shape) * share * shape / (shape + mean)
    odds = math.exp(-abs(eta))
    chance = (1.0 if eta > 0 else odds) / (1 + odds)
    return y * eta - max(eta, 0.0) - math.log1p(odds), y - chance, odds / (1 + odds) ** 2


@step
def expansion(density: Density, y: float, eta: float, variance: float) -> tuple[float, float, float]:
    """The log density less `normaliser`, its slope in eta, and a positive curvature.

    The curvature is the observed one, except where that can be negative. Student's t has Fisher's, and a zero that
    may be unreported has a reported one's, times the chance that it is.
    """
    value, slope, curvature = _reported(density, y, eta, variance)
    if density.inflation == 0:
        return value, slope, curvature
    value += math.log1p(-density.inflation)
    if y > 0:
        return value, slope, curvature
    total = density.inflation + math.exp(value)
    chance = 1 - density.inflation / total
    return math.log(total), chance * slope, chance * curvature


@step
def _shape_constant(density: Density) -> float:
    family, shape, _ = density
    if family == STUDENT_T:
        return math.lgamma((shape + 1) / 2) - math.lgamma(shape / 2) - 0.5 * math.log(shape * math.pi)
    return -math.lgamma(shape) if family == NEGATIVE_BINOMIAL else -0.5 * math.log(2 * math.pi)


@step
def _cell_constant(density: Density, y: float, variance: float, constant: float) -> float:
    family, shape, _ = density
    if family <= STUDENT_T:
        return constant - 0.5 * math.log(variance)
    if family == BERNOULLI or y == 0:
        return 0.0
    if family == POISSON:
        return -math.lgamma(y + 1)
    return constant + math.lgamma(y + shape) - math.lgamma(y + 1) - y * math.log(shape)


@step
def normaliser(density: Density, y: float, variance: float) -> float:
    """The part of a cell's log density that is free of eta."""
    if density.family == NEGATIVE_BINOMIAL and y < 8:  # a short product is cheaper than three gamma functions
        product = 1.0
        for k in range(1, int(y)):
            product *= (1 + k / density.shape) / (k + 1)
        return math.log(product) if y > 1 else 0.0
    return _cell_constant(density, y, variance, _shape_constant(density))


@kernel
def normalisers(density: Density, y: Array, variance: Array, out: Array) -> None:
    """The same for a row; zero for a missing cell."""
    constant = _shape_constant(density)
    for i in range(len(y)):
        out[i] = 0.0 if math.isnan(y[i]) else _cell_constant(density, y[i], variance[i], constant)


@step
def weighted_square[X: (float, Array)](density: Density, square: X, variance: X) -> X:
    """A squared error as evidence of the scale: Student's t discounts an outlier."""
    if density.family == STUDENT_T:
        return square * (density.shape + 1) / (density.shape + square / variance)
    return square


@kernel
def cell_terms(density: Density, response: Array, predictor: Array, variance: Array) -> CellTerms:
    """Every cell's full log density, slope and curvature; zero where missing. `variance` is (T or 1, N)."""
    rows, nodes = response.shape
    terms = CellTerms(np.empty((rows, nodes)), np.zeros((rows, nodes)), np.zeros((rows, nodes)))
    for t in range(rows):
        scale = variance[t % len(variance)]
        normalisers(density, response[t], scale, terms.log_density[t])
        for i in range(nodes):
            if not math.isnan(response[t, i]):
                value, score, weight = expansion(density, response[t, i], predictor[t, i], scale[i])
                terms.log_density[t, i] += value
                terms.score[t, i], terms.weight[t, i] = score, weight
    return terms
