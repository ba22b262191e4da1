"""Gamma's eigenvalues, the factors' covariances, and a learned network's norm, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from tests.systems import simultaneous

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def structure_of(edges, size):
    gamma = np.zeros((size, size))
    for parent, child in edges:
        gamma["abcdefgh".index(child), "abcdefgh".index(parent)] = 0.3
    return sp.Structure(sp.fit(sp.SGDLM(parents=edges), simultaneous(gamma, 80, 0), seed=0))


def test_the_factors_covariances_equal_those_of_simulated_rows():
    structure = structure_of([("b", "a"), ("a", "b"), ("a", "c"), ("d", "c")], 4)
    system = np.eye(4) - structure.gamma(50).to_numpy()
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(4), np.linalg.inv(structure.precision(50)), 400_000)
    _, sizes, scores = structure.decomposition(50)
    joint = np.cov(np.column_stack([rows @ scores.to_numpy().T * sizes.to_numpy(), rows @ system.T]).T)
    assert_allclose(structure.factor_covariance(50), joint[:3, :3], atol=0.005)
    assert_allclose(structure.factor_covariance(50, with_noise=True), joint[:3, 3:], atol=0.005)


def test_the_eigenvalues_are_the_roots_of_the_characteristic_polynomial():
    structure = structure_of([("a", "b"), ("b", "c"), ("c", "a"), ("c", "d"), ("d", "e"), ("e", "d"), ("e", "f")], 6)
    table, gamma = structure.eigenvalues(50), structure.gamma(50).to_numpy()
    values = (table["real"] + 1j * table["imaginary"]).to_numpy()
    for point in (0.3, -0.7, 0.2 + 1j):
        assert np.prod(point - values) == pytest.approx(np.linalg.det(point * np.eye(6) - gamma))
    assert_allclose(table["modulus"], np.sort(np.abs(values))[::-1])


def test_eigenvalues_that_the_graph_makes_zero_are_exactly_zero():
    """All three cycles pass through a, and have three series."""
    petals = [
        ("a", "b"),
        ("b", "c"),
        ("c", "a"),
        ("a", "d"),
        ("d", "e"),
        ("e", "a"),
        ("a", "f"),
        ("f", "g"),
        ("g", "a"),
    ]
    structure = structure_of(petals, 7)
    cube = np.linalg.matrix_power(structure.gamma().to_numpy(), 3)[0, 0]
    assert_allclose(structure.eigenvalues()["modulus"], [abs(cube) ** (1 / 3)] * 3 + [0] * 4, rtol=1e-9, atol=0)
    assert not structure_of([("a", "b"), ("b", "c")], 3).eigenvalues().any(axis=None)


@pytest.mark.parametrize("model", [sp.SpatialWeights(), sp.LowRankVAR(rank=1)], ids=repr)
def test_the_frobenius_norm_is_that_of_the_dense_matrix(model):
    learned = sp.LearnedNetwork(sp.fit(model, sp.simulate_spatial(5, 40, seed=1).panel, seed=1), filtered=True)
    norms = learned.frobenius_norm()
    assert_allclose(norms, [np.linalg.norm(learned.matrix(time)) for time in norms.index], rtol=1e-6)
