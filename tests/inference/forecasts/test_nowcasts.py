"""Nowcasts of incomplete time steps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from spillover.inference.checking.residuals import randomised_rank
from spillover.inference.forecasts.nowcasting import nowcast
from tests.weekly import STATES, admissions

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
COUNTS = sp.NetworkVAR(family="poisson", evolution="static", network_lags=0)


def late(frame):
    frame = frame.copy()
    frame.iloc[-2:] = np.ceil(frame.iloc[-2:].mul([0.9, 0.4], axis=0))
    return frame


def futures(count, rng):
    """(draw, 2, 20) counts, whose log means take a shared and an own random walk."""
    walks = 0.15 * (rng.normal(size=(count, 2, 1)) + rng.normal(size=(count, 2, 20))).cumsum(axis=1)
    return rng.poisson(np.geomspace(3, 500, 20) * np.exp(walks)).astype(float)


def test_reports_sharpen_the_paths_and_leave_them_calibrated():
    rng = np.random.default_rng(0)
    paths, ranks, errors = futures(400, rng), [], []
    for truth in futures(150, rng):
        fraction = rng.uniform(0.3, 1)
        reports = rng.binomial(truth[:1].astype(int), rng.beta(15 * fraction, 15 * (1 - fraction), 20))
        found = nowcast(paths, reports.astype(float), True, rng)
        assert (found[:, :1] >= reports).all() and not (found % 1).any()
        drawn, outcome = (np.concatenate([each, each.sum(-1, keepdims=True)], -1) for each in (found, truth))
        ranks.append([randomised_rank(drawn[:, step], outcome[step], rng) for step in range(2)])
        errors.append(
            [abs(np.log1p(np.median(each, axis=0)) - np.log1p(truth)).mean(axis=1) for each in (found, paths)]
        )
    is_covered = abs(np.array(ranks) - 0.5) < 0.4
    assert_allclose(is_covered[..., :-1].mean(axis=(0, 2)), 0.8, atol=0.05)
    assert_allclose(is_covered[..., -1].mean(axis=0), 0.8, atol=0.09)
    with_reports, without = np.mean(errors, axis=0)
    assert (with_reports < [0.85, 0.98] * without).all()


def test_odd_reports_leave_honest_intervals():
    rng = np.random.default_rng(0)
    paths = futures(1000, rng)
    usual = np.median(paths[:, :1], axis=0)
    surge = nowcast(paths, 3 * usual.round(), True, rng).sum(axis=2)
    assert np.quantile(surge[:, 0], 0.9) > 1.05 * 3 * usual.sum() and np.median(surge[:, 1]) > 2 * usual.sum()
    silent = (0.95 * usual).round()
    silent[0, -1], silent[0, -2] = 0, np.nan
    assert_allclose(np.median(nowcast(paths, silent, True, rng)[:, 0, -2:], axis=0), usual[0, -2:], rtol=0.25)
    assert_allclose(nowcast(paths, 0 * usual, True, rng).mean(axis=0), paths.mean(axis=0), rtol=0.1)


@pytest.mark.parametrize(
    ("model", "options"),
    [(COUNTS, {}), (COUNTS, {"cumulative": True}), (sp.NetworkVAR(network_lags=0), {"transform": "log-diff"})],
)
def test_incomplete_counts_are_nowcast_above_their_reports(model, options):
    final = admissions()
    frame = late(final)
    panel = sp.Panel(frame.cumsum() if options.get("cumulative") else frame, incomplete=2, **options)
    forecast = sp.fit(model, panel, method="filter", seed=1).forecast(2, scale="original", draws=500)
    assert list(forecast.times.astype(str)) == ["2024-11-23", "2024-11-30"]
    assert list(forecast.nowcast.summary()["horizon"].unique()) == [-1, 0]
    assert (forecast.nowcast.values >= frame[-2:].to_numpy()).all()
    total = forecast.total().nowcast.summary(level=0.98)
    assert list(total["time"]) == list(final.index[-2:])
    assert (total["lower"].to_numpy() <= final[-2:].sum(axis=1)).all()
    assert (total["upper"].to_numpy() >= final[-2:].sum(axis=1)).all()


def test_other_values_are_forecast_from_the_last_complete_step():
    rates, model = admissions() / 7.3, sp.NetworkVAR(network_lags=0)
    forecast = sp.fit(model, sp.Panel(late(rates), incomplete=2), method="filter", seed=1).forecast(3, draws=20)
    plain = sp.fit(model, rates[:-2], method="filter", seed=1).forecast(5, draws=20)
    assert_array_equal(np.hstack([forecast.nowcast.values, forecast.values]), plain.values)
    assert plain.nowcast is None


def test_a_scenario_begins_after_the_nowcast():
    fit = sp.fit(COUNTS, sp.Panel(late(admissions()), incomplete=2), method="filter", seed=1)
    forecast = fit.forecast(2, given={STATES[0]: [30]}, draws=400)
    assert (forecast.values[:, 0, 0] == 30).all()
    assert forecast.scenario().query("given")["time"].tolist() == [pd.Timestamp("2024-11-23")]
    assert_array_equal(forecast.free.values, fit.forecast(2, draws=400).values)
