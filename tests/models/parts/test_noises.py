"""Every registered noise: the sds that it simulates with are those that it filters with."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.noises import NOISES
from spillover.models.parts.priors import initial_values

PATH, MULTIPLIERS = np.array([1.0, 3.0, 2.0]), np.array([0.5, 2.0])


def values_of(noise):
    values = initial_values(noise.parameters(2.0), Hyperparameters())
    values = values._replace(node_noise=MULTIPLIERS) if noise.by_node else values
    return values._replace(noise_sd=PATH) if noise.by_time else values


@pytest.mark.parametrize("name", NOISES)
def test_variances_are_the_squared_sds(name):
    noise = NOISES[name]
    values = values_of(noise)
    sds = noise.past_sd(values.repeated(1), None)[0] * values.node_noise * np.ones(2)
    assert_allclose(noise.variances(values, 2, None), sds**2)
    assert_allclose(sds, np.outer(values.noise_sd, MULTIPLIERS if noise.by_node else np.ones(2)))


@pytest.mark.parametrize("name", NOISES)
def test_future_sds_go_on_from_the_last(name):
    noise = NOISES[name]
    values = values_of(noise)
    fourth = noise.future_sd(values.repeated(5000), 4, np.random.default_rng(0))[-1].ravel()
    if noise.by_time:
        assert stats.kstest(fourth, stats.lognorm(2 * values.volatility_sd, scale=PATH[-1]).cdf).pvalue > 0.001
    else:
        assert_allclose(fourth, values.noise_sd)
