"""W_t y_t, where each row of W is a softmax of logits that are linear in time between knots.

Along such a line exp(logit) is a geometric sequence, so a time step costs multiplications and no exponentials. Time is
the last axis, so that the inner loops are long and run in vector registers.

Shapes: T time steps, N nodes, C candidate sources a node, G knots. `sources` is (C, N), with N in an empty slot.
`values` is (2, N + 1, T): each series with zeros where it is missing, then ones where it is not. The weights are
renormalised over the observed sources. Integers come as floats, as a tensor library passes them.
"""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, step

_LANES = 8  # time steps computed side by side in vector registers; `_fill` is written out for this number


def arranged(values: Array) -> Array:
    """(T, N) series, NaN where missing, as the kernels take them."""
    return np.pad([np.nan_to_num(values.T), ~np.isnan(values.T)], ((0, 0), (0, 1), (0, 0)))


@kernel
def _starts(logits: Array, knots: Array) -> tuple[Array, Array]:
    """(N, C, G) each: the unnormalised weights at the knots, and their growth factor per time step after each."""
    count, slots, nodes = logits.shape
    weight, growth, top = np.empty((nodes, slots, count)), np.ones((nodes, slots, count)), np.empty(count)
    for i in range(nodes):
        for g in range(count):
            top[g] = logits[g, 0, i]
            for c in range(slots):
                top[g] = max(top[g], logits[g, c, i])
        for c in range(slots):
            for g in range(count):
                weight[i, c, g] = math.exp(logits[g, c, i] - top[g])
                if g and knots[g] > knots[g - 1] + 1:
                    rise = logits[g, c, i] - top[g] - logits[g - 1, c, i] + top[g - 1]
                    growth[i, c, g - 1] = math.exp(rise / (knots[g] - knots[g - 1]))
    return weight, growth


@step
def _fill(weight: Array, growth: Array, i: int, c: int, bounds: Array, out: Array) -> None:
    """One edge's weights at all times. Eight sequences run side by side; each may overrun into the next knot's."""
    for g in range(len(bounds) - 1):
        first, last, a, r = bounds[g], bounds[g + 1], weight[i, c, g], growth[i, c, g]
        r2 = r * r
        r4, b, d, e = r2 * r2, a * r, a * r2, a * r2 * r
        lanes, r8 = (a, b, d, e, a * r4, b * r4, d * r4, e * r4), r4 * r4
        factor, t = 1.0, first
        while t < last:
            for lane in range(_LANES):
                out[t + np.uint64(lane)] = factor * lanes[lane]
            factor, t = factor * r8, t + np.uint64(_LANES)


@kernel
def _bounds(knots: Array, n_steps: int) -> Array:
    bounds = np.empty(len(knots) + 1, np.uint64)  # unsigned indices spare a test for negative ones
    for g in range(len(knots)):
        bounds[g] = knots[g]
    bounds[-1] = n_steps
    return bounds


@kernel
def mix(logits: Array, knots: Array, sources: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """W y, (N, T), which is zero where no source is observed; then what the pullback needs of this pass. The last
    knot's logits hold to the end."""
    (slots, nodes), n_steps = sources.shape, values.shape[2]
    out, total, share = np.zeros((nodes, n_steps)), np.zeros((nodes, n_steps)), np.empty(n_steps + _LANES)
    (weight, growth), bounds = _starts(logits, knots), _bounds(knots, n_steps)
    for i in range(nodes):
        mixed, whole = out[i], total[i]
        for c in range(slots):
            _fill(weight, growth, i, c, bounds, share)
            _add_products(mixed, whole, share, values, int(sources[c, i]))
        for t in range(n_steps):
            whole[t] += whole[t] == 0
            mixed[t] /= whole[t]
    return out, total, weight, growth


@step
def _add_products(mixed: Array, whole: Array, share: Array, values: Array, source: int) -> None:
    for t in range(len(mixed)):
        mixed[t] += share[t] * values[0, source, t]
        whole[t] += share[t] * values[1, source, t]


@kernel
def _between(knots: Array, n_steps: int) -> Array:
    """(T and some padding, G): each knot's share in each time step's logits."""
    shares = np.zeros((n_steps + _LANES, len(knots)))
    shares[int(knots[-1]) : n_steps, -1] = 1.0
    for g in range(len(knots) - 1):
        for t in range(int(knots[g]), int(knots[g + 1])):
            shares[t, g + 1] = (t - knots[g]) / (knots[g + 1] - knots[g])
            shares[t, g] = 1 - shares[t, g + 1]
    return shares


@kernel
def pullback(
    knots: Array,
    sources: Array,
    values: Array,
    out: Array,
    total: Array,
    weight: Array,
    growth: Array,
    cotangent: Array,
) -> Array:
    """The gradient of ``sum(cotangent * out)`` in the (G, C, N) logits."""
    (slots, nodes), n_steps = sources.shape, values.shape[2]
    gradient = np.empty((nodes, slots, len(knots)))
    slopes, scale = np.zeros((slots, n_steps + _LANES)), np.empty((2, n_steps))
    bounds, between = _bounds(knots, n_steps), _between(knots, n_steps)
    for i in range(nodes):
        for t in range(n_steps):
            scale[0, t] = cotangent[i, t] / total[i, t]
            scale[1, t] = scale[0, t] * out[i, t]
        for c in range(slots):
            slope, source = slopes[c], int(sources[c, i])
            _fill(weight, growth, i, c, bounds, slope)
            for t in range(n_steps):
                slope[t] *= values[0, source, t] * scale[0, t] - values[1, source, t] * scale[1, t]
        np.dot(slopes, between, gradient[i])
    return gradient.T


def moments(logits: Array, knots: Array, sources: Array, n_steps: int) -> Array:
    """(3, C, N, T): over the (draw, G, C, N) logits, each weight's mean, its sd, and the probability that it exceeds an
    equal share among its node's candidates."""
    candidates = (sources < sources.shape[1]).sum(axis=0)
    even = np.divide(1, candidates, out=np.full(len(candidates), np.inf), where=candidates > 0)
    out = np.zeros((3, *sources.shape, n_steps))
    for draw in logits:
        _add_moments(np.ascontiguousarray(draw, dtype=np.float64), knots, even, out)
    out /= len(logits)
    out[1] = np.sqrt(np.maximum(out[1] - out[0] ** 2, 0.0))
    return out


@kernel
def _add_moments(logits: Array, knots: Array, even: Array, out: Array) -> None:
    _, slots, nodes, n_steps = out.shape
    (weight, growth), bounds = _starts(logits, knots), _bounds(knots, n_steps)
    shares = np.empty((slots, n_steps + _LANES))
    for i in range(nodes):
        total = np.zeros(n_steps)
        for c in range(slots):
            _fill(weight, growth, i, c, bounds, shares[c])
            for t in range(n_steps):
                total[t] += shares[c, t]
        for c in range(slots):
            for t in range(n_steps):
                share = shares[c, t] / total[t]
                out[0, c, i, t] += share
                out[1, c, i, t] += share**2
                out[2, c, i, t] += share > even[i]
