"""Theorems 3.2 to 3.4, 3.10 and 3.11, on random networks."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from spillover.analysis.shocks import aggregation, connectedness, impulses
from spillover.models.core import spectra
from spillover.models.core.propagation import Operator, OperatorTerm, responses
from tests.analysis.shocks.operators import variance_shares

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
seeds = st.integers(0, 10**6)


def stochastic(size, rng):
    """Row-stochastic, and irreducible through a ring."""
    weights = rng.random((size, size)) * (rng.random((size, size)) < 0.4) + np.roll(np.eye(size), 1, axis=1)
    np.fill_diagonal(weights, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def plain(weights, network, own):
    terms = [OperatorTerm(1, np.array([[network]]), "w"), OperatorTerm(1, np.array([[own]]))]
    return Operator(len(weights), 1, terms, {"w": sparse.csr_array(weights)}, lambda: np.eye(len(weights)))


def general(size, rng, within=False):
    """Three lags, two networks, powers, coefficients by node and an echo; with each order's dense matrix."""
    networks = {"w": sparse.csr_array(stochastic(size, rng)), "v": stochastic(size, rng)[None]}
    shapes = [(1, "w", 1), (1, None, 1), (2, "w", 2), (3, "v", 1), *[(0, "v", 1)] * within]
    terms = [OperatorTerm(order, rng.uniform(-0.3, 0.4, (1, size)), name, power) for order, name, power in shapes]
    root = rng.normal(size=(size, size))
    operator = Operator(size, 1, terms, networks, lambda: root @ root.T, [OperatorTerm(1, np.array([[0.3]]), "w")])
    dense = {None: np.eye(size), "w": networks["w"].toarray(), "v": networks["v"][0]}
    matrices = np.zeros((4, size, size))
    for term in terms:
        matrices[term.order] += term.scale.T * np.linalg.matrix_power(dense[term.network], term.power)
    return operator, matrices


def all_responses(operators):
    return np.array([each[0] for each in responses(operators, np.eye(operators[0].size)[None])])


@given(seeds, st.integers(3, 8), st.integers(1, 5))
def test_hops_and_their_aggregate_are_those_of_theorem_3_4(seed, size, horizon):
    rng = np.random.default_rng(seed)
    weights, path = stochastic(size, rng), rng.uniform(-0.8, 0.8, (horizon + 1, 2))
    operators = [replace(plain(weights, *row), networks=plain(weights, 0, 0).networks) for row in path]
    shared = [replace(each, networks=operators[0].networks) for each in operators]
    shock, rows = np.eye(size)[:, :1] * np.eye(1, horizon + 1), set(range(1, horizon + 1))
    invariant = aggregation.invariant_weights(operators[0])
    assert_allclose(invariant @ weights, invariant, atol=1e-12)
    for these in (operators, shared):  # the general route, and that for one network
        last = list(impulses.linear(these, shock, np.ones(size)))[-1]
        for hop in range(horizon + 1):
            share = sum(path[list(s), 0].prod() * path[list(rows - set(s)), 1].prod() for s in combinations(rows, hop))
            assert_allclose(last.by_hop(0.9)[0, :, hop], share * np.linalg.matrix_power(weights, hop)[:, 0], atol=1e-12)
        assert_allclose(last.weighted(invariant).sum(), invariant[0] * path[1:].sum(axis=1).prod(), atol=1e-12)


@given(seeds, st.integers(3, 7), st.booleans())
def test_a_response_is_a_shocked_less_an_unshocked_simulation(seed, size, within):
    rng = np.random.default_rng(seed)
    operators, matrices = zip(*(general(size, rng, within) for _ in range(7)), strict=True)
    noise, paths = rng.normal(size=(10, size)), []
    for errors in (noise, noise + np.outer(np.arange(10) == 3, np.eye(size)[1])):
        rows = list(noise[:3])
        for t, (operator, each) in enumerate(zip(operators, matrices, strict=True), 3):
            known = sum(each[k] @ rows[-k] for k in (1, 2, 3)) + 0.3 * operator.networks["w"] @ errors[t - 1]
            rows.append(np.linalg.solve(np.eye(size) - each[0], known + errors[t]))
        paths.append(rows[3:])
    by_hop = responses(operators, (np.eye(size)[:, 1:2] * np.eye(1, 5))[None], by_hop=True)
    assert_allclose([each[0].sum(axis=1) for each in by_hop], np.subtract(*paths[::-1]), atol=1e-10)


@given(seeds, st.integers(3, 8), st.booleans())
def test_the_bounds_hold_and_are_within_the_papers(seed, size, is_estimated):
    rng = np.random.default_rng(seed)
    weights, other, path = stochastic(size, rng), stochastic(size, rng), rng.uniform(-0.8, 0.8, (6, 2))
    estimated = path + is_estimated * rng.normal(0, 0.1, path.shape)
    ones, others = [plain(weights, *row) for row in path], [plain(other, *row) for row in estimated]
    bounds = impulses.difference_bounds(ones, others)[:, 0]
    assert (np.linalg.norm(all_responses(ones) - all_responses(others), 2, axis=(1, 2)) <= bounds + 1e-12).all()
    widest, apart = max(np.linalg.norm(each, 2) for each in (weights, other)), np.linalg.norm(weights - other, 2)
    sizes = np.maximum(abs(path), abs(estimated))[1:]
    steps = abs(path - estimated)[1:] @ [widest, 1] + sizes[:, 0] * apart
    assert bounds[-1] <= (sizes @ [widest, 1]).max() ** 4 * steps.sum() + 1e-12


