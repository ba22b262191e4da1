"""Pooled effects in coordinates that suit NUTS, with the adjoint of that map.

Each of E kinds of effect is normal with its own sd, and sums to zero over the N nodes. Its likelihood is about
exp(potential e - information e^2 / 2), so given the sd its posterior has about

    variance v = 1 / (1 / sd^2 + information),    free = v potential + sqrt(v) z,    effects = free - mean(free)

The sampler moves z, which spans the centred and the non-centred form. The log density in z is the effects' exact prior
times the map's Jacobian. The mean of `free` is not used, so it gets a normal density of its own, on the same scale.
"""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, reduction

_LOG_TWO_PI = math.log(2 * math.pi)
_FACTORS = 8  # that are multiplied before one log is taken; so few cannot underflow


@reduction
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def standardised(sds: Array, standard: Array, information: Array, potential: Array) -> tuple[Array, Array, Array]:
    """The (E, N) effects, their log density, and the roots of v."""
    kinds, nodes = standard.shape
    effects, roots, scratch, total = np.empty((kinds, nodes)), np.empty((kinds, nodes)), np.empty(nodes), np.zeros(1)
    for k in range(kinds):
        precision, own, root = 1 / sds[k] ** 2, effects[k], roots[k]
        for i in range(nodes):
            scratch[i] = 1 / (precision + information[k, i])
            root[i] = math.sqrt(scratch[i])
            own[i] = scratch[i] * potential[k, i] + root[i] * standard[k, i]
        variance, mean = _total(scratch) / nodes, _total(own) / nodes
        for i in range(nodes):
            own[i] -= mean
            scratch[i] = own[i] * own[i]
        total[0] -= (precision * _total(scratch) + nodes * (mean * mean / variance + _LOG_TWO_PI)) / 2
        total[0] += math.log(sds[k]) - math.log(variance) / 2
        for first in range(0, nodes, _FACTORS):
            product = 1.0
            for i in range(first, min(first + _FACTORS, nodes)):
                product *= root[i] / sds[k]
            total[0] += math.log(product)
    return effects, total, roots


@kernel
def pullback(
    sds: Array, standard: Array, potential: Array, effects: Array, roots: Array, of_effects: Array, of_total: Array
) -> tuple[Array, Array, Array, Array]:
    """The gradients in the sds, in z, in the information and in the potential."""
    kinds, nodes = standard.shape
    of_sds, of_standard, weight = np.empty(kinds), np.empty((kinds, nodes)), of_total[0]
    of_information, of_potential = np.empty((kinds, nodes)), np.empty((kinds, nodes))
    of_free, scratch = np.empty(nodes), np.empty(nodes)
    for k in range(kinds):
        precision, root = 1 / sds[k] ** 2, roots[k]
        for i in range(nodes):
            scratch[i] = root[i] * root[i]
            of_free[i] = root[i] * (root[i] * potential[k, i] + standard[k, i])
        variance, mean = _total(scratch) / nodes, _total(of_free) / nodes
        for i in range(nodes):
            of_free[i] = of_effects[k, i] - weight * precision * effects[k, i]
        shared = _total(of_free) / nodes + weight * mean / variance
        of_mean_variance = weight * (mean * mean / variance - 1 / nodes) / (2 * variance)
        for i in range(nodes):
            slope, own = of_free[i] - shared, root[i] * root[i]
            of_standard[k, i] = slope * root[i]
            # The gradient in v, times v^2, since dv / d sd = 2 v^2 / sd^3; and the prior's own part.
            through = own * (own * (slope * potential[k, i] + of_mean_variance) + slope * standard[k, i] * root[i] / 2)
            scratch[i] = 2 * through + weight * (own + effects[k, i] * effects[k, i])
            of_information[k, i] = -through - weight * own / 2
            of_potential[k, i] = slope * own
        of_sds[k] = (precision * _total(scratch) - weight * (nodes - 1)) / sds[k]
    return of_sds, of_standard, of_information, of_potential
