"""The forms of spillover beyond one lagged coefficient: against hhh4 and spreg, their coverage, and their cost."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.common import reference, verdict
from benchmarks.spillover_designs import by_spreg, grid, normalised, ring, spatial_panel

_NAMES = {"end.log_susceptible": "log_susceptible", "ne.log_population": "network_lag1:log_population"}
_NAMES["neweights.d"] = "decay"


def _hhh4_fits(folder, method):
    counts, borders, districts = (
        pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("counts", "borders", "districts")
    )
    covariates = districts.set_axis(counts.columns).rename_axis("node").reset_index()
    network = sp.Network(borders.set_axis(borders.columns), normalize=False)
    panel = sp.Panel(counts.reset_index(drop=True), network=network, covariates=covariates)
    shared = {"family": "negative-binomial", "link": "additive", "evolution": "static", "season": 52, "trend": True}
    shared |= {"offset": "population", "covariates": districts.columns.intersection(["log_susceptible"])}
    forms = {"first_order": {}, "power_law": {"decay": "power-law", "modifiers": {"network": ["log_population"]}}}
    for name, options in forms.items():
        yield name, sp.fit(sp.NetworkVAR(**shared, **options), panel, method=method, seed=1, progress=False)


def against_hhh4():
    if not shutil.which("Rscript"):
        yield "skipped: it needs R with the surveillance package (apt install r-cran-surveillance)"
        return
    for data, methods in (("measlesWeserEms", ("filter", "nuts")), ("fluBYBW", ("filter",))):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            script = Path(__file__).with_name("hhh4_components.R")
            subprocess.run(["Rscript", script, data, scratch], check=True, capture_output=True)
            for method in methods:
                for name, fit in _hhh4_fits(folder, method):
                    theirs = pd.read_csv(folder / f"{name}_shares.csv", index_col=0)["share"]
                    shares = (f"{k} {each:.1%} ({theirs[k]:.1%})" for k, each in fit.components()["share"].items())
                    yield f"{data}, {name}, {method}, with hhh4's in brackets: {', '.join(shares)}"
                    table = pd.read_csv(folder / f"{name}_coefficients.csv", index_col=0).rename(_NAMES)
                    for k in table.index.intersection(fit.summary().index):
                        ours, (estimate, se) = fit.summary().loc[k], table.loc[k].iloc[:2]
                        yield f"  {k} {ours['mean']:.2f} +- {ours['sd']:.2f} ({estimate:.2f} +- {se:.2f})"
                    yield from (f"  warning: {each}" for each in fit.warnings)


def against_spreg():
    panel = spatial_panel(normalised(grid(6, 6)), 40, seed=1, slope=1.0, durbin=0.5, lagged=0.1)
    theirs = by_spreg(panel, durbin=True)
    model = sp.NetworkVAR(network_lags=(0, 1), network_covariates="x", evolution="static")
    for method in ("filter", "nuts"):
        ours = sp.fit(model, panel, method=method, seed=1, progress=False).summary().loc[theirs.index]
        apart, ratios = ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs().max(), ours["sd"] / theirs["sd"]
        sds = f"sds {ratios.min():.2f} to {ratios.max():.2f} of spreg's"
        yield f"{method}: estimates within {apart:.2f} standard errors; {sds}"


def coverage(runs=100):
    """Of the contemporaneous lag, by the filter."""
    static, lattice = sp.NetworkVAR(network_lags=(0, 1), evolution="static"), normalised(grid(5, 6))
    step = np.repeat([0.2, 0.6], 50)
    designs = {
        "static, ring of 20": (static, ring(20), {"rho": 0.6}),
        "static, rho 0.8, with a covariate": (static, lattice, {"rho": 0.8, "own": 0.1, "slope": 1.0}),
        "static, no spillover": (static, lattice, {"rho": 0.0}),
        "static, a tenth missing": (static, lattice, {"rho": 0.5, "missing": 0.1}),
        "adjusted, with node levels": (sp.adjusted(network_lags=(0, 1)), lattice, {"rho": 0.5, "levels": 2.0}),
        "a step from 0.2 to 0.6": (sp.NetworkVAR(network_lags=(0, 1)), lattice, {"rho": step}),
    }
    for name, (model, weights, truth) in designs.items():
        covered, errors = [], []
        for seed in range(runs):
            fit = sp.fit(model, spatial_panel(weights, 100, seed, **truth), method="filter", seed=seed)
            path = fit.coefficients().query("coefficient == 'network_lag0'")
            true = np.broadcast_to(truth["rho"], 100)[-len(path) :]
            covered.append(((path["lower"] <= true) & (true <= path["upper"])).mean())
            errors.append(path["mean"] - true)
        bias, error = np.concatenate(errors).mean(), np.sqrt(np.mean(np.concatenate(errors) ** 2))
        yield f"{name}: 90% intervals cover {np.mean(covered):.0%}; bias {bias:.3f}, RMSE {error:.3f}"


def offset_on_flusight():
    if not (folder := reference("../forecast/us_flu_admissions")):
        yield "skipped: it needs SPILLOVER_REFERENCE"
        return
    places = pd.read_csv(folder / "../../raw/flusight_locations.csv").rename(columns={"location_name": "node"})
    counts = pd.read_csv(folder / "panel.csv", index_col=0)
    population = places.loc[places["node"].isin(counts.columns), ["node", "population"]]
    panel = sp.Panel(counts, network=pd.read_csv(folder / "edges.csv"), covariates=population)
    plain = {"family": "negative-binomial", "covariates": ()}
    models = {
        "NetworkVAR": sp.NetworkVAR(**plain),
        "NetworkVAR, offset": sp.NetworkVAR(**plain, offset="population"),
        "NetworkVAR, offset and rate_lags": sp.NetworkVAR(**plain, offset="population", rate_lags=True),
        "adjusted": sp.adjusted(covariates=()),
        "adjusted, offset": sp.adjusted(offset="population"),
        "Auto": sp.Auto(covariates=()),
        "Auto, offset": sp.Auto(offset="population"),
    }
    for name, model in models.items():
        scores = sp.backtest(model, panel, last=52, horizons=[1, 4], draws=500, seed=1, progress=False).scores()
        parts = (
            f"h = {row.horizon}: log score {row.log_score:.3f}, CRPS {row.crps:.1f}" for row in scores.itertuples()
        )
        yield f"{name}: {'; '.join(parts)}"


def _large_panel(side, family, length=100):
    rng, nodes = np.random.default_rng(0), side**2
    truth = {"family": "poisson", "intercept": 0.5} if family == "poisson" else {}
    panel = sp.simulate_panel(sp.Network(grid(side, side)), length, seed=1, **truth).panel
    tables = {"x": rng.normal(size=(length, nodes)), "size": np.tile(rng.uniform(1, 2, nodes), (length, 1))}
    covariates = {name: pd.DataFrame(each, panel.times, panel.nodes) for name, each in tables.items()}
    return sp.Panel(panel.to_frame(), network=panel.networks["network"], covariates=covariates)


def _filter_seconds(options, panel):
    """The least of two runs, in CPU time."""
    found = []
    for _ in range(2):
        started = time.process_time()
        sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=1)
        found.append(time.process_time() - started)
    return min(found)


def cost():
    shared = {
        "modifiers": {"modifiers": {"network": "x"}},
        "decay": {"decay": "power-law"},
        "node_effects": {"node_effects": "network_lag"},
    }
    bases = {
        "gaussian": ({}, {"lag 0": {"network_lags": (0, 1)}, "Durbin": {"network_covariates": "x"}} | shared),
        "poisson": ({"family": "poisson", "offset": "size"}, {"rate_lags": {"rate_lags": True}} | shared),
        "additive": ({"family": "poisson", "link": "additive"}, shared),
    }
    for name, (base, parts) in bases.items():
        small, large = (_large_panel(side, base.get("family")) for side in (50, 100))
        base = base | {"covariates": "x"}
        _filter_seconds(base, small)
        plain = _filter_seconds(base, large)
        yield f"{name}, N = 10,000, T = 100: {plain:.1f} CPU s"
        for part, options in parts.items():
            quarter, whole = (_filter_seconds(base | options, each) for each in (small, large))
            found = f"{whole / plain:.1f}x, at most 3: {verdict(whole <= 3 * plain)}"
            yield f"  {part}: {found}; four times the edges take {whole / quarter:.1f}x"
