"""Every Op's gradient, against finite differences."""

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.caching import NullCache
from numpy.testing import assert_allclose
from scipy import special, stats

from spillover.filters import compiled, elementary
from spillover.filters.cells import Cells
from spillover.models import ops
from spillover.models.families import FAMILIES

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
    cells = Cells(COUNTS, DESIGN.swapaxes(1, 2), np.array([[0.3, -0.2]]), None, None, None)
    return ops.cell_log_likelihood(FAMILIES["poisson"].code, cells, path)


def with_gradients(cost, point, mode):
    inputs = [pt.tensor(shape=each.shape) for each in point]
    total = cost(*inputs)
    gradients = pt.grad(total, inputs, disconnected_inputs="ignore")
    return pytensor.function(inputs, [total, *gradients], mode=mode, on_unused_input="ignore")


def assert_gradients_match(gradients, function, point):
    for index, gradient in enumerate(gradients):

        def moved(step, index=index):
            return function(*(each + step if k == index else each for k, each in enumerate(point)))

        axes = 1e-6 * np.eye(gradient.size).reshape(-1, *gradient.shape)
        assert_allclose(gradient.ravel(), [(moved(axis) - moved(-axis)) / 2e-6 for axis in axes], atol=1e-6, rtol=1e-6)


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


LAWS = {
    "gaussian": lambda y, eta, sd, shape: stats.norm.logpdf(y, eta, sd),
    "student-t": lambda y, eta, sd, shape: stats.t.logpdf(y, shape, eta, sd),
    "poisson": lambda y, eta, sd, shape: stats.poisson.logpmf(y, np.exp(eta)),
    "negative-binomial": lambda y, eta, sd, shape: stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(eta))),
    "bernoulli": lambda y, eta, sd, shape: stats.bernoulli.logpmf(y, special.expit(eta)),
}


@pytest.mark.parametrize(
    ("name", "is_inflated"), [*((name, False) for name in FAMILIES), ("poisson", True), ("negative-binomial", True)]
)
def test_each_familys_fused_likelihood_equals_scipys_and_has_its_gradient(name, is_inflated):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    response = np.minimum(COUNTS, 1) if name == "bernoulli" else COUNTS
    seen = ~np.isnan(response)
    cells = Cells(response, DESIGN.swapaxes(1, 2), np.array([[0.3, -0.2]]), None, None, None)

    def ours(path, deviation, shift, row_sd, node_sd, shape, share):
        total = family.log_normaliser(response[seen], {"dof": shape, "dispersion": shape})
        parts = {"shape": shape if family.shape else 0.0, "zero_share": share if is_inflated else 0.0}
        if family.is_continuous:
            parts["precisions"] = row_sd**-2, node_sd**-2
            total -= (seen * pt.log(row_sd[:, None] * node_sd)).sum()
        return total + ops.cell_log_likelihood(family.code, cells, path, deviation=deviation, shift=shift, **parts)

    def scipys(path, deviation, shift, row_sd, node_sd, shape, share):
        eta = cells.offset + shift + (cells.design * (path[..., None] + deviation)).sum(axis=1)
        logs = LAWS[name](response, eta, np.outer(row_sd, node_sd), shape)
        return np.nansum(np.log(share * (response == 0) + (1 - share) * np.exp(logs)) if is_inflated else logs)

    point = POTENTIAL, rng.normal(size=(3, 2)), rng.normal(size=(5, 2)), *np.split(rng.uniform(0.5, 2, 7), [5])
    point = (*point, np.array(3.5), np.array(0.2))
    function = with_gradients(ours, point, "FAST_COMPILE")
    assert function(*point)[0] == pytest.approx(scipys(*point), rel=1e-13)
    assert_gradients_match(function(*point)[1:], scipys, point)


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
    function = with_gradients(cost, point, mode)
    assert_gradients_match(function(*point)[1:], lambda *moved: function(*moved)[0], point)
