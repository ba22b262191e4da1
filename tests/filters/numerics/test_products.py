"""Products with a design and a network, regressions by node, and determinants, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import spillover as sp
from spillover.filters.numerics import determinants, products
from spillover.filters.numerics.regressions import NodeRegressions


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 6), st.integers(0, 99))
def test_products_equal_einsum(n_steps, columns, nodes, seed):
    rng = np.random.default_rng(seed)
    design, by_node, values = (
        rng.normal(size=each) for each in ((n_steps, columns, nodes), (columns, nodes), (n_steps, nodes))
    )
    by_step = rng.normal(size=(n_steps, columns)) * (rng.random((n_steps, columns)) < 0.7)
    assert_allclose(products.predictor(design, by_step, by_node), np.einsum("tkn,tk,kn->tn", design, by_step, by_node))
    assert_allclose(products.step_sums(design, by_node, values), np.einsum("tkn,kn,tn->tk", design, by_node, values))
    assert_allclose(products.node_sums(design, by_step, values), np.einsum("tkn,tk,tn->kn", design, by_step, values))
    scaled = design * by_step[..., None]
    assert_allclose(products.node_grams(design, by_step, values), np.einsum("tkn,tjn,tn->kjn", scaled, scaled, values))
    dense = rng.normal(size=(n_steps, nodes, nodes)) * (rng.random((n_steps, nodes, nodes)) < 0.5)
    dense[0] = 0
    networks = products.StackedNetworks.by_step([None, *map(sparse.csr_array, dense[1:])], nodes)
    assert_allclose(products.gather(values, *networks), np.matvec(dense, values))
    assert_allclose(products.scatter(values, *networks), np.vecmat(values, dense))


def test_regressions_by_node_equal_least_squares_with_dummies():
    rng = np.random.default_rng(0)
    own, shared = rng.normal(1e4, 1, (30, 2, 4)), rng.normal(size=(30, 1, 4))
    values, weight = rng.normal(size=(30, 4)), rng.random((30, 4)) * (rng.random((30, 4)) < 0.8)
    regressions = NodeRegressions(own, weight)
    blocks = [np.eye(4) * each[..., None] for each in (np.ones((30, 4)), *(own - 1e4).swapaxes(0, 1))]
    design = np.concatenate([*blocks, shared.mT], axis=2).reshape(120, -1)
    root = np.sqrt(weight).ravel()
    expected = np.linalg.lstsq(root[:, None] * design, root * values.ravel())[0]
    assert_allclose(regressions.shared_slopes(shared, values), expected[-1:], atol=1e-5)
    rest = values - expected[-1] * shared[:, 0]
    assert_allclose(regressions.coefficients(rest)[1].ravel(), expected[4:-1], atol=1e-3)
    assert_allclose(regressions.residuals(rest).ravel(), values.ravel() - design @ expected, atol=1e-3)


def test_a_node_without_observations_and_a_constant_column_get_finite_slopes():
    columns = np.stack([np.ones((20, 3)), np.arange(60.0).reshape(20, 3)], axis=1)
    regressions = NodeRegressions(columns, np.ones((20, 3)) * [1, 1, 0])
    assert_allclose(regressions.coefficients(2 * columns[:, 1])[1], [[0, 0, 0], [2, 2, 2]], atol=1e-6)


@pytest.mark.parametrize(("nodes", "tolerance"), [(30, 1e-6), (1200, 0.02)])
def test_the_log_determinant_equals_the_dense_one(nodes, tolerance):
    weights = sp.simulate_network(nodes, kind="latent-distance", seed=1).weights[0]
    traces = determinants.traces(weights)
    for rho in (0.2, 0.6, 0.9):
        expected = np.linalg.slogdet(np.eye(nodes) - rho * weights.toarray())[1]
        assert determinants.log_determinant(traces, rho) == pytest.approx(expected, rel=tolerance)
