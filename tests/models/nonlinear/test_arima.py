"""`NetworkARIMA`. It recovers a simulated truth, and its likelihood is checked against something else."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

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


def _with_a_shared_trend(rows, order=1, nodes=10):
    """Network differences that follow a network VAR, and a common part that is a random walk with large steps. Also
    gives the matrix of the lag and the noise's covariance, both on the series."""
    rng = np.random.default_rng(3)
    links = rng.random((nodes, nodes)) * (rng.random((nodes, nodes)) < 0.3) + np.roll(np.eye(nodes), 1, axis=1)
    np.fill_diagonal(links, 0)
    weights = links / links.sum(axis=1, keepdims=True)
    common = np.linalg.matrix_power((np.eye(nodes) + weights) / 2, 1000)
    apart = np.eye(nodes) - common
    undo = apart @ np.linalg.pinv(np.linalg.matrix_power(np.eye(nodes) - weights, order), rtol=1e-10)
    lag = (0.3 * weights + 0.4 * np.eye(nodes)) @ apart + common
    values = np.full((rows, nodes), 50.0)
    for t in range(1, rows):
        values[t] = lag @ values[t - 1] + undo @ rng.normal(size=nodes) + 5 * rng.normal()
    return sp.Panel(values, network=weights), lag, undo @ undo.T + 25


@pytest.mark.parametrize("order", [1, 2])
def test_network_differences_recover_the_lags_beneath_a_shared_trend_and_forecast_the_series(order):
    panel, lag, covariance = _with_a_shared_trend(400, order)
    fit = sp.fit(sp.NetworkARIMA(order=(1, 0, 0), network_differences=order), panel, seed=1)
    assert_covers(fit, network_lag1=0.3, own_lag1=0.4, common_lag1=1)
    assert fit.summary()["mean"]["noise_sd"] == pytest.approx(1, abs=0.04)
    errors = fit.forecast(1, draws=20_000).values[:, 0] - lag @ panel.values[-1]
    standard = errors @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert_allclose(standard.mean(axis=0), 0, atol=0.3)
    assert_allclose(np.cov(standard.T), np.eye(10), atol=0.15)
    # The densities are those of the series, so they are close to the truth's: less by what learning costs.
    truth = stats.multivariate_normal(cov=covariance).logpdf(panel.values[1:] - panel.values[:-1] @ lag.T)
    assert -30 < fit.log_evidence - truth.sum() < 0
    scores = sp.backtest(fit, last=50, draws=200, seed=1).scores()
    assert scores["joint_log_score"].item() == pytest.approx(truth[-50:].mean(), abs=0.1)
    response = sp.Spillovers(fit).impulse("0", 2).total().query("horizon == 2")["mean"]
    assert_allclose(response, (lag @ lag)[:, 0], atol=0.04)


def test_network_differences_equal_least_squares_on_the_differenced_series():
    panel = _with_a_shared_trend(150)[0]
    weights = panel.networks["network"].weights[0].toarray()
    differences = np.diff(panel.values, axis=0) @ (np.eye(10) - weights).T
    design = np.column_stack([(differences[:-1] @ weights.T).ravel(), differences[:-1].ravel()])
    fit = sp.fit(sp.NetworkARIMA(order=(1, 1, 0), network_differences=1), panel, seed=1)
    expected = np.linalg.lstsq(design, differences[1:].ravel())[0]
    assert_allclose(fit.summary()["mean"][["network_lag1", "own_lag1"]], expected, atol=1e-3)


def test_network_differences_survive_a_missing_time_step_an_update_and_a_file(tmp_path):
    whole = _with_a_shared_trend(60)[0]
    frame = whole.to_frame()
    frame.iloc[30] = np.nan
    model = sp.NetworkARIMA(network_differences=1)
    first = sp.fit(model, sp.Panel(frame[:50], network=whole.networks), seed=1)
    fit = first.update(frame[50:55])
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    assert_allclose(loaded.forecast(2, seed=1).values, fit.forecast(2, seed=1).values)
    assert loaded.update(frame[55:]).log_evidence == pytest.approx(first.update(frame[50:]).log_evidence)


def test_network_differences_refuse_what_they_cannot_take():
    whole = _with_a_shared_trend(40)[0]
    frame = whole.to_frame()
    panels = {
        "need a network": sp.Panel(frame),
        "complete time steps, and '7' lack": sp.Panel(frame.mask(frame == frame.iloc[7, 2]), network=whole.networks),
        "vary both together and apart": sp.Panel(frame.sub(frame.mean(axis=1), axis=0), network=1 - np.eye(10)),
    }
    for message, panel in panels.items():
        with pytest.raises(sp.InputError, match=message):
            sp.fit(sp.NetworkARIMA(network_differences=1), panel)
