"""Each sampler and each filter with its design, and the errors that are planted to show what the test can see."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import pandas as pd

import spillover as sp
from benchmarks.calibration.fields import Field
from benchmarks.calibration.links import undirected_links
from benchmarks.calibration.node_parts import NodeParts
from benchmarks.calibration.regressions import Regression
from benchmarks.calibration.spillover_forms import SpilloverForm
from benchmarks.calibration.switches import Switches
from benchmarks.calibration.systems import LowRank, Simultaneous, Spatial, arima
from spillover.models.parts.pymc_variables import SoftPower

_SAMPLER = {"draws": 300, "chains": 1, "tune": 150}
_ONE_AT_A_TIME = threading.Lock()  # a patch reaches every thread of its process


class Case(NamedTuple):
    design: Callable  # from a seed to the ranks and the fit
    runs: int
    expected: str = "approximate"  # or "exact", which must pass, or "wrong", which must not


def _near(median, sigma=0.5):
    return sp.Prior("log-normal", median=median, sigma=sigma)


def _model(evolution="random-walk", priors=(), kind=sp.NetworkVAR, **options):
    usual = {"state_sd": sp.Prior("half-normal", scale=0.04)} if evolution in ("random-walk", "mean-reverting") else {}
    if options.get("family", "gaussian") in ("gaussian", "student-t"):
        usual["noise_sd"] = _near(1.0)
    return kind(evolution=evolution, prior_sd=0.35, priors=usual | dict(priors), **options)


_STEPS = {"state_sd": _near(0.01), "break_sd": _near(0.4), "break_rate": sp.Prior("beta", a=2, b=40)}
_THRESHOLD = _STEPS | {"threshold": _near(0.03)}
MODELS = {
    "gaussian": _model(),
    "reverting-volatile": _model(
        "mean-reverting",
        {"persistence": sp.Prior("beta", a=6, b=2), "node_noise_sd": _near(0.3), "volatility_sd": _near(0.1)},
        noise="stochastic",
    ),
    "student-t": _model(priors={"dof": _near(5), "node_noise_sd": _near(0.3)}, family="student-t", noise="node"),
    "poisson-shrinkage": _model("shrinkage", {"shrinkage_scale": _near(0.1)}, family="poisson", lags=0),
    "negative-binomial": _model(
        priors={"dispersion": _near(5), "node_intercept_sd": _near(0.3)},
        family="negative-binomial",
        node_effects="intercept",
    ),
    "additive-inflated": _model(
        priors={"zero_share": sp.Prior("beta", a=2, b=10)},
        family="poisson",
        link="additive",
        own_lags=0,
        zero_inflated=True,
    ),
    "bernoulli": _model(family="bernoulli"),
    "mixture": _model("mixture", _STEPS),
    "threshold-poisson": _model("threshold", _THRESHOLD, family="poisson"),
    "lagged-threshold": _model("lagged-threshold", _STEPS | {"break_sd": _near(0.1)}),
}
_LATENT = _model("static", {"logit_sd": _near(1.5), "edge_drift_sd": _near(0.1)}, sp.LatentNetwork, knots=2)
_KNOWN = _model(priors={"state_sd": 0.03, "noise_sd": 1.0})


def _with_noise(sd):
    return Regression(_KNOWN, fitted=replace(_KNOWN, priors=_KNOWN.priors | {"noise_sd": sd}))


def _jacobian_twice(seed):
    """Leaving it out instead would make the posterior improper, and sampling endless."""
    once = SoftPower.log_jac_det
    with mock.patch.object(SoftPower, "log_jac_det", lambda *arguments: 2 * once(*arguments)):
        return Regression(MODELS["gaussian"], "nuts")(seed, **_SAMPLER)


CASES = {
    **{
        f"nuts/{name}": Case(
            partial(Regression(model, "nuts"), **_SAMPLER), 50 if "break_sd" in model.priors else 100, "exact"
        )
        for name, model in MODELS.items()
    },
    "nuts/node-parts": Case(partial(NodeParts("gaussian", "nuts"), **_SAMPLER), 100, "exact"),
    "nuts/node-parts-poisson": Case(partial(NodeParts("poisson", "nuts"), **_SAMPLER), 100, "exact"),
    "nuts/same-period": Case(partial(SpilloverForm(False, "nuts"), **_SAMPLER), 100, "exact"),
    "nuts/decay": Case(partial(SpilloverForm(True, "nuts"), **_SAMPLER), 100, "exact"),
    "nuts/field": Case(partial(Field("poisson", "nuts"), **_SAMPLER), 100, "exact"),
    "nuts/latent": Case(partial(Regression(_LATENT, "nuts", nodes=4, rows=60), **_SAMPLER), 100, "exact"),
    "nuts/switching": Case(partial(Switches("gaussian"), **_SAMPLER), 100, "exact"),
    "nuts/switching-poisson": Case(partial(Switches("poisson"), **_SAMPLER), 100, "exact"),
    "nuts/undirected-links": Case(undirected_links, 200, "exact"),
    "nuts/low-rank": Case(partial(LowRank("nuts"), **_SAMPLER), 100),
    "filter/known": Case(Regression(_KNOWN), 400, "exact"),
    **{
        f"filter/{name}": Case(Regression(model), 60 if "break_sd" in model.priors else 200)
        for name, model in MODELS.items()
    },
    "filter/node-parts": Case(NodeParts("gaussian", "filter"), 100),
    "filter/node-parts-poisson": Case(NodeParts("poisson", "filter"), 100),
    "filter/same-period": Case(SpilloverForm(False, "filter"), 200),
    "filter/decay": Case(SpilloverForm(True, "filter"), 200),
    "filter/field": Case(Field("poisson", "filter"), 200),
    "filter/field-gaussian": Case(Field("gaussian", "filter"), 200),
    "filter/auto": Case(Regression(MODELS["negative-binomial"], fitted=sp.Auto()), 100),
    "filter/low-rank": Case(LowRank("filter"), 100),
    "filter/arima": Case(arima, 200),
    "spatial/likelihood": Case(Spatial("likelihood", {}), 400),
    "spatial/by-target": Case(Spatial("likelihood", {"covariance": "by-target"}), 400),
    "spatial/default": Case(
        Spatial("likelihood", dict.fromkeys(("prior_mean", "prior_sd", "state_sd", "noise_sd")) | {"sparse": True}), 100
    ),
    "spatial/kalman": Case(Spatial("kalman", {}), 200),
    "spatial/extended": Case(Spatial("extended", {}), 200),
    "spatial/ensemble": Case(Spatial("ensemble", {"particles": 500}), 200),
    "spatial/particle": Case(Spatial("particle", {"particles": 2000}), 100),
    "spatial/variational": Case(Spatial("variational", {"particles": 2000, "iterations": 30}), 40),
    "sgdlm/exact": Case(Simultaneous(recouple="exact"), 400),
    "sgdlm/sampling": Case(Simultaneous(recouple="sampling"), 200),
    "sgdlm/mutual": Case(Simultaneous((1, 0, 1, 0)), 200),
    "sgdlm/missing": Case(Simultaneous(missing=0.1), 200),
    "sgdlm/counterfactual": Case(Simultaneous(hidden_rows=5), 200),
    "planted/overconfident": Case(_with_noise(0.8), 200, "wrong"),
    "planted/ignores-data": Case(_with_noise(100.0), 200, "wrong"),
    "planted/jacobian": Case(_jacobian_twice, 100, "wrong"),
}


def _one(name, seed):
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        ranks, fit = CASES[name].design(seed)
    return ranks | {"warned": bool(fit.warnings)}


def run(name, runs=None, seed=1, executor=None):
    """The ranks, one row a run, and whether each fit warned."""
    table = pd.DataFrame(sp.run_study(partial(_one, name), runs or CASES[name].runs, seed=seed, executor=executor))
    return table.drop(columns="warned"), table["warned"]
