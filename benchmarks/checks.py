"""How often the checks cry wolf."""

import warnings
from functools import partial

import pandas as pd

import spillover as sp
from spillover.inference.executors import executor_for

DESIGNS = {
    "Gaussian, drifting, 30 x 100": ("gaussian", 30, 100, 0.01),
    "Gaussian, constant, 10 x 40": ("gaussian", 10, 40, 0.0),
    "Poisson, drifting, 30 x 100": ("poisson", 30, 100, 0.01),
    "negative-binomial, constant, 30 x 60": ("negative-binomial", 30, 60, 0.0),
}
PANELS = 50


def failures(design, seed):
    family, nodes, rows, drift = design
    panel = sp.simulate_panel(
        sp.simulate_network(nodes, seed=seed), rows, family=family, drift_sd=drift, seed=seed
    ).panel
    with warnings.catch_warnings(action="ignore"):
        fit = sp.fit(sp.NetworkVAR(family=family), panel, method="filter", seed=seed, progress=False)
        return ~sp.check(fit).summary()["passed"]


def false_alarms():
    with executor_for(2, None) as executor:
        for name, design in DESIGNS.items():
            failed = pd.DataFrame(sp.run_study(partial(failures, design), PANELS, seed=1, executor=executor))
            fired = {check: int(count) for check, count in failed.sum().items() if count}
            yield f"{name}: some check fails in {failed.any(axis=1).sum()} of {PANELS} panels {fired}"
