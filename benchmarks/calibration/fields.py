"""A latent field with diffusion along a directed network, drawn from its priors, with a tenth of its values missing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import spillover as sp
from benchmarks.calibration.ranks import among, draw_from, draws_of, of_hyperparameters, stream, under_normal
from benchmarks.field_designs import nearest, signals

_LARGEST = 10_000  # a rule on the data alone, as in `regressions`
_EXPOSURE = 5.0
PRIOR_SD = 0.2
PRIORS = {
    "persistence": sp.Prior("beta", a=3, b=3),
    "field_sd": sp.Prior("log-normal", median=0.35, sigma=0.4),
    "field_rho": sp.Prior("beta", a=3, b=3),
    "smoothness": sp.Prior("log-normal", median=1.4, sigma=0.4),
    "common_persistence": sp.Prior("beta", a=3, b=3),
    "common_sd": sp.Prior("half-normal", scale=0.2),
    "baseline_sd": sp.Prior("half-normal", scale=0.7),
}
_OF_FAMILY = {"poisson": {}, "gaussian": {"noise_sd": sp.Prior("log-normal", median=0.35, sigma=0.4)}}


@dataclass(frozen=True)
class Field:
    family: str
    method: str
    nodes: int = 10
    steps: int = 30

    @property
    def model(self):
        options = {"offset": "size", "prior_sd": PRIOR_SD, "priors": PRIORS | _OF_FAMILY[self.family]}
        return sp.DynamicField(diffusion=True, family=self.family, season=0, **options)

    def simulate(self, rng):
        """The panel, the next time step, the hyperparameters, the coefficients and the rates."""
        values = {name: draw_from(prior, rng) for name, prior in self.model.priors.items()}
        values["diffusion"], intercept, slope = rng.normal(0, PRIOR_SD, 3)
        links, x = nearest(self.nodes, rng, directed=True)[1], rng.normal(size=(self.steps + 1, self.nodes))
        rates = intercept + slope * x + signals(links, self.steps + 1, values, rng)
        if self.family == "poisson":
            rates = np.exp(np.minimum(rates, 20))
            series = rng.poisson(_EXPOSURE * rates)
        else:
            series = rng.normal(_EXPOSURE + rates, values["noise_sd"])
        seen = np.where(rng.random((self.steps, self.nodes)) < 0.1, np.nan, series[:-1])
        if np.nanmax(np.abs(seen)) > _LARGEST:
            return self.simulate(rng)
        panel = sp.Panel(
            seen, network=links, covariates={"x": pd.DataFrame(x), "size": pd.DataFrame(0 * x + _EXPOSURE)}
        )
        return panel, series[-1], values, {"intercept": intercept, "x": slope}, rates[:-1]

    def _rank_of_rate(self, fit, rates, place, rng):
        if self.method == "filter":
            mean, variance = (each[place] for each in fit._posterior.mode.signal)
            truth = np.log(rates[place]) if self.family == "poisson" else rates[place]
            return under_normal(truth, {"mean": mean, "sd": variance**0.5})
        return among(rates[place], fit._posterior.family.mean(fit._posterior.signal_draws(place, 100, rng)), rng)

    def __call__(self, seed, **sampler):
        rng = stream(seed)
        panel, later, values, coefficients, rates = self.simulate(rng)
        fit = sp.fit(self.model, panel, method=self.method, seed=seed, progress=False, **sampler)
        ahead, draws = fit.forecast(1, draws=100).values[:, 0], draws_of(fit)
        ranks = {"next value": among(later[0], ahead[:, 0], rng), "next total": among(later.sum(), ahead.sum(1), rng)}
        for k, (name, truth) in enumerate(coefficients.items(), 2):
            ranks[name] = among(truth, draws["coefficients"][:, k], rng)
        ranks["rate, middle"] = self._rank_of_rate(fit, rates, (self.steps // 2, 1), rng)
        if self.method == "nuts":  # the filter has no joint draws of the rates
            drawn = fit._posterior.family.mean(fit._posterior.signal_draws(np.s_[:, :], 100, rng))
            misfit = [np.nansum(stats.poisson.logpmf(panel.values, _EXPOSURE * each)) for each in (rates, *drawn)]
            ranks["misfit"] = among(misfit[0], misfit[1:], rng)
        return ranks | of_hyperparameters(values, draws, fit, rng), fit
