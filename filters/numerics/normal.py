"""The standard normal's distribution function and its inverse, for kernels, which cannot cache SciPy's."""

import math

from spillover.filters.numerics.elementary import TINY
from spillover.filters.runtime.compiled import kernel, step


@step
def cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2))


@kernel
def quantile(p: float) -> float:
    """Abramowitz and Stegun's formula 26.2.23, polished by Halley's method."""
    tail = min(p, 1 - p)
    if not tail > TINY:
        return -math.inf if p < 0.5 else math.inf
    t = math.sqrt(-2 * math.log(tail))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    for _ in range(2):  # convergence is cubic, so two steps reach double precision
        move = (cdf(x) - tail) * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
        x -= move / (1 + x * move / 2)
    return x if p < 0.5 else -x
