"""Networks in the formats of other software, written by that software."""

import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import spillover as sp
from tests.data.examples import EDGES, FRAME, RAW, weights

NEIGHBOURS = libpysal.weights.W(
    {"c": ["a"], "a": ["b", "c"], "b": ["a"]}, {"c": [4.0], "a": [1.0, 3.0], "b": [2.0]}, silence_warnings=True
)
WEIGHTED = np.array([[0, 1, 3], [2, 0, 0], [4, 0, 0]])


def read(network):
    if not isinstance(network, libpysal.weights.W | libpysal.graph.Graph):
        network = sp.read_network(network, normalize=False)
    return weights(sp.Panel(FRAME, network=network, normalize=False))


@pytest.mark.parametrize("network", [NEIGHBOURS, libpysal.graph.Graph.from_W(NEIGHBOURS)])
def test_libpysals_objects(network):
    np.testing.assert_array_equal(read(network), WEIGHTED)


@pytest.mark.parametrize(("kind", "expected"), [("gal", WEIGHTED > 0), ("gwt", WEIGHTED)])
def test_libpysals_files(kind, expected, tmp_path):
    file = libpysal.io.open(str(tmp_path / f"w.{kind}"), "w")
    file.write(NEIGHBOURS)
    file.close()
    np.testing.assert_array_equal(read(tmp_path / f"w.{kind}"), expected)


def test_matrix_market(tmp_path):
    io.mmwrite(tmp_path / "w.mtx", sparse.coo_array(RAW))
    np.testing.assert_array_equal(read(tmp_path / "w.mtx"), RAW)


def test_graphml_is_matched_by_its_labels_where_its_ids_do_not_fit(tmp_path):
    graph = nx.from_pandas_edgelist(EDGES, edge_attr="weight", create_using=nx.DiGraph)
    nx.write_graphml(nx.convert_node_labels_to_integers(graph, label_attribute="label"), tmp_path / "g.graphml")
    np.testing.assert_array_equal(read(tmp_path / "g.graphml"), RAW)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_refused(encoding, tmp_path):
    (tmp_path / "secret.txt").write_text("a")
    text = '<!DOCTYPE g [<!ENTITY x SYSTEM "secret.txt">]><graphml><graph><node id="&x;"/></graph></graphml>'
    (tmp_path / "g.graphml").write_text(text, encoding=encoding)
    with pytest.raises(sp.InputError, match="DOCTYPE"):
        sp.read_network(tmp_path / "g.graphml")


@pytest.mark.parametrize("names", [["01001", "01003", "01005"], ["Ash, AL", "Bay, AL", "Cove, AL"]])
def test_the_census_file_is_matched_by_code_or_by_name(names, tmp_path):
    (tmp_path / "adjacency.txt").write_text(
        '"Ash, AL"\t01001\t"Ash, AL"\t01001\n\t\t"Bay, AL"\t01003\n'
        '"Bay, AL"\t01003\t"Ash, AL"\t01001\n\t\t"Cove, AL"\t01005\n'
        '"Cove, AL"\t01005\t"Bay, AL"\t01003\n'
    )
    panel = sp.Panel(pd.DataFrame(np.eye(3), columns=names), network=sp.read_network(tmp_path / "adjacency.txt"))
    np.testing.assert_array_equal(weights(panel), [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.gal", "3\na 2\nb"),
        ("w.gwt", "3\na b"),
        ("w.mtx", "%%MatrixMarket matrix coordinate real general\n3 3 900000000000\n1 2 1\n"),
        ("w.graphml", "<graphml><graph>"),
    ],
)
def test_a_damaged_file_is_named(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(sp.InputError, match=name):
        sp.read_network(tmp_path / name)


@pytest.mark.parametrize(("corner", "expected"), [("", RAW), ("target", RAW), ("origin\\destination", RAW.T)])
def test_a_matrixs_corner_can_say_that_its_rows_are_the_sources(corner, expected, tmp_path):
    pd.DataFrame(RAW, FRAME.columns.rename(corner), FRAME.columns).to_csv(tmp_path / "w.csv")
    np.testing.assert_array_equal(read(tmp_path / "w.csv"), expected)
