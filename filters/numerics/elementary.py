"""exp and log1p in plain arithmetic, to within a few units in the last place.

A loop that calls the C library's runs one number at a time. One that calls these runs in vector registers.
"""

import math

import numpy as np

from spillover.filters.runtime.compiled import Array, step

TINY = 1e-300  # near the smallest normal float: a guard against dividing by zero, or taking its log

# log 2 in two parts, so that a whole multiple of the first is exact.
_LOG_2_HIGH = 6.93147180369123816490e-01
_LOG_2_LOW = 1.90821492927058770002e-10
# Taylor coefficients, with enough terms for double precision on the reduced ranges.
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(13, -1, -1)])
_ATANH_SERIES = np.array([1 / power for power in range(19, 0, -2)])
_LARGEST = 700.0  # exp overflows a little beyond this

_FRACTION_BITS = 52  # of an IEEE double
_BIAS = 1023  # of its exponent
# Adding this to a small number rounds it, and leaves that whole number in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
_ROUNDER_BITS = np.float64(_ROUNDER).view(np.int64)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)


@step
def _polynomial(coefficients: Array, x: float) -> float:
    """Horner's rule on the odd and even powers side by side, for an even number of coefficients, highest first."""
    odd = even = 0.0
    for index in range(0, len(coefficients), 2):
        odd = odd * (x * x) + coefficients[index]
        even = even * (x * x) + coefficients[index + 1]
    return odd * x + even


@step
def exp(x: float) -> float:
    """exp(x) as 2^k exp(r), with r small. It saturates at exp(+-700)."""
    x = min(max(x, -_LARGEST), _LARGEST)
    rounded = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = rounded - _ROUNDER
    r = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    exponent = rounded.view(np.int64) - _ROUNDER_BITS + _BIAS
    return _polynomial(_EXP_SERIES, r) * np.int64(exponent << _FRACTION_BITS).view(np.float64)


@step
def log1p(x: float) -> float:
    """log(1 + x) for x >= 0. With 1 + x = 2^k m and m near one, it is k log 2 + 2 atanh((m - 1) / (m + 1))."""
    whole = np.float64(1 + x)
    exponent = (whole.view(np.int64) - _ROOT_HALF_BITS) >> _FRACTION_BITS
    m = np.int64(whole.view(np.int64) - (exponent << _FRACTION_BITS)).view(np.float64)
    k = np.int64(_ROUNDER_BITS + exponent).view(np.float64) - _ROUNDER
    above = x if k == 0 else m - 1  # 1 + x has lost the last digits of a small x
    s = above / (2 + above)
    return k * _LOG_2_HIGH + (2 * s * _polynomial(_ATANH_SERIES, s * s) + k * _LOG_2_LOW)
