"""Small simulated panels for the tests."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp


def simulated(nodes=8, rows=40, seed=0, **truth):
    return sp.simulate_panel(sp.simulate_network(nodes, degree=3, seed=seed), rows, seed=seed, **truth).panel


def rebuilt(panel, frame=None, **options):
    """The panel's network, with other rows or other options."""
    frame = panel.to_frame() if frame is None else frame
    return sp.Panel(frame, **{"network": panel.networks["network"], **options})


def with_holes(panel, share=0.1, seed=0):
    frame = panel.to_frame()
    frame = frame.mask(np.random.default_rng(seed).random(frame.shape) < share)
    frame.iloc[len(frame) // 2] = np.nan
    return frame


def covariate_table(panel, ahead=0, seed=0):
    index = pd.MultiIndex.from_product([range(len(panel.times) + ahead), panel.nodes], names=["time", "node"])
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": rng.normal(size=len(index)), "size": rng.uniform(1, 2, len(index))}, index).reset_index()


def paths(fit, column="mean", **options):
    table = fit.coefficients(**options)
    return table.pivot(index="time", columns="coefficient", values=column)[table["coefficient"].unique()]


def long(*case):
    return pytest.param(*case, marks=pytest.mark.long)


def changing_network(nodes, times, seed=0, chance=lambda t, last: 0.15 + 0.6 * last):
    """An edge list whose edges exist with a `chance` given the row and the last adjacency matrix, by target."""
    rng, last, rows = np.random.default_rng(seed), np.zeros((len(nodes),) * 2), []
    for t, time in enumerate(times):
        last = (rng.random(last.shape) < chance(t, last)) * (1 - np.eye(len(nodes)))
        rows += [(nodes[j], nodes[i], time) for i, j in np.argwhere(last)]
    return pd.DataFrame(rows, columns=["source", "target", "time"])
