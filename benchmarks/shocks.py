"""Impulse responses on large sparse networks, and a part of the simulation study."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import spillover as sp
from benchmarks.common import peak_gigabytes, verdict
from spillover.analysis.study import gains


def _impulse(nodes, degree, options):
    panel = sp.simulate_panel(sp.simulate_network(nodes, degree=degree, seed=1), 10, seed=1).panel
    spillovers = sp.Spillovers(sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=1))
    started = time.process_time()
    spillovers.impulse("0", 8)
    return panel.networks["network"].matrices[0].nnz, time.process_time() - started, peak_gigabytes()


def scale():
    for nodes, degree, options in (
        (10_000, 10, {}),
        (30_000, 10, {}),
        (100_000, 10, {}),
        (100_000, 40, {}),
        (100_000, 10, {"lags": 3}),
    ):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            edges, seconds, memory = fresh.submit(_impulse, nodes, degree, options).result()
        yield f"{nodes:,} nodes, {edges:,} edges {options}: {seconds:.1f} CPU s, {memory:.2f} GB, {verdict(memory < 2)}"


def study():
    """Table 1's cell, then every level of every other factor, one at a time."""
    centre = {"nodes": [20], "rows": [200], "graphs": ["latent-distance"], "multipliers": [1], "observed": ["oracle"]}
    parts = {
        "observed": ({"observed": ["oracle", "delayed", "sparsified", "permuted"]}, 30),
        "multiplier": ({"multipliers": [0.6, 0.8, 1.05, 1.1]}, 10),
        "graph": ({"graphs": ["blocks", "scale-free"]}, 10),
        "nodes": ({"nodes": [20, 100, 500], "rows": [200, 400]}, 2),
    }
    with tempfile.TemporaryDirectory() as folder:
        for factor, (levels, replications) in parts.items():
            scores = sp.simulation_study(folder, replications=replications, **centre | levels)
            for level, own in gains(scores, [factor, "horizon"]).groupby(factor, sort=False):
                yield f"{factor} {level}: " + ", ".join(
                    f"{row.mse:+.3g} ± {row.mse_se:.2g} ({row.relative_mse:+.1%})" for row in own.itertuples()
                )
    seconds = scores.groupby(["nodes", "rows"])["seconds"].mean()
    yield f"CPU seconds a panel: {seconds.round(1).to_dict()}; all 18,000: {seconds.mean() * 5:.0f} CPU hours"
