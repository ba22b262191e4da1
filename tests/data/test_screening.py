"""The screening finds each kind of blemish and little else, and each remedy clears its finding."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spillover as sp
from benchmarks.screening_designs import BLEMISHES, CLEAN, clean_panel
from spillover.cli import main
from spillover.cli.flags import with_flags
from spillover.cli.options import names

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def visits(seed=0, shape=(90, 12)):
    """Counts in the hundreds, with a common movement."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(300, 600, shape[1]) * np.exp(rng.normal(0, 0.03, (shape[0], 1)).cumsum(axis=0))
    return pd.DataFrame(rng.poisson(means), columns=[f"n {each}" for each in range(shape[1])], dtype=float)


def options_in(remedy):
    name, value = re.search(r"`(\w+)=([^`]+)`", remedy).groups()
    return {name: ast.literal_eval(value)}


@pytest.mark.parametrize("blemish", BLEMISHES)
def test_each_blemish_is_found_and_its_remedy_clears_it(blemish, tmp_path, capsys):
    problem, plant, _ = BLEMISHES[blemish]
    frame = plant(visits(), np.random.default_rng(0))
    before = frame.copy()
    found = sp.Panel(frame).screen()
    assert list(found.columns) == ["problem", "node", "time", "detail", "remedy"]
    assert set(found["problem"]) == {problem}
    left = sp.Panel(frame, **options_in(found["remedy"][0])).screen()
    assert left["detail"].str.contains("It was taken as missing").all()
    pd.testing.assert_frame_equal(frame, before)
    frame.rename_axis("time").to_csv(tmp_path / "panel.csv")
    with pytest.raises(SystemExit):
        main(["inspect", str(tmp_path / "panel.csv")])
    assert with_flags(found["remedy"][0]) in capsys.readouterr().err


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_panels_seldom_have_a_finding(kind):
    assert sum(len(sp.Panel(clean_panel(kind, seed)).screen()) > 0 for seed in range(500, 520)) <= 3


@given(st.integers(0, 89), st.integers(0, 11), st.sampled_from([0.1, 10, 1000]), st.sampled_from([1e-8, 1.5, 1e9]))
def test_a_slipped_decimal_point_is_named_wherever_it_is_and_in_any_units(step, node, factor, unit):
    frame = (visits() + 3000) * unit
    frame.iloc[step, node] *= factor
    found = sp.Panel(frame).screen()
    assert found[["problem", "node", "time"]].to_numpy().tolist() == [["outlier", f"n {node}", str(step)]]


@given(st.integers(1, 14), st.integers(1, 4), st.integers(0, 1000), st.sampled_from([0, 0.5, 1]))
def test_tiny_constant_and_empty_panels_are_screened_without_complaint(length, width, seed, missing):
    rng = np.random.default_rng(seed)
    values = rng.integers(-(seed % 2), seed % 4 + 1, (length, width)).astype(float)
    values[rng.random(values.shape) < missing] = np.nan
    assert set(sp.Panel(values).screen()["problem"]) <= {"negative count", "blanks for zeros"}


def test_lasting_shifts_shocks_to_all_and_weekends_are_not_outliers():
    frame = visits()
    frame.iloc[40:, 3] *= 5
    frame.iloc[60] *= np.random.default_rng(0).uniform(0.05, 0.3, 12)
    frame.iloc[5::7] *= 0.4
    assert sp.Panel(frame).screen().empty


def test_a_wild_value_is_found_in_a_large_panel_with_gaps():
    frame = visits(shape=(400, 300))
    frame.iloc[::9, ::2] = np.nan
    frame.iloc[[0, 217, 399], 7] *= 10
    assert sorted(sp.Panel(frame).screen()["time"]) == ["0", "217", "399"]


@pytest.mark.parametrize("shape", [(90, 12), (25, 60)])
def test_nested_and_rounded_subtotals_are_found_with_more_series_than_time_steps_too(shape):
    parts = 10 * visits(shape=shape) + np.random.default_rng(0).random(shape)
    east, west = parts.iloc[:, [1, 5, 8]].sum(axis=1), parts.iloc[:, [0, 2, 9, 11]].sum(axis=1)
    found = sp.Panel(parts.assign(East=east, West=west, Both=east + west).round()).screen()
    assert set(found["node"]) == {"East", "West", "Both"} and set(found["problem"]) == {"subtotal"}


