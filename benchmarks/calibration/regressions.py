"""Network VARs, with a known or a latent network, drawn from their priors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import spillover as sp
from benchmarks.calibration.ranks import among, draw_from, draws_of, of_hyperparameters, stream, under_normal, walk
from benchmarks.designs import random_sources

AHEAD = 2  # time steps that are forecast, and then given to `update`
_LARGEST = 1000  # A panel that passes this is drawn again. A rule on the data alone leaves the ranks uniform.
_COUNTS = ("poisson", "negative-binomial")
_BY_COEFFICIENT = ("state_sd", "persistence", "break_sd", "break_rate", "threshold")


def _centred(values):
    return values - values.mean(axis=0)


def _steps(evolution, values, noise, rng):
    """The (T, K) steps, and which of them are breaks."""
    small = values.get("state_sd", 0.0)
    if "break_sd" not in values:
        return small * noise, None
    large = np.hypot(small, values["break_sd"])
    if evolution == "lagged-threshold":
        threshold, steps = small * stats.norm.isf(values["break_rate"] / 2), np.zeros((len(noise) + 1, len(small)))
        for t, each in enumerate(noise):
            steps[t + 1] = each * np.where(np.abs(steps[t]) > threshold, large, small)
        passes = np.abs(steps) > threshold
        return steps[1:], passes[1:] & passes[:-1]
    breaks = rng.random(noise.shape) < values["break_rate"]
    breaks[0] = False
    if evolution == "mixture":
        return np.where(breaks, large, small) * noise, breaks
    edge = values["threshold"]
    within = stats.truncnorm.rvs(0, edge / small, scale=small, size=noise.shape, random_state=rng)
    beyond = stats.truncnorm.rvs(edge / large, np.inf, scale=large, size=noise.shape, random_state=rng)
    return np.sign(noise) * np.where(breaks, beyond, within), breaks


def _cells(model, predictor, sd, values, rng):
    if model.family == "gaussian":
        return rng.normal(predictor, sd)
    if model.family == "student-t":
        return predictor + sd * rng.standard_t(values["dof"], predictor.shape)
    if model.family == "bernoulli":
        return rng.binomial(1, expit(predictor))
    mean = np.exp(np.minimum(predictor, np.log(10 * _LARGEST)))
    if model.family == "negative-binomial":
        mean = rng.gamma(values["dispersion"], mean / values["dispersion"])
    return rng.poisson(mean) * (rng.random(mean.shape) >= values.get("zero_share", 0))


@dataclass(frozen=True)
class Regression:
    """Every prior of `model` is given, since the defaults follow the data. `fitted` may differ from it."""

    model: sp.NetworkVAR
    method: str = "filter"
    nodes: int = 10
    rows: int = 30
    fitted: object = None

    @property
    def _size(self):
        return 3 if self.model.orders("own_lags") else 2

    def _hyperparameters(self, rng):
        values = {
            name: draw_from(prior, rng, self._size if name in _BY_COEFFICIENT else None)
            for name, prior in self.model.priors.items()
        }
        if "shrinkage_scale" in values:  # the columns have an sd of 1, and so has a link's scale
            shape = self.model.shrinkage_shape
            variances = rng.gamma(shape, values["shrinkage_scale"] ** 2 / shape, self._size)
            values["state_sd"] = np.abs(rng.normal(0, np.sqrt(variances)))
        if "node_intercept_sd" in values:
            values["node_intercept"] = _centred(rng.normal(0, values["node_intercept_sd"], self.nodes))
        if "node_noise_sd" in values:
            values["node_noise"] = np.exp(_centred(rng.normal(0, values["node_noise_sd"], self.nodes)))
        if "volatility_sd" in values:
            values["noise_sd"] *= np.exp(rng.normal(0, values["volatility_sd"], self.rows + AHEAD).cumsum())
        return values

    def _path(self, values, rng):
        noise = rng.standard_normal((self.rows + AHEAD, self._size))
        steps, breaks = _steps(self.model.evolution, values, noise, rng)
        persistence = values.get("persistence", 1.0)
        if "persistence" in values:
            steps[0] /= np.sqrt(1 - persistence**2)
        for t in range(1, len(steps)):
            steps[t] += persistence * steps[t - 1]
        if breaks is not None:
            values["breaks"] = breaks[: self.rows].sum(axis=0)
        return rng.normal(0, self.model.prior_sd, self._size) + steps

    def _weights(self, values, rng):
        """(T, N, N). An additive mean needs rows that sum to less than one, or its prior explodes."""
        if not isinstance(self.model, sp.LatentNetwork):
            weights = random_sources(self.nodes, 2, rng) * (0.4 if self.model.link == "additive" else 1)
            return np.broadcast_to(weights, (self.rows + AHEAD, *weights.shape))
        level, drift = rng.normal(0, values["logit_sd"], (self.nodes,) * 2), values["edge_drift_sd"]
        logits = walk(0 * level, drift, self.rows, 2, rng)
        logits += level - (logits[0] + logits[-1]) / 2
        logits = np.vstack([logits, logits[-1] + rng.normal(0, drift, (AHEAD, *level.shape)).cumsum(axis=0)])
        return softmax(np.where(np.eye(self.nodes), -np.inf, logits), axis=-1)

    def _columns(self, last, weights, covariate):
        if not self.model.lags:
            return np.array([np.ones(self.nodes), covariate])
        is_logged = self.model.family in _COUNTS and self.model.link == "log"
        lag = np.log1p(last) if is_logged else last
        return np.array([np.ones(self.nodes), weights @ lag, lag][: self._size])

    def _simulate(self, rng):
        values = self._hyperparameters(rng)
        path, weights = self._path(values, rng), self._weights(values, rng)
        covariate, cells, design = stats.zscore(rng.normal(size=self.nodes)), [rng.integers(2, size=self.nodes)], []
        sds = np.outer(np.broadcast_to(values.get("noise_sd", 1.0), len(path)), values.get("node_noise", 1.0))
        for coefficients, matrix, sd in zip(path, weights, sds, strict=True):
            design.append(self._columns(cells[-1], matrix, covariate))
            if self.model.link == "additive":
                predictor = np.log(np.exp(coefficients) @ design[-1])
            else:
                predictor = coefficients @ design[-1] + values.get("node_intercept", 0.0)
            cells.append(_cells(self.model, predictor, sd, values, rng))
        frame = pd.DataFrame(cells[not self.model.lags :], dtype=float)
        if np.abs(frame[:-AHEAD]).max(axis=None) > _LARGEST:
            return self._simulate(rng)
        panel = sp.Panel(
            frame[:-AHEAD],
            network=None if isinstance(self.model, sp.LatentNetwork) else sp.Network(weights[0], normalize=False),
            covariates=None if self.model.lags else pd.DataFrame({"node": frame.columns, "x": covariate}),
        )
        path = np.exp(path) if self.model.link == "additive" else path
        return panel, frame[-AHEAD:], values, path, weights, np.array(design)

    def __call__(self, seed, **sampler):
        rng, middle, last = stream(seed), self.rows // 2, self.rows - 1
        panel, later, values, path, weights, design = self._simulate(rng)
        fit = sp.fit(self.fitted or self.model, panel, method=self.method, seed=seed, progress=False, **sampler)
        cap = {"cap": 10 * _LARGEST} if self.model.family in _COUNTS else {}
        ahead = fit.forecast(AHEAD, draws=100, **cap).values
        ranks = {
            "next value": among(later.iloc[0, 0], ahead[:, 0, 0], rng),
            "later total": among(later.iloc[-1].sum(), ahead[:, -1].sum(axis=1), rng),
        }
        if isinstance(self.fitted, sp.Auto):  # its coefficients are those of other models
            return ranks, fit
        draws, names = draws_of(fit), fit.idata.posterior["coefficient"].to_numpy()
        for k, name in enumerate(names):
            for place, t in (("middle", middle), ("last", last))[self.model.evolution == "static" :]:
                ranks[f"{name}, {place}"] = among(path[t, k], draws["coefficients"][:, t, k], rng)
        ranks |= of_hyperparameters(values, draws, fit, rng)
        if "log_weights" in draws:
            ranks["a weight"] = among(np.log(weights[last, 0, 1]), draws["log_weights"][:, -1, 0], rng)
            return ranks, fit

        def misfit(paths):
            """It involves the data, so a fit that ignored them would fail (Modrák and others 2023)."""
            seen = panel.values[-self.rows :]
            seen = np.log(seen + 0.5) if self.model.family in _COUNTS and self.model.link == "log" else seen
            return ((np.einsum("...tk,tkn->...tn", paths, design[: self.rows]) - seen) ** 2).sum(axis=(-1, -2))

        ranks["misfit"] = among(misfit(path[: self.rows]), misfit(draws["coefficients"]), rng)
        if self.method == "nuts":
            ranks["after an update"] = among(path[-1, 1], draws_of(fit.update(later))["coefficients"][:, -1, 1], rng)
        elif self.model.link != "additive":
            online = fit.coefficients(filtered=True).iloc[last * len(names) + 1]
            ranks["filtered"] = under_normal(path[last, 1], online)
        return ranks, fit