@given(seeds, st.integers(3, 7), st.booleans())
def test_the_bounds_hold_for_any_lags(seed, size, within):
    rng = np.random.default_rng(seed)
    ones, others = ([general(size, rng, within)[0] for _ in range(6)] for _ in range(2))
    gaps = np.linalg.norm(all_responses(ones) - all_responses(others), 2, axis=(1, 2))
    assert (gaps <= impulses.difference_bounds(ones, others)[:, 0] + 1e-12).all()


@given(seeds, st.integers(2, 5))
def test_aggregation_is_exact_when_it_should_be_and_else_within_its_bound(seed, width):
    rng, size = np.random.default_rng(seed), 3 * width
    (network, own), lag, weights = rng.uniform(-1, 1, 2), rng.normal(size=(1, size)), stochastic(size, rng)
    operator, members = plain(weights, network, own), np.kron(np.eye(3), np.ones(width))
    one = aggregation.reduce(operator, aggregation.invariant_weights(operator)[None], np.ones((1, size)), lag)
    assert_allclose([one.coefficients.item(), one.remainder.item()], [network + own, 0], atol=1e-11)
    found, averaging = aggregation.reduce(operator, members / width, members, lag), members / width
    quotient = averaging @ weights @ members.T
    mismatch = network * (averaging @ weights - quotient @ averaging)
    assert_allclose(found.coefficients[0, 0], network * quotient + own * np.eye(3), atol=1e-12)
    assert_allclose(
        [found.remainder[0], found.bound[0]],
        [np.linalg.norm(mismatch @ lag[0]), np.linalg.norm(mismatch, 2) * np.linalg.norm(lag)],
    )
    assert found.remainder <= found.bound + 1e-12
    balanced = plain(np.kron(stochastic(3, rng), np.eye(width)[rng.permutation(width)]), network, own)
    assert aggregation.reduce(balanced, averaging, members, lag).bound < 1e-7


@given(seeds, st.sampled_from([4, 40]), st.booleans())
def test_the_radius_and_the_norm_are_those_of_the_dense_matrices(seed, size, within):
    rng = np.random.default_rng(seed)
    operator, matrices = general(size, rng, within)
    reduced = np.linalg.solve(np.eye(size) - matrices[0], matrices[1:])
    radius = abs(np.linalg.eigvals(np.vstack([np.hstack(reduced), np.eye(2 * size, 3 * size)]))).max()
    slack = 1e-9 if size == 4 else 0.04  # larger ones are found by iteration
    assert_allclose(spectra.spectral_radius(operator), radius, rtol=slack)
    assert_allclose(spectra.operator_norm(operator), np.linalg.norm(reduced, 2, axis=(1, 2)).sum(), rtol=slack)
    weights, (network, own) = stochastic(size, rng), rng.uniform(-1, 1, 2)
    simple = abs(np.linalg.eigvals(network * weights + own * np.eye(size))).max()
    assert_allclose(spectra.spectral_radius(plain(weights, network, own)), simple)


@pytest.mark.parametrize("size", [8, 90])
def test_a_spatial_lag_is_solved_as_dense_algebra_solves_it(size):
    """The iteration is too slow under the second draw, and diverges under the third."""
    rng = np.random.default_rng(0)
    weights, rho = stochastic(size, rng), np.array([[0.6], [0.999], [-1.2]])
    terms = [OperatorTerm(0, rho, "w"), OperatorTerm(1, np.full((3, 1), 0.3))]
    operator = Operator(size, 3, terms, {"w": sparse.csr_array(weights)}, lambda: np.eye(size))
    inverse, values = np.linalg.inv(np.eye(size) - rho[..., None] * weights), rng.normal(size=(1, size, 2))
    assert_allclose(operator.solve(values), inverse @ values, atol=1e-8)
    assert_allclose(operator.solve(values, transpose=True), inverse.mT @ values, atol=1e-8)
    assert ("multiplier" in vars(operator)) == (size == 8)
    assert_allclose(spectra.spectral_radius(operator), abs(np.linalg.eigvals(0.3 * inverse)).max(axis=1))


@given(seeds, st.booleans())
def test_variance_shares_follow_the_reduced_form(seed, within):
    operator, matrices = general(4, np.random.default_rng(seed), within)
    multiplier = np.linalg.inv(np.eye(4) - matrices[0])
    moving_average = all_responses([operator] * 6) @ (np.eye(4) - matrices[0])
    expected = variance_shares(moving_average, multiplier @ operator.noise() @ multiplier.T)
    assert_allclose(connectedness.variance_shares(operator, 6)[0], expected)
