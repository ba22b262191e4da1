"""The likelihood of spatial weights, against SciPy, finite differences and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from spillover.filters.spatial import regression
from spillover.filters.spatial.likelihood import StepLikelihood
from spillover.filters.spatial.sparsity import Margins, sharpen
from spillover.filters.walks.extended import Whitener

quickly = settings(max_examples=25, deadline=None, derandomize=True)
SIZE = 4
UNITS = np.eye(SIZE**2).reshape(-1, SIZE, SIZE)


def example(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(-0.2, 0.3, (SIZE, SIZE)), rng.normal(size=SIZE), rng.normal(size=SIZE)


def moments_of(state, lag, covariance):
    response = np.linalg.inv(np.eye(SIZE) - state + np.diag(np.diag(state)))
    return np.diag(state) * lag, response @ covariance @ response.T


def slopes(function, state):
    return np.array([(function(state + 1e-6 * unit) - function(state - 1e-6 * unit)) / 2e-6 for unit in UNITS])


@quickly
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3, -0.2]), st.lists(st.integers(0, SIZE - 1), max_size=3))
def test_equations_7_and_13_equal_scipys_density_and_have_its_gradient(seed, correlation, missing):
    state, y, lag = example(seed)
    y[missing], covariance = np.nan, 1.7 * (correlation + (1 - correlation) * np.eye(SIZE))
    seen = ~np.isnan(y)

    def density(at):
        mean, whole = moments_of(at, lag, covariance)
        return stats.multivariate_normal(mean[seen], whole[np.ix_(seen, seen)]).logpdf(y[seen])

    found, batch = (
        StepLikelihood(each, y, lag, Whitener.of(covariance)) for each in (state, np.array([state, state / 2]))
    )
    assert_allclose(batch.log_density, [density(state), density(state / 2)])
    assert_allclose(found.gradient.ravel(), slopes(density, state), atol=1e-6)
    assert_allclose(batch.gradient[0], found.gradient, atol=1e-12)


@pytest.mark.parametrize("missing", [[], [1], [0, 3]])
def test_the_factor_squares_on_average_to_fishers_information(missing):
    state, _, lag = example(1)
    covariance, seen = 0.2 + 0.8 * np.eye(SIZE), ~np.isin(np.arange(SIZE), missing)
    mean, whole = moments_of(state, lag, covariance)
    precision = np.linalg.inv(whole[np.ix_(seen, seen)])
    of_mean = slopes(lambda at: moments_of(at, lag, covariance)[0][seen], state)
    of_spread = precision @ slopes(lambda at: moments_of(at, lag, covariance)[1][np.ix_(seen, seen)], state)
    fisher = of_mean @ precision @ of_mean.T + np.einsum("aij,bji->ab", of_spread, of_spread) / 2
    # The square is quadratic in y, so these 2 D points give its expectation exactly.
    points = np.sqrt(SIZE) * np.linalg.cholesky(whole).T
    draws = np.where(seen, mean + np.vstack([points, -points]), np.nan)
    factors = np.array(
        [StepLikelihood(state, y, lag, Whitener.of(covariance)).factor(True).reshape(-1, SIZE**2) for y in draws]
    )
    assert_allclose((factors.mT @ factors).mean(axis=0), fisher, atol=1e-7)


@quickly
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_the_regression_zeroes_the_diagonal_of_each_power(seed, order):
    state, y, lag = example(seed)

    def plain(at):
        powers = [np.linalg.matrix_power(at - np.diag(np.diag(at)), k) for k in range(1, order + 1)]
        return np.diag(at) * lag + sum(each - np.diag(np.diag(each)) for each in powers) @ y

    predicted, jacobian = regression.linearised(state, y, lag, order)
    assert_allclose([predicted, regression.predict(state[None], y, lag, order)[0]], [plain(state)] * 2, atol=1e-12)
    assert_allclose(jacobian.reshape(SIZE, -1).T, slopes(plain, state), atol=1e-7)
    y = regression.completed(state, np.where([True, False, True, False], np.nan, y), lag, order)
    assert_allclose(plain(state)[[0, 2]], y[[0, 2]], atol=1e-12)


def test_the_sparse_prior_equals_quadrature_for_independent_links():
    mean, variance, noise = 0.05, 0.01, 0.002
    seen = np.array([0.3, 0.02, -0.03, 0.18, 0.0, 0.08])
    posterior = 1 / (1 / variance + 1 / noise)
    mutual, none = Margins(posterior * (mean / variance + seen / noise), np.full(6, posterior)), np.zeros(6)
    initial = np.array([variance + none, none])
    found = sharpen(mutual, Margins(none, none), mean, initial, 0 * initial, none > 0)
    grid, totals = np.linspace(-1.5, 1.5, 6001)[:, None], []
    for share in np.geomspace(1 / 3, 1 - 1e-9, 8):
        slab = stats.norm(mean / share, np.sqrt((variance + mean**2) / share - (mean / share) ** 2)).pdf(grid)
        joint = share * slab * stats.norm(grid, noise**0.5).pdf(seen)
        evidence = np.trapezoid(joint, grid, axis=0) + (1 - share) * stats.norm(0, noise**0.5).pdf(seen)
        moments = [np.trapezoid(joint * grid**k, grid, axis=0) / evidence for k in (1, 2)]
        totals.append(evidence.prod() * np.array([1 + none, *moments]))
    total, first, second = np.sum(totals, axis=0)
    assert_allclose(found.mutual, [first / total, second / total - (first / total) ** 2], atol=1e-8)
    assert found.probability[0] > 0.99 > 0.6 > found.probability[4]
