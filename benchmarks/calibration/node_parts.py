"""The parts of the adjusted model, drawn from their priors: node effects, loadings and noise along the network.

`within` is left out. It centres the lags on the data, so no prior precedes the data for it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.calibration.ranks import among, draw_from, draws_of, of_hyperparameters, stream
from benchmarks.designs import random_sources

_LARGEST = 1000  # a rule on the data alone, as in `regressions`
_EFFECTS = ("node_intercept", "node_own_lag", "node_mean_lag1", "node_common_shock")


def _near(median):
    return sp.Prior("log-normal", median=median, sigma=0.4)


@dataclass(frozen=True)
class NodeParts:
    family: str
    method: str
    nodes: int = 8
    rows: int = 30

    @property
    def model(self):
        priors = {"state_sd": 0.02, "shock_sd": _near(0.4)}
        priors |= {f"{name}_sd": _near(sd) for name, sd in zip(_EFFECTS, (0.3, 0.1, 0.1, 0.4), strict=True)}
        noise = {}
        if self.family == "gaussian":
            noise = {"noise": "node", "network_noise": True}
            priors |= {"noise_sd": _near(1.0), "node_noise_sd": _near(0.3), "noise_rho": sp.Prior("beta", a=3, b=4)}
        return sp.NetworkVAR(
            family=self.family, evolution="random-walk", mean_lags=1, common_shock=True, prior_sd=0.25, priors=priors,
            node_effects=("intercept", "own_lag", "mean_lags", "common_shock"), **noise,
        )  # fmt: skip

    def _simulate(self, rng):
        priors = self.model.priors
        values = {name: draw_from(prior, rng, None) for name, prior in priors.items() if name != "state_sd"}
        for name in (*_EFFECTS, "node_noise"):
            drawn = rng.normal(0, values.get(f"{name}_sd", 0.0), self.nodes)
            values[name] = drawn - drawn.mean()
        values["node_noise"] = np.exp(values["node_noise"])
        weights = random_sources(self.nodes, 2, rng)
        path = rng.normal(0, 0.25, 4) + rng.normal(0, priors["state_sd"], (self.rows + 1, 4)).cumsum(axis=0)
        cells = [rng.integers(2, size=self.nodes)]
        for intercept, network, own, of_mean in path:
            lag = cells[-1] if self.family == "gaussian" else np.log1p(cells[-1])
            predictor = intercept + values["node_intercept"] + network * weights @ lag
            predictor += (own + values["node_own_lag"]) * lag + (of_mean + values["node_mean_lag1"]) * lag.mean()
            predictor += (1 + values["node_common_shock"]) * rng.normal(0, values["shock_sd"])
            if self.family == "gaussian":
                noise = rng.normal(0, values["noise_sd"] * values["node_noise"])
                cells.append(predictor + np.linalg.solve(np.eye(self.nodes) - values["noise_rho"] * weights, noise))
            else:
                cells.append(rng.poisson(np.exp(np.minimum(predictor, np.log(10 * _LARGEST)))))
        frame = pd.DataFrame(cells, dtype=float)
        if np.abs(frame[:-1]).max(axis=None) > _LARGEST:
            return self._simulate(rng)
        return sp.Panel(frame[:-1], network=weights), frame.iloc[-1], values, path

    def __call__(self, seed, **sampler):
        rng = stream(seed)
        panel, later, values, path = self._simulate(rng)
        fit = sp.fit(self.model, panel, method=self.method, seed=seed, progress=False, **sampler)
        ahead = fit.forecast(1, draws=100).values[:, 0]
        ranks = {
            "next value": among(later.iloc[0], ahead[:, 0], rng),
            "next total": among(later.sum(), ahead.sum(1), rng),
        }
        draws = draws_of(fit)
        for k, name in enumerate(fit.idata.posterior["coefficient"].to_numpy()[:4]):
            ranks[name] = among(path[-2, k], draws["coefficients"][:, -1, k], rng)
        ranks |= of_hyperparameters(values, draws, fit, rng)
        return ranks, fit
