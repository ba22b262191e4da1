"""The models with matrices of their own: spatial weights, the low-rank VAR, network ARIMA and the SGDLM."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.calibration.ranks import among, draws_of, stream, under_normal, walk
from benchmarks.designs import random_sources


def _edge_ranks(fit, weights, given):
    """Of the edges between the first two series, from the tables that users get."""
    ranks = {}
    for name, (row, filtered) in given.items():
        table = sp.LearnedNetwork(fit, filtered=filtered).weights().set_index(["time", "target", "source"])
        for target, source in ((0, 1), (2, 1)):
            found = table.loc[(fit.times[row], str(target), str(source))]
            ranks[f"{source} -> {target}, {name}"] = under_normal(weights[row, target, source], found)
    return ranks


@dataclass(frozen=True)
class Spatial:
    """The data always come from M2, with the Gaussian prior, since M1 is not a distribution of the data."""

    method: str
    options: dict
    nodes: int = 4
    rows: int = 80

    def __call__(self, seed):
        rng, size, mean, sd, step = stream(seed), self.nodes, 0.1, 0.1, 0.005
        noise = rng.standard_normal((self.rows + 2, size, size))
        noise = (noise * np.cos(np.pi / 12) + noise.mT * np.sin(np.pi / 12)) * (1 - np.eye(size))  # reciprocity 0.5
        weights = mean * (1 - np.eye(size)) + sd * noise[0] + step * noise[1:].cumsum(axis=0)
        cells = np.linalg.solve(np.eye(size) - weights, rng.standard_normal((self.rows + 1, size, 1)))[..., 0]
        known = {"prior_mean": mean, "prior_sd": sd, "state_sd": step, "noise_sd": 1, "reciprocity": 0.5}
        model = sp.SpatialWeights(**known | {"center": False, "sparse": False} | self.options)
        fit = sp.fit(model, cells[:-1], method=self.method, seed=seed, draws=100, progress=False)
        middle, last = self.rows // 2, self.rows - 1
        ranks = _edge_ranks(fit, weights, {"middle": (middle, False), "filtered": (middle, True)})
        ranks["mean row sum"] = under_normal(weights[last].sum() / size, fit.coefficients().iloc[-1])
        ranks["next total"] = among(cells[-1].sum(), fit.forecast(1, draws=100).values.sum(axis=2), rng)
        return ranks, fit


@dataclass(frozen=True)
class LowRank:
    """The model takes each series' sample mean as its level, which no prior can simulate; here the level is 0."""

    method: str
    nodes: int = 4
    rows: int = 100

    def __call__(self, seed, **sampler):
        rng, sd, step = stream(seed), (0.25 / self.nodes) ** 0.25, 0.02
        model, cells = sp.LowRankVAR(rank=1, noise_sd=1.0, state_sd=step, knots=3), np.full(1, np.inf)
        while np.abs(cells).max() > 20:
            knots = model.knots if self.method == "nuts" else self.rows
            factors = sd * walk(rng.normal(0, np.hypot(1, step), (2, self.nodes)), step, self.rows, knots, rng)
            weights, cells = factors[:, 0, :, None] * factors[:, 1, None], rng.normal(size=(self.rows + 1, self.nodes))
            for t, matrix in enumerate(weights):
                cells[t + 1] += matrix @ cells[t]
        fit = sp.fit(model, cells, method=self.method, seed=seed, progress=False, **sampler)
        drawn, products = draws_of(fit)["weights"], cells[1:].T @ cells[:-1]
        ranks = {
            f"{source} -> {target}, last": among(weights[-1, target, source], drawn[:, target, source], rng)
            for target, source in ((0, 0), (0, 1), (2, 3))
        }
        ranks["agreement"] = among(np.vdot(weights[-1], products), np.tensordot(drawn, products), rng)
        if self.method == "filter":
            ranks |= _edge_ranks(fit, weights, {"middle": (self.rows // 2, False)})
        return ranks, fit


def arima(seed, nodes=10, rows=100):
    """Nearly all of the prior is explosive or not invertible, so this checks coverage over a part that is neither."""
    rng = stream(seed)
    weights, truth = random_sources(nodes, 2, rng), np.append(rng.normal(), rng.uniform(0.1, 0.4, 4))
    cells, error = [rng.normal(size=nodes)], np.zeros(nodes)
    for _ in range(rows):
        mean = truth @ [np.ones(nodes), weights @ cells[-1], cells[-1], weights @ error, error]
        cells.append(mean + (error := rng.normal(size=nodes)))
    fit = sp.fit(sp.NetworkARIMA(), sp.Panel(np.array(cells), network=weights), seed=seed, progress=False)
    return {
        name: under_normal(value, row) for value, (name, row) in zip(truth, fit.summary().iterrows(), strict=False)
    }, fit


@dataclass(frozen=True)
class Simultaneous:
    """Each series has an intercept, its own lag and one parent. Discounting has no prior to draw from, so the
    coefficients are constant."""

    parents: tuple = (2, 0, 1, 0)
    recouple: str = "auto"
    missing: float = 0.0
    hidden_rows: int = 0  # the first two series are "treated" for so many, with no effect
    rows: int = 40

    def __call__(self, seed):
        rng, size, dof = stream(seed), len(self.parents), 10
        variances, cells = {"intercept": 0.5, "lags": 0.1, "parents": 0.1}, np.full(1, np.inf)
        while np.abs(cells[: self.rows]).max() > 1000:
            sd = (dof / rng.chisquare(dof, size)) ** 0.5
            truth = rng.normal(size=(size, 3)) * np.sqrt(list(variances.values())) * sd[:, None]
            gamma, cells = np.zeros((size, size)), np.zeros((self.rows + self.hidden_rows, size))
            gamma[np.arange(size), self.parents] = truth[:, 2]
            for t in range(1, len(cells)):
                cells[t] = np.linalg.solve(
                    np.eye(size) - gamma, rng.normal(truth[:, 0] + truth[:, 1] * cells[t - 1], sd)
                )
        frame = pd.DataFrame(cells).mask(
            (rng.random(cells.shape) < self.missing) & (np.arange(len(cells)) > 0)[:, None]
        )
        model = sp.SGDLM(
            parents=[(str(parent), str(child)) for child, parent in enumerate(self.parents)],
            own_lags=1,
            prior_variance=variances,
            prior_mean={"intercept": 0.0},
            prior_dof=dof,
            prior_noise_variance=1.0,
        )
        model = replace(model, discount=1.0, volatility_discount=1.0, recouple=self.recouple, samples=1000)
        if self.hidden_rows:
            study = sp.counterfactual(model, frame, treated=["0", "1"], at=self.rows, seed=seed)
            ranks = {
                f"{'cumulative ' * cumulative}effect on {node}": rank
                for cumulative in (False, True)
                for node, rank in study.effects(cumulative=cumulative)
                .groupby("node")["probability_positive"]
                .last()
                .items()
            }
            return {name: np.clip(rank, 5e-4, 1 - 5e-4) for name, rank in ranks.items()}, study
        fit = sp.fit(model, frame, seed=seed, draws=100, progress=False)
        draws = draws_of(fit)
        drawn = draws["coefficients"].reshape(-1, size, 3)
        ranks = {
            f"{name} of {j}": among(truth[j, k], drawn[:, j, k], rng)
            for j in (0, 1, 3)
            for k, name in enumerate(variances)
        }
        return ranks | {"noise_sd": among(sd[0], draws["noise_sd"][:, 0], rng)}, fit
