import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp
from spillover.inference.results.storage import FORMAT_VERSION
from tests.panels import changing_network, simulated
from tests.saved import BASE, FRAME, NAMES, readings


def fits():
    network, rows = BASE.networks["network"].matrices[0], FRAME[:16]
    covariates = pd.DataFrame({"node": NAMES, "size": [1.0, 2.0, 1.5, 3.0]})
    counts = sp.Panel(rows.mask(np.eye(16, 4, -6) > 0), network=network, covariates=covariates)
    plain, changing = sp.Panel(rows, network=network, standardize=True), changing_network(NAMES, rows.index)

    def fit(model, panel=plain, method=None):
        return sp.fit(model, panel, method=method, seed=1, draws=20, chains=2, tune=100)

    yield (
        "filter",
        fit(sp.NetworkVAR(family="negative-binomial", offset="size", node_effects="intercept"), counts, "filter"),
    )
    yield "discounted", fit(sp.NetworkVAR(noise="stochastic", evolution="mean-reverting"), method="filter")
    parts = {"network_noise": True, "factors": 1, "volatile_shock": True, "trend": True}
    yield "adjusted", fit(sp.adjusted(family="gaussian", **parts), counts, "filter")
    yield "nuts-updated", fit(sp.NetworkVAR(), sp.Panel(rows[:15], network=network)).update(rows[15:])
    breaking = sp.NetworkVAR(evolution="threshold", lags=0)
    yield "breaks-filter", fit(breaking, method="filter")
    yield "breaks-nuts", fit(breaking)
    yield "auto", fit(sp.Auto(), counts)
    longer = simulated(4, 90, family="poisson", intercept=0.8).to_frame().set_axis(NAMES, axis=1)
    dated = longer.set_axis(pd.period_range(end=rows.index[-1], periods=90, freq="Q"))
    yield "auto-direct", fit(sp.Auto(), sp.Panel(dated, network=network))
    yield "latent", fit(sp.LatentNetwork(evolution="static", knots=2))
    yield "switching", fit(sp.LatentNetwork(rewiring="switch", evolution="static", adjust=False))
    yield (
        "switching-filter",
        fit(sp.LatentNetwork(rewiring="switch", family="poisson", covariates=()), counts, "filter"),
    )
    yield "spatial", fit(sp.SpatialWeights(own_lag=True))
    yield "spatial-particle", fit(sp.SpatialWeights(particles=100), method="particle")
    yield "low-rank", fit(sp.LowRankVAR(rank=1))
    yield "low-rank-nuts", fit(sp.LowRankVAR(rank=1, knots=2), method="nuts")
    yield "arima", fit(sp.NetworkARIMA())
    yield "edges", fit(sp.DynamicEdges(), changing)
    yield "nodes-and-edges", fit(sp.NodesAndEdges(), sp.Panel(rows, network=changing), "filter")
    yield "sgdlm", fit(sp.SGDLM(parents=1, adaptive=True, own_lags=1, samples=100))
    study = sp.counterfactual(sp.SGDLM(samples=100), plain, treated=["01"], at=rows.index[13], seed=1)
    yield "counterfactual", study.fit
    study = sp.counterfactual(sp.SGDLM(samples=100), rows, treated=["01"], at=rows.index[13], seed=1)
    yield "counterfactual-averaged", study.fit


warnings.simplefilter("ignore", sp.StatisticalWarning)
folder, expected = Path(__file__).with_name(f"format-{FORMAT_VERSION}"), {}
folder.mkdir()
for name, fit in fits():
    fit.save(folder / f"{name}.nc")
    expected[name] = {"model": type(fit.model).__name__, "readings": readings(fit)}
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")
