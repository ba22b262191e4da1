"""Tables whose names, times or size are easy to get wrong."""

import numpy as np
import pandas as pd
import pytest
import xlsxwriter

import spillover as sp
from tests.data.test_cases import CASES, read

TOWNS = [f"Town{each:02}" for each in range(6)]


def span(panel):
    return list(panel.times.astype(str)[[0, -1]])


@pytest.mark.parametrize("file", ["case.csv", "nfd.csv"])
def test_two_spellings_are_one_node(file):
    panel = sp.read_panel(CASES / "long-name-variants" / file)
    assert panel.values.shape == (8, 4) and np.isfinite(panel.values).all()
    assert panel.values[0, 0] == 1114.98 and "another spelling" in panel.notes[0]


def test_spellings_that_share_a_time_are_two_nodes():
    long = pd.DataFrame({"time": [1, 1, 2, 2], "node": ["Pará", "Para"] * 2, "value": [0.5, 2, 3, 4]})
    assert list(sp.Panel(long).nodes) == ["Pará", "Para"]


def test_statas_days_weeks_and_labels():
    assert span(sp.read_panel(CASES / "stata/plain_days.dta"))[0] == "2020-01-01"
    assert sp.read_panel(CASES / "stata/plain_days.dta", dates="numbers").times[0] == 21915
    assert list(sp.read_panel(CASES / "stata/labels.dta", columns=["year", "state", "value"]).nodes) == list("abc")
    weekly = sp.read_panel(CASES / "stata/weekly.dta")
    assert (len(weekly.times), span(weekly)) == (
        104,
        ["2018-01-01", "2019-12-24"],
    ) and "every week" in weekly.describe()
    assert span(weekly.append(np.ones((2, 3))))[1] == "2020-01-08"


def test_a_name_that_only_contains_a_word_for_time_is_a_series():
    assert read("name-ends-in-wk").values.shape == (40, 5)
    names = ["Newsweek", "Candidate", "cases per week", "sales last year", "Fashion Week"]
    frame = pd.DataFrame(np.random.default_rng(0).poisson([20, 20, 20, 20, 200], (30, 5)), columns=names)
    frame = frame.assign(epiwk=range(1, 31), surveyweek=range(1, 31))
    assert list(sp.Panel(frame.set_axis(pd.date_range("2020-01-06", periods=30, freq="7D"))).nodes) == names


def test_german_weeks():
    panel = read("german-week-labels")
    assert (panel.values.shape, span(panel), panel.values[0, 0]) == ((20, 4), ["2018-01-01", "2018-05-14"], 8)


@pytest.mark.parametrize(
    "form", ["2018-S{:02}", "KW {} 2018", "{}. KW 2018", "Semana {}/2018", "2018 v{}", "2018年第{}周"]
)
def test_weeks_in_other_languages(form):
    frame = pd.DataFrame({"a": [1.0, 2, 4], "b": 3.0}, [form.format(week) for week in (1, 2, 3)])
    assert span(sp.Panel(frame)) == span(sp.Panel(frame.T)) == ["2018-01-01", "2018-01-15"]


@pytest.mark.parametrize("name", ["Grain (tonnes)", "Grain\n(tonnes)"])
def test_a_line_break_in_a_header_matches_a_space(name):
    panel = read("line-break-in-header", columns=["Year", "State", name])
    assert (panel.values.shape, panel.values[0, 0]) == ((20, 4), 923)


def test_nodes_are_named_by_the_column_that_matches():
    panel = read("ids-chosen-over-names", network="edges.csv")
    assert list(panel.nodes) == TOWNS and "6 edges" in panel.describe()
    table = pd.read_csv(CASES / "ids-chosen-over-names/panel.csv")
    np.testing.assert_array_equal(panel.head(10).append(table).values, panel.values)
    long = table.melt(["AreaID", "AreaName"], var_name="month")
    places = pd.DataFrame({"id": table["AreaID"], "x": range(6), "y": 1.0})
    assert list(sp.Panel(long, places=places).nodes) == list(table["AreaID"].astype(str))


def test_a_stray_cell_is_left_out_or_refused(tmp_path):
    with pytest.raises(sp.InputError, match="reaches to Z1048576"):
        sp.read_panel(CASES / "xlsx-stray-cell/low.xlsx")
    with xlsxwriter.Workbook(tmp_path / "near.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["year", "a", "b"], [2001, 1, 2], [2002, 3, 4], [2003, 5, 7]]):
            sheet.write_row(row, 0, cells)
        sheet.write("ZZ500", "x")
    panel = sp.read_panel(tmp_path / "near.xlsx")
    assert panel.values.shape == (3, 2) and "far from the table" in panel.notes[0]


def test_a_long_table_that_would_be_vast_is_refused():
    long = pd.DataFrame({"time": range(40_000), "node": [f"id{each}" for each in range(40_000)], "value": 0.5})
    with pytest.raises(sp.InputError, match="1,600,000,000 observations"):
        sp.Panel(long)
