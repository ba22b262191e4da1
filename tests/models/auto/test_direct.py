"""The regressions for each horizon: their distribution, their seasons and scales, and what `Auto` makes of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.filters.numerics.smoothing import exponential_means
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive, marginal_log_densities
from spillover.models.auto.direct.profiles import Phases, Profile
from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.terms.baselines import PROFILE_DECAY
from spillover.models.selection import profiles, scales
from spillover.models.selection import seasons as reading
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
SKEWED = np.exp(SCORES / 2)[:, None] * [1.0, 6.0]


def test_a_values_density_and_probabilities_are_those_of_its_draws():
    scores = np.random.default_rng(0).standard_normal((200_000, 2))
    grid = np.arange(-5, 120, 0.002)
    for is_count, points, width in ((False, grid, 0.002), (True, np.arange(120.0), 1.0)):
        cells = QuantilePredictive(SKEWED, np.zeros((0, 2)), is_count, np.full(2, 0.0 if is_count else -np.inf))
        quantiles = np.broadcast_to(SKEWED, (len(points), *SKEWED.shape))
        mass = width * np.exp(marginal_log_densities(quantiles, np.tile(points[:, None], 2), is_count)[0])
        assert_allclose(mass.sum(axis=0), 1, atol=1e-3)
        assert_allclose(mass[points < 2.5].sum(axis=0), (cells.at(scores) < 2.5).mean(axis=0), atol=0.004)
        assert_allclose(cells.mean[0], points @ mass, rtol=0.02)


def test_the_joint_density_is_a_dense_gaussians_if_the_marginals_are_normal():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(200, 4)) + rng.normal(size=(200, 1))
    loadings /= np.linalg.norm(loadings, axis=0)
    mean, sd, observed = rng.normal(size=4), np.array([1, 2, 0.5, 3]), np.array([0.3, np.nan, 1.0, -2.0])
    cells = QuantilePredictive(mean + np.outer(SCORES, sd), loadings, False, np.full(4, -np.inf))
    covariance = (0.95 * loadings.T @ loadings + 0.05 * np.eye(4)) * np.outer(sd, sd)
    seen = [0, 2, 3]
    marginal, joint = cells.log_density(observed)
    assert_allclose(marginal, stats.norm(mean, sd).logpdf(observed))
    assert_allclose(joint, stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(observed[seen]))


@pytest.mark.parametrize("is_count", [False, True])
def test_each_scale_comes_back(is_count):
    values = np.random.default_rng(0).poisson(300, (100, 3)) * 1.0
    found = scales.candidates(values, is_count)
    assert [each.name for each in found] == ["roots" if is_count else "levels", "logs", "ranks"]
    for scale in found:
        assert_allclose(scale.back(scale.forward(values), values.max(axis=0)), values)
    assert "ranks" not in [each.name for each in scales.candidates(values.cumsum(axis=0), is_count)]


def hourly(rows, seed=0):
    """Nodes of very different sizes, each with its own two rush hours and quiet weekends. Also gives the median."""
    rng, times = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=rows, freq="h")
    hours = times.hour.to_numpy()[:, None]
    rush = np.exp(np.cos(2 * np.pi * (hours - rng.uniform(6, 9, 8)) / 12))
    median = np.geomspace(1, 1000, 8) * np.where(times.day_of_week.to_numpy()[:, None] < 5, rush, 1) * 1.01
    noise = 0.1 * (0.8 * rng.normal(size=(rows, 1)) + 0.6 * rng.normal(size=median.shape))
    return pd.DataFrame(median * np.exp(noise), times), median


def test_seasons_are_selected_from_dates_or_from_repeats_but_not_from_noise():
    frame = hourly(700)[0]
    found = profiles.candidates(sp.Panel(frame), None)
    assert found == [profiles.Season(24), profiles.Season(168), profiles.Season(24, by_day_type=True)]
    rng = np.random.default_rng(0)
    undated = rng.normal(size=(24, 8))[np.arange(700) % 24] + rng.normal(size=(168, 8))[np.arange(700) % 168]
    assert [each.period for each in profiles.candidates(sp.Panel(undated + rng.normal(size=(700, 8))), None)] == [
        24,
        168,
    ]
    for noise in (rng.normal(size=(300, 8)), rng.normal(size=(300, 8)).cumsum(axis=0).cumsum(axis=0)):
        assert profiles.candidates(sp.Panel(noise), None) == []


def test_a_wave_is_found_without_its_first_harmonic():
    times = pd.date_range("2024", periods=200, freq="h")
    cells = np.cos(4 * np.pi * np.arange(200) / 24)[:, None] + np.random.default_rng(0).normal(size=(200, 5))
    assert reading.season_of(sp.Panel(pd.DataFrame(cells, times)), False)[0] == 24


def test_a_network_vars_profile_terms_are_exponential_means_by_phase():
    panel, season = simulated(4, 40), profiles.Season(7)
    design = Design(sp.NetworkVAR(profiles=7), panel)
    columns = dict(zip(design.names, design.term_columns(design.terms).swapaxes(0, 1), strict=True))
    phases = Phases(season, season.previous(pd.RangeIndex(50)))
    slow = Profile(phases, exponential_means(panel.values, PROFILE_DECAY, phases.previous), 0)
    assert_allclose(columns["own_profile7"], np.nan_to_num(slow.ahead(1) - slow.before())[:-1], atol=1e-12)
    assert_allclose(columns["own_gap7"], np.nan_to_num(panel.values - slow.before())[:-1], atol=1e-12)


def test_a_network_var_with_a_baseline_carries_each_nodes_profile_forward():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(6, 10))[np.arange(126) % 6] + rng.normal(0, 3, 10)
    model = sp.NetworkVAR(evolution="static", profiles=6, levels=True, damped_trend=True)
    fit = sp.fit(model, (truth + rng.normal(0, 0.2, truth.shape))[:120], method="filter", seed=1)
    assert np.std(fit.forecast(6).values.mean(axis=0) - truth[120:]) < 0.25


def test_auto_comes_near_the_truth_on_rush_hours_and_its_totals_are_honest():
    frame, median = hourly(760)
    frame[np.random.default_rng(1).random(frame.shape) < 0.03] = np.nan
    result = sp.backtest(sp.Auto(), frame, last=60, horizons=[1, 5], baselines=True, draws=300, level=0.8, seed=1)
    cells = result.forecasts().query("model == 'model'")
    truth = np.tile(median[-60:].ravel(), 2)
    assert np.std(np.log(cells["median"] / truth)) < 0.08  # the noise has 0.1, and the profiles span 2
    scores = result.summary()
    assert scores["coverage"]["model"].between(0.7, 0.9).all()
    assert (scores["scaled_pinball"]["model"] < 0.95 * scores["scaled_pinball"]["seasonal naive"]).all()
    logs = np.log(sp.fit(sp.Auto(), frame, seed=1).forecast(2).values[:, 1])
    assert logs.mean(axis=1).std() / logs.std(axis=0).mean() == pytest.approx(np.sqrt(0.64 + 0.36 / 8), abs=0.1)


def test_a_random_walks_draws_are_paths():
    walks = np.random.default_rng(0).normal(size=(300, 10)).cumsum(axis=0)
    draws = sp.fit(sp.Auto(), walks, seed=1).forecast(8).values
    assert draws[:, 7].std(axis=0).mean() == pytest.approx(np.sqrt(8), rel=0.25)
    assert (draws[:, 7] - draws[:, 6]).std(axis=0).mean() == pytest.approx(1, rel=0.4)


def epidemics(rows):
    rng = np.random.default_rng(0)
    rate = np.exp(3 * np.cos(2 * np.pi * (np.arange(rows)[:, None] + rng.normal(0, 1, 12)) / 52)) * np.geomspace(
        2, 50, 12
    )
    counts = rng.negative_binomial(20, 20 / (20 + rate))
    return pd.DataFrame(counts, pd.date_range("2020", periods=rows, freq="W"))


def test_an_epidemics_rise_does_not_explode():
    frame = epidemics(146)
    forecast = sp.fit(sp.Auto(), frame, seed=1).forecast(26)
    assert not forecast.warnings
    assert (forecast.values % 1 == 0).all() and forecast.values.min() >= 0
    assert (np.quantile(forecast.values, 0.9, axis=0) < 4 * frame.max().to_numpy()).all()


def test_explosive_paths_are_named_first_with_advice_that_the_model_can_take():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(2 * 1.3 ** np.arange(20)[:, None], (20, 5)))
    plain = (
        sp.fit(sp.NetworkVAR(family="poisson", raw_lags=True), frame, method="filter", seed=1).forecast(30).warnings[0]
    )
    assert "Do not use this forecast" in plain and "sp.Auto()" in plain
    automatic = sp.fit(sp.Auto(), frame, seed=1).forecast(30)
    assert "past 1 step ahead" in automatic.notes[1]
    assert not any("sp.Auto()" in each or "mean-reverting" in each for each in automatic.warnings)


def test_a_covariate_that_is_known_ahead_moves_the_forecast():
    rng = np.random.default_rng(0)
    heat = rng.normal(size=206)
    frame = pd.DataFrame(np.geomspace(1, 100, 5) * (10 + heat[:200, None] + 0.2 * rng.normal(size=(200, 5))))
    panel = sp.Panel(frame, covariates=pd.DataFrame({"time": range(206), "heat": heat}))
    medians = np.median(sp.fit(sp.Auto(), panel, seed=1).forecast(6).values, axis=0) / np.geomspace(1, 100, 5)
    assert np.abs(medians - 10 - heat[200:, None]).mean() < 0.15


def test_the_summary_says_what_the_network_added():
    real, none = (simulated(30, 120, network_lag=size) for size in (0.5, 0.0))
    assert "The network helped" in sp.fit(sp.Auto(), real, seed=1).findings()[-2]
    assert "The network helped" not in " ".join(sp.fit(sp.Auto(), none, seed=1).findings())


@pytest.mark.parametrize("standardize", [False, True])
def test_flat_late_and_stopped_series_get_finite_forecasts(standardize):
    cells = np.random.default_rng(0).normal(5, 1, (80, 5))
    cells[:, 0] = 2.5
    cells[:70, 1] = cells[60:, 2] = cells[40] = np.nan
    cells[:50, 3] = 0
    draws = sp.fit(sp.Auto(), sp.Panel(cells, standardize=standardize), seed=1).forecast(4).values
    assert np.isfinite(draws).all()
    assert_allclose(np.median(draws, axis=0), np.tile([2.5, 5, 5, 5, 5], (4, 1)), atol=1.5)


def _steady():
    return 20 + np.random.default_rng(0).normal(size=(100, 5))


def _with(change):
    cells = _steady()
    change(cells)
    return cells


@pytest.mark.parametrize(
    "cells",
    [
        _with(lambda cells: cells[:30].fill(5)),
        _with(lambda cells: cells[50, :1].fill(1e6)),
        _with(lambda cells: cells[:95, 0].fill(np.nan)) * [1, 1e3, 1e3, 1e3, 1e3],
        _steady() * [1, 1e6, 1e6, 1e6, 1e6],
    ],
    ids=["flat start", "wrong cell", "late and small", "small"],
)
def test_an_awkward_past_leaves_a_steady_node_where_it_is(cells):
    draws = sp.fit(sp.Auto(), cells, seed=1).forecast(4).values[..., 0]
    assert_allclose(draws.mean(axis=0), 20, atol=2)
    assert np.std(draws) < 8


def test_a_trend_goes_on_past_the_horizons_whose_errors_the_panel_shows():
    line = 2.5 * np.arange(70)[:, None] + 100
    fit = sp.fit(sp.Auto(), line[:40] + np.random.default_rng(0).normal(size=(40, 5)), seed=1)
    assert np.abs(np.median(fit.forecast(30).values, axis=0) / line[40:] - 1).max() < 0.1


def test_a_floor_at_zero_goes_when_new_data_pass_it():
    rng = np.random.default_rng(0)
    fit = sp.fit(sp.Auto(), np.maximum(rng.normal(1, 1, (60, 5)), 0), seed=1)
    assert fit.forecast(2).values.min() == 0
    assert fit.update(rng.normal(-17, 1, (44, 5))).forecast(2).values.mean() < -12
