"""What `Auto` selects automatically, and how near it comes to the true model."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.models.selection import seasons
from tests.panels import covariate_table, rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@pytest.mark.parametrize(
    ("index", "period"),
    [
        (pd.date_range("2000", periods=150, freq="MS"), 12),
        (pd.date_range("2000", periods=150, freq="W"), 52.18),
        (pd.date_range("2000", periods=150, freq="D"), 7),
        (pd.period_range("1980", periods=150, freq="Q"), 4),
        (pd.RangeIndex(150), 17),
    ],
)
def test_a_season_is_found_only_where_there_is_one(index, period):
    for size, expected in ((0.4, period), (0.0, None)):
        panel = simulated(10, 150, intercept=size * np.sin(2 * np.pi * np.arange(150) / period))
        assert seasons.season_of(sp.Panel(panel.to_frame().set_axis(index)), False)[0] == expected


@pytest.mark.parametrize(
    ("family", "chosen"),
    [
        ("gaussian", "Student-t"),
        ("poisson", "negative-binomial"),
        ("negative-binomial", "negative-binomial"),
        ("bernoulli", "Bernoulli"),
    ],
)
def test_the_pool_forecasts_nearly_as_well_as_the_true_model(family, chosen):
    panel = simulated(30, 100, family=family, intercept=0.4, drift_sd=[0.02, 0.005, 0])
    fit = sp.fit(sp.Auto(), panel, seed=1)
    assert f"Chose the {chosen} family and no season" in fit.findings()[-1]
    scores = sp.backtest(
        {"auto": fit, "truth": sp.fit(sp.NetworkVAR(family=family), panel, method="filter")}, last=30, seed=1
    ).scores()
    assert scores["log_score"].diff().iloc[-1] < 0.03


def test_an_update_keeps_the_earlier_weights_and_takes_covariates():
    base = simulated(8, 60, family="poisson")
    frame, table = with_holes(base, 0.03), covariate_table(base, ahead=2)
    fit = sp.fit(sp.Auto(offset="size"), rebuilt(base, frame[:55], covariates=table), seed=1)
    updated = fit.update(frame[55:])
    pd.testing.assert_frame_equal(updated.tables()["pool"].query("time < 55"), fit.tables()["pool"])
    assert "x" in updated.summary().index
    assert np.isfinite(updated.forecast(2).values).all()


@pytest.mark.parametrize("shape", [(6, 3), (40, 1)])
def test_tiny_panels_get_a_forecast(shape):
    assert np.isfinite(sp.fit(sp.Auto(), np.random.default_rng(0).normal(size=shape), seed=1).forecast(2).values).all()


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(0).normal(5, 1, (60, 5)).cumsum(axis=0),
        np.random.default_rng(0).poisson(700, (100, 5)),
    ],
    ids=["trending levels", "large steady counts"],
)
def test_the_pool_keeps_up_with_an_autoregression(values):
    scores = sp.backtest(sp.Auto(), values, last=15, baselines=True, seed=1).summary()["mae"]
    assert scores["model", 1] < 1.3 * scores["AR(1)", 1]


def test_the_family_comes_from_the_data_seen_and_is_chosen_again_if_it_must_be():
    values = 1100 + np.random.default_rng(0).integers(100, size=(30, 3))
    forecasts = [
        sp.backtest(sp.Auto(), np.vstack([values, [last] * 3]), last=2, baselines=True, seed=1).forecasts()["mean"]
        for last in (1100, 999)
    ]
    pd.testing.assert_series_equal(*forecasts)
    fit = sp.fit(sp.Auto(), np.random.default_rng(0).integers(2, size=(60, 5)), seed=1)
    assert "Bernoulli" in fit.findings()[-1]
    assert "negative-binomial" in fit.update(np.full(5, 2)).findings()[-1]
