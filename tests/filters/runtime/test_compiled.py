"""How kernels are compiled, and the elementary functions that they use."""

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache
from numpy.testing import assert_allclose

from spillover.filters.numerics import elementary
from spillover.filters.runtime import compiled


def test_a_kernel_does_not_inherit_fastmath_from_its_caller():
    rounded = compiled.kernel(lambda x: (x + 2.0**60) - 2.0**60)
    rounded._cache = NullCache()
    assert numba.njit(fastmath=True)(lambda x: rounded(x))(1.0) == 0


@pytest.mark.parametrize(
    ("function", "exact", "points"),
    [
        (elementary.exp, np.exp, np.linspace(-700, 700, 100_001)),
        (elementary.log1p, np.log1p, np.concatenate([np.geomspace(1e-300, 1e300, 50_000), np.linspace(0, 4, 50_000)])),
    ],
    ids=["exp", "log1p"],
)
def test_the_vectorised_functions_equal_numpys(function, exact, points):
    assert_allclose(numba.njit(lambda xs: [function(x) for x in xs])(points), exact(points), rtol=1e-15)
