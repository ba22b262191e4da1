"""`Forecast.hub`: its dates, its scale and its sums."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from tests.weekly import REGIONS, STATES, TARGET, admissions, assert_valid

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
MODEL = sp.NetworkVAR(evolution="static", network_lags=0)


def fitted(frame, **options):
    return sp.fit(MODEL, sp.Panel(frame, **options), method="filter", seed=1)


def trajectories(table):
    samples = table[table["output_type"] == "sample"]
    return samples.pivot(index=["output_type_id", "horizon"], columns="location", values="value")


@pytest.mark.parametrize("transform", ["none", "log", "diff", "log-diff"])
@pytest.mark.parametrize("incomplete", [0, 2])
def test_the_table_is_the_same_from_any_scale(transform, incomplete):
    fit = fitted(admissions(nation=True), transform=transform, standardize=True, incomplete=incomplete)
    original, *others = (
        fit.forecast(4, scale=scale, draws=200).hub(TARGET, "2024-11-23", groups=REGIONS)
        for scale in ("original", "transformed", "modelled")
    )
    assert_valid(original)
    assert list(original["horizon"].unique()) == [-1] * bool(incomplete) + [0, 1, 2, 3]
    median = original.query("location == '06' and horizon == 0 and output_type_id == 0.5")["value"].item()
    assert 50 < median < 150
    for other in others:
        pd.testing.assert_frame_equal(other, original)


def test_quantiles_are_those_of_the_draws_and_changes_are_told():
    forecast = fitted(admissions()).forecast(2, draws=500)
    table = forecast.hub(TARGET, quantiles=[0.05, 0.5])
    expected = np.quantile(np.maximum(forecast.values, 0).round(), [0.05, 0.5], axis=0, method="inverted_cdf")
    assert_array_equal(table["value"], np.moveaxis(expected, 0, -1).ravel())
    assert f"{(forecast.values.round() < 0).sum():,} of the hub's 6,000 values were raised" in table.attrs["notes"][1]
    signed = fitted(admissions() - 10.5).forecast(2, draws=500).hub(TARGET)
    assert signed["value"].min() < 0 and (signed["value"] % 1 > 0).all() and not signed.attrs["notes"]


@pytest.mark.parametrize(
    ("nation", "options", "name"), [(True, {}, "US"), (True, {"exclude": ["US"]}, "US"), (False, {}, "total")]
)
def test_samples_add_up_to_the_total_and_the_groups(nation, options, name, tmp_path):
    fitted(admissions(nation=nation), transform="log", **options).save(tmp_path / "fit.nc")
    forecast = sp.load(tmp_path / "fit.nc").forecast(3, draws=200)
    paths = trajectories(forecast.hub(TARGET, totals=True, groups=REGIONS, samples=100))
    assert set(paths) == {*STATES, name, "north", "south"} and len(paths) == 300
    assert_array_equal(paths[name], paths[STATES].sum(axis=1))
    assert_array_equal(paths["north"], paths["01"] + paths["02"])
    assert "nation" in set(forecast.hub(TARGET, total_name="nation")["location"])


@pytest.mark.parametrize("transform", ["none", "log-diff"])
def test_a_sum_of_other_series_is_forecast_as_their_sum(transform):
    frame = admissions(nation=True)
    frame.insert(2, "north", frame["01"] + frame["02"])
    frame.iloc[[5, 20], 3] = np.nan
    fit = fitted(frame, transform=transform)
    forecast = fit.forecast(3, scale="original", draws=100)
    draws = forecast.draws
    assert_allclose(draws.sel(node="US"), draws.sel(node=STATES).sum("node"))
    assert_allclose(draws.sel(node="north"), draws.sel(node=["01", "02"]).sum("node"))
    assert_allclose(forecast.total().values[..., 0], draws.sel(node="US"))
    assert any("forecast as those sums" in note for note in forecast.notes)
    given = fit.forecast(3, scale="original", draws=100, given={"06": [150]}).draws
    assert_allclose(given.sel(node="06")[:, 0], 150)
    assert_allclose(given.sel(node="US"), given.sel(node=STATES).sum("node"))


def test_a_file_of_groups_keeps_its_labels(tmp_path):
    rows = ["region,fips", "09,01", "09,02", "far\u00a0west,04", "far west,05", "far west,06", "far west,08"]
    (tmp_path / "regions.csv").write_text("\n".join(rows), encoding="utf-8")
    forecast = fitted(admissions()).forecast(draws=10)
    sums = forecast.total(tmp_path / "regions.csv")
    assert list(sums.history) == ["09", "far west"]
    assert_allclose(sums.values[..., 1], forecast.values[..., 2:].sum(axis=2))


def test_a_sum_that_has_gained_a_member_keeps_its_own_forecast():
    frame = admissions(200, nation=True)
    frame.iloc[-3:, -1] += 30
    assert not any("as their sum" in note for note in fitted(frame).forecast(draws=10).notes)


def by_epiweek():
    wednesdays = admissions().index - pd.Timedelta(days=3)
    weeks = pd.Index(wednesdays.year * 100 + (wednesdays.day_of_year - 1) // 7 + 1, name="epiweek")
    return admissions().set_axis(weeks).melt(var_name="location", ignore_index=False).reset_index()


@pytest.mark.parametrize(
    ("frame", "reference_date", "ends"),
    [
        (by_epiweek(), "2024-11-23", ["2024-11-23", "2024-11-30"]),
        (admissions().shift(-6, freq="D"), None, ["2024-11-23", "2024-11-30"]),
        (admissions().shift(-5, freq="D"), None, ["2024-11-24", "2024-12-01"]),
        (admissions().shift(1, freq="D"), "2024-11-24", ["2024-11-24", "2024-12-01"]),
        (
            admissions().set_axis(pd.period_range(end="2024-01", periods=60, freq="M")),
            None,
            ["2024-02-29", "2024-03-31"],
        ),
    ],
    ids=["epiweeks", "from-sunday", "from-monday", "to-sunday", "months"],
)
def test_time_steps_are_dated_by_their_last_day(frame, reference_date, ends):
    table = fitted(frame).forecast(2, draws=10).hub(TARGET, reference_date)
    assert list(table["target_end_date"].unique()) == ends
    assert set(table["reference_date"]) == {ends[0]} and set(table["horizon"]) == {0, 1}


def test_late_data_reach_back_to_horizon_minus_one():
    table = fitted(admissions()).forecast(4, draws=10).hub(TARGET, pd.Timestamp("2024-12-07"))
    assert table.groupby("horizon")["target_end_date"].first().to_dict() == {
        -1: "2024-11-30",
        0: "2024-12-07",
        1: "2024-12-14",
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference_date": "2024-11-20"}, "Wednesday 2024-11-20, is not the last day of a week.*2024-11-23"),
        ({"reference_date": "2024-11-09"}, "would have seen later data"),
        ({"reference_date": "2024-12-07"}, "horizon=6"),
        ({"reference_date": "2034-11-25"}, "more than 53 weeks"),
        ({"reference_date": "11/23/2024"}, "as in 2024-11-23"),
        ({"samples": 100}, "too few for 100 samples"),
        ({"total_name": "01"}, "cannot be called '01'"),
        ({"groups": REGIONS | {"01": "02"}}, "group '02'"),
        ({"groups": {"01": "north"}}, "nothing for '02'"),
        ({"target": " "}, "must be a name"),
    ],
)
def test_what_a_hub_would_reject_is_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        fitted(admissions()).forecast(2, draws=10).hub(**{"target": TARGET} | options)


def test_a_hub_needs_dates_and_a_forecast_of_every_location():
    with pytest.raises(sp.InputError, match="evenly spaced days"):
        fitted(admissions().reset_index(drop=True)).forecast(draws=10).hub(TARGET)
    frame = admissions()
    frame.iloc[-20:, 1] = np.nan
    with pytest.raises(sp.InputError, match="no finite forecast for '02'"):
        fitted(frame, transform="diff").forecast(draws=10).hub(TARGET)


def test_each_variable_has_its_own_target():
    both = pd.concat({"cases": admissions(seed=1).stack(), "beds": admissions().stack()}, axis=1)
    forecast = fitted(both.rename_axis(["date", "node"]).reset_index(), variables=["cases", "beds"]).forecast(draws=50)
    table = forecast.hub({"beds": TARGET}, total_name="US", samples=50)
    paths = trajectories(table)
    assert set(table["target"]) == {TARGET}
    assert_array_equal(paths[STATES], np.maximum(forecast.values[:, 0, 6:], 0).round())
    assert_array_equal(paths["US"], paths[STATES].sum(axis=1))
    with pytest.raises(sp.InputError, match="several variables"):
        forecast.hub(TARGET)


def test_plain_quantiles_warn_of_their_scale():
    fit = fitted(admissions(), transform="log")
    with pytest.warns(sp.StatisticalWarning, match="transformed scale"):
        fit.forecast(draws=10).quantiles()
