import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.spillover_designs import ring
from spillover.inference.results.storage import FORMAT_VERSION
from tests.saved import FRAME, NAMES, readings


def fits():
    """Of what this version adds. The earlier folders hold the rest."""
    rows = FRAME[:16]
    study = sp.counterfactual(sp.SyntheticControl(samples=100), rows, treated=["01"], at=rows.index[13], seed=1)
    yield "synthetic-control", study.fit
    covariates = {
        "z": pd.DataFrame(
            np.random.default_rng(1).uniform(1, 2, (20, 4)), pd.period_range(FRAME.index[0], periods=20), NAMES
        )
    }
    panel = sp.Panel(rows, network=ring(4), covariates=covariates)
    rings = sp.SyntheticControl(exposure_hops=1, min_donors=1, offset="z", samples=100)
    yield "rings", sp.counterfactual(rings, panel, treated=["01"], at=rows.index[12], until=rows.index[13], seed=1).fit
    same_period = sp.NetworkVAR(network_lags=(0, 1), network_covariates="z", node_effects="network_lag")
    counts = {"family": "poisson", "offset": "z", "rate_lags": True, "evolution": "static"}
    decaying = sp.NetworkVAR(decay="power-law", modifiers={"network": "z"}, **counts)
    yield "same-period", sp.fit(same_period, panel, method="filter", seed=1, draws=50)
    yield "decay", sp.fit(decaying, panel, method="filter", seed=1, draws=50)
    field = sp.DynamicField(diffusion=True, offset="z", priors={"smoothness": 1})
    yield "field", sp.fit(field, panel, seed=1, draws=50)
    panel = sp.Panel(rows, network={"trade": ring(4), "map": ring(4, 2)})
    yield "two-networks", sp.fit(sp.NetworkVAR(network_noise=True), panel, method="filter", seed=1, draws=50)
    undirected = sp.LatentNetwork(rewiring="switch", undirected=True, adjust=False, evolution="static")
    yield "undirected", sp.fit(undirected, rows, method="filter", seed=1, draws=50)
    table = pd.concat({"cases": rows.stack(), "visits": rows[::-1].set_axis(rows.index).stack()}, axis=1)
    panel = sp.Panel(
        table.rename_axis(["time", "node"]),
        network=ring(4),
        variables=["cases", "visits"],
        transform={"visits": "diff"},
    )
    yield "variables", sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1, draws=50)


warnings.simplefilter("ignore", sp.StatisticalWarning)
folder, expected = Path(__file__).with_name(f"format-{FORMAT_VERSION}"), {}
folder.mkdir()
for name, fit in fits():
    fit.save(folder / f"{name}.nc")
    expected[name] = {"model": type(fit.model).__name__, "readings": readings(fit)}
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n", encoding="utf-8")
