import os
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp

COMMAND = str(Path(sys.executable).with_name("spillover"))


def best_seconds(work, repeat=7):
    timer = timeit.Timer(work)
    work()
    count, _ = timer.autorange()
    return min(timer.repeat(repeat, count)) / count


def process_seconds(*command, **options):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - started


def verdict(is_met):
    return "met" if is_met else "MISSED"


def ratio(value, target):
    return f"ratio {value:,.1f}x; target {target}x: {verdict(value >= target)}"


def simulated(nodes, rows=200):
    """One coefficient of the three moves."""
    network = sp.simulate_network(nodes, seed=1)
    return sp.simulate_panel(network, rows, drift_sd=[0, 0.015, 0], seed=1).panel


def chicago():
    if folder := reference("chicago_burglary"):
        return sp.read_panel(folder / "counts.csv", network=folder / "edges.csv")
    return sp.example("chicago").panel()


def written(panel, folder):
    """Write the panel and its edges, and give the arguments that name them."""
    series, edges, weights = Path(folder, "panel.csv"), Path(folder, "edges.csv"), panel.networks["network"].weights[0]
    panel.to_frame().to_csv(series)
    target, source = weights.nonzero()
    table = {"source": panel.nodes[source], "target": panel.nodes[target], "weight": weights[target, source]}
    pd.DataFrame(table).to_csv(edges, index=False)
    return [series, "--network", edges]


def regression(panel, lag=np.asarray):
    """The (T, N, 3) design and the (T, N) response."""
    lags = lag(panel.values[:-1])
    neighbours = (panel.networks["network"].weights[0] @ lags.T).T
    return np.stack([np.ones_like(lags), neighbours, lags], axis=-1), panel.values[1:]


def reference(folder):
    root = os.environ.get("SPILLOVER_REFERENCE")
    return Path(root, folder) if root else None


def peak_gigabytes():
    """Of this process alone; getrusage would count what its parent held."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9 if status.exists() else float("nan")
