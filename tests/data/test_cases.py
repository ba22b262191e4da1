"""Small files that are easy to misread, each with what it holds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spillover as sp

CASES = Path(__file__).parent / "cases"
TREES = ["Alder", "Birch", "Cedar", "Dunlin"]


def read(case, **options):
    files = {name: CASES / case / options[name] for name in ("network", "covariates") if name in options}
    return sp.read_panel(next((CASES / case).glob("panel.*")), **options | files)


@pytest.mark.parametrize(
    ("case", "rows", "first", "following"),
    [
        ("compact-dates", 20, "2021-03-01", "2021-03-21"),
        ("excel-months", 20, "2021-03", "2022-11"),
        ("fiscal-years-as-months", 11, "2001", "2012"),
        ("holiday-week", 50, "2021-01-08", "2021-12-24"),
        ("second-header-row", 20, "2021-03-01", "2021-03-21"),
        ("two-digit-years", 480, "1962-01-31", "2002-01-31"),
        ("utc-offsets", 20, "2022-01-03", "2022-01-31"),
        ("year-and-week-columns", 104, "2018-01-01", "2019-12-30"),
        ("year-week-columns-as-nodes", 60, "2020-01-06", "2021-03-01"),
        ("yyyyww-as-integers", 156, "2017-01-01", "2019-12-29"),
    ],
)
def test_no_time_step_or_series_is_invented(case, rows, first, following):
    panel = read(case)
    assert (list(panel.nodes), len(panel.times)) == (TREES, rows)
    assert (panel.times.astype(str)[0], panel.future_times(1).astype(str)[0]) == (first, following)
    assert np.isfinite(panel.values).all()


def test_absent_counts_warn_and_can_be_filled():
    with pytest.warns(sp.StatisticalWarning, match="--fill 0"):
        read("absent-rows-are-zeros")
    filled = read("absent-rows-are-zeros", fill=0)
    assert filled.values.mean() == pytest.approx(1.13, abs=0.005)
    later = filled.append(pd.DataFrame({"time": [80, 81], "node": ["Alder", "Birch"], "value": [2, 3]}))
    assert later.to_frame()[TREES][-2:].to_numpy().tolist() == [[2, 0, 0, 0], [0, 3, 0, 0]]


def test_a_colon_is_missing_and_flags_are_passed_over():
    np.testing.assert_array_equal(read("colon-and-flags").to_frame()["XA"], [np.nan, 4.1, 4.4, 4.0, 3.9])


def test_nodes_in_rows_are_named_by_the_column_that_tells_them_apart():
    assert read("nodes-in-rows-two-keys").to_frame().to_dict("list") == {
        "Aland": [1, 2, 4, 5],
        "Borea": [0, 3, 3, 6],
        "Corin": [2, 2, 5, 7],
    }
    assert read("nodes-in-rows-two-keys", columns=["Province", "Country"]).nodes[-1] == "West, Corin"


def test_times_behind_a_prefix_are_times():
    with pytest.raises(sp.InputError, match="--dates months"):
        read("transposed-prefixed-header")
    assert read("transposed-prefixed-header", dates="months").values.shape == (12, 30)


def test_a_name_with_a_comma_is_matched_whole():
    assert list(read("comma-in-name", exclude="Alder, North,Cedar").nodes) == ["Birch", "Dunlin"]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("w.gal", np.eye(4, k=1) + np.eye(4, k=-1)),
        ("bare.csv", np.eye(4, k=1) + np.eye(4, k=-1)),
        ("od.csv", np.diag([5, 7, 2], -1)),
    ],
)
def test_network_formats(file, expected):
    network = read("network-formats", network=file, normalize=False).networks["network"]
    np.testing.assert_array_equal(network.weights[0].toarray(), expected)


def test_a_lone_numeric_column_is_the_weight():
    weights = read("weight-column-ignored", network="edges.csv").networks["network"].weights[0]
    np.testing.assert_allclose(weights.toarray()[0], [0, 0.9, 0, 0.1])


def test_a_larger_network_needs_a_flag_or_an_exclusion():
    with pytest.raises(sp.InputError, match="--subset-network"):
        read("network-has-more-nodes", network="edges.csv")
    for remedy in ({"subset_network": True}, {"exclude": ["Elm"]}):
        weights = read("network-has-more-nodes", network="edges.csv", **remedy).networks["network"].weights[0]
        assert weights.nnz == 6
        np.testing.assert_allclose(weights.sum(axis=1), 1)


def test_a_covariate_laid_out_like_the_panel_is_one_covariate():
    panel = read("wide-covariate", network="edges.csv", covariates="rain.csv")
    fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    assert list(panel.covariates) == ["rain"]
    assert fit.coefficients().query("coefficient == 'rain'")["mean"].iloc[-1] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("start", ["2021-10-30", "2021-03-27"])
def test_a_change_of_the_clocks_leaves_consecutive_hours(start):
    hours = pd.date_range(start, periods=72, freq="h", tz="Europe/Vienna")
    panel = sp.Panel(pd.DataFrame(np.arange(144.0).reshape(72, 2), hours, TREES[:2]))
    assert panel.values[:, 0].tolist() == list(range(0, 144, 2))
    assert set(np.diff(panel.times)) == {np.timedelta64(1, "h")}


@pytest.mark.parametrize("columns", [None, ["ds", "unique_id", "y"]])
@pytest.mark.parametrize(
    ("names", "times"), [(TREES[:3], pd.date_range("2020-01-01", periods=20)), ([1, 2, 3], np.arange(1, 21))]
)
def test_a_long_frame_is_read_as_its_file_would_be(names, times, columns):
    values = np.random.default_rng(0).normal(size=60)
    frame = pd.DataFrame({"unique_id": np.repeat(names, 20), "ds": np.tile(times, 3), "y": values})
    panel = sp.Panel(frame, columns=columns)
    assert list(panel.nodes) == list(map(str, names))
    np.testing.assert_array_equal(panel.values, values.reshape(3, 20).T)
