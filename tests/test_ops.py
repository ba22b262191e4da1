"""Every Op's gradient, against finite differences."""

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spillover.filters import compiled, poisson
from spillover.models import ops

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(5, 2, 3)) * (np.arange(5) != 2)[:, None, None]  # singular rows, and an empty one
COVARIANCE = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 0]])
POTENTIAL, COTANGENT = RNG.normal(size=(2, 5, 3))
COUNTS = np.array([[0, 3], [1, np.nan], [2, 2], [7, 0], [1, 1]])
DYNAMICS = np.array([1.0, 0.7, 0.0]), RNG.uniform(0.1, 1, (5, 3)) * [0, 1, 1]


def marginal(design, potential, transition, step_sd):
    information = (design[..., None] * design[:, :, None]).sum(axis=1)
    return 2 * ops.log_normaliser(information, potential, transition, step_sd, COVARIANCE)


def transported(potential, transition, step_sd, noise):
    path, log_ratio = ops.transport(DESIGN.swapaxes(1, 2) @ DESIGN, potential, transition, step_sd, COVARIANCE, noise)
    return (pt.sin(path) * COTANGENT).sum() + 0.7 * log_ratio


def counts(path):
    return ops.poisson_log_likelihood(path, COUNTS, DESIGN.swapaxes(1, 2), np.array([[0.3, -0.2]]))


def test_the_poisson_likelihood_equals_scipys():
    means = np.exp(np.matvec(DESIGN, POTENTIAL) + np.array([0.3, -0.2]))
    expected = np.nansum(stats.poisson.logpmf(COUNTS, means))
    assert counts(pt.as_tensor(POTENTIAL)).eval(mode="FAST_COMPILE") == pytest.approx(expected, rel=1e-13)


def test_a_kernel_does_not_inherit_fastmath_from_its_caller():
    rounded = numba.njit(**compiled._OPTIONS | {"cache": False})(lambda x: (x + 2.0**60) - 2.0**60)
    assert numba.njit(fastmath=True)(lambda x: rounded(x))(1.0) == 0


def test_the_vectorised_exp_equals_numpys():
    points = np.linspace(-700, 700, 100_001)
    found = points.copy()
    poisson.exponentiate(found, np.empty(len(points), np.int64))
    assert_allclose(found, np.exp(points), rtol=1e-15)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
@pytest.mark.parametrize(
    ("cost", "point"),
    [
        (counts, (POTENTIAL,)),
        (marginal, (DESIGN, POTENTIAL, *DYNAMICS)),
        (transported, (POTENTIAL, *DYNAMICS, RNG.normal(size=(11, 3)))),
    ],
)
def test_gradients_match_finite_differences(cost, point, mode):
    inputs = [pt.tensor(shape=each.shape) for each in point]
    total = cost(*inputs)
    function = pytensor.function(inputs, [total, *pt.grad(total, inputs)], mode=mode)
    for index, gradient in enumerate(function(*point)[1:]):

        def moved(step, index=index):
            return function(*(each + step if k == index else each for k, each in enumerate(point)))[0]

        axes = 1e-6 * np.eye(gradient.size).reshape(-1, *gradient.shape)
        assert_allclose(gradient.ravel(), [(moved(axis) - moved(-axis)) / 2e-6 for axis in axes], atol=1e-6, rtol=1e-6)
