"""The prior of a state's innovations u_t, which have a small sd or a large one, under three rules.

    MIXTURE  the sd is large with probability `rate`
    CURRENT  likewise, but a small innovation is truncated to |u_t| <= d, and a large one to |u_t| > d
    LAGGED   the sd is large if |u_{t-1}| > d; a small innovation exceeds d with probability `rate`, which sets d

A break is an innovation that has the large sd and, under the two threshold rules, also exceeds the threshold d.

The samplers and the filter work with a surrogate model, in which the break indicators are a two-state Markov chain and
the innovations given them are Gaussian. Under MIXTURE the surrogate is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.numerics.normal import cdf, quantile
from spillover.filters.runtime.compiled import Array, kernel

MIXTURE, CURRENT, LAGGED = range(3)
SMALL_SD, JUMP_SD, RATE, THRESHOLD = range(4)
_NARROW_BOUND = 1e-3  # sds; below it the truncated normal's variance cancels to nothing, and a uniform's is used
_FAR_BOUND = 30  # sds; beyond it the normal tail nears underflow, and its asymptotic form is used


class InnovationDistribution(NamedTuple):
    rule: int
    values: Array  # (4, S), indexed by the names above; a state with a rate of zero has Gaussian innovations
    may_start: Array  # (S,) whether a break is allowed at the first time step


class Scales(NamedTuple):
    regular_sd: Array  # (S,) the surrogate's innovation sd where there is no break
    break_sd: Array  # (S,) its sd at a break
    large_sd: Array  # (S,) the exact model's large sd, before any truncation
    threshold: Array  # (S,)
    probability: Array  # (S, 2) of a break in the surrogate, after a time step without one and with one


@kernel
def scales_of(prior: InnovationDistribution) -> Scales:
    size = len(prior.may_start)
    out = Scales(np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty((size, 2)))
    for k in range(size):
        small, rate, threshold = prior.values[SMALL_SD, k], prior.values[RATE, k], prior.values[THRESHOLD, k]
        out.regular_sd[k], out.large_sd[k] = small, math.hypot(small, prior.values[JUMP_SD, k])
        out.probability[k, 0] = out.probability[k, 1] = rate
        if prior.rule == LAGGED and rate > 0:
            threshold = -small * quantile(rate / 2)
            stay = 2 * cdf(-threshold / out.large_sd[k])
            out.probability[k, 0], out.probability[k, 1] = rate * stay, stay
        if prior.rule != MIXTURE and rate > 0 and small > 0:
            out.regular_sd[k] = small * _truncated_sd(threshold / small)
        out.threshold[k], out.break_sd[k] = threshold, out.large_sd[k]
        if prior.rule == CURRENT and rate > 0:
            out.break_sd[k] *= _tail_sd(threshold / out.large_sd[k])
    return out


@kernel
def _truncated_sd(bound: float) -> float:
    """The sd of a standard normal truncated to (-bound, bound)."""
    if bound < _NARROW_BOUND:
        return bound / math.sqrt(3)
    return math.sqrt(1 - bound * math.sqrt(2 / math.pi) * math.exp(-(bound**2) / 2) / math.erf(bound / math.sqrt(2)))


@kernel
def _tail_sd(bound: float) -> float:
    """The root mean square of a standard normal beyond the bound."""
    if bound > _FAR_BOUND:
        return math.sqrt(bound**2 + 2)
    return math.sqrt(1 + bound * math.exp(-(bound**2) / 2) / math.sqrt(2 * math.pi) / cdf(-bound))


@kernel
def surrogate(dynamics: Dynamics, scales: Scales, breaks: Array) -> Dynamics:
    """The surrogate's Gaussian dynamics given the (T, S) `breaks`."""
    step_sd = np.empty(breaks.shape)
    for t in range(len(breaks)):
        for k in range(breaks.shape[1]):
            step_sd[t, k] = scales.break_sd[k] if breaks[t, k] else scales.regular_sd[k]
    return Dynamics(dynamics.transition, step_sd, dynamics.mean, dynamics.covariance)


@kernel
def log_prior(prior: InnovationDistribution, scales: Scales, breaks: Array) -> float:
    """The log probability of the indicators under the surrogate's Markov chain.

    Where a break is allowed at the first time step, the chain starts as if one had just occurred.
    """
    total = 0.0
    for k in range(breaks.shape[1]):
        counts = np.zeros((2, 2))
        for t in range(0 if prior.may_start[k] else 1, len(breaks)):
            counts[int(breaks[t - 1, k]) if t else 1, int(breaks[t, k])] += 1
        for before in range(2):
            probability = scales.probability[k, before]
            total += counts[before, 0] * math.log1p(-probability) if counts[before, 0] else 0.0
            total += counts[before, 1] * math.log(probability) if counts[before, 1] else 0.0
    return total


@kernel
def draw_breaks(prior: InnovationDistribution, scales: Scales, n_steps: int, rng: np.random.Generator) -> Array:
    """Draw indicators from the Markov chain of `log_prior`."""
    breaks = np.zeros((n_steps, len(prior.may_start)), np.bool_)
    for k in range(len(prior.may_start)):
        for t in range(0 if prior.may_start[k] else 1, n_steps):
            breaks[t, k] = rng.random() < scales.probability[k, int(breaks[t - 1, k]) if t else 1]
    return breaks
