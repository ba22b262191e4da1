"""Networks whose order, weights or islands are easy to misread."""

from pathlib import Path

import geopandas
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely

import spillover as sp
from tests.data.examples import weights

CASES = Path(__file__).parents[1] / "cases"
STRIP = geopandas.GeoDataFrame({"name": list("eadbfc")}, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(6)])
SORTED = STRIP.sort_values("name")


def panel(names, network):
    return sp.Panel(pd.DataFrame(np.eye(len(names)), columns=list(names)), network=network, normalize=False)


def pairs(network):
    edges = panel("abcdef", network).networks["network"].to_frame()
    return sorted(one + other for one, other in zip(edges.source, edges.target, strict=True) if one < other)


@pytest.mark.parametrize("table", [SORTED, SORTED.set_axis(SORTED.index * 3 + 5), SORTED.set_index("name")[::-1]])
@pytest.mark.parametrize("kind", ["W", "Graph"])
def test_libpysal_weights_follow_the_order_of_their_ids_unless_those_are_names(kind, table):
    if kind == "W":
        network = libpysal.weights.Queen.from_dataframe(table, use_index=True)
    else:
        network = libpysal.graph.Graph.build_contiguity(table)
    assert pairs(network) == ["ad", "ae", "bd", "bf", "cf"]


@pytest.mark.parametrize("kind", ["gal", "gwt"])
def test_so_do_the_files_that_it_writes(kind, tmp_path):
    getattr(libpysal.graph.Graph.build_contiguity(SORTED), f"to_{kind}")(tmp_path / f"w.{kind}")
    assert pairs(sp.read_network(tmp_path / f"w.{kind}")) == ["ad", "ae", "bd", "bf", "cf"]


def test_a_few_entries_out_of_place_go_by_their_numbers_and_are_reported(tmp_path):
    entries = [f"{node} 1\n{(node + 1) % 10}" for node in (0, 1, 2, 4, 3, 5, 6, 7, 8, 9)]
    (tmp_path / "w.gal").write_text("\n".join(["10", *entries]))
    found = panel("abcdefghij", sp.read_network(tmp_path / "w.gal"))
    np.testing.assert_array_equal(weights(found), np.roll(np.eye(10), 1, axis=1))
    assert [each.node for each in found.input_problems] == ["d, e"]
    assert not panel("abcdefghij", found.networks["network"].to_frame()).input_problems


def test_records_that_were_sorted_as_text_go_by_their_numbers(tmp_path):
    lines = sorted(f"{node} {node + 1} 1" for node in range(1, 12))
    (tmp_path / "w.gwt").write_text("\n".join(["0 12", *lines]))
    np.testing.assert_array_equal(weights(panel("abcdefghijkl", sp.read_network(tmp_path / "w.gwt"))), np.eye(12, k=1))


@pytest.mark.parametrize("file", ["capital", "default", "flow"])
def test_graphml_weights_under_another_name_or_by_default(file):
    network = sp.read_network(CASES / "graphml-weights" / f"{file}.graphml")
    np.testing.assert_allclose(weights(panel("abc", network)), [[0, 0, 1], [0, 0, 0], [0.9, 0.1, 0]])


@pytest.mark.parametrize("attributes", [{"length": 5.0}, {"trade": 5.0, "flights": 2}])
def test_attributes_that_may_not_be_weights_are_named(attributes):
    found = panel("ab", nx.Graph([("a", "b", attributes)]))
    np.testing.assert_array_equal(weights(found), [[0, 1], [1, 0]])
    assert "not used" in " ".join(found.notes)


@pytest.mark.parametrize("names", ["abcdef", "123456", "123459"])
def test_a_gwt_with_an_island(names):
    network = sp.read_network(CASES / "gwt-island" / "island.gwt")
    assert len(network.nodes) == 6
    assert list(weights(panel(names, network)).sum(axis=1).round(9) > 0) == [True] * 5 + [False]


def test_flows_beside_their_margins_of_error():
    network = sp.read_network(CASES / "flows-with-error-columns" / "flows.csv", normalize=False)
    expected = [[0, 354, 327, 129], [388, 0, 121, 110], [243, 253, 0, 856], [702, 297, 237, 0]]
    np.testing.assert_array_equal(network.matrices[0].toarray(), expected)


PUBLISHED = """Table 1. Moves,,,,,,,,,
Current residence,Population,,Previous residence,,,,Current residence,Previous residence,
,,,Ash,,Bay,,,Cove,
,Estimate,MOE,Estimate,MOE,Estimate,MOE,,Estimate,MOE
Nation2,"9,000",+/- 9,"1,203",+/- 9,40,+/- 9,Nation2,6,+/- 9
Ash,"3,000",+/- 9,N/A,N/A,10,+/- 9,Ash,2,+/- 9
Bay,"3,000",+/- 9,"1,200",+/- 9,N/A,N/A,Bay,4,+/- 9
,,,,,,,,,
Current residence,Population,,Previous residence,,,,Current residence,Previous residence,
,,,Ash,,Bay,,,Cove,
,Estimate,MOE,Estimate,MOE,Estimate,MOE,,Estimate,MOE
Cove,"3,000",+/- 9,3,+/- 9,30,+/- 9,Cove,N/A,N/A
Source: invented,,,,,,,,,
"""
BY_MEASURE = ",Flow,,,SE,,\nFrom,Ash,Bay,Cove,Ash,Bay,Cove\nAsh,,1200,3,,1,1\nBay,10,,30,1,,1\nCove,2,4,,1,1,\n"


@pytest.mark.parametrize(
    "text",
    [PUBLISHED, PUBLISHED.replace(",,Ash,,", ",,ASH,,"), BY_MEASURE],
    ids=["published", "capitals", "by measure"],
)
def test_flows_among_totals_and_repeated_headers(text, tmp_path):
    (tmp_path / "flows.csv").write_text(text)
    network = sp.read_network(tmp_path / "flows.csv")
    np.testing.assert_array_equal(network.matrices[0].toarray(), [[0, 10, 2], [1200, 0, 4], [3, 30, 0]])


def test_two_measures_that_could_each_be_the_weight_are_refused(tmp_path):
    (tmp_path / "flows.csv").write_text(",a,,b,\n,Men,Women,Men,Women\na,,,1,2\nb,3,4,,\n")
    with pytest.raises(sp.InputError, match="two header rows, with 'Men', 'Women'"):
        sp.read_network(tmp_path / "flows.csv")
    (tmp_path / "flows.csv").write_text(",a,b\n,Men,Men\na,,1\nb,3,\n")
    np.testing.assert_array_equal(sp.read_network(tmp_path / "flows.csv").matrices[0].toarray(), [[0, 1], [3, 0]])
