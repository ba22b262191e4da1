"""One time step of the SGDLM filter, against quadrature and brute-force sampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from spillover.filters.sgdlm import filter as sgdlm
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm import system
from spillover.filters.sgdlm.recoupling import Settings, recouple


def prior_of(parents, mean, variance, dof=12.0):
    """An intercept of about zero, then the parents."""
    used = np.column_stack([np.ones(len(parents)), parents >= 0])
    means, variances = used * mean, used * variance
    means[:, 0], variances[:, 0] = 0, 0.2
    return ng.NormalGamma(
        means, variances[..., None] * np.eye(used.shape[1]), np.full(len(used), dof), np.ones(len(used))
    )


def one_step(prior, parents, values, method, samples=100_000, stable=False):
    size = len(parents)
    state = sgdlm.State(prior, parents, np.zeros((1, 1, size)), np.zeros((1, size), dtype=bool))
    lags = system.Lags(np.full((size, 1), -1), np.ones((size, 1), dtype=int))
    settings = Settings(method, samples, stable)
    return sgdlm.update(
        state, np.array(values, dtype=float), np.ones((size, 1)), lags, settings, np.random.default_rng(0)
    )


def two_cycle_by_quadrature(mean, variance, values, stable=False, dof=12):
    """The evidence, and the first coefficient's mean weighted by its precision, as the projection takes it."""
    grid = np.linspace(-9, 9, 3001)
    prior = stats.t.pdf(grid, dof, mean, np.sqrt(variance))
    factors, precisions = [], []
    for own, other in (values, values[::-1]):
        squares = dof + (grid - mean) ** 2 / variance
        factors.append(prior * stats.t.pdf(own - grid * other, dof + 1, scale=np.sqrt(1.2 * squares / (dof + 1))))
        precisions.append(1 / (squares + (own - grid * other) ** 2 / 1.2))
    allowed = np.abs(np.outer(grid, grid)) < (1 if stable else np.inf)
    joint = np.outer(*factors) * np.abs(1 - np.outer(grid, grid)) * allowed
    evidence = np.log(joint.sum() / (np.outer(prior, prior) * allowed).sum())
    return evidence, np.average(grid, weights=joint.sum(axis=1) * precisions[0])


PAIR = np.array([[1], [0]])


@pytest.mark.parametrize(("method", "tolerance"), [("exact", 1e-5), ("auto", 1e-5), ("sampling", 2e-3)])
def test_a_two_series_cycle_equals_quadrature(method, tolerance):
    state, step = one_step(prior_of(PAIR, 0.4, 0.02), PAIR, [1.0, -0.7], method)
    evidence, mean = two_cycle_by_quadrature(0.4, 0.02, (1.0, -0.7))
    assert bool(step.samples) == (method == "sampling")
    assert step.log_evidence == pytest.approx(evidence, abs=tolerance)
    assert state.marginals.mean[0, 1] == pytest.approx(mean, abs=tolerance)


@pytest.mark.parametrize(("mean", "variance"), [(0.9, 0.15), (0.0, 1.0)])
def test_auto_samples_when_the_determinant_can_change_sign(mean, variance):
    prior = prior_of(PAIR, mean, variance)
    evidence, expected = two_cycle_by_quadrature(mean, variance, (0.2, 0.1))
    state, step = one_step(prior, PAIR, [0.2, 0.1], "auto")
    assert step.alarmed
    assert step.samples
    assert step.log_evidence == pytest.approx(evidence, abs=0.012)
    assert state.marginals.mean[0, 1] == pytest.approx(expected, abs=0.012)
    if mean == 0:
        assert abs(one_step(prior, PAIR, [0.2, 0.1], "exact")[1].log_evidence - evidence) > 0.1


def test_the_eigenvalue_constraint_equals_quadrature():
    state, step = one_step(prior_of(PAIR, 0.9, 0.15), PAIR, [0.2, 0.1], "auto", stable=True)
    evidence, mean = two_cycle_by_quadrature(0.9, 0.15, (0.2, 0.1), stable=True)
    assert step.log_evidence == pytest.approx(evidence, abs=0.015)
    assert state.marginals.mean[0, 1] == pytest.approx(mean, abs=0.01)


def random_parents(size, count, rng):
    parents = np.array([rng.choice(np.delete(np.arange(size), j), count, replace=False) for j in range(size)])
    return np.where(rng.random(parents.shape) < 0.15, -1, parents)


