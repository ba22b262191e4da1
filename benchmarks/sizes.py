"""Each model's time and memory at a usual size, and at ten times its observations."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.common import peak_gigabytes

ROWS = 100


def _panel(nodes, family="gaussian"):
    network = sp.simulate_network(nodes, seed=1)
    return sp.simulate_panel(network, ROWS, family=family, drift_sd=[0, 0.01, 0], seed=1).panel


def _frame(nodes):
    return _panel(nodes).to_frame()


def _edges(nodes):
    exists = (np.random.default_rng(1).random((ROWS, nodes, nodes)) < 0.2) & ~np.eye(nodes, dtype=bool)
    return pd.DataFrame(np.argwhere(exists), columns=["time", "source", "target"])


def _both(nodes):
    return sp.Panel(_frame(nodes), network=_edges(nodes))


def _counterfactual(frame):
    return sp.counterfactual(sp.SGDLM(), frame, treated=["0"], at=ROWS - 10, seed=1).fit


def _by(model, method=None):
    return partial(sp.fit, model, method=method, seed=1, progress=False)


_counts = partial(_panel, family="poisson")
# The fit, its input, and the two numbers of nodes.
WORK = {
    "NetworkVAR, Gaussian, filter": (_by(sp.NetworkVAR(), "filter"), _panel, 500, 5000),
    "NetworkVAR, Poisson, filter": (_by(sp.NetworkVAR(family="poisson"), "filter"), _counts, 500, 5000),
    "NetworkVAR, Gaussian, NUTS": (_by(sp.NetworkVAR()), _panel, 500, 5000),
    "NetworkVAR, Poisson, NUTS": (_by(sp.NetworkVAR(family="poisson")), _counts, 100, 1000),
    "NetworkVAR, threshold, filter": (_by(sp.NetworkVAR(evolution="threshold"), "filter"), _panel, 500, 5000),
    "Auto": (_by(sp.Auto()), _counts, 100, 1000),
    "SpatialWeights": (_by(sp.SpatialWeights()), _frame, 10, 100),
    "LowRankVAR": (_by(sp.LowRankVAR()), _frame, 10, 100),
    "NetworkARIMA": (_by(sp.NetworkARIMA()), _panel, 100, 1000),
    "DynamicEdges": (_by(sp.DynamicEdges()), _edges, 30, 95),
    "NodesAndEdges, filter": (_by(sp.NodesAndEdges(), "filter"), _both, 30, 95),
    "SGDLM": (_by(sp.SGDLM()), _frame, 40, 400),
    "counterfactual": (_counterfactual, _frame, 20, 200),
}


def _measure(name, nodes):
    warnings.simplefilter("ignore")
    fit, data = WORK[name][:2]
    return fit(data(nodes)).seconds, peak_gigabytes()


def both():
    for name, (_, _, *sizes) in WORK.items():
        found = []
        for nodes in sizes:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                found.append("{:,} | {:.2g} s, {:.2f} GB".format(nodes, *fresh.submit(_measure, name, nodes).result()))
        yield f"| {name} | {' | '.join(found)} |"
