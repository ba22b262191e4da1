"""A contemporaneous lag with a Durbin term, and a distance decay with a modifier, drawn from their priors."""

from dataclasses import dataclass

import numpy as np

import spillover as sp
from benchmarks.calibration.ranks import among, draw_from, draws_of, of_hyperparameters, stream
from benchmarks.spillover_designs import as_panel, grid, normalised, power_law

_LARGEST = 1000  # a rule on the data alone, as in `regressions`
_PRIOR_SD = 0.25  # under which rho all but never leaves its range
_LINKS = grid(3, 4)
_STEPS = 30


@dataclass(frozen=True)
class SpilloverForm:
    has_decay: bool
    method: str

    @property
    def model(self):
        priors = {
            "state_sd": sp.Prior("half-normal", scale=0.02),
            "noise_sd": sp.Prior("log-normal", median=1, sigma=0.5),
        }
        form = {"network_lags": (0, 1), "network_covariates": "x"}
        if self.has_decay:
            form = {"decay": "power-law", "modifiers": {"network": "x"}}
            priors["decay"] = sp.Prior("log-normal", median=2, sigma=0.5)
        return sp.NetworkVAR(evolution="random-walk", covariates=(), prior_sd=_PRIOR_SD, priors=priors, **form)

    def _next(self, coefficients, last, x, noise, values):
        if self.has_decay:
            intercept, lagged, own, modifier = coefficients
            neighbours = power_law(_LINKS, values["decay"], by_source=False) @ last
            return intercept + (lagged + modifier * x) * neighbours + own * last + noise
        intercept, rho, lagged, own, durbin = coefficients
        weights = normalised(_LINKS)
        given = intercept + weights @ (lagged * last + durbin * x) + own * last + noise
        return np.linalg.solve(np.eye(len(last)) - rho * weights, given)

    def _simulate(self, rng):
        size, nodes = 4 if self.has_decay else 5, _LINKS.shape[0]
        priors = self.model.priors.items()
        values = {name: draw_from(prior, rng, size if name == "state_sd" else None) for name, prior in priors}
        path = rng.normal(0, _PRIOR_SD, size) + rng.normal(0, values["state_sd"], (_STEPS + 1, size)).cumsum(axis=0)
        x, series = rng.normal(size=(_STEPS + 2, nodes)), [rng.normal(size=nodes)]
        for coefficients, given in zip(path, x[1:], strict=True):
            series.append(self._next(coefficients, series[-1], given, rng.normal(0, values["noise_sd"], nodes), values))
        if np.abs(series[:-1]).max() > _LARGEST:
            return self._simulate(rng)
        return as_panel(np.array(series[:-1]), _LINKS, x=x), series[-1], values, path

    def __call__(self, seed, **sampler):
        rng = stream(seed)
        panel, later, values, path = self._simulate(rng)
        fit = sp.fit(self.model, panel, method=self.method, seed=seed, progress=False, **sampler)
        ahead, draws = fit.forecast(1, draws=100).values[:, 0], draws_of(fit)
        ranks = {"next value": among(later[0], ahead[:, 0], rng), "next total": among(later.sum(), ahead.sum(1), rng)}
        for k, name in enumerate(fit.idata.posterior["coefficient"].to_numpy()):
            ranks[name] = among(path[-2, k], draws["coefficients"][:, -1, k], rng)
        return ranks | of_hyperparameters(values, draws, fit, rng), fit
