"""Networks in every shape, and simulated ones."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spillover as sp
from tests.data.examples import EDGES, FRAME, RAW, weights

NORMALISED = np.array([[0, 0.25, 0.75], [1, 0, 0], [0, 0, 0]])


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


def test_each_time_step_uses_the_latest_network_known_by_then():
    frame = pd.DataFrame(np.ones((6, 2)), pd.date_range("2019-10-01", periods=6, freq="QS"), ["a", "b"])
    panel = sp.Panel(frame, network=sp.Network([("a", "b", 2, 2021), ("a", "b", 1, 2020)], normalize=False))
    found = [None if each is None else each[1, 0] for each in panel.networks["network"].at(panel.times)]
    assert found == [None, 1, 1, 1, 1, 2]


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
