"""The law of a state's steps u_t, which have a small sd or a large one.

    MIXTURE  the sd is large with probability `rate`
    CURRENT  likewise, but a small step is at most the threshold d in size, and a large one exceeds it
    LAGGED   the sd is large if |u_{t-1}| > d; a small step passes d with probability `rate`, which sets d

A break is a step with the large sd that, under the threshold rules, also passes d. Given the breaks, a Gaussian
path stands in for the exact one. Under MIXTURE the two are the same.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.numerics.normal import cdf, quantile
from spillover.filters.runtime.compiled import Array, kernel

MIXTURE, CURRENT, LAGGED = range(3)
SMALL_SD, JUMP_SD, RATE, THRESHOLD = range(4)


class InnovationDistribution(NamedTuple):
    rule: int
    values: Array  # (4, S), by the names above; a state with a rate of zero is plainly Gaussian
    ready: Array  # (S,) whether the first row may break


class Scales(NamedTuple):
    quiet: Array  # (S,) the stand-in's sd away from the breaks
    wide: Array  # (S,) its sd at a break
    large: Array  # (S,) the exact law's, before any truncation
    threshold: Array  # (S,)
    chance: Array  # (S, 2) of a break in the stand-in, after a row without one and with one


@kernel
def scales_of(law: InnovationDistribution) -> Scales:
    size = len(law.ready)
    out = Scales(np.empty(size), np.empty(size), np.empty(size), np.empty(size), np.empty((size, 2)))
    for k in range(size):
        small, rate, threshold = law.values[SMALL_SD, k], law.values[RATE, k], law.values[THRESHOLD, k]
        out.quiet[k], out.large[k] = small, math.hypot(small, law.values[JUMP_SD, k])
        out.chance[k, 0] = out.chance[k, 1] = rate
        if law.rule == LAGGED and rate > 0:
            threshold = -small * quantile(rate / 2)
            stay = 2 * cdf(-threshold / out.large[k])
            out.chance[k, 0], out.chance[k, 1] = rate * stay, stay
        if law.rule != MIXTURE and rate > 0 and small > 0:
            out.quiet[k] = small * _truncated_sd(threshold / small)
        out.threshold[k], out.wide[k] = threshold, out.large[k]
        if law.rule == CURRENT and rate > 0:
            out.wide[k] *= _tail_sd(threshold / out.large[k])
    return out


@kernel
def _truncated_sd(bound: float) -> float:
    if bound < 1e-3:
        return bound / math.sqrt(3)
    return math.sqrt(1 - bound * math.sqrt(2 / math.pi) * math.exp(-(bound**2) / 2) / math.erf(bound / math.sqrt(2)))


@kernel
def _tail_sd(bound: float) -> float:
    """The root mean square of a standard normal beyond the bound."""
    if bound > 30:
        return math.sqrt(bound**2 + 2)
    return math.sqrt(1 + bound * math.exp(-(bound**2) / 2) / math.sqrt(2 * math.pi) / cdf(-bound))


@kernel
def stand_in(dynamics: Dynamics, scales: Scales, breaks: Array) -> Dynamics:
    """The Gaussian dynamics given the (T, S) `breaks`."""
    step_sd = np.empty(breaks.shape)
    for t in range(len(breaks)):
        for k in range(breaks.shape[1]):
            step_sd[t, k] = scales.wide[k] if breaks[t, k] else scales.quiet[k]
    return Dynamics(dynamics.transition, step_sd, dynamics.mean, dynamics.covariance)


@kernel
def log_prior(law: InnovationDistribution, scales: Scales, breaks: Array) -> float:
    """Of the breaks under the stand-in, a Markov chain that starts as after a break if it is `ready`."""
    total = 0.0
    for k in range(breaks.shape[1]):
        counts = np.zeros((2, 2))
        for t in range(0 if law.ready[k] else 1, len(breaks)):
            counts[int(breaks[t - 1, k]) if t else 1, int(breaks[t, k])] += 1
        for before in range(2):
            chance = scales.chance[k, before]
            total += counts[before, 0] * math.log1p(-chance) if counts[before, 0] else 0.0
            total += counts[before, 1] * math.log(chance) if counts[before, 1] else 0.0
    return total


@kernel
def draw_breaks(law: InnovationDistribution, scales: Scales, rows: int, rng: np.random.Generator) -> Array:
    """From that Markov chain."""
    breaks = np.zeros((rows, len(law.ready)), np.bool_)
    for k in range(len(law.ready)):
        for t in range(0 if law.ready[k] else 1, rows):
            breaks[t, k] = rng.random() < scales.chance[k, int(breaks[t - 1, k]) if t else 1]
    return breaks
