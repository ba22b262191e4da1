"""Every Op's gradient, against finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.sparse import csr_array
from scipy.stats import norm

from spillover.filters.likelihoods.expansion import RegressionData
from spillover.models.parts.families import FAMILIES
from spillover.models.pymc import ops
from tests.distributions import log_density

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
    cells = RegressionData(COUNTS, DESIGN.swapaxes(1, 2), np.array([[0.3, -0.2]]), None, None, None)
    return ops.fused_log_likelihood(FAMILIES["poisson"].fused_kernel, cells, path)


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


@pytest.mark.parametrize(
    ("name", "is_inflated"),
    [
        *((name, False) for name, family in FAMILIES.items() if family.fused_kernel is not None),
        ("poisson", True),
        ("negative-binomial", True),
    ],
)
def test_each_familys_fused_likelihood_equals_scipys_and_has_its_gradient(name, is_inflated):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    response = np.minimum(COUNTS, 1) if name == "bernoulli" else COUNTS
    seen = ~np.isnan(response)
    cells = RegressionData(response, DESIGN.swapaxes(1, 2), np.array([[0.3, -0.2]]), None, None, None)

    def ours(path, deviation, shift, sd_by_step, node_sd, shape, share):
        total = family.fused_constant(response[seen], shape)
        parts = {"shape": shape if family.shape else 0.0, "zero_share": share if is_inflated else 0.0}
        if family.is_continuous:
            parts["precisions"] = sd_by_step**-2, node_sd**-2
            total -= (seen * pt.log(sd_by_step[:, None] * node_sd)).sum()
        return total + ops.fused_log_likelihood(
            family.fused_kernel, cells, path, deviation=deviation, shift=shift, **parts
        )

    def scipys(path, deviation, shift, sd_by_step, node_sd, shape, share):
        eta = cells.offset + shift + (cells.design * (path[..., None] + deviation)).sum(axis=1)
        logs = log_density(name, response, eta, np.outer(sd_by_step, node_sd), shape)
        return np.nansum(np.log(share * (response == 0) + (1 - share) * np.exp(logs)) if is_inflated else logs)

    point = POTENTIAL, rng.normal(size=(3, 2)), rng.normal(size=(5, 2)), *np.split(rng.uniform(0.5, 2, 7), [5])
    point = (*point, np.array(3.5), np.array(0.2))
    function = with_gradients(ours, point, "FAST_COMPILE")
    assert function(*point)[0] == pytest.approx(scipys(*point), rel=1e-13)
    assert_gradients_match(function(*point)[1:], scipys, point)


def test_the_fused_likelihood_with_loadings_and_two_networks_equals_a_dense_one():
    rng = np.random.default_rng(2)
    design, response, scale = rng.normal(size=(4, 3, 5)), rng.normal(size=(4, 5)), rng.uniform(0.5, 1, (4, 5))
    response[1, 2] = response[3, 0] = np.nan
    seen, is_loaded = ~np.isnan(response), np.array([False, True, True])
    matrices = rng.random((2, 4, 5, 5)) * (rng.random((2, 4, 5, 5)) < 0.4)
    cells = RegressionData(response, design, np.zeros((1, 5)), None, None, None)

    def ours(path, deviation, loading, rhos, by_step, by_node):
        whitened = ops.Whitened(scale * seen, [rhos[0], rhos[1]], [list(map(csr_array, each)) for each in matrices])
        parts = {"loading": (loading, is_loaded), "whitened": whitened, "precisions": (by_step, by_node), "shape": 4.0}
        return ops.fused_log_likelihood(FAMILIES["student-t"].fused_kernel, cells, path, deviation=deviation, **parts)

    def dense(path, deviation, loading, rhos, by_step, by_node):
        coefficients = path[..., None] * (1 + np.outer(is_loaded, loading)) + deviation
        errors = np.nan_to_num(response - (design * coefficients).sum(axis=1))
        for rho, each in zip(rhos, matrices, strict=True):
            errors = seen * (errors - rho * np.matvec(each, errors))
        return -2.5 * np.log1p((scale * errors) ** 2 * np.outer(by_step, by_node) / 4).sum()

    point = (*(rng.normal(size=each) for each in [(4, 3), (3, 5), 5, 2]), rng.uniform(1, 2, 4), rng.uniform(1, 2, 5))
    found = with_gradients(ours, point, "FAST_COMPILE")(*point)
    assert found[0] == pytest.approx(dense(*point), rel=1e-12)
    assert_gradients_match(found[1:], dense, point)


def test_pooled_effects_have_their_prior_times_the_jacobian():
    rng = np.random.default_rng(3)
    information, potential, weights = rng.uniform(0, 9, (2, 11)), rng.normal(size=(2, 11)), rng.normal(size=(2, 11))

    def ours(sds, standard, information, potential):
        effects, log_density = ops.pooled_effects(sds, standard, information, potential)
        return log_density + (effects * weights).sum()

    def scipys(sds, standard, information, potential):
        variance = 1 / (sds[:, None] ** -2 + information)
        free = variance * potential + np.sqrt(variance) * standard
        effects = free - free.mean(axis=1, keepdims=True)
        prior = norm.logpdf(effects @ helmert(11).T, 0, sds[:, None]).sum()
        spare = norm.logpdf(free.sum(axis=1) / np.sqrt(11), 0, np.sqrt(variance.mean(axis=1))).sum()
        return prior + spare + np.log(variance).sum() / 2 + (effects * weights).sum()

    point = np.array([0.3, 2.0]), rng.normal(size=(2, 11)), information, potential
    found = with_gradients(ours, point, "FAST_COMPILE")(*point)
    assert found[0] == pytest.approx(scipys(*point), rel=1e-12)
    assert_gradients_match(found[1:], scipys, point)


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


def test_an_unknown_family_code_is_an_error():
    cells = RegressionData(COUNTS, DESIGN.swapaxes(1, 2), np.zeros((1, 2)), None, None, None)
    with pytest.raises(ValueError, match="no likelihood kernel"):
        ops.fused_log_likelihood(99, cells, ops.data(POTENTIAL)).eval(mode="FAST_COMPILE")
