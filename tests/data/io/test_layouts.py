"""A panel that is written in any calendar and layout is read back."""

import zipfile

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spillover as sp

NAMES = ["Alder", "NA", "Cedar, North", "01001", "Zürich"]


def periods(unit, spell):
    def make(year, rows):
        times = pd.period_range(str(year), periods=rows, freq=unit)
        return times, [spell(each) for each in times]

    return make


def dates(step, spell):
    def make(year, rows):
        times = pd.date_range(f"{year}-01-13", periods=rows, freq=step)
        return times, [spell(each) for each in times]

    return make


def years(spell):
    return lambda year, rows: (range(year, year + rows), [spell(each) for each in range(year, year + rows)])


def epiweek(sunday):
    """A week belongs to the year of its Wednesday."""
    wednesday = sunday + pd.Timedelta(days=3)
    return f"{wednesday.year}{(wednesday.day_of_year - 1) // 7 + 1:02}"


CALENDARS = {
    "compact days": ("date", dates("D", lambda day: f"{day:%Y%m%d}")),
    "day first": ("date", dates("D", lambda day: f"{day:%d/%m/%Y}")),
    "two-digit years": ("date", dates("ME", lambda day: f"{day:%m/%d/%y}")),
    "serial days": ("date", dates("7D", lambda day: str((day - pd.Timestamp("1899-12-30")).days))),
    "offsets": ("date", dates("14D", lambda day: str(day.tz_localize("America/Chicago")))),
    "milliseconds": ("time", dates("h", lambda hour: f"{hour:%Y-%m-%dT%H:%M:%S}.000Z")),
    "iso weeks": ("week", dates("W-MON", lambda day: f"{day:%G-W%V}")),
    "epiweeks": ("epiweek", dates("W-SUN", epiweek)),
    "compact months": ("period", periods("M", lambda month: month.strftime("%Y%m"))),
    "named months": ("month", periods("M", lambda month: month.strftime("%b-%y"))),
    "months with M": ("time", periods("M", lambda month: month.strftime("%YM%m"))),
    "quarters": ("time", periods("Q", lambda quarter: quarter.strftime("%Y-Q%q"))),
    "compact quarters": ("time", periods("Q", lambda quarter: quarter.strftime("%Y%q"))),
    "fiscal years": ("year", years(lambda year: f"{year}-{(year + 1) % 100:02}")),
    "fiscal years with a slash": ("year", years(lambda year: f"{year}/{(year + 1) % 100:02}")),
}


def long(frame):
    return frame.reset_index().melt(frame.index.name, var_name="region", value_name="cases")


