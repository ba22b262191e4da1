"""Simulated panels with breaks or with a hidden network. The tests use them too."""

import numpy as np
import pandas as pd
from scipy import stats

import spillover as sp

BREAKS = (67, 134)


def with_breaks(seed, family="gaussian", step=0.6, nodes=100, rows=200):
    """The network coefficient rises by `step` after a third of the time, and falls back after two thirds."""
    is_gaussian = family == "gaussian"
    path = step * (np.searchsorted(np.array(BREAKS) * rows // 200, np.arange(rows), side="right") == 1)
    network = sp.Network(random_sources(nodes, 4, np.random.default_rng(seed)))
    truth = {"intercept": 0.1 if is_gaussian else 0.5, "network_lag": path if is_gaussian else path - 0.1}
    return sp.simulate_panel(network, rows, family=family, own_lag=0.3, noise_sd=0.5, seed=seed, **truth)


def random_sources(nodes, count, rng):
    links = np.zeros((nodes, nodes))
    for target in range(nodes):
        links[target, rng.choice(np.delete(np.arange(nodes), target), count, replace=False)] = 1 / count
    return links


def hidden_network(seed, nodes=12, rows=200, network_lag=0.7, rewired=0, family="poisson"):
    """Two sources a node. The first `rewired` nodes get new ones half-way. Gives the frame, and W before and after."""
    rng = np.random.default_rng(seed)
    before = random_sources(nodes, 2, rng)
    after = before.copy()
    for target in range(rewired):
        strangers = np.flatnonzero((before[target] == 0) & (np.arange(nodes) != target))
        after[target] = np.isin(np.arange(nodes), rng.choice(strangers, 2, replace=False)) / 2
    edges = [
        (source, target, 1.0, time)
        for time, links in ((0, before), (rows // 2, after))
        for target, source in np.argwhere(links)
    ]
    network = sp.Network(edges).aligned(pd.Index(map(str, range(nodes))), pd.RangeIndex(rows), pd.Index([]))
    truth = {"intercept": 0.3, "network_lag": network_lag, "own_lag": 0.15}
    return sp.simulate_panel(network, rows, family=family, seed=seed, **truth).panel.to_frame(), before, after


def auc(scores, truth, among=None):
    """The chance that a true edge outscores a false one, by default among all pairs."""
    among = ~np.eye(len(truth), dtype=bool) if among is None else among
    present, absent = np.asarray(scores)[among & (truth > 0)], np.asarray(scores)[among & (truth <= 0)]
    return stats.mannwhitneyu(present, absent).statistic / present.size / absent.size


def weight_errors(fit, truth):
    """The filtered and the smoothed mean squared error of W, over all its entries, after time 200."""
    errors = []
    for filtered in (True, False):
        found, matrices = fit._posterior.learned_network(filtered), np.zeros(truth.shape)
        matrices[:, found.target, found.source] = found.mean
        errors.append(np.mean((matrices - truth)[200:] ** 2))
    return errors


def adjusted_rand(one, other):
    table = pd.crosstab(np.asarray(one), np.asarray(other)).to_numpy()
    both, rows, columns, total = (
        np.sum(each * (each - 1)) for each in (table, table.sum(axis=1), table.sum(axis=0), table.sum())
    )
    return (both - rows * columns / total) / ((rows + columns) / 2 - rows * columns / total)


def european_banks(root):
    """Standardised weekly changes in the log volatility of the banks of four countries, and each one's country."""
    folder = root / "global_bank_volatility"
    countries = pd.read_csv(folder / "nodes.csv", index_col="node")["country"]
    countries = countries[countries.isin(["Italy", "France", "UK", "Sweden"])]
    frame = pd.read_csv(folder / "banks_weekly_log.csv", index_col=0)[countries.index]
    return sp.Panel(frame, transform="diff", standardize=True), countries
