"""The Poisson log likelihood under the log link, with its gradient, as fast as it can be made.

NUTS on counts spends most of its time in exp, and the C library's cannot be vectorised.
"""

import math

import numpy as np

from spillover.filters.algebra import dot
from spillover.filters.compiled import Array, kernel, step

# log 2 in two parts, so that a whole multiple of the first is exact.
_LOG_2_HIGH, _LOG_2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])
_LARGEST = 700.0


@step
def exponentiate(values: Array, bits: Array) -> None:
    """exp in place, to within a few units in the last place, as 2^k exp(r). It saturates at exp(+-700)."""
    for i in range(len(values)):
        value = min(max(values[i], -_LARGEST), _LARGEST)
        whole = np.floor(value * (1 / math.log(2)) + 0.5)
        rest = value - whole * _LOG_2_HIGH - whole * _LOG_2_LOW
        total = 0.0
        for power in range(13):
            total = total * rest + _SERIES[power]
        values[i], bits[i] = total, (np.int64(whole) + 1023) << 52
    powers = bits.view(np.float64)
    for i in range(len(values)):
        values[i] *= powers[i]


@kernel
def expected_count(path: Array, design: Array, offset: Array) -> tuple[Array, Array]:
    """The sum over the cells of exp(offset + X'x), and its gradient in the (T, K) `path`.

    `design` is (T, K, N) and `offset` (T, N), with minus infinity for a cell that is left out.
    """
    rows, columns, nodes = design.shape
    total, gradient = 0.0, np.empty((rows, columns))
    means, bits, ones = np.empty(nodes), np.empty(nodes, np.int64), np.ones(nodes)
    for t in range(rows):
        for i in range(nodes):
            means[i] = offset[t, i]
        for k in range(columns):
            coefficient = path[t, k]
            for i in range(nodes):
                means[i] += coefficient * design[t, k, i]
        exponentiate(means, bits)
        total += dot(means, ones)
        for k in range(columns):
            gradient[t, k] = dot(means, design[t, k])
    return np.array(total), gradient
