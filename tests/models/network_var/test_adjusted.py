"""`adjusted` selects the options that it is not given, and then is a model like any other."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.worlds import panel_of
from tests.panels import covariate_table, rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
PLAIN = {"family": "gaussian", "noise": "node", "network_noise": False, "season": None, "trend": False, "factors": 0}


@pytest.mark.parametrize(
    ("world", "expected"),
    [
        ("levels", PLAIN | {"own_lags": (1,)}),
        ("correlated-noise", {"network_noise": True}),
        ("counts", {"family": "negative-binomial", "season": 12}),
        ("binary", {"family": "bernoulli"}),
        ("travelling-wave", {"season": 7}),
        ("trends", {"trend": True}),
        ("volatile", {"family": "student-t", "noise": "stochastic"}),
        ("second-lag", {"own_lags": (1, 2)}),
        ("two-factors", {"factors": 1}),
    ],
)
def test_it_reads_what_the_data_have(world, expected):
    found = [sp.adjusted().selected_on(panel_of(world, seed)).options() for seed in range(5)]
    assert sum(all(each[name] == value for name, value in expected.items()) for each in found) >= 4


def test_what_is_given_is_kept():
    model = sp.adjusted(family="poisson", season=None, own_lags=2, evolution="static")
    found = replace(model, trend=True).selected_on(panel_of("counts", 1))
    assert isinstance(model, sp.NetworkVAR)
    assert (found.family, found.season, found.own_lags, found.trend) == ("poisson", None, (1, 2), True)
    assert repr(sp.adjusted(season=12)) == "adjusted(season=12)"


def test_the_harmonics_of_a_given_season_are_read():
    panel = simulated(10, 96)
    waves = np.sin(np.outer(np.arange(96), [1, 2]) * np.pi / 6).sum(axis=1, keepdims=True)
    assert sp.adjusted(season=12).selected_on(rebuilt(panel, panel.to_frame() + waves)).harmonics == 2


def test_a_fit_saves_updates_backtests_and_follows_a_shock(tmp_path):
    whole = panel_of("two-factors", 1, 0.3, nodes=24, rows=90)
    frame = whole.to_frame().mask(np.eye(90, 24, -30) > 0)
    covariates = covariate_table(whole, ahead=5)
    fit = sp.fit(sp.adjusted(season=6), rebuilt(whole, frame[:80], covariates=covariates), method="filter", seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path)
    assert loaded.model == fit.model
    assert_allclose(loaded.forecast(2).values, fit.forecast(2).values)
    pd.testing.assert_frame_equal(loaded.verdict(), fit.verdict())
    updated = loaded.update(frame[80:])
    early = len(fit.coefficients())
    # Until the drift's particles are drawn afresh, a new time step only reweights them.
    longer = loaded.update(frame[80:81])._posterior.online_quadratic
    assert_allclose(longer.potential[:-1], fit._posterior.online_quadratic.potential)
    before, after = fit.coefficients(filtered=True), updated.coefficients(filtered=True)[:early]
    assert ((after["mean"] - before["mean"]).abs() < 0.5 * before["sd"]).all()
    scores = sp.backtest({"adjusted": sp.adjusted(), "plain": sp.NetworkVAR()}, whole, last=15, seed=1).scores()
    assert scores["log_score"].iloc[0] > scores["log_score"].iloc[1] - 0.02
    assert 0.82 < scores["coverage"].iloc[0] < 0.96
    response = sp.Spillovers(fit).impulse("0", 1).total().query("horizon == 1").set_index("node")["mean"]
    weights = whole.networks["network"].weights[0].toarray()[1:, 0]
    assert_allclose(response[1:], fit.summary().loc["network_lag1", "mean"] * weights, atol=0.01)


def test_the_estimate_ignores_each_nodes_level_and_the_datas_units():
    panel = simulated(20, 80, network_lag=0.3)
    moved = rebuilt(panel, 1000 * panel.to_frame() + 1e5 * np.arange(20))
    found = [sp.fit(sp.adjusted(), each, method="filter", seed=1).verdict()["mean"] for each in (panel, moved)]
    assert_allclose(*found, atol=0.005)
