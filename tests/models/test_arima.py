"""`NetworkARIMA`. It recovers a simulated truth, and its likelihood is checked against something else."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spillover as sp
from tests.models.recovery import assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_network_arima_recovers_its_truth_and_the_conditional_likelihoods_mode():
    rng, network = np.random.default_rng(7), sp.simulate_network(15, seed=1)
    weights, errors, steps = network.weights[0].toarray(), rng.normal(size=(201, 15)), np.zeros((201, 15))
    for t in range(1, 201):
        steps[t] = (
            0.1
            + (0.3 * weights + 0.4 * np.eye(15)) @ steps[t - 1]
            + (0.3 * np.eye(15) - 0.2 * weights) @ errors[t - 1]
            + errors[t]
        )
    levels = steps.cumsum(axis=0)
    fit = sp.fit(sp.NetworkARIMA(order=(1, 1, 1), noise_sd=1.0), sp.Panel(levels, network=network), seed=1)
    assert_covers(fit, intercept=0.1, network_lag1=0.3, own_lag1=0.4, network_error1=-0.2, own_error1=0.3)

    def residuals(x):
        found = [np.zeros(15)]
        for before, row in pairwise(steps[1:]):
            found.append(
                row - x[0] - x[1] * weights @ before - x[2] * before - x[3] * weights @ found[-1] - x[4] * found[-1]
            )
        return np.ravel(found[1:])

    best = optimize.least_squares(residuals, np.zeros(5))
    sds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (np.abs(fit.summary()["mean"][:5] - best.x) < 0.1 * sds).all()
    assert_allclose(fit.summary()["sd"][:5], sds, rtol=0.02)
    step = (
        best.x[0]
        + (best.x[1] * weights + best.x[2] * np.eye(15)) @ steps[-1]
        + (best.x[3] * weights + best.x[4] * np.eye(15)) @ best.fun[-15:]
    )
    assert_allclose(fit.forecast(1).values[:, 0].mean(axis=0), levels[-1] + step, atol=0.07)
    assert sp.check(fit).summary()["passed"][["explosive", "autocorrelation"]].all()
