"""Ranks, and whether they are uniform."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

LEVEL = 0.01
_KEPT = 100  # draws, thinned so that they are nearly independent


def stream(seed):
    """For the truth, apart from any that the fit derives from the same seed."""
    return np.random.default_rng([seed, 0, 0, 1])


def among(truth, draws, rng):
    """On (0, 1), with ties broken at random."""
    draws = np.ravel(draws)
    draws = draws[:: max(len(draws) // _KEPT, 1)]
    return ((draws < truth).sum() + rng.random() * (1 + (draws == truth).sum())) / (len(draws) + 1)


def under_normal(truth, row):
    """For a result that is given as a `mean` and an `sd`."""
    return stats.norm.cdf(truth, row["mean"], max(row["sd"], 1e-300))


def draws_of(fit):
    """The posterior's variables, with the chains end to end."""
    return {name: each.to_numpy().reshape(-1, *each.shape[2:]) for name, each in fit.idata.posterior.items()}


def of_hyperparameters(values, draws, fit, rng):
    """A vector is judged by its second entry. What a filter holds at its mode has no interval to judge."""
    ranks = {}
    for name in sorted(values.keys() & draws.keys()):
        entry = (1,) * np.ndim(values[name])
        if fit.method == "nuts" or np.ptp(draws[name][:, *entry]):
            ranks[name] = among(values[name][entry] if entry else values[name], draws[name][:, *entry], rng)
    return ranks


def draw_from(prior, rng, size=None):
    """One value of a hyperparameter that has a `Prior` or is fixed."""
    if not hasattr(prior, "kind"):
        return np.full(size or (), prior)
    samplers = {
        "half-normal": lambda scale: np.abs(rng.normal(0, scale, size)),
        "log-normal": lambda median, sigma: rng.lognormal(np.log(median), sigma, size),
        "gamma": lambda shape, rate: rng.gamma(shape, 1 / rate, size),
        "beta": lambda a, b: rng.beta(a, b, size),
    }
    return samplers[prior.kind](**prior.arguments)


def walk(first, step_sd, rows, knots, rng):
    """A random walk from `first` that is linear between so many evenly spaced knots."""
    places = np.linspace(0, rows - 1, knots)
    steps = rng.standard_normal((knots, *first.shape)) * step_sd * np.sqrt(places[1])
    steps[0] = 0
    between = np.array([np.interp(np.arange(rows), places, unit) for unit in np.eye(knots)]).T
    return first + np.tensordot(between, steps.cumsum(axis=0), 1)


class Verdict(NamedTuple):
    p_value: float  # of uniformity, allowing for the number of tests
    coverage: float  # of 90% intervals, over all quantities
    worst: str
    worst_coverage: float

    @property
    def is_calibrated(self):
        return self.p_value > LEVEL


def judge(ranks: pd.DataFrame) -> Verdict:
    """One row a run, one column a quantity. Each is tested for shape, bias and width; all together, for width."""
    if ranks.isna().any(axis=None):
        raise ValueError(f"Some ranks of {list(ranks.columns[ranks.isna().any()])} are not numbers.")
    count, scores = len(ranks), stats.norm.ppf(ranks.clip(1e-9, 1 - 1e-9))
    squares = stats.chi2.cdf((scores**2).sum(axis=0), count)
    each = np.min(
        [
            stats.kstest(ranks, "uniform").pvalue,
            2 * stats.norm.sf(np.abs(scores.mean(axis=0)) * np.sqrt(count)),
            2 * np.minimum(squares, 1 - squares),
        ],
        axis=0,
    )
    pooled = stats.ttest_1samp((ranks - 0.5).abs().mean(axis=1), 0.25).pvalue
    covered, worst = ((ranks - 0.5).abs() < 0.45).mean(), ranks.columns[each.argmin()]
    return Verdict(min(2 * pooled, 2 * 3 * len(each) * each.min(), 1.0), covered.mean(), worst, covered[worst])
