"""The PyMC baselines. This file imports no spillover, so that it also runs beside pymc-extras."""

import json
import sys
import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

CHAINS = 2


def standardised(design):
    """Centring and scaling the regressors is the first thing that one does for NUTS."""
    slopes = design[..., 1:]
    return np.concatenate([design[..., :1], (slopes - slopes.mean((0, 1))) / slopes.std((0, 1))], axis=-1)


def non_centred(design, response, family):
    rows, _, size = design.shape
    columns = np.ascontiguousarray(np.moveaxis(standardised(design), -1, 0))
    with pm.Model() as model:
        steps = pm.HalfNormal("state_sd", 0.1, shape=size) * pm.Normal("steps", shape=(rows, size))
        path = pm.Deterministic("path", pm.Normal("start", shape=size) + pt.cumsum(steps, axis=0))
        predictor = sum(path[:, k, None] * columns[k] for k in range(size))
        if family == "gaussian":
            pm.Normal("y", predictor, pm.HalfNormal("noise_sd", 1), observed=response)
        elif family == "student-t":
            noise_sd = pm.HalfNormal("noise_sd", 1)
            pm.StudentT("y", pm.Gamma("shape", 2, 0.1), mu=predictor, sigma=noise_sd, observed=response)
        elif family == "poisson":
            pm.Poisson("y", pt.exp(predictor), observed=response)
        else:
            pm.NegativeBinomial("y", pt.exp(predictor), pm.LogNormal("shape", np.log(5), 2), observed=response)
    return model


def in_statespace_module(design, response):
    """With its standard filter; its univariate one is several times slower here."""
    from pymc_extras.statespace.core import PyMCStateSpace

    _, nodes, size = design.shape

    class Regression(PyMCStateSpace):
        param_names = ("state_sd", "noise_sd")
        state_names = shock_names = tuple(f"coefficient{k}" for k in range(size))
        observed_states = tuple(f"node{i}" for i in range(nodes))

        def make_symbolic_graph(self):
            self.ssm["design"] = pt.as_tensor(standardised(design))
            self.ssm.declare_time_varying("design")
            for name in ("transition", "selection", "initial_state_cov"):
                self.ssm[name] = pt.eye(size)
            self.ssm["state_cov"] = pt.diag(self.make_and_register_variable("state_sd", shape=(size,)) ** 2)
            self.ssm["obs_cov"] = self.make_and_register_variable("noise_sd", shape=()) ** 2 * pt.eye(nodes)

    module = Regression(nodes, size, size, measurement_error=True, verbose=False)
    with pm.Model() as model:
        pm.HalfNormal("state_sd", 0.1, shape=size)
        pm.HalfNormal("noise_sd", 1)
        module.build_statespace_graph(response)
    return model


def measure(compiled, draws):
    """Seconds of warm-up and sampling, the fewest bulk effective draws, and divergences.

    nutpie's diagonal mass matrix is the fastest here; its low-rank one is slower on each of these models.
    """
    with threadpool_limits(1):
        started = time.perf_counter()
        trace = nutpie.sample(compiled, draws=draws, tune=300, chains=CHAINS, seed=1, progress_bar=False)
        seconds = time.perf_counter() - started
    names = [name for name in ("state_sd", "noise_sd", "shape", "path") if name in trace.posterior]
    ess = az.ess(trace, var_names=names)
    return seconds, min(float(ess[name].min()) for name in names), int(trace.sample_stats["diverging"].sum())


if __name__ == "__main__":
    with np.load(sys.argv[1]) as saved:
        built = in_statespace_module(saved["design"], saved["response"])
    print(json.dumps(measure(nutpie.compile_pymc_model(built), 1000)))
