"""Each time step's quadratic log likelihood (J, h), as a function of the hyperparameters that change the regressors.

The filter's importance sample evaluates it a thousand times, so it must not pass over the observations each time:

    a correlation of the noise    (J, h) is a polynomial in it, whose coefficients one pass gives
    the distance decay            (J, h) is computed on a lattice of decays as they are needed, and interpolated

The lattice is centred on the current decay, where the result is exact. It is fine there, for a sharp posterior, and
coarser further out, which only a wide posterior reaches.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import laplace
from spillover.filters.likelihoods import expansion
from spillover.filters.likelihoods.densities import weighted_squares
from spillover.filters.likelihoods.expansion import QuadraticLikelihood
from spillover.filters.numerics import products
from spillover.filters.numerics.determinants import NO_DETERMINANTS
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.parts.hyperparameters import Hyperparameters

_CACHED = 4  # a finite-difference gradient changes these hyperparameters in few of its evaluations
_ROUNDING = 1e-12  # a guard against errors of zero

# The lattice is in _ROOT_BASE^-decay, the root of a second neighbour's weight. That runs from 0 to 1, the likelihood is
# smooth in it, and the steep decays that the data cannot tell apart lie close together.
_ROOT_BASE = math.sqrt(2)
# Point k is _SPREAD sinh(_GROWTH k) from the centre: 0.05, 0.11, 0.24, ... Tuned against exact passes, on lattices.
_SPREAD = 0.06
_GROWTH = 0.7
_STENCIL = range(-2, 3)  # the points of each Lagrange interpolation


class StepTerms(NamedTuple):
    information: np.ndarray  # (T, S, S)
    potential: np.ndarray  # (T, S)
    squares: np.ndarray  # (T,) the part of the log density at states of zero that is proportional to the precision
    constant: np.ndarray  # (T,) the part of that density that depends on the hyperparameters


type TermsAt = Callable[[Hyperparameters], StepTerms]


def _lifted(smoother: Smoother, quadratic: QuadraticLikelihood) -> StepTerms:
    lifted = laplace.lift(quadratic, smoother.space.states.column_of)
    return StepTerms(*lifted, quadratic.intercept, quadratic.intercept + quadratic.normaliser)


def of_determinants(smoother: Smoother) -> StepTerms:
    """The part of the smoother's quadratic that a spatial lag's log determinant adds to that of Gaussian noise."""
    space, values = smoother.space, smoother.values
    data = space.data_with(values)._replace(log_determinants=NO_DETERMINANTS)
    gaussian = expansion.expand(data, space.observation.density(values), smoother.variance, smoother.columns.mean)
    return _lifted(smoother, QuadraticLikelihood(*map(np.subtract, smoother.quadratic, gaussian)))


def _by_correlation(smoother: Smoother, values: Hyperparameters) -> TermsAt:
    """At the decay of these `values`. Heavy-tailed observations are taken as Gaussian, with their current weights."""
    space = smoother.space
    whitening, path, factor = space.whitening, smoother.columns.mean, space.node_factor(values)

    def errors_at(values: Hyperparameters) -> np.ndarray:
        return space.errors(values) - products.predictor(space.data_at(values).design, path, factor)

    squares = whitening.apply(errors_at(smoother.values), values) ** 2 + _ROUNDING * smoother.variance
    weighted = weighted_squares(space.observation.density(values), squares, smoother.variance)
    columns = [each * scale for each, scale in zip(space.data_at(values).design.swapaxes(0, 1), factor, strict=True)]
    grams = whitening.grams([*columns, errors_at(values)], weighted / squares / smoother.variance)

    @lru_cache(maxsize=_CACHED)
    def terms_at(observation: tuple[float, ...]) -> StepTerms:
        tried = values._replace(observation=observation)
        gram = grams(tried)
        information, score = gram[:, :-1, :-1], gram[:, -1, :-1]
        shift = np.matvec(information, path)
        intercept = -(gram[:, -1, -1] + (path * (2 * score + shift)).sum(axis=1)) / 2
        return _lifted(
            smoother, QuadraticLikelihood(information, score + shift, intercept, whitening.log_jacobian(tried))
        )

    return lambda tried: terms_at(tuple(map(float, tried.observation)))


def _offset(point: int) -> float:
    return _SPREAD * math.sinh(_GROWTH * point)


def _lagrange_weights(place: float, points: list[float]) -> list[float]:
    return [math.prod((place - other) / (own - other) for other in points if other != own) for own in points]


def _by_decay(smoother: Smoother) -> TermsAt:
    space, centre = smoother.space, _ROOT_BASE**-smoother.values.decay

    @cache
    def at_point(point: int) -> TermsAt:
        root = max(abs(centre + _offset(point)), _ROUNDING)  # weights are even in it
        values = smoother.values._replace(decay=-math.log(root, _ROOT_BASE)) if point else smoother.values
        if space.observation.correlations:
            return _by_correlation(smoother, values)
        terms = _lifted(smoother, space.expand(values, smoother.variance, smoother.columns.mean))
        return lambda tried: terms

    @lru_cache(maxsize=_CACHED)
    def stacked(points: tuple[int, ...], observation: tuple[float, ...]) -> list[np.ndarray]:
        tried = smoother.values._replace(observation=observation)
        return [np.stack(each, axis=-1) for each in zip(*(at_point(point)(tried) for point in points), strict=True)]

    @lru_cache(maxsize=_CACHED)
    def interpolated(decay: float, observation: tuple[float, ...]) -> StepTerms:
        offset = _ROOT_BASE**-decay - centre
        # Rounded towards the centre, so that a sharp posterior needs one stencil.
        middle = math.trunc(math.asinh(offset / _SPREAD) / _GROWTH)
        points = [middle + each for each in _STENCIL]
        weights = np.array(_lagrange_weights(offset, [_offset(point) for point in points]))
        return StepTerms(*(each @ weights for each in stacked(tuple(points), observation)))

    return lambda tried: interpolated(float(tried.decay), tuple(map(float, tried.observation)))


def as_function(smoother: Smoother) -> TermsAt:
    """About the smoother's path, and at its variances."""
    space = smoother.space
    if space.design.decaying:
        return _by_decay(smoother)
    if space.observation.correlations:
        return _by_correlation(smoother, smoother.values)
    held = StepTerms(*smoother.lifted, smoother.quadratic.intercept, np.zeros(space.length))
    return lambda values: held
