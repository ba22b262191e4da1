import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from tests import dense
from tests.panels import covariate_table, paths, rebuilt, simulated

SHARP = sp.NetworkVAR(evolution="static", noise_sd=1e-6)  # forecasts are then least-squares recursions


def filtered(model, panel):
    return sp.fit(model, panel, method="filter", seed=0)


def step(fit, weights, last):
    intercept, network, own = paths(fit).iloc[-1]
    return intercept + network * weights @ last + own * last


def dense_weights(network):
    return network.weights[-1].toarray()


def test_one_step_draws_have_the_exact_predictive_moments():
    panel = simulated(4, 12)
    fit = filtered(sp.NetworkVAR(state_sd=0.2, noise_sd=0.5, prior_sd=1.0), panel)
    values = np.vstack([panel.values, np.full(4, np.nan)])
    designs, response = dense.lag_design(values, [dense_weights(panel.networks["network"])] * 13), values[1:]
    exact = dense.solve(designs, 0.25 * np.eye(4), response, np.ones(3), np.full((12, 3), 0.2), np.zeros(3), np.eye(3))
    draws = fit.forecast(1, draws=200_000).values[:, 0]
    assert_allclose(draws.mean(axis=0), designs[-1] @ exact.smoothed_mean[-1], atol=0.006)
    assert_allclose(
        np.cov(draws.T),
        designs[-1] @ exact.smoothed_covariance[-1] @ designs[-1].T + 0.25 * np.eye(4),
        atol=0.006,
    )


@pytest.mark.parametrize("family", ["gaussian", "student-t", "poisson", "negative-binomial", "bernoulli"])
def test_forecasts_are_calibrated_four_steps_ahead(family):
    panel, rng = simulated(1500, 24, family=family), np.random.default_rng(0)
    fit = filtered(sp.NetworkVAR(family=family, evolution="static"), rebuilt(panel, panel.to_frame()[:20]))
    draws, seen = fit.forecast(4, draws=500).values[:, -1], panel.values[-1]
    ranks = (draws < seen).mean(axis=0) + rng.random(1500) * (draws == seen).mean(axis=0)
    assert stats.kstest(ranks, "uniform").statistic < 0.05


def test_future_networks_are_used_from_their_time_and_otherwise_carried_forward():
    panel, later = simulated(6, 30), sp.simulate_network(6, seed=9)
    fit, old, new = filtered(SHARP, panel), dense_weights(panel.networks["network"]), dense_weights(later)
    first = step(fit, old, panel.values[-1])
    assert_allclose(fit.forecast(2).values.mean(axis=0), [first, step(fit, old, first)], atol=1e-5)
    assert_allclose(fit.forecast(1, network=later).values.mean(axis=0)[0], step(fit, new, panel.values[-1]), atol=1e-5)
    timed = fit.forecast(2, network=later.to_frame().assign(time=31))
    assert_allclose(timed.values.mean(axis=0), [first, step(fit, new, first)], atol=1e-5)


def test_a_missing_last_value_is_simulated_and_not_taken_as_zero():
    base = simulated(6, 30, intercept=5.0)
    frame = base.to_frame()
    frame.iloc[-1, 2] = np.nan
    fit, weights = filtered(SHARP, rebuilt(base, frame)), dense_weights(base.networks["network"])
    last = frame.iloc[-1].fillna(pd.Series(step(fit, weights, base.values[-2]), frame.columns)).to_numpy()
    forecast = fit.forecast(1)
    assert_allclose(forecast.values.mean(axis=0)[0], step(fit, weights, last), atol=1e-5)
    assert "approximation" in forecast.notes[0]


@pytest.mark.parametrize("transform", ["none", "log", "diff", "log-diff"])
def test_transforms_are_undone_along_whole_paths(transform):
    base = simulated(4, 30)
    frame = np.exp(base.to_frame() / 5) * [1, 10, 100, 1000]
    fit = filtered(sp.NetworkVAR(evolution="static"), rebuilt(base, frame, transform=transform, standardize=True))
    modelled, transformed, original = (
        fit.forecast(3, scale=scale).values for scale in ("modelled", "transformed", "original")
    )
    levels = np.log(frame) if "log" in transform else frame
    steps = levels.diff() if "diff" in transform else levels
    assert_allclose(transformed, modelled * steps.std(ddof=0).to_numpy() + steps.mean().to_numpy(), atol=1e-9)
    expected = levels.to_numpy()[-1] + transformed.cumsum(axis=1) if "diff" in transform else transformed
    assert_allclose(original, np.exp(expected) if "log" in transform else expected)


