"""An observation's log density as a function of its linear predictor eta, with the derivatives that a filter needs.

A family's density is two small functions, joined in an `ObservationDensity`. The kernels call them by address, so they
are independent of the family, and a new family compiles only its own two functions.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.callbacks import Callback, call_for_one, call_for_three
from spillover.filters.runtime.compiled import Array, kernel, step


class Density(NamedTuple):
    """An `ObservationDensity` as the kernels take it. It holds addresses, and so must not leave its process."""

    expansion: int
    normaliser: int
    weighted_square: int
    has_scale: bool
    shape: float  # such as the degrees of freedom or the dispersion
    inflation: float  # the probability of a structural zero


@Callback
def _plain_square(square: float, variance: float, shape: float) -> float:
    return square


class ObservationDensity(NamedTuple):
    """The log density is ``expansion(y, eta, variance, shape)[0] + normaliser(y, shape)``, and if it `has_scale`,
    less half the log of the variance.

    `expansion` gives all that depends on eta: the value, its slope in eta, and a positive curvature. That is minus
    the second derivative, or Fisher's information where the former can be negative. With a scale, `normaliser`
    must not depend on y. `weighted_square(square, variance, shape)` reweights a squared error to estimate the scale.
    """

    expansion: Callback
    normaliser: Callback
    has_scale: bool = False
    weighted_square: Callback = _plain_square

    def at(self, shape: float = 0.0, inflation: float = 0.0) -> Density:
        addresses = self.expansion.address(4, 3), self.normaliser.address(2, 1), self.weighted_square.address(3, 1)
        return Density(*addresses, self.has_scale, float(shape), float(inflation))


@Callback
def _gaussian(y: float, eta: float, variance: float, shape: float) -> tuple[float, float, float]:
    return -0.5 * (y - eta) ** 2 / variance, (y - eta) / variance, 1 / variance


@Callback
def _gaussian_normaliser(y: float, shape: float) -> float:
    return -0.5 * math.log(2 * math.pi)


GAUSSIAN = ObservationDensity(_gaussian, _gaussian_normaliser, has_scale=True)


@Callback
def _student_t(y: float, eta: float, variance: float, dof: float) -> tuple[float, float, float]:
    error = y - eta
    value = -0.5 * (dof + 1) * math.log1p(error**2 / (dof * variance))
    slope = (dof + 1) * error / (dof * variance + error**2)
    return value, slope, (dof + 1) / ((dof + 3) * variance)


@Callback
def _student_t_normaliser(y: float, dof: float) -> float:
    return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - 0.5 * math.log(dof * math.pi)


@Callback
def _student_t_square(square: float, variance: float, dof: float) -> float:
    return square * (dof + 1) / (dof + square / variance)


STUDENT_T = ObservationDensity(_student_t, _student_t_normaliser, has_scale=True, weighted_square=_student_t_square)


# A table for small counts, which are the common ones: looking up is cheaper than the gamma function.
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(1024)])
_SHORT_PRODUCT = 8  # below this count, a product is cheaper than three gamma functions


@step
def _log_factorial(y: float) -> float:
    """log y!, also where y is not an integer, since a baseline passes means."""
    return _LOG_FACTORIALS[int(y)] if 0 <= y < len(_LOG_FACTORIALS) and y == int(y) else math.lgamma(y + 1)


@Callback
def _poisson(y: float, eta: float, variance: float, shape: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    return y * eta - mean, y - mean, mean


@Callback
def _poisson_normaliser(y: float, shape: float) -> float:
    return -_log_factorial(y)


POISSON = ObservationDensity(_poisson, _poisson_normaliser)


@Callback
def _negative_binomial(y: float, eta: float, variance: float, dispersion: float) -> tuple[float, float, float]:
    mean = math.exp(eta)
    share = mean / (dispersion + mean)
    trials = y + dispersion
    value = y * eta - trials * math.log1p(mean / dispersion)
    return value, y - trials * share, trials * share * dispersion / (dispersion + mean)


@Callback
def _negative_binomial_normaliser(y: float, dispersion: float) -> float:
    if y >= _SHORT_PRODUCT:
        return math.lgamma(y + dispersion) - math.lgamma(dispersion) - _log_factorial(y) - y * math.log(dispersion)
    product = 1.0
    for k in range(1, int(y)):
        product *= (1 + k / dispersion) / (k + 1)
    return math.log(product) if y > 1 else 0.0


NEGATIVE_BINOMIAL = ObservationDensity(_negative_binomial, _negative_binomial_normaliser)


@Callback
def _bernoulli(y: float, eta: float, variance: float, shape: float) -> tuple[float, float, float]:
    odds = math.exp(-abs(eta))
    probability = (1.0 if eta > 0 else odds) / (1 + odds)
    return y * eta - max(eta, 0.0) - math.log1p(odds), y - probability, odds / (1 + odds) ** 2


@Callback
def _bernoulli_normaliser(y: float, shape: float) -> float:
    return 0.0


BERNOULLI = ObservationDensity(_bernoulli, _bernoulli_normaliser)


@step
def with_shape(density: Density, shape: float, inflation: float) -> Density:
    return Density(density.expansion, density.normaliser, density.weighted_square, density.has_scale, shape, inflation)


@step
def expansion(density: Density, y: float, eta: float, variance: float) -> tuple[float, float, float]:
    """The log density less `normaliser`, its slope in eta, and a positive curvature.

    Under zero inflation, a zero's curvature is the family's own times the probability that it is not structural.
    """
    value, slope, curvature = call_for_three(density.expansion, (y, eta, variance, density.shape))
    if density.inflation == 0:
        return value, slope, curvature
    value += math.log1p(-density.inflation)
    if y > 0:
        return value, slope, curvature
    constant = call_for_one(density.normaliser, (y, density.shape))
    total = density.inflation + math.exp(value + constant)
    probability = 1 - density.inflation / total
    return math.log(total) - constant, probability * slope, probability * curvature


@step
def normaliser(density: Density, y: float, variance: float) -> float:
    """The part of an observation's log density that is free of eta."""
    constant = call_for_one(density.normaliser, (y, density.shape))
    return constant - 0.5 * math.log(variance) if density.has_scale else constant


