"""A latent network whose edges switch, drawn from its prior.

It is not adjusted, since the sources' baselines and the edge covariates come from the data, and so have no prior.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.calibration.ranks import among, draw_from, draws_of, stream

_LARGEST = 1000  # a rule on the data alone, as in `regressions`
_SLOTS = 4  # two more than the model's sources


@dataclass(frozen=True)
class Switches:
    family: str
    nodes: int = 5
    rows: int = 40

    @property
    def model(self):
        priors = {"occupancy": sp.Prior("beta", a=2, b=2), "switch_rate": sp.Prior("beta", a=2, b=150)}
        if self.family == "gaussian":
            priors["noise_sd"] = sp.Prior("log-normal", median=1.0, sigma=0.5)
        return sp.LatentNetwork(
            rewiring="switch", family=self.family, adjust=False, sources=2, evolution="static", prior_sd=0.5,
            edge_covariates="distance", priors=priors,
        )  # fmt: skip

    def _sources(self, distances, values, rng):
        """(T + 1, N, L), with N for none."""
        is_other = ~np.eye(self.nodes, dtype=bool)
        standard = (distances - distances[is_other].mean()) / distances[is_other].std()
        odds = is_other * np.exp(values["edge_effect"] * standard)
        shape = self.rows + 1, _SLOTS
        fresh = np.stack([rng.choice(self.nodes, shape, p=each / each.sum()) for each in odds], axis=1)
        sources = np.where(rng.random(fresh.shape) < values["occupancy"], fresh, self.nodes)
        for t in range(1, len(sources)):
            sources[t] = np.where(rng.random(fresh.shape[1:]) < values["switch_rate"], sources[t], sources[t - 1])
        return sources

    def _simulate(self, rng):
        values = {
            name: draw_from(prior, rng, _SLOTS if name == "occupancy" else None)
            for name, prior in self.model.priors.items()
        }
        values["edge_effect"] = rng.normal(0, 0.5)
        distances = (1 + rng.random((self.nodes,) * 2)) * (1 - np.eye(self.nodes))
        sources, weights = self._sources(distances, values, rng), rng.gamma(2, size=(self.nodes, _SLOTS))
        coefficients, cells = rng.normal(0, self.model.prior_sd, 3), [rng.integers(2, size=self.nodes)]
        for held in sources:
            lag = cells[-1] if self.family == "gaussian" else np.log1p(cells[-1])
            shares = weights * (held < self.nodes)
            spread = (shares * np.append(lag, 0)[held]).sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300)
            predictor = coefficients @ [np.ones(self.nodes), spread, lag]
            if self.family == "gaussian":
                cells.append(rng.normal(predictor, values["noise_sd"]))
            else:
                cells.append(rng.poisson(np.exp(np.minimum(predictor, np.log(10 * _LARGEST)))))
        frame = pd.DataFrame(cells, dtype=float)
        if np.abs(frame[:-1]).max(axis=None) > _LARGEST:
            return self._simulate(rng)
        seen = sources[:-1]
        values["occupancy"] = values["occupancy"].mean()
        values["sources_per_node"] = (seen < self.nodes).sum() / seen[..., 0].size
        values["switches"] = (seen[1:] != seen[:-1]).sum()
        panel = sp.Panel(frame[:-1], network={"distance": distances})
        return panel, frame.iloc[-1], values, coefficients, (seen[-1], weights)

    def _last_weight(self, sources, weights):
        """Of the edge from the second node to the first."""
        shares = (weights * (sources < self.nodes))[..., 0, :]
        return np.round((shares * (sources[..., 0, :] == 1)).sum(axis=-1) / shares.sum(axis=-1).clip(1e-30), 5)

    def __call__(self, seed, **sampler):
        rng = stream(seed)
        panel, later, values, coefficients, slots = self._simulate(rng)
        fit = sp.fit(self.model, panel, seed=seed, progress=False, **sampler)
        ahead, draws = fit.forecast(1, draws=100).values[:, 0], draws_of(fit)
        drawn_weights = self._last_weight(draws["last_sources"], draws["source_weights"].astype(float))
        ranks = {
            "next value": among(later.iloc[0], ahead[:, 0], rng),
            "next total": among(later.sum(), ahead.sum(1), rng),
            "a weight": among(self._last_weight(*slots), drawn_weights, rng),
        }
        for k, name in enumerate(fit.idata.posterior["coefficient"].to_numpy()):
            ranks[name] = among(coefficients[k], draws["coefficients"][:, -1, k], rng)
        return ranks | {name: among(value, draws[name], rng) for name, value in values.items()}, fit
