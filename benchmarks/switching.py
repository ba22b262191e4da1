"""A latent network whose edges switch: recovery, rewiring and false edges."""

import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import spillover as sp
from benchmarks.common import ratio
from benchmarks.designs import auc, hidden_network
from benchmarks.worlds import WORLDS, panel_of
from spillover.inference.executors import executor_for


def switched(nodes, seed, rows=200, rewired=0, candidates=None):
    """Poisson counts with two or three unequal sources a node, of which the first `rewired` get new ones half way. Also
    gives W before and after, and the candidates."""
    rng = np.random.default_rng(seed)
    others = [np.delete(np.arange(nodes), node) for node in range(nodes)]
    allowed = [rng.choice(each, candidates, replace=False) for each in others] if candidates else others

    def network(count):
        found = np.zeros((count, nodes))
        for node in range(count):
            weights = [[0.65, 0.35], [0.45, 0.33, 0.22]][rng.integers(2)]
            found[node, rng.choice(allowed[node], len(weights), replace=False)] = weights
        return found

    before = network(nodes)
    after = np.vstack([network(rewired), before[rewired:]])
    counts = np.zeros((rows + 20, nodes))
    for t in range(len(counts) - 1):
        lags = np.log1p(counts[t])
        counts[t + 1] = rng.poisson(
            np.exp(0.3 + 0.7 * (before if t + 1 < 20 + rows // 2 else after) @ lags + 0.15 * lags)
        )
    edges = sparse.csr_array(
        (np.ones(sum(map(len, allowed))), np.concatenate(allowed), np.arange(nodes + 1) * len(allowed[0]))
    )
    return pd.DataFrame(counts[20:]), before, after, edges


def _fit(panel, method=None, family="poisson", **options):
    return sp.fit(
        sp.LatentNetwork(rewiring="switch", family=family, **options), panel, method=method, seed=1, progress=False
    )


def _is_among(table, edges):
    return edges[table["target"].astype(int), table["source"].astype(int)]


def _convergence(fit):
    found = fit.diagnostics
    return (
        f"{fit.seconds:.0f} s, R-hat {found.max_rhat:.3f}, {found.min_ess:.0f} effective draws, "
        f"{found.divergences} divergences"
    )


def recovery(sizes=(50, 200), against_drift=True):
    for nodes in sizes:
        frame, truth, *_ = switched(nodes, 1)
        fit = _fit(frame)
        network = sp.LearnedNetwork(fit)
        found = network.discoveries()
        false = _is_among(found, truth == 0).sum()
        yield (
            f"N = {nodes}: {_convergence(fit)}; AUC {auc(network.matrix(100), truth):.3f}; {len(found)} discoveries of "
            f"{(truth > 0).sum()} edges, {false} false; {len(fit.warnings)} warnings"
        )
        if nodes == 50 and against_drift:
            drifting = sp.fit(sp.LatentNetwork(family="poisson"), frame, seed=1, progress=False)
            yield f"drift: {_convergence(drifting)}; AUC {auc(sp.LearnedNetwork(drifting).matrix(100), truth):.3f}"
            rates = [each.diagnostics.min_ess / each.seconds for each in (fit, drifting)]
            yield ratio(rates[0] / rates[1], 100)


def rewiring():
    designs = {"unequal": switched(50, 1, rewired=17)[:3], "two equal": hidden_network(1, nodes=50, rewired=17)}
    for name, design in designs.items():
        yield from (f"{name} sources, {line}" for line in _rewired(*design))


def _rewired(frame, before, after):
    is_new = (after > 0) & (before == 0)
    fit = _fit(frame)
    network = sp.LearnedNetwork(fit)
    changes, found = network.changes().query("change == 'appeared'"), network.discoveries()
    true = changes[_is_among(changes, is_new)]
    yield (
        f"NUTS: {_convergence(fit)}; AUC {auc(network.matrix(160), after):.3f} after; of {is_new.sum()} new edges, "
        f"{_is_among(found, is_new).sum()} are selected and {len(true)} are dated, with {len(changes) - len(true)} "
        f"others; median error {(true['time'] - 100).abs().median():.0f} steps; "
        f"{true.eval('earliest <= 100 <= latest').mean():.0%} of the spans cover"
    )
    online = sp.LearnedNetwork(_fit(frame[:100], "filter").update(frame[100:]), filtered=True).weights()
    online = online[_is_among(online, is_new)].query("time >= 100")
    delays = online.query("probability > 0.5").groupby(["source", "target"])["time"].min() - 100
    yield (
        f"online, after a fit of the earlier data: {len(delays)} of {is_new.sum()} pass a half, "
        f"after a median of {delays.median():.0f} steps"
    )


def _has_edge(case):
    world, method, seed = case
    frame = panel_of(world, seed, nodes=20).to_frame()
    family = "negative-binomial" if (frame % 1 == 0).all(axis=None) else "gaussian"
    model = sp.LatentNetwork(rewiring="switch", family=family)
    with warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        fit = sp.fit(model, frame, method=method, seed=seed, draws=300, chains=2, progress=False)
    return len(sp.LearnedNetwork(fit).discoveries()) > 0


def placebos():
    with executor_for(2, None) as executor:
        for method, panels in (("filter", 30), ("nuts", 10)):
            found = {
                world: sum(executor.map(_has_edge, [(world, method, 100 + seed) for seed in range(panels)]))
                for world in list(WORLDS)[:5]
            }
            yield f"{method}: panels of {panels} with a selected edge: {found}"
