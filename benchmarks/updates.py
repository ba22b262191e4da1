"""The network filter with learned hyperparameters: its coverage, and how its updates follow a change."""

import time

import numpy as np

import spillover as sp


def _fit(panel, seed, method="filter", **options):
    return sp.fit(sp.NetworkVAR(**options), panel, method=method, seed=seed, draws=400, chains=1, progress=False)


def _head(panel, rows):
    return sp.Panel(panel.to_frame()[:rows], network=panel.networks["network"])


def coverage(panels=200):
    designs = {
        "known": {"state_sd": 0.02, "noise_sd": 0.5},
        "learned, random walk": {"evolution": "random-walk"},
        "learned, shrinkage": {},
        "learned, shrinkage, by NUTS": {"method": "nuts"},
    }
    for name, options in designs.items():
        covered = {"filtered": [], "smoothed": []}
        for seed in range(100, 100 + panels):
            network = sp.simulate_network(50, seed=seed)
            truth = sp.simulate_panel(network, 60, network_lag=0.1, own_lag=0.1, drift_sd=0.02, seed=seed)
            fit, path = _fit(truth.panel, seed, **options), truth.coefficients[1:].to_numpy().ravel()
            for kind, hits in covered.items():
                table = fit.coefficients(filtered=kind == "filtered")
                hits.append(((table["lower"] < path) & (path < table["upper"])).mean())
        yield f"{name}: " + ", ".join(f"{kind} {np.mean(hits):.1%}" for kind, hits in covered.items())


def _after_step(seed, stride, family="gaussian", **options):
    """The update's distance from the refit in the refit's sds, the ratio of their sds, and whether it warned."""
    spillover = np.repeat([0.1, 0.6], [150, 50])
    panel = sp.simulate_panel(sp.simulate_network(30, seed=seed), 200, family=family, network_lag=spillover, seed=seed)
    frame, fit = panel.panel.to_frame(), _fit(_head(panel.panel, 150), seed, family=family, **options)
    for start in range(150, 200, stride):
        fit = fit.update(frame[start : start + stride])
    refit = _fit(panel.panel, seed, family=family, **options)
    updated, expected = (each.summary().loc["network_lag1"] for each in (fit, refit))
    return abs(updated["mean"] - expected["mean"]) / expected["sd"], updated["sd"] / expected["sd"], bool(fit.warnings)


def step():
    designs = {
        "Gaussian, 50 steps at once": (20, 50, {}),
        "Gaussian, step by step": (10, 1, {}),
        "Poisson, 50 steps at once": (20, 50, {"family": "poisson"}),
        "node effects and variances, 5 steps at a time": (10, 5, {"node_effects": "intercept", "noise": "node"}),
    }
    for name, (panels, stride, options) in designs.items():
        apart, widths, warned = np.array([_after_step(200 + seed, stride, **options) for seed in range(panels)]).T
        yield (
            f"{name}: within two sds in {(apart < 2).sum()} of {panels}, at most {apart.max():.2f}; sds "
            f"{widths.min():.2f} to {widths.max():.2f} of the refit's; {warned.sum():.0f} warn"
        )


def cost():
    for nodes, rows in ((30, 100), (30, 1000), (1000, 100), (1000, 1000)):
        panel = sp.simulate_panel(sp.simulate_network(nodes, seed=1), rows + 10, family="poisson", seed=1).panel
        frame, seconds = panel.to_frame(), []
        fit = _fit(_head(panel, rows), 1, family="poisson")
        for row in range(rows, rows + 10):
            started = time.process_time()
            fit = fit.update(frame[row : row + 1])
            seconds.append(time.process_time() - started)
        started = time.process_time()
        _fit(panel, 1, family="poisson")
        refit = time.process_time() - started
        yield f"{nodes} nodes after {rows} steps: {np.mean(seconds):.2f} CPU s a step, and {refit:.2f} for a refit"