def test_series_that_are_zero_at_nearly_every_time_step_do_not_upset_the_search_for_totals():
    frame = visits(shape=(130, 140))
    frame.iloc[:, :130] = np.eye(130)
    assert "subtotal" not in set(sp.Panel(frame).screen()["problem"])


def test_a_weighted_average_and_a_copy_in_other_units_are_found():
    frame = visits() / 7
    frame = frame.assign(Nation=frame.iloc[:, :4] @ [0.1, 0.2, 0.3, 0.4], Twin=1.8 * frame["n 5"] + 32)
    assert sp.Panel(frame).screen()[["problem", "node"]].to_numpy().tolist() == [
        ["subtotal", "Nation"],
        ["copy", "Twin"],
    ]


def test_signed_whole_numbers_are_not_counts_and_minus_one_can_be_a_code():
    frame = visits() - 420
    assert sp.Panel(frame).screen().empty
    frame = visits()
    frame.iloc[:8, 2] = -1
    assert list(sp.Panel(frame).screen()["remedy"]) == ["Declare it with `missing_values=[-1]`."]


def test_a_name_with_a_comma_and_a_space_is_quoted_in_the_flag():
    assert with_flags("`exclude=['Korea, Rep.']`") == """--exclude '"Korea, Rep."'"""
    assert with_flags("`missing_values=[-99.99, -999]`") == "--missing-values -99.99,-999"


@pytest.mark.parametrize("name", ["Korea, Rep.", '"New" total', 'A "b", c', "a`b"])
def test_an_awkward_name_survives_in_the_remedy(name):
    _, typed = shlex.split(with_flags(f"`exclude={[name, 'other']}`"))
    assert names(typed) == (name, "other")


def test_a_typo_or_a_gap_hides_neither_a_subtotal_nor_a_copy():
    frame = visits()
    frame = frame.assign(Total=frame.iloc[:, 2:6].sum(axis=1), Twin=frame["n 3"], Other=frame["n 8"])
    frame.iloc[40, 3] *= 10
    frame.iloc[:10, 8] = np.nan
    found = sp.Panel(frame).screen()
    assert set(zip(found["problem"], found["node"], strict=True)) == {
        ("outlier", "n 3"),
        ("subtotal", "Total"),
        ("copy", "n 3"),
        ("copy", "n 8"),
    }


def test_tiny_values_are_screened_without_a_numerical_error():
    frame = visits() * 1e-200
    assert "subtotal" not in set(sp.Panel(frame).screen()["problem"])
    sp.Panel(np.arange(1, 11)[:, None] * np.full(5, 1e-200)).screen()


def test_small_falls_in_running_totals_are_corrections_and_not_codes():
    frame = visits()
    frame.iloc[10:70:10, 2] = -1
    found = sp.Panel(frame.cumsum(), cumulative=True).screen()
    assert set(found["problem"]) == {"negative count"}
    assert not found["remedy"].str.contains("missing_values").any()


def test_a_code_that_has_no_logarithm_is_refused_with_its_remedy():
    frame = visits()
    frame.iloc[10:18, 2] = -99.99
    with pytest.raises(sp.InputError, match="no logarithm") as caught:
        sp.Panel(frame, transform="log")
    assert sp.Panel(frame, transform="log", **options_in(str(caught.value))).screen().empty


@pytest.mark.parametrize("remedy", ["--standardize", "--transform log"])
def test_inspect_takes_the_remedies_that_it_gives_for_units(remedy, tmp_path, capsys):
    frame = visits() / 7
    frame.iloc[:, ::2] *= 100
    frame.rename_axis("time").to_csv(tmp_path / "panel.csv")
    for flags in ([], remedy.split()):
        with pytest.raises(SystemExit, match="0"):
            main(["inspect", str(tmp_path / "panel.csv"), *flags])
        assert (remedy in capsys.readouterr().err) == (not flags)


def test_a_copy_is_named_once():
    panel = sp.Panel(visits().assign(Twin=visits()["n 3"]))
    assert list(panel.screen()["node"]) == ["Twin"]
    assert not panel.notes


def test_two_totals_that_rise_once_on_the_same_day_are_not_copies():
    step = (np.arange(90) >= 30).astype(float)
    assert "copy" not in set(sp.Panel(visits().assign(a=step, b=step)).screen()["problem"])
