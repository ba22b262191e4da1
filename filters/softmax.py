"""W_t y_t, where each row of W is a softmax of logits that are linear in time between knots.

Along such a line exp(logit) is a geometric sequence, so a row costs multiplications and no exponentials. Time is
the last axis, so that the inner loops are long and run in vector registers.

Shapes: T rows, N nodes, C candidate sources a node, G knots. `sources` is (C, N), with N in an empty slot. `values`
is (2, N + 1, T): each series with zeros where it is missing, then ones where it is not. The observed sources stand
in for missing ones. Whole numbers come as floats, as a tensor library passes them.
"""

import math

import numpy as np

from spillover.filters.compiled import Array, kernel, step

_LANES = 8


def arranged(values: Array) -> Array:
    """(T, N) series, NaN where missing, as the kernels take them."""
    return np.pad([np.nan_to_num(values.T), ~np.isnan(values.T)], ((0, 0), (0, 1), (0, 0)))


@kernel
def _starts(logits: Array, knots: Array) -> tuple[Array, Array]:
    """(N, C, G) each: the unnormalised weights at the knots, and their factor from row to row after each."""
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
    """One edge's weights for all rows. Eight sequences run side by side; each may overrun into the next knot's."""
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
def _bounds(knots: Array, rows: int) -> Array:
    return np.append(knots, rows).astype(np.uint64)  # unsigned indices spare a test for negative ones


@kernel
def mix(logits: Array, knots: Array, sources: Array, values: Array) -> tuple[Array, Array]:
    """(N, T) each: W y, zero where no source is observed, and the sum of the weights that it was divided by.
    The last knot's logits hold to the end."""
    (slots, nodes), rows = sources.shape, values.shape[2]
    out, total, share = np.zeros((nodes, rows)), np.zeros((nodes, rows)), np.empty(rows + _LANES)
    (weight, growth), bounds = _starts(logits, knots), _bounds(knots, rows)
    for i in range(nodes):
        for c in range(slots):
            _fill(weight, growth, i, c, bounds, share)
            j = np.uint64(sources[c, i])
            for t in range(rows):
                out[i, t] += share[t] * values[0, j, t]
            for t in range(rows):
                total[i, t] += share[t] * values[1, j, t]
        for t in range(rows):
            total[i, t] += total[i, t] == 0
            out[i, t] /= total[i, t]
    return out, total


@kernel
def pullback(
    logits: Array, knots: Array, sources: Array, values: Array, out: Array, total: Array, cotangent: Array
) -> tuple[Array]:
    """The gradient of ``sum(cotangent * out)`` in the (G, C, N) logits."""
    (slots, nodes), rows = sources.shape, values.shape[2]
    gradient, share, scale = np.zeros((len(knots) + 1, slots, nodes)), np.empty(rows + _LANES), np.empty((2, rows))
    (weight, growth), bounds = _starts(logits, knots), _bounds(knots, rows)
    for i in range(nodes):
        for t in range(rows):
            scale[0, t] = cotangent[i, t] / total[i, t]
            scale[1, t] = scale[0, t] * out[i, t]
        for c in range(slots):
            _fill(weight, growth, i, c, bounds, share)
            j = np.uint64(sources[c, i])
            for t in range(rows):
                share[t] *= values[0, j, t] * scale[0, t] - values[1, j, t] * scale[1, t]
            for g in range(len(knots)):
                # Summing the running sums weighs each row by its distance from the next knot.
                whole = near = 0.0
                for t in range(bounds[g], bounds[g + 1]):
                    whole += share[t]
                    near += whole
                near = near / (bounds[g + 1] - bounds[g]) if g < len(knots) - 1 else whole
                gradient[g, c, i] += near
                gradient[g + 1, c, i] += whole - near
    return (gradient[:-1],)


@kernel
def moments(logits: Array, knots: Array, sources: Array, rows: int) -> Array:
    """Over the (draw, G, C, N) logits: each weight's mean, its sd, and how often it passes an even share among its
    node's candidates; (3, C, N, T)."""
    (slots, nodes), bounds = sources.shape, _bounds(knots, rows)
    out, shares, even = (
        np.zeros((3, slots, nodes, rows)),
        np.empty((slots, rows + _LANES)),
        1 / (sources < nodes).sum(axis=0),
    )
    for draw in range(len(logits)):
        weight, growth = _starts(logits[draw], knots)
        for i in range(nodes):
            total = np.zeros(rows)
            for c in range(slots):
                _fill(weight, growth, i, c, bounds, shares[c])
                for t in range(rows):
                    total[t] += shares[c, t]
            for c in range(slots):
                for t in range(rows):
                    share = shares[c, t] / total[t]
                    out[0, c, i, t] += share
                    out[1, c, i, t] += share**2
                    out[2, c, i, t] += share > even[i]
    out /= len(logits)
    out[1] = np.sqrt(np.maximum(out[1] - out[0] ** 2, 0.0))
    return out
