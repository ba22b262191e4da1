"""`Auto` on series with holidays, odd days, level shifts and bounds, whose true distributions are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import spillover as sp

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
SIZES = np.geomspace(100, 3000, 6)
# Thanksgiving and the day after, Christmas Eve and Christmas, as shares of the usual level.
DIPS = {
    **dict.fromkeys(["2022-11-24", "2023-11-23", "2024-11-28", "2022-12-25", "2023-12-25", "2024-12-25"], 0.2),
    **dict.fromkeys(["2022-11-25", "2023-11-24", "2024-11-29"], 0.5),
}


def commuters(end, dips=DIPS, seed=0):
    """Daily riders, and their medians."""
    days = pd.date_range("2022-10-01", end)
    shares = np.where(days.day_of_week < 5, 1, 0.4) * [dips.get(each, 1) for each in days.strftime("%F")]
    median = pd.DataFrame(np.outer(shares, SIZES), days)
    return median * np.exp(np.random.default_rng(seed).normal(0, 0.03, median.shape)), median


def log_errors(model, frame, median, horizon):
    draws = sp.fit(model, frame[:-horizon], seed=1).forecast(horizon, draws=400).values
    return np.log(np.median(draws, axis=0) / median[-horizon:]).mean(axis=1)


@pytest.mark.parametrize("holidays", ["US", ["2022-11-24", "2023-11-23", "2024-11-28"]], ids=["country", "dates"])
def test_a_moving_holiday_and_the_day_after_it_are_forecast(holidays):
    errors = log_errors(sp.Auto(holidays=holidays), *commuters("2024-12-01"), 6)
    assert np.abs(errors).max() < 0.3  # the two days are 1.6 and 0.7 below the others


def test_holidays_that_do_nothing_change_nothing():
    errors = log_errors(sp.Auto(holidays="US"), *commuters("2023-12-27", {}), 4)
    assert np.abs(errors).max() < 0.02


def test_two_odd_fridays_do_not_spoil_the_next_one():
    errors = log_errors(sp.Auto(), *commuters("2023-03-31", {"2023-03-17": 0.4, "2023-03-24": 0.4}), 4)
    assert np.abs(errors).max() < 0.2  # those two were 0.9 below the others


def test_holidays_are_saved_and_kept_in_updates(tmp_path):
    frame = commuters("2023-01-10")[0]
    fit = sp.fit(sp.Auto(holidays=pd.to_datetime(["2022-12-25", "2022-11-24", "2023-01-12"])), frame[:-3], seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model == sp.Auto(holidays=["2022-11-24", "2022-12-25", "2023-01-12"])
    assert_array_equal(loaded.forecast(5).values, fit.forecast(5).values)
    draws = loaded.update(frame[-3:]).forecast(2).values
    assert np.median(draws[:, 1] / draws[:, 0]) < 0.6
    assert "the effects of holidays" in fit.findings()[-1]


@pytest.mark.parametrize(
    ("holidays", "index", "message"),
    [
        ("Atlantis", pd.date_range("2020", periods=40), "no calendar for 'Atlantis'"),
        ("US-ZZ", pd.date_range("2020", periods=40), "no calendar for 'US-ZZ'"),
        ([], pd.date_range("2020", periods=40), "needs one country's code, or dates"),
        ([1, 2], pd.date_range("2020", periods=40), "needs one country's code, or dates"),
        (["US", "CA"], pd.date_range("2020", periods=40), "needs one country's code, or dates"),
        (["1999-01-01"], pd.date_range("2020", periods=40), "No date of `holidays` is near"),
        ("US", pd.RangeIndex(40), "a week apart or less"),
        ("US", pd.date_range("2020", periods=40, freq="MS"), "a week apart or less"),
    ],
)
def test_holidays_that_cannot_apply_are_refused(holidays, index, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.Auto(holidays=holidays), pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), index))


@pytest.mark.parametrize("seed", range(3))
def test_a_level_shift_leaves_the_intervals_as_they_were(seed):
    values = 50 + np.random.default_rng(seed).normal(size=(80, 12))
    values[50:, :4] += 30
    forecast = sp.fit(sp.Auto(), values, seed=1).forecast(12)
    bounds = np.quantile(forecast.values[:, -1], [0.05, 0.95], axis=0) - np.repeat([80, 50], [4, 8])
    assert_allclose(bounds.mean(axis=1), [-1.64, 1.64], atol=1)
    assert np.abs(bounds).max() < 5  # a sixth of the shift
    assert "A jump in 0, 1, 2, 3 is taken as a lasting shift" in " ".join(forecast.notes).replace("'", "")


@pytest.mark.parametrize("last", [[30], [80, 72, 68, 66], [70, 90, 120]], ids=["odd", "fading", "rising"])
def test_a_jump_too_recent_to_judge_gets_a_wide_forecast(last):
    values = 50 + np.random.default_rng(0).normal(size=(120, 5))
    values[-len(last) :, 0] = last
    forecast = sp.fit(sp.Auto(), values, seed=1).forecast(4)
    lower, upper = np.quantile(forecast.values[:, -1], [0.025, 0.975], axis=0)
    assert lower[0] < min(50, last[-1]) + 2 and upper[0] > max(50, last[-1])
    assert (upper - lower)[1:].max() < 7
    assert "too early to tell" in " ".join(forecast.notes)


def test_shifts_are_found_again_and_under_a_season():
    values = 50 + np.random.default_rng(0).normal(size=(160, 5)) + 10 * (np.arange(160) % 7 < 5)[:, None]
    values[60:, 0] += 25
    values[120:, 0] += 25
    frame = pd.DataFrame(values, pd.date_range("2024-01-01", periods=160))
    draws = sp.fit(sp.Auto(), frame, seed=1).forecast(14).values[:, -1]  # a Saturday
    assert np.abs(np.quantile(draws, [0.05, 0.95], axis=0) - [100, 50, 50, 50, 50]).max() < 6


def test_a_holiday_at_the_end_is_no_shift():
    frame = pd.DataFrame(
        100 + np.random.default_rng(0).normal(size=(93, 5)), pd.date_range(end="2024-05-27", periods=93)
    )
    frame.iloc[-1] *= 0.75
    assert_allclose(
        np.median(sp.fit(sp.Auto(holidays="US"), frame, seed=1).forecast(10).values[:, -1], axis=0), 100, atol=4
    )


@pytest.mark.parametrize(("n_steps", "standardize"), [(80, False), (80, True), (12, False)])
def test_proportions_and_positive_series_keep_to_their_support(n_steps, standardize):
    noise = np.random.default_rng(0).normal(size=(n_steps, 10))
    shares = sp.fit(sp.Auto(), sp.Panel(expit(3 + 1.5 * noise), standardize=standardize), seed=1).forecast(3)
    assert shares.values.min() > 0 and shares.values.max() < 1
    assert "as for proportions" in " ".join(shares.notes)
    amounts = sp.fit(sp.Auto(), sp.Panel(np.exp(1.5 * noise), standardize=standardize), seed=1).forecast(3)
    assert amounts.values.min() > 0
    if n_steps > 12:
        assert_allclose(np.log(np.quantile(amounts.values, [0.1, 0.5, 0.9])), [-1.92, 0, 1.92], atol=0.5)


def test_differences_that_have_always_been_positive_may_turn_negative():
    levels = np.random.default_rng(0).exponential(size=(60, 6)).cumsum(axis=0)
    assert sp.fit(sp.Auto(), sp.Panel(levels, transform="diff"), seed=1).forecast(2).values.min() < 0


def test_a_backtest_sees_nothing_after_its_origin():
    frame = commuters("2023-01-05")[0]
    changed = frame.copy()
    changed.iloc[-4:] *= 50
    means = [
        sp.backtest(sp.Auto(holidays="US"), each, last=5, horizons=4, draws=50, seed=1).forecasts()["mean"]
        for each in (frame, changed)
    ]
    pd.testing.assert_series_equal(*means)


def test_network_vars_that_are_far_behind_are_dropped():
    kept = [
        sp.fit(sp.Auto(), each, seed=1).tables()["pool"].reset_index()["candidate"].nunique()
        for each in (commuters("2023-02-01", {})[0], np.random.default_rng(0).normal(size=(120, 6)))
    ]
    assert kept == [1, 8]