LAYOUTS = {
    "wide": lambda frame: frame.reset_index(),
    "newest first": lambda frame: frame[::-1].reset_index(),
    "with a remark and a total": lambda frame: frame.assign(Total=frame.sum(axis=1), note="final").reset_index(),
    "long": lambda frame: long(frame).iloc[:, [1, 2, 0]],
    "long with a unit": lambda frame: long(frame).assign(unit="persons", flag=""),
    "nodes in rows": lambda frame: frame.T.rename_axis("region").reset_index(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("calendar", CALENDARS)
@settings(max_examples=3)
@given(year=st.integers(1975, 2012), rows=st.integers(14, 56), delimiter=st.sampled_from(",;\t"))
def test_a_panel_is_read_back(calendar, layout, year, rows, delimiter, tmp_path_factory):
    header, make = CALENDARS[calendar]
    times, labels = make(year, rows)
    values = np.random.default_rng(year).gamma(2, 5, (rows, len(NAMES))).round(2)
    path = tmp_path_factory.getbasetemp() / "panel.csv"
    LAYOUTS[layout](pd.DataFrame(values, pd.Index(labels, name=header), NAMES)).to_csv(path, sep=delimiter, index=False)
    is_unsaid = calendar in ("epiweeks", "serial days") and layout == "nodes in rows"  # which has lost the header
    panel = sp.read_panel(path, dates=calendar.replace(" ", "-") if is_unsaid else None)
    assert (list(panel.nodes), list(panel.times)) == (NAMES, list(times))
    np.testing.assert_array_equal(panel.values, values)


@pytest.fixture
def frame():
    months = pd.period_range("2019-11", periods=16, freq="M", name="time")
    return pd.DataFrame(np.random.default_rng(0).normal(size=(16, 3)).round(2), months, ["a", "b", "c"])


def assert_equal(panel, frame):
    assert (list(panel.nodes), list(panel.times)) == (list(frame.columns), list(frame.index))
    np.testing.assert_array_equal(panel.values, frame)


def test_a_year_and_a_month_are_combined(frame):
    assert_equal(sp.Panel(frame.assign(year=frame.index.year, month=frame.index.month).reset_index(drop=True)), frame)


def test_one_of_several_indicators_is_picked_and_updates_pick_it_too(frame, tmp_path):
    both = pd.concat([long(frame).assign(sex="F"), long(-frame).assign(sex="M")])
    both[both["time"] < frame.index[12]].to_csv(tmp_path / "early.csv", index=False)
    both.to_csv(tmp_path / "all.csv", index=False)
    with pytest.raises(sp.InputError, match=r"'sex' holds 'F', 'M'.*--where sex=F"):
        sp.read_panel(tmp_path / "early.csv")
    panel = sp.read_panel(tmp_path / "early.csv", where={"sex": "M"})
    sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1).save(tmp_path / "fit.nc")
    assert_equal(sp.load(tmp_path / "fit.nc").update(tmp_path / "all.csv").panel, -frame)


def test_columns_of_two_levels(frame):
    both = pd.concat({"Close": frame, "Open": -frame}, axis=1, names=["Price", "Ticker"])
    with pytest.raises(sp.InputError, match="Price=Close"):
        sp.Panel(both)
    assert_equal(sp.Panel(both, where={"Price": "Open"}), -frame)


@pytest.mark.parametrize("shape", [long, pd.DataFrame.reset_index])
def test_polars(frame, shape):
    assert_equal(sp.Panel(polars.from_pandas(shape(frame).astype({"time": str}))), frame)


def test_a_zip_gives_its_table_and_not_its_metadata(frame, tmp_path):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("Metadata_Country.csv", "code,remark\n" + "x,y\n" * 500)
        archive.writestr("data.csv", frame.to_csv())
    assert_equal(sp.read_panel(tmp_path / "download.zip"), frame)


def test_an_archive_that_unpacks_to_gigabytes_is_refused_unread(frame, tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w") as archive:
        archive.writestr("data.csv", frame.to_csv())
        archive.filelist[0].file_size = 2**40
    with pytest.raises(sp.InputError, match="more than 2 GB"):
        sp.read_panel(tmp_path / "bomb.zip")


def test_a_second_table_is_left_out_with_a_note(frame, tmp_path):
    (tmp_path / "two.csv").write_text(f"{frame.to_csv()}\nAnnual\ntime,a,b,c\n2019,1,2,3\n2020,4,5,6\n")
    panel = sp.read_panel(tmp_path / "two.csv")
    assert_equal(panel, frame)
    assert "another table begins at line 19" in " ".join(panel.notes)


@pytest.mark.parametrize(
    "text",
    [
        "part,area,2020,2021,2022\n,,count,count,count\n,a,1,2,3\n,b,4,5,6\nwest,c,7,8,9\n",
        "part,area,2020,2021,2022\n,a,1,2,3\n,b,4,5,6\nwest,c,7,8,9\nTotal,,12,15,18\n",
        "2020-01,2020-02,2020-03,area,lat,long,code\n1,2,3,a,1.5,2.5,x\n4,5,6,b,2.5,1.5,y\n7,8,9,c,0.5,0.5,z\n",
    ],
    ids=["units", "totals", "names last"],
)
def test_what_surrounds_nodes_in_rows_is_not_a_node(text, tmp_path):
    (tmp_path / "rows.csv").write_text(text)
    found = sp.read_panel(tmp_path / "rows.csv").to_frame().to_dict("list")
    assert found == {"a": [1, 2, 3], "b": [4, 5, 6], "c": [7, 8, 9]}


def read_text(text, folder, **options):
    (folder / "panel.csv").write_text(text, encoding="utf-8")
    return sp.read_panel(folder / "panel.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "fips,name,state,lat,long,1/20/20,1/21/20,1/22/20\n8,a,x,1,2,1,2,3\n8,b,x,2,3,4,5,6\n",
        "area,2020,2021 (p),2022*\na,1,2,3\nb,4,5,6\n",
        "update,week end,a,b\n2024-01-01,2020-01-04,1,4\n2024-01-01,2020-01-11,2,5\n2024-01-01,2020-01-18,3,6\n",
        "date,hour,a,b\n2020-01-01,22,1,4\n2020-01-01,23,2,5\n2020-01-02,0,3,6\n",
        "year,period,a,b\n2020,M11,1,4\n2020,M12,2,5\n2020,M13,9,9\n2021,M01,3,6\n",
        'time,a,b\n1,1,4\n2,2,5\n3,3,6\n"---"\n"Dataset: deaths"\n',
        "Title,a,b\nCode,A,B\nSign,£,£\nUnit,m,m\nOut,May,May\nNext,Jun,Jun\nNotes,,\n2020,1,4\n2021,2,5\n2022,3,6\n",
    ],
    ids=[
        "few dates",
        "provisional years",
        "a date of release",
        "hours",
        "annual averages",
        "a rule and notes",
        "a long preamble",
    ],
)
def test_publishers_habits(text, tmp_path):
    assert read_text(text, tmp_path).to_frame().to_dict("list") == {"a": [1, 2, 3], "b": [4, 5, 6]}


@pytest.mark.parametrize("cell", ["1.5%", "(0.2)", "$3", "<5"])
def test_a_series_of_amounts_with_signs_is_not_dropped_as_text(cell, tmp_path):
    with pytest.raises(sp.InputError, match="column 'b' holds"):
        read_text(f"time,a,b\n1,1,{cell}\n2,2,{cell}\n3,3,{cell}\n", tmp_path)


def test_a_grid_of_years_by_quarters_warns(tmp_path):
    with pytest.warns(sp.StatisticalWarning, match="each part of the year"):
        read_text("year,Q1,Q2,Q3,Q4\n2020,1,2,3,4\n2021,5,6,7,8\n", tmp_path)


def test_an_indicator_that_is_coded_in_numbers_is_named(frame):
    both = pd.concat([long(frame).assign(sex=1), long(-frame).assign(sex=2)]).rename(columns={"cases": "value"})
    with pytest.raises(sp.InputError, match="--where sex=1"):
        sp.Panel(both.reset_index(drop=True))


def test_one_further_year_of_nodes_in_rows(tmp_path):
    panel = read_text("area,code,2020,2021\na,AA,1,2\nb,BB,4,5\n", tmp_path)
    later = read_text("area,code,2022\na,AA,3\nb,BB,6\n", tmp_path)
    assert panel.append(later).to_frame().to_dict("list") == {"a": [1, 2, 3], "b": [4, 5, 6]}
