"""The path given the break indicators, as a one-to-one function of standard normals.

The path is built forward in time. Each innovation u is a quantile of the density proportional to

    p(u | the indicators, the innovation before) m(u)

where p is its exact prior, thresholds included, and m is the Gaussian message that the remaining observations send it
under the surrogate model. So every innovation respects its threshold, later ones compensate for the truncation, and
the importance weight that remains is near one.

The innovations and their standard normals (`noise`) are (T + 1, S). Entry 0 is the initial state, standardised.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks.indicators import backward, is_break
from spillover.filters.breaks.innovations import (
    CURRENT,
    MIXTURE,
    RATE,
    SMALL_SD,
    InnovationDistribution,
    Scales,
    log_prior,
    scales_of,
    surrogate,
)
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.numerics.algebra import dot
from spillover.filters.numerics.normal import cdf, quantile
from spillover.filters.runtime.compiled import Array, kernel, step

_OUT_OF_REACH = 8.5  # sds, beyond which a threshold changes nothing in double precision


class BreakingPath(NamedTuple):
    innovations: Array
    noise: Array
    path: Array  # (T, S)
    log_weight: float  # the log importance weight of the exact model against the surrogate and the proposal


class _InnovationPrior(NamedTuple):
    """One innovation's prior: N(0, sd^2) times `inside` or `outside`, by its side of the threshold.

    On a side that is allowed, the exact prior is N(0, sd^2) times `factor`.
    """

    sd: float
    inside: float
    outside: float
    factor: float


@step
def _innovation_prior(
    prior: InnovationDistribution, scales: Scales, breaks: Array, t: int, k: int, was_outside: bool
) -> _InnovationPrior:
    small, rate, broken = prior.values[SMALL_SD, k], prior.values[RATE, k], breaks[t, k]
    sd, probability = (scales.large_sd[k], rate) if broken else (small, 1 - rate if t or prior.may_start[k] else 1.0)
    if prior.rule == MIXTURE or rate == 0:
        return _InnovationPrior(sd, 1.0, 1.0, probability)
    if prior.rule == CURRENT:
        bound = scales.threshold[k] / sd / math.sqrt(2)
        if broken:
            return _InnovationPrior(sd, 0.0, 1.0, probability / math.erfc(bound))
        return _InnovationPrior(sd, 1.0, 0.0, probability / math.erf(bound))
    sd = scales.large_sd[k] if was_outside else small
    if broken or is_break(breaks, t + 1, k):
        return _InnovationPrior(sd, 0.0, 1.0, 1.0 if was_outside == broken else 0.0)
    if was_outside or is_break(breaks, t + 2, k):
        return _InnovationPrior(sd, 1.0, 0.0, 1.0)
    # Exceeding the threshold here starts no break only if the next innovation, with the large sd, stays inside.
    return _InnovationPrior(sd, 1.0, 1.0 if t == len(breaks) - 1 else 1 - scales.probability[k, 1], 1.0)


@step
def _between(low: float, high: float) -> float:
    return cdf(-low) - cdf(-high) if low > 0 else cdf(high) - cdf(low)


@kernel
def _from_normal(z: float, low: float, high: float, inside: float, outside: float, total: float) -> float:
    """The quantile that matches z of a standard normal reweighted inside and outside (low, high), of mass `total`."""
    sign = -1.0 if z > 0 else 1.0  # work in the lower tail, where precision is kept
    if z > 0:
        z, low, high = -z, -high, -low
    mass = cdf(z) * total
    rest = mass - outside * cdf(low)
    if rest < 0:
        return sign * quantile(mass / outside)
    if rest > inside * _between(low, high):
        return -sign * quantile((total - mass) / outside)
    return sign * (-quantile(cdf(-low) - rest / inside) if low > 0 else quantile(cdf(low) + rest / inside))


@kernel
def _to_normal(e: float, low: float, high: float, inside: float, outside: float, total: float) -> float:
    """The inverse of `_from_normal`."""
    below = outside * (cdf(min(e, low)) + _between(high, max(e, high))) + inside * _between(low, min(max(e, low), high))
    if below < total / 2:
        return quantile(below / total)
    above = outside * (cdf(-max(e, high)) + _between(min(e, low), low)) + inside * _between(
        max(min(e, high), low), high
    )
    return -quantile(above / total)


@step
def _take(
    of: _InnovationPrior,
    threshold: float,
    surrogate_sd: float,
    slope: float,
    curvature: float,
    value: float,
    forward: bool,
) -> tuple[float, float, float]:
    """An innovation, its standard normal and its log weight. `value` is the normal if `forward`, else the former."""
    if of.sd == 0:
        return 0.0, value, math.log(of.factor)
    widening, other = 1 + of.sd**2 * curvature, 1 + surrogate_sd**2 * curvature
    spread = of.sd / math.sqrt(widening)
    mean = spread**2 * slope
    low, high = (-threshold - mean) / spread, (threshold - mean) / spread
    is_plain = (
        of.inside == of.outside
        or (of.inside > 0 and low < -_OUT_OF_REACH and high > _OUT_OF_REACH)
        or (of.outside > 0 and (low > _OUT_OF_REACH or high < -_OUT_OF_REACH))
    )
    weight = of.factor * math.sqrt(other / widening)
    if is_plain:
        u, z = (mean + spread * value, value) if forward else (value, (value - mean) / spread)
    else:
        total = of.outside * (cdf(low) + cdf(-high)) + of.inside * _between(low, high)
        if forward:
            u, z = mean + spread * _from_normal(value, low, high, of.inside, of.outside, total), value
        else:
            u, z = value, _to_normal((value - mean) / spread, low, high, of.inside, of.outside, total)
        weight *= total / (of.outside if abs(u) > threshold else of.inside)
    return u, z, math.log(weight) + slope**2 * (spread**2 - surrogate_sd**2 / other) / 2


@kernel
def walk(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    breaks: Array,
    given: Array,
    forward: bool,
) -> BreakingPath:
    """The path from the `given` standard normals if `forward`, and otherwise from the `given` innovations.

    The weight is zero if the innovations cannot respect the thresholds.
    """
    (n_steps, size), scales = potential.shape, scales_of(prior)
    gaussian = surrogate(dynamics, scales, breaks)
    kept, slopes, root, _ = backward(information, potential, gaussian)
    innovations, noise, path = np.empty(given.shape), np.empty(given.shape), np.empty((n_steps, size))
    state, total = np.zeros(size), -log_prior(prior, scales, breaks)
    for t in range(-1, n_steps):
        for k in range(size):
            of, surrogate_sd, slope = _InnovationPrior(1.0, 1.0, 1.0, 1.0), 1.0, slopes[t + 1, k]
            if t >= 0:
                was_outside = abs(innovations[t, k]) > scales.threshold[k] if t else prior.may_start[k]
                of, surrogate_sd = _innovation_prior(prior, scales, breaks, t, k, was_outside), gaussian.step_sd[t, k]
            for i in range(size):
                slope -= kept[t + 1, k, i] * state[i]
            innovations[t + 1, k], noise[t + 1, k], log_weight = _take(
                of, scales.threshold[k], surrogate_sd, slope, kept[t + 1, k, k], given[t + 1, k], forward
            )
            state[k], total = state[k] + innovations[t + 1, k], total + log_weight
        for k in range(size):
            if t >= 0:
                path[t, k] = state[k]
            state[k] = dynamics.transition[k] * (
                state[k] if t >= 0 else dynamics.mean[k] + dot(root[k], innovations[0])
            )
    return BreakingPath(innovations, noise, path, total if math.isfinite(total) else -math.inf)


@kernel
def quadratic(information: Array, potential: Array, path: Array) -> float:
    """The quadratic log likelihood of a path, sum(h'x - x'J x / 2)."""
    total = 0.0
    for t in range(len(path)):
        for i in range(path.shape[1]):
            total += path[t, i] * (potential[t, i] - dot(information[t, i], path[t]) / 2)
    return total
