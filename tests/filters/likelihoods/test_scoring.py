"""Predictive densities, and the weights that stacking gives them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from spillover.filters import stacking
from spillover.filters.likelihoods import scoring
from spillover.filters.likelihoods.densities import NEGATIVE_BINOMIAL

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_predictive_densities_equal_scipys():
    rng, y = np.random.default_rng(0), np.array([0.0, 1, 3, 7, 8, 40])
    eta, size = rng.normal(1, 1, (5, 6)), rng.uniform(0.5, 9, (5, 6))
    logs = stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))
    marginal, joint = scoring.mixture_log_density(NEGATIVE_BINOMIAL.at(), y, eta, np.ones((1, 1)), size, np.zeros(1))
    assert_allclose(marginal, special.logsumexp(logs, axis=0) - np.log(5))
    assert_allclose(joint, logs.sum(axis=1))


def test_the_pools_one_step_counts_have_the_moments_of_the_mixture():
    counts, ones = np.arange(400.0)[None], np.ones((1, 400))
    probabilities = np.exp(
        scoring.one_step(NEGATIVE_BINOMIAL.at(8.0), scoring.COUNTS, counts, ones, 0.04 * ones, ones, np.array([2.0]))
    )
    rate = stats.lognorm(0.2, scale=np.e)
    expected = [1, rate.mean(), rate.mean() + rate.moment(2) * (1 + 2.0**2 / 8)]
    assert_allclose([(probabilities * counts**power).sum() for power in range(3)], expected)


def test_stacking_finds_the_mixture_that_made_the_data():
    rng = np.random.default_rng(0)
    values = rng.normal(rng.choice([0, 3], (60, 200), p=[0.7, 0.3]))
    weights = stacking.weights(
        stats.norm.logpdf(values, np.array([0, 3, 9.0])[:, None, None]), np.ones(values.shape, bool), 50
    )
    assert_allclose(weights[[0, -1]], [[1 / 3] * 3, [0.7, 0.3, 0]], atol=0.02)