def test_future_covariates_are_needed_and_used():
    base = simulated(4, 30)
    table = covariate_table(base, ahead=3)[["time", "node", "x"]]
    model = sp.NetworkVAR(evolution="static", noise_sd=1e-6, lags=0)
    fit = filtered(model, rebuilt(base, covariates=table[table["time"] < 31]))
    with pytest.raises(sp.InputError, match="needs 3 future values of the covariate 'x', and 2 are missing"):
        fit.forecast(3)
    intercept, slope = paths(fit).iloc[-1]
    found = fit.forecast(3, covariates=table[table["time"] > 30]).values.mean(axis=0)
    assert_allclose(found.ravel(), intercept + slope * table["x"][-12:], atol=1e-5)


def test_summary_and_totals_come_from_the_joint_draws():
    forecast = filtered(sp.NetworkVAR(family="poisson"), simulated(4, 30, family="poisson")).forecast(2)
    summary = forecast.summary(level=0.8).set_index(["time", "node"])
    cell = forecast.draws.sel(time=31, node="2").to_numpy()
    expected = [2, cell.mean(), *np.quantile(cell, [0.5, 0.1, 0.9], method="inverted_cdf")]
    assert list(summary.loc[31, "2"]) == pytest.approx(expected)
    by_group = forecast.total({"3": "b", "0": "a", "1": "b", "2": "a"}).draws
    assert_allclose(by_group.sel(node="b"), forecast.draws.sel(node=["1", "3"]).sum("node"))
    assert_allclose(forecast.total().values[..., 0], forecast.values.sum(axis=2))


def test_explosions_are_reported_and_damping_and_caps_hold_them():
    fit = filtered(
        sp.NetworkVAR(family="poisson", raw_lags=True, state_sd=0.1),
        simulated(10, 30, family="poisson", intercept=0.7),
    )
    with pytest.warns(sp.StatisticalWarning) as caught:
        wild = fit.forecast(12, cap=np.inf)
    assert any("paths explode" in str(each.message) for each in caught)
    assert wild.explosion_probability(1e6)[12] > 0.05
    with pytest.warns(sp.StatisticalWarning, match="paths exploded"):
        assert fit.forecast(12).values.max() < 15 * max(fit.panel.values.max(), 10)
    assert fit.forecast(12, damping=0.3).values[:, -1].mean() == pytest.approx(fit.panel.values.mean(), rel=0.02)


def test_explosive_coefficients_are_reported():
    fit = filtered(sp.NetworkVAR(evolution="static"), simulated(10, 30, own_lag=0.8))
    with pytest.warns(sp.StatisticalWarning, match="sum to more than 1"):
        fit.forecast(2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**7}, "limited to"),
        ({"horizon": 1, "scale": "raw"}, "Unknown scale"),
        ({"horizon": 1, "cap": 5}, "counts"),
        ({"horizon": 1, "damping": 2}, "damping"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        filtered(SHARP, simulated()).forecast(**options)


def test_damping_leaves_a_stationary_level_where_it_is():
    fit = filtered(sp.NetworkVAR(evolution="static"), rebuilt(simulated(), simulated().to_frame() + 100, network=None))
    assert fit.forecast(8, damping=0.9).values.mean() == pytest.approx(fit.panel.values.mean(), abs=0.1)


def test_differences_accumulate_from_each_series_last_known_level():
    base = simulated(4, 40)
    frame = base.to_frame().cumsum() + 100
    frame.iloc[-3:, 0] = np.nan
    forecast = filtered(sp.NetworkVAR(evolution="static"), rebuilt(base, frame, transform="diff")).forecast(
        1, scale="original"
    )
    assert_allclose(forecast.values.mean(axis=0)[0], frame.ffill().iloc[-1], atol=1.5)
    assert forecast.values[:, 0, 0].std() > 1.8 * forecast.values[:, 0, 1].std()
