"""GNAR and PNAR."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from tests.models.recovery import assert_covers, filtered
from tests.panels import rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_gnar_is_least_squares_on_neighbour_stages():
    import networkx as nx

    panel = simulated(15, 60)
    graph, cells = nx.Graph(panel.networks["network"].matrices[0]), panel.values
    stages = [1.0 * (nx.floyd_warshall_numpy(graph, weight=None) == steps) for steps in (1, 2)]
    first, second = (cells @ (each / np.maximum(each.sum(axis=1, keepdims=True), 1)).T for each in stages)
    design = np.stack([first[1:-1], second[1:-1], first[:-2], cells[1:-1], cells[:-2]], axis=-1).reshape(-1, 5)
    found = filtered(sp.gnar(2, (2, 1), prior_sd=1e4), panel).summary()["mean"]
    assert list(found.index[:3]) == ["network_lag1", "network_stage2_lag1", "network_lag2"]
    assert_allclose(found[:5], np.linalg.lstsq(design, cells[2:].ravel())[0], atol=1e-7)


def test_both_pnars_recover_their_truths():
    panel = simulated(40, 100, family="poisson")
    assert_covers(filtered(sp.pnar(form="log-linear"), panel), intercept=0.1, network_lag1=0.3, own_lag1=0.3)
    rng, weights, rows = np.random.default_rng(10), panel.networks["network"].weights[0], [np.ones(40)]
    for _ in range(99):
        rows.append(rng.poisson(0.5 + 0.3 * weights @ rows[-1] + 0.4 * rows[-1]))
    assert_covers(filtered(sp.pnar(), rebuilt(panel, np.array(rows))), intercept=0.5, network_lag1=0.3, own_lag1=0.4)
