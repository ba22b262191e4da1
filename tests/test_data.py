"""Panels, networks, calendars and readers."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spillover as sp

FRAME = pd.DataFrame({"a": [1, 2, 4], "b": [3, 5, 6], "c": [9, 8, 7]}, index=[2000, 2001, 2002])
EDGES = pd.DataFrame({"source": ["b", "c", "a"], "target": ["a", "a", "b"], "weight": [1, 3, 2]})
RAW = np.array([[0, 1, 3], [2, 0, 0], [0, 0, 0]])
NORMALISED = np.array([[0, 0.25, 0.75], [1, 0, 0], [0, 0, 0]])


def weights(panel, index=0):
    return panel.networks["network"].weights[index].toarray()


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


@pytest.mark.parametrize(
    "network",
    [
        EDGES,
        EDGES.rename(columns={"source": "From", "target": "To"}).iloc[::-1],
        list(EDGES.itertuples(index=False)),
        pd.DataFrame(RAW, list("abc"), list("abc")).iloc[[1, 2, 0], ::-1],
        nx.from_pandas_edgelist(EDGES, edge_attr="weight", create_using=nx.DiGraph),
        sparse.coo_matrix(RAW),
        RAW + 5 * np.eye(3),
        EDGES.replace("a", " A"),
    ],
)
def test_every_shape_of_network_has_targets_in_its_rows(network):
    panel = sp.Panel(FRAME, network=network)
    assert_allclose(weights(panel), NORMALISED)
    assert any("no sources" in note and "'c'" in note for note in panel.notes)


def test_network_options_and_exclusion():
    assert_allclose(weights(sp.Panel(FRAME, network=sp.Network(EDGES, normalize=False))), RAW)
    assert_allclose(weights(sp.Panel(FRAME, network=EDGES, exclude=["c"])), [[0, 1], [1, 0]])
    assert_allclose(weights(sp.Panel(FRAME, network=[("a", "b", -1), ("c", "b", 3)]))[1], [-0.25, 0, 0.75])
    once = [("a", "b"), ("b", "c")]
    assert any("--undirected" in note for note in sp.Panel(FRAME, network=once).notes)
    assert_allclose(weights(sp.Panel(FRAME, network=sp.Network(once, undirected=True)))[1], [0.5, 0, 0.5])


def test_each_row_uses_the_latest_network_known_by_then():
    frame = pd.DataFrame(np.ones((6, 2)), pd.date_range("2019-10-01", periods=6, freq="QS"), ["a", "b"])
    panel = sp.Panel(frame, network=sp.Network([("a", "b", 2, 2021), ("a", "b", 1, 2020)], normalize=False))
    found = [None if each is None else each[1, 0] for each in panel.networks["network"].at(panel.times)]
    assert found == [None, 1, 1, 1, 1, 2]


def test_inputs_are_neither_changed_nor_followed():
    values, matrix = np.ones((3, 3)), sparse.csr_array(RAW + np.eye(3))
    panel = sp.Panel(values, network=matrix)
    values[0, 0] = 7
    assert panel.values[0, 0] == 1
    assert_array_equal(matrix.toarray(), RAW + np.eye(3))


@pytest.mark.parametrize(
    ("labels", "rows", "following"),
    [
        (["1990", "1995", "2005"], 4, "2010"),
        (["2020-01-01", "2020-02-01", "2020-04-01"], 4, "2020-05-01"),
        (["2019-11-30", "2019-12-31", "2020-01-31"], 3, "2020-02-29"),
        (["2020-01-15", "2020-04-15", "2020-07-15"], 3, "2020-10-15"),
        (["2020-12-14", "2020-12-21", "2020-12-28"], 3, "2021-01-04"),
        (["2020-12-03", "2020-12-04", "2020-12-07", "2020-12-11"], 4, "2020-12-14"),
        (["2020-12-04", "2020-12-05", "2020-12-07"], 4, "2020-12-08"),
        (["2020-12-04 21:00", "2020-12-04 22:00"], 2, "2020-12-04 23:00:00"),
        (["2020-01-31", "2020-02-28", "2020-04-30"], 4, "2020-05-29"),
        (["2020-11-02", "2020-11-03", "2020-11-04", "2020-11-20"], 15, "2020-11-23"),
        (["2020Q2", "2020Q3", "2020Q4"], 3, "2021Q1"),
        (["2020-10", "2020-11", "2020-12"], 3, "2021-01"),
    ],
)
def test_calendars_fill_their_gaps_and_carry_on(labels, rows, following, tmp_path):
    panel = sp.Panel(pd.DataFrame(np.random.default_rng(0).normal(size=(len(labels), 2)), labels))
    assert len(panel.times) == rows
    assert any("skipped" in note for note in panel.notes) == (rows > len(labels))
    sp.fit(sp.NetworkVAR(lags=0), panel, method="filter").save(tmp_path / "fit.nc")
    assert sp.load(tmp_path).forecast(1).summary()["time"].astype(str)[0] == following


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
    assert "Missing: 6 of 9 cells." in panel.notes
    assert_array_equal(weights(panel), [[0, 0, 1], [1, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,a\n", "no rows"),
        ("time a\n1 2\n", "with commas"),
        ("time,a,b\n1,2,x\n", "time 1, column 'b' holds 'x'"),
        ("time,a\n1,2\n2,inf\n", "time 2, column 'a' holds 'inf'"),
        ("time,a,a\n1,2,3\n", "'a' twice"),
        ("time,a\n1,2\n1,3\n", "more than one row for time 1"),
        ("time,a\n1,2\n2\n", "line 3 has 1 cells"),
        ("time,a\n1,2\nlater,3\n", "'later' is not written like"),
        ("time,a\n20200131,2\n20200201,2\n", "without hyphens"),
        ("time,a\n2020-03-27,1\n2020-04-03,1\n2020-04-09,1\n2020-04-17,1\n", "not regularly spaced"),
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


@pytest.mark.parametrize("kind", ["blocks", "scale-free", "latent-distance"])
def test_simulated_networks_have_their_degree_and_their_character(kind):
    matrix = sp.simulate_network(1000, kind=kind, degree=6, seed=0).matrices[0]
    targets, sources = matrix.nonzero()
    assert matrix.nnz / 1000 == pytest.approx(6, rel=0.08)
    assert (matrix != matrix.T).nnz == 0
    character = {
        "blocks": np.mean(targets % 4 == sources % 4) > 0.8,
        "scale-free": matrix.sum(axis=1).max() > 50,
        "latent-distance": nx.transitivity(nx.from_scipy_sparse_array(matrix)) > 0.15,
    }
    assert character[kind]


def test_a_network_from_within_a_quarter_is_not_known_at_its_start():
    panel = sp.Panel(FRAME.set_axis(["2005Q1", "2005Q2", "2005Q3"]), network=EDGES.assign(time="2005-03-31"))
    assert [each is None for each in panel.networks["network"].at(panel.times)] == [True, False, False]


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
