"""Files as people save them give what the clean file gives, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import spillover as sp
from spillover.cli import main

TIMES = pd.date_range("2020-01-11", periods=4, name="date")
FRAME = pd.DataFrame({"Zürich": [1234.5, 2.25, np.nan, -4.0], "NA": [0.125, 2e6, 3, 4], "01001": [7.0, 8, 9, 1]}, TIMES)
CLEAN = FRAME.to_csv(lineterminator="\n")
LONG = FRAME.reset_index().melt("date", var_name="place", value_name="cases")
GROUPED = FRAME.map("{:,}".format).replace("nan", "")
TEXTS = {
    "semicolons and decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "tabs": FRAME.to_csv(sep="\t"),
    "Excel's hint": "sep=;\n" + FRAME.to_csv(sep=";"),
    "thousands": GROUPED.to_csv(),
    "continental thousands": GROUPED.map(lambda each: each.translate(str.maketrans(",.", ".,"))).to_csv(sep=";"),
    "spaced thousands": GROUPED.map(lambda each: each.replace(",", "\u202f")).to_csv(),
    "spaces": CLEAN.replace(",", " , "),
    "old line endings": CLEAN.replace("\n", "\r"),
    "title and notes": f"Cases by place, daily\nUnit: people\n\n{CLEAN}\nSource: an office, 2021\nProvisional\n",
    "padded title": f"Cases,,,\n,,,\n{CLEAN},,,\nSource: an office,,,\n",
    "empty rows and columns": "".join(f",{line},,\n\n" for line in CLEAN.splitlines()),
    "an unnamed index": FRAME.reset_index().to_csv(),
    "no corner": CLEAN.removeprefix("date,"),
    "the date last": FRAME.assign(date=TIMES).to_csv(index=False),
    "newest first": FRAME[::-1].to_csv(),
    "long": LONG[["cases", "place", "date"]].set_axis(list("abc"), axis=1).to_csv(index=False),
    "long with an index": LONG.to_csv(sep=";", decimal=","),
    "nodes in rows": FRAME.T.rename_axis("place").to_csv(),
    **{
        form: FRAME.to_csv(date_format=form)
        for form in ("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y/%m/%d", "%d %b %Y", "%b %d, %Y", "%Y-%m-%dT%H:%M:%SZ")
    },
    **{f"missing as {word}": FRAME.to_csv(na_rep=word) for word in ("NA", "N/A", "NaN", ".", "-", "#N/A")},
}
FILES = {name: text.encode() for name, text in TEXTS.items()}
FILES |= {name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")}
FILES |= {"gzip": gzip.compress(CLEAN.encode())}


def assert_clean(panel):
    assert (list(panel.nodes), list(panel.times)) == (list(FRAME.columns), list(TIMES))
    assert_array_equal(panel.values, FRAME)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content, name="file.csv", folder=tmp_path_factory.mktemp("files")):  # noqa: B008
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return save


@pytest.mark.parametrize("name", FILES)
def test_an_ordinary_file_is_read_as_the_clean_one(saved, name):
    assert_clean(sp.read_panel(saved(FILES[name])))


def test_workbooks_parquet_and_long_frames_are_too(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    FRAME.to_parquet(tmp_path / "a.parquet")
    LONG.to_parquet(tmp_path / "b.parquet")
    for file in tmp_path.iterdir():
        assert_clean(sp.read_panel(file))
    assert_clean(sp.Panel(LONG[["place", "date", "cases"]]))


def test_what_was_assumed_is_noted(saved):
    for name, words in {
        "title and notes": "4 lines taken as a title",
        "cp1252": "--encoding",
        "long": "nodes in 'b'",
    }.items():
        assert words in " ".join(sp.read_panel(saved(FILES[name])).notes)


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ("Nov 2020,Dec 2020", "2021-01"),
        ("2020M11,2020M12", "2021-01"),
        ("Q3 2020,Q4 2020", "2021Q1"),
        ("2020-W52,2020-W53", "2021-01-04"),
        ("1/31/2020,2/29/2020", "2020-03-31"),
    ],
)
def test_other_calendars_carry_on(saved, labels, following):
    panel = sp.read_panel(saved("when,a\n" + "".join(f"{label},1\n" for label in labels.split(","))))
    assert panel.future_times(1).astype(str)[0] == following


@pytest.mark.parametrize(
    ("text", "flag", "setting", "times", "values"),
    [
        (
            "date,a\n01/02/2020,1\n01/03/2020,2\n",
            "--dates",
            {"dates": "day-first"},
            ["2020-02-01", "2020-03-01"],
            [1, 2],
        ),
        ("time;a\n1;1.234\n2;17\n", "--decimal", {"decimal": "comma"}, ["1", "2"], [1234, 17]),
        ('time,a\n1,"1,234"\n2,17\n', "--decimal", {"decimal": "comma"}, ["1", "2"], [1.234, 17]),
        ("p,q,r\n1,1,5\n1,2,6\n2,1,7\n2,2,8\n", "--columns", {"columns": list("qpr")}, ["1", "2"], [5, 6]),
    ],
)
def test_what_a_file_leaves_open_is_asked_for(saved, text, flag, setting, times, values):
    with pytest.raises(sp.InputError, match=flag):
        sp.read_panel(saved(text))
    panel = sp.read_panel(saved(text), **setting)
    assert (list(panel.times.astype(str)), list(panel.values[:, 0])) == (times, values)


def test_counts_in_the_thousands_are_told_from_fractions(saved):
    panel = sp.read_panel(saved("year;a;b\n2001;870;12\n2002;1.013;950\n"))
    assert_array_equal(panel.values, [[870, 12], [1013, 950]])
    assert "in the thousands" in panel.notes[0]


def test_networks_and_covariates_share_the_reader(saved):
    edges = saved("Trade, 2020\nFrom;To;Weight\nNA;01001;1,5\nZürich;01001;0,5\n".encode("utf-16"), "edges.csv")
    covariates = saved("date\tprice\n" + "".join(f"{day}.01.2020\t{day},5\n" for day in range(11, 15)), "x.csv")
    panel = sp.read_panel(saved(CLEAN), network=edges, covariates=covariates)
    assert_array_equal(panel.networks["network"].weights[0].toarray()[2], [0.25, 0.75, 0])
    assert_array_equal(panel.covariates["price"].at(panel.times)[:, 0], [11.5, 12.5, 13.5, 14.5])


def test_an_update_remembers_the_order_of_the_dates(saved, tmp_path):
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(11, 3)), pd.date_range("2020-01-01", periods=11, freq="MS")
    )
    early, late = (
        saved(part.to_csv(date_format="%d/%m/%Y"), name) for name, part in (("a", frame[:10]), ("b", frame[10:]))
    )
    for command in (f"fit {early} --method filter --dates day-first --out {tmp_path}", f"update {tmp_path} {late}"):
        with pytest.raises(SystemExit, match="0"):
            main([*command.split(), "--no-report"])
    assert sp.load(tmp_path).times[-1] == frame.index[-1]


@settings(max_examples=300)
@given(
    st.sampled_from(sorted(FILES)),
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b",", b";", b"\n", b'"', b"/", b"0"]),
        ),
        max_size=4,
    ),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(saved, name, edits):
    content = FILES[name]
    for place, removed, inserted in edits:
        at = int(place * len(content))
        content = content[:at] + inserted + content[at + removed :]
    try:
        panel = sp.read_panel(saved(content))
    except sp.InputError as error:
        assert "file.csv" in str(error)
    else:
        assert not np.isinf(panel.values).any()


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=4, max_size=4),
    st.integers(0, 4),
    st.sampled_from(",;\t"),
    st.sampled_from([".", ",", ".,", ",.", ", "]),
)
def test_a_number_is_never_misread(saved, digits, decimals, delimiter, marks):
    values = np.reshape(digits, (2, 2)) / 10**decimals
    table = str.maketrans({".": marks[0], ",": marks[1:]})
    text = (
        pd.DataFrame(values, columns=["a", "b"])
        .map(lambda each: f"{each:,.{decimals}f}".translate(table))
        .to_csv(sep=delimiter)
    )
    found = sp.read_panel(saved(text), decimal="point" if marks[0] == "." else "comma")
    assert_array_equal(found.values, values)
