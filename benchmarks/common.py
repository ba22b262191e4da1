import os
import timeit
from pathlib import Path

import numpy as np

import spillover as sp


def best_seconds(work, repeat=7):
    timer = timeit.Timer(work)
    work()
    count, _ = timer.autorange()
    return min(timer.repeat(repeat, count)) / count


def verdict(is_met):
    return "met" if is_met else "MISSED"


def ratio(value, target):
    return f"ratio {value:,.1f}x; target {target}x: {verdict(value >= target)}"


def simulated(nodes, rows=200):
    """One coefficient of the three moves."""
    network = sp.simulate_network(nodes, seed=1)
    return sp.simulate_panel(network, rows, drift_sd=[0, 0.015, 0], seed=1).panel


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