@kernel
def normalisers(density: Density, y: Array, variance: Array, out: Array) -> None:
    """Write `normaliser` for each node at one time step; zero where the observation is missing."""
    if not density.has_scale:
        for i in range(len(y)):
            out[i] = 0.0 if math.isnan(y[i]) else call_for_one(density.normaliser, (y[i], density.shape))
        return
    constant = call_for_one(density.normaliser, (0.0, density.shape))
    last, shared = math.nan, math.nan
    for i in range(len(y)):
        if variance[i] != last:  # most models give all nodes one variance
            last = variance[i]
            shared = constant - 0.5 * math.log(last)
        out[i] = 0.0 if math.isnan(y[i]) else shared


@step
def weighted_square(density: Density, square: float, variance: float) -> float:
    return call_for_one(density.weighted_square, (square, variance, density.shape))


@kernel
def weighted_squares(density: Density, squares: Array, variance: Array) -> Array:
    """(T, N) squared errors reweighted for estimating the scale. `variance` is (T or 1, N)."""
    out = np.empty(squares.shape)
    for t in range(len(squares)):
        scale = variance[t % len(variance)]
        for i in range(len(scale)):
            out[t, i] = weighted_square(density, squares[t, i], scale[i])
    return out


class DensityTerms(NamedTuple):
    log_density: Array
    score: Array
    weight: Array


@kernel
def density_terms(density: Density, response: Array, predictor: Array, variance: Array) -> DensityTerms:
    """Each observation's full log density, slope and curvature; zero where missing. `variance` is (T or 1, N)."""
    n_steps, nodes = response.shape
    terms = DensityTerms(np.empty((n_steps, nodes)), np.zeros((n_steps, nodes)), np.zeros((n_steps, nodes)))
    for t in range(n_steps):
        scale = variance[t % len(variance)]
        normalisers(density, response[t], scale, terms.log_density[t])
        for i in range(nodes):
            if not math.isnan(response[t, i]):
                value, score, weight = expansion(density, response[t, i], predictor[t, i], scale[i])
                terms.log_density[t, i] += value
                terms.score[t, i] = score
                terms.weight[t, i] = weight
    return terms
