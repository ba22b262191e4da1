"""W_t y_t, where each row of W is a softmax of logits that are linear in time between knots.

Along such a line exp(logit) is a geometric sequence, so a row costs multiplications and no exponentials.
Shapes: T rows, N nodes, C candidate sources a node, G knots. `sources` is (C, N), with N in an empty slot, and
`values` is (T, N + 1), NaN where missing and in the last column. The observed sources stand in for missing ones.
Whole numbers come as floats, as a tensor library passes them.
"""

import math

import numpy as np

from spillover.filters.compiled import Array, kernel


@kernel
def _segment(logits: Array, knots: Array, g: int, weight: Array, growth: Array) -> tuple[int, int]:
    """Write the unnormalised weights at knot g, and their factor from row to row. Return the rows up to the next."""
    first, is_last = int(knots[g]), g == len(knots) - 1
    length = 1 if is_last else int(knots[g + 1]) - first
    for i in range(logits.shape[2]):
        top, next_top = logits[g, :, i].max(), logits[g + (not is_last), :, i].max()
        for c in range(logits.shape[1]):
            here = logits[g, c, i] - top
            weight[c, i] = math.exp(here)
            growth[c, i] = math.exp((logits[g + 1, c, i] - next_top - here) / length) if length > 1 else 1.0
    return first, first + length


@kernel
def mix(logits: Array, knots: Array, sources: Array, values: Array) -> tuple[Array, Array]:
    """W y for each row, zero where no source is observed, and the sum of the weights that it was divided by.
    The last knot's logits hold to the end."""
    (slots, nodes), rows, source = sources.shape, len(values), sources.astype(np.uint32)
    out, total = np.zeros((rows, nodes)), np.zeros((rows, nodes))
    weight, growth = np.empty((slots, nodes)), np.empty((slots, nodes))
    for g in range(len(knots)):
        first, last = _segment(logits, knots, g, weight, growth)
        for t in range(first, rows if g == len(knots) - 1 else last):
            for c in range(slots):
                for i in range(nodes):
                    value, share = values[t, source[c, i]], weight[c, i]
                    weight[c, i] = share * growth[c, i]
                    if not math.isnan(value):
                        out[t, i] += share * value
                        total[t, i] += share
            for i in range(nodes):
                total[t, i] = total[t, i] or 1.0
                out[t, i] /= total[t, i]
    return out, total


@kernel
def pullback(
    logits: Array, knots: Array, sources: Array, values: Array, out: Array, total: Array, cotangent: Array
) -> tuple[Array]:
    """The gradient of ``sum(cotangent * out)`` in the (G, C, N) logits."""
    (slots, nodes), rows, source = sources.shape, len(values), sources.astype(np.uint32)
    gradient, scale = np.zeros((len(knots) + 1, slots, nodes)), np.empty(nodes)
    weight, growth = np.empty((slots, nodes)), np.empty((slots, nodes))
    for g in range(len(knots)):
        first, last = _segment(logits, knots, g, weight, growth)
        for t in range(first, rows if g == len(knots) - 1 else last):
            along = (t - first) / (last - first) if t < last else 0.0
            for i in range(nodes):
                scale[i] = cotangent[t, i] / total[t, i]
            for c in range(slots):
                for i in range(nodes):
                    slope = weight[c, i] * (values[t, source[c, i]] - out[t, i]) * scale[i]
                    weight[c, i] *= growth[c, i]
                    if not math.isnan(slope):
                        gradient[g, c, i] += (1 - along) * slope
                        gradient[g + 1, c, i] += along * slope
    return (gradient[:-1],)


@kernel
def moments(logits: Array, knots: Array, sources: Array, rows: int) -> Array:
    """Over the (draw, G, C, N) logits: each weight's mean, its sd, and how often it passes an even share among its
    node's candidates; (3, T, C, N)."""
    (slots, nodes), count = sources.shape, len(logits)
    out, total, even = np.zeros((3, rows, slots, nodes)), np.empty(nodes), 1 / (sources < nodes).sum(axis=0)
    weight, growth = np.empty((slots, nodes)), np.empty((slots, nodes))
    for draw in range(count):
        for g in range(len(knots)):
            first, last = _segment(logits[draw], knots, g, weight, growth)
            for t in range(first, rows if g == len(knots) - 1 else last):
                total[:] = 0.0
                for c in range(slots):
                    for i in range(nodes):
                        total[i] += weight[c, i]
                for c in range(slots):
                    for i in range(nodes):
                        share = weight[c, i] / total[i]
                        weight[c, i] *= growth[c, i]
                        out[0, t, c, i] += share
                        out[1, t, c, i] += share**2
                        out[2, t, c, i] += share > even[i]
    out /= count
    out[1] = np.sqrt(np.maximum(out[1] - out[0] ** 2, 0.0))
    return out