def assert_same_marginals(found, expected, tolerance):
    sd = np.sqrt(np.einsum("qii->qi", expected.scale)) + 1e-12
    assert np.abs((found.mean - expected.mean) / sd).max() < tolerance
    assert np.abs((found.scale - expected.scale) / sd[:, None] / sd[..., None]).max() < 2 * tolerance
    assert_allclose(found.variance, expected.variance, rtol=tolerance)
    assert_allclose(found.dof, expected.dof, rtol=3 * tolerance)


def test_the_closed_form_agrees_with_the_sampler():
    rng = np.random.default_rng(0)
    parents = random_parents(8, 2, rng)
    prior, values = prior_of(parents, 0.45, 0.03), rng.normal(size=8)
    (exact, step), (sampled, check) = (one_step(prior, parents, values, method) for method in ("exact", "sampling"))
    assert abs(step.log_evidence - step.log_density.sum()) > 0.1
    assert step.log_evidence == pytest.approx(check.log_evidence, abs=0.005)
    assert_same_marginals(exact.marginals, sampled.marginals, 0.008)


def test_sampling_only_the_alarming_series_agrees_with_sampling_all():
    rng = np.random.default_rng(0)
    parents = np.column_stack([np.roll(np.arange(44), 1), np.roll(np.arange(44), -1)])
    naive = prior_of(parents, 0.3, np.where(np.arange(44) < 2, 1.0, 0.005)[:, None])
    some, everyone = (
        recouple(naive, naive, parents, Settings(method, 40_000, False), rng) for method in ("auto", "sampling")
    )
    assert some.alarmed
    assert some.log_factor == pytest.approx(everyone.log_factor, abs=0.03)
    assert_same_marginals(some.marginals, everyone.marginals, 0.04)


@pytest.mark.parametrize("missing", [[0], [1, 3], [0, 1, 2]])
def test_missing_values_agree_with_weighting_draws_from_the_prior(missing):
    """The paper's own mixture, with dense normals, at a size where its weights hold."""
    rng, count = np.random.default_rng(1), 200_000
    parents = np.array([[1, 3], [0, -1], [1, 4], [2, -1], [3, -1], [-1, -1]])
    prior, values = prior_of(parents, 0.35, 0.05), rng.normal(size=6)
    values[missing], seen = np.nan, np.delete(np.arange(6), missing)
    draws = ng.draw(prior, count, rng)
    inverse = np.linalg.inv(np.eye(6) - system.dense(draws.coefficients[..., 1:], parents))
    centre, covariance = np.matvec(inverse, draws.coefficients[..., 0]), inverse / draws.precision[:, None] @ inverse.mT
    block, errors = covariance[:, seen][..., seen], values[seen] - centre[:, seen]
    scaled = np.linalg.solve(block, errors[..., None])[..., 0]
    weights = np.exp(-(np.vecdot(errors, scaled) + np.linalg.slogdet(2 * np.pi * block)[1]) / 2)
    imputed = centre[:, missing] + np.matvec(covariance[:, missing][..., seen], scaled)
    state, step = one_step(prior, parents, values, "auto", 40_000)
    assert step.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.02)
    assert_allclose(step.imputed.values[:, missing].mean(axis=0), np.average(imputed, 0, weights), atol=0.03)
    assert_same_marginals(state.marginals, ng.of_draws(draws, weights / weights.sum()), 0.03)


def test_the_projection_recovers_a_normal_gamma_from_its_draws():
    prior = prior_of(PAIR, 0.4, 0.3, dof=7.0)
    assert_same_marginals(
        ng.of_draws(ng.draw(prior, 200_000, np.random.default_rng(0)), np.full(200_000, 5e-6)), prior, 0.01
    )


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.4, 2.0]))
def test_the_sparse_solver_equals_a_dense_one(seed, spread):
    rng = np.random.default_rng(seed)
    parents, unit = random_parents(40, 3, rng), 10.0 ** rng.integers(-3, 3, 40)
    gamma, right = rng.normal(0, spread, (3, 40, 3)), rng.normal(size=(3, 40))
    expected = np.linalg.solve(np.eye(40) - system.dense(gamma, parents), right[..., None])[..., 0]
    found = system.solve(gamma * unit[:, None] / unit[parents], parents, right * unit, unit) / unit
    assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
