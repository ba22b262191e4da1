"""Panels in every shape, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

import spillover as sp
from tests.data.examples import EDGES, FRAME, RAW, weights


def write(folder, text, name="file.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    "data",
    [
        FRAME.iloc[[2, 0, 1]],
        FRAME.astype({"a": "Int64", "b": "float32", "c": object}),
        FRAME.reset_index(names="year"),
        FRAME.reset_index(names="Unnamed: 0"),
        FRAME.reset_index(names="time").melt("time", var_name="node"),
        FRAME.rename_axis(index="time", columns="node").stack(),
        xr.DataArray(FRAME.T, dims=("node", "time")),
        xr.Dataset(FRAME.rename_axis("time")),
    ],
)
def test_every_shape_of_panel_is_the_same_panel(data):
    panel = sp.Panel(data)
    assert panel.values.dtype == np.float64
    assert_array_equal(panel.values, FRAME)
    assert (list(panel.times), list(panel.nodes)) == ([2000, 2001, 2002], ["a", "b", "c"])


def test_inputs_are_neither_changed_nor_followed():
    values, matrix = np.ones((3, 3)), sparse.csr_array(RAW + np.eye(3))
    panel = sp.Panel(values, network=matrix)
    values[0, 0] = 7
    assert panel.values[0, 0] == 1
    assert_array_equal(matrix.toarray(), RAW + np.eye(3))


@given(st.lists(st.floats(allow_infinity=False), min_size=2, max_size=6))
def test_numbers_survive_a_file_exactly(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame({"x": values}).to_csv(path, index_label="time")
    assert_array_equal(sp.read_panel(path).values[:, 0], values)


def test_names_stay_as_typed_and_missing_marks_are_missing(tmp_path):
    panel = sp.read_panel(
        write(tmp_path, "\ufeffwhen,NA,01001,1\n1, 1,NA,.\n2,-,N/A,\n\n3,#N/A,2,3\n"),
        network=write(tmp_path, "source,target\nNA,01001\n1,NA\n", "edges.csv"),
    )
    assert list(panel.nodes) == ["NA", "01001", "1"]
    assert "Missing: 6 of 9 observations." in panel.notes
    assert_array_equal(weights(panel), [[0, 0, 1], [1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,a\n", "no rows"),
        ("time,a,b\n1,2,x\n", "time 1, column 'b' holds 'x'"),
        ("time,a\n1,2\n2,inf\n", "time 2, column 'a' holds 'inf'"),
        ("time,a,a\n1,2,3\n", "'a' twice"),
        ("time,a\n1,2\n1,3\n", "more than one row for time 1"),
        ("time,a\n1,2\n2\n", "line 3 has 1 cells"),
        ("time,a\n1,2\nlater,3\n", "'later' is not written like"),
        ("time,a\n2020-03-27,1\n2020-04-03,1\n2020-04-06,1\n2020-04-28,1\n", "not regularly spaced"),
        ("time,a\n2020-02-30,2\n", "not a real date"),
        ("time,a\n1,2\n2,3\n2000,4\n", "not regularly spaced"),
        ("time,node,value\n1,a,2\n1,a,3\n", "two rows for time 1, node 'a'"),
    ],
)
def test_bad_files_are_refused_with_their_name_and_the_place(text, message, tmp_path):
    with pytest.raises(sp.InputError, match=f"file.csv.*{message}"):
        sp.read_panel(write(tmp_path, text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": [("aa", "b")]}, r"'aa' \(did you mean 'a'\?\)"),
        ({"network": [("a", "b"), ("a", "b")]}, "listed twice"),
        ({"network": [("a", "b", np.nan)]}, "row 0 has a missing weight"),
        ({"network": [("a", "b"), ("A", "c")]}, "two ways"),
        ({"network": np.ones((2, 2))}, "2 unnamed nodes"),
        ({"network": EDGES.assign(time="2020-01-01")}, "cannot be matched"),
        ({"exclude": ["z"]}, "does not have: 'z'"),
        ({"transform": "sqrt"}, "Unknown transform"),
        ({"covariates": pd.DataFrame({"x": [1]})}, "needs a 'time' column"),
        ({"covariates": pd.DataFrame({"node": ["a", "b"], "x": [1, 2]})}, "nothing for 'c'"),
        ({"covariates": pd.DataFrame({"time": [2000, 2000], "x": [1, 2]})}, "two rows for 2000"),
        ({"groups": {"a": "x"}}, "nothing for 'b', 'c'"),
        ({"noise_covariance": np.ones((3, 3)) - np.eye(3)}, "positive definite"),
    ],
)
def test_misaligned_inputs_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.Panel(FRAME, **options)


def test_names_that_sound_like_times_stay_names():
    panel = sp.Panel(
        FRAME.rename(columns={"a": "T"}), covariates=pd.DataFrame({"node": list("Tbc"), "year": [1, 2, 3]})
    )
    assert (list(panel.nodes), list(panel.covariates)) == (["T", "b", "c"], ["year"])


def test_long_frames_need_not_call_their_nodes_node():
    keys = pd.MultiIndex.from_product([range(2001, 2005), ["Ford", "IBM"]], names=["year", "firm"])
    table = pd.DataFrame({"sales": np.arange(8.0), "capital": np.arange(8.0) ** 2}, keys)
    panel = sp.Panel(
        table["sales"], covariates=table[["capital"]].reset_index(), network=[("Ford", "IBM")], undirected=True
    )
    assert panel.values.tolist() == np.arange(8).reshape(4, 2).tolist()
    assert (panel.covariates["capital"].values == panel.values**2).all()
    assert panel.networks["network"].weights[0].toarray().tolist() == [[0, 1], [1, 0]]
