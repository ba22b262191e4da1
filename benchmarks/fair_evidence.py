"""How often the evidence is sure of the wrong one of two nested models, and how often of the right one.

    python -m benchmarks.fair_evidence [--panels 20] [--first-seed 1000] [--sizes 6x40 20x100] [--only WORD]

A pair is a simpler and a richer model. `null` worlds are the simpler one's, and `power` worlds the richer one's.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import spillover as sp
from spillover.models import Intervention, Model

SURE = np.log(0.95 / 0.05)


def autoregressive(errors, slopes):
    values = errors.copy()
    for row in range(1, len(values)):
        values[row] += slopes @ values[row - 1]
    return values


def ring(size):
    return (np.roll(np.eye(size), 1, axis=1) + np.roll(np.eye(size), -1, axis=1)) / 2


def factor(size, rng):
    direction = rng.normal(size=size)
    return 0.8 * np.outer(direction, direction) / (direction @ direction)


def with_parents(errors):
    values = errors.copy()
    values[:, 1::2] += errors[:, :-1:2]
    return values


def sine(errors):
    return np.sin(2 * np.pi * np.arange(len(errors)) / 8)[:, None]


WORLDS: dict[str, Callable] = {
    "noise": lambda e, rng: e,
    "lag": lambda e, rng: autoregressive(e, 0.6 * np.eye(e.shape[1])),
    "negative lag": lambda e, rng: autoregressive(e, -0.5 * np.eye(e.shape[1])),
    "shock": lambda e, rng: e + 2 * rng.normal(size=(len(e), 1)),
    "means": lambda e, rng: e + rng.normal(size=e.shape[1]),
    "scales": lambda e, rng: e * np.exp(0.6 * rng.normal(size=e.shape[1])),
    "units": lambda e, rng: e * np.exp(rng.normal(size=e.shape[1])) + 100 * rng.normal(size=e.shape[1]),
    "links": lambda e, rng: np.linalg.solve(np.eye(e.shape[1]) - 0.6 * ring(e.shape[1]), e.T).T,
    "parents": lambda e, rng: with_parents(e),
    "factor": lambda e, rng: autoregressive(e, factor(e.shape[1], rng)),
    "season": lambda e, rng: e + sine(e),
}


class Entrant(NamedTuple):
    model: Model
    standardize: bool = False


def static(**options):
    return sp.NetworkVAR(evolution="static", **options)


LEVELS = {"node_effects": ["intercept"]}
WITHIN = LEVELS | {"within": True}
ENTRANTS = {
    "independent": Entrant(static(lags=0)),
    "independent, standardized": Entrant(static(lags=0), True),
    "lag": Entrant(static()),
    "lag, standardized": Entrant(static(), True),
    "drift": Entrant(sp.NetworkVAR()),
    "drift, standardized": Entrant(sp.NetworkVAR(), True),
    "center": Entrant(sp.NetworkVAR(center=True)),
    "shock": Entrant(static(lags=0, common_shock=True)),
    "shock, standardized": Entrant(static(lags=0, common_shock=True), True),
    "node effects, standardized": Entrant(static(lags=0, noise="node", **LEVELS), True),
    "within": Entrant(static(**WITHIN)),
    "within, two lags": Entrant(static(lags=2, **WITHIN)),
    "within, season and trend": Entrant(static(season=8, harmonics=2, trend=True, **WITHIN)),
    "factors": Entrant(static(factors=2, node_effects=["factors"])),
    "profiles": Entrant(sp.NetworkVAR(profiles=8)),
    "levels": Entrant(sp.NetworkVAR(levels=True)),
    "node_level": Entrant(sp.NetworkVAR(node_level=True)),
    "adjusted": Entrant(sp.adjusted()),
    "adjusted, no season": Entrant(sp.adjusted(season=None)),
    "Auto": Entrant(sp.Auto()),
    "ARIMA": Entrant(sp.NetworkARIMA()),
    "spatial": Entrant(sp.SpatialWeights()),
    "spatial, standardized": Entrant(sp.SpatialWeights(), True),
    "rank 1": Entrant(sp.LowRankVAR(rank=1)),
    "rank 2": Entrant(sp.LowRankVAR(rank=2)),
    "SGDLM, no parents": Entrant(sp.SGDLM(parents=0)),
    "SGDLM, static": Entrant(sp.SGDLM(parents=0, discount=1.0, volatility_discount=1.0)),
    "SGDLM, selected": Entrant(sp.SGDLM(samples=500)),
    "SGDLM, adaptive": Entrant(sp.SGDLM(parents=1, adaptive=True, samples=500)),
    "Intervention": Entrant(Intervention(parents=2, treated=["0"], at="30", samples=500)),
}
ON_NOISE = [
    *("independent, standardized", "lag, standardized", "node effects, standardized", "center", "within"),
    *("within, season and trend", "factors", "profiles", "levels", "node_level", "adjusted", "Auto", "ARIMA"),
    *("spatial", "rank 1", "rank 2", "SGDLM, static", "SGDLM, selected"),
]
# The world, the simpler model and the richer.
NULL = [
    *(("noise", "independent", richer) for richer in ON_NOISE),
    ("noise", "drift", "drift, standardized"),
    ("noise", "independent, standardized", "lag, standardized"),
    ("noise", "spatial", "spatial, standardized"),
    ("noise", "rank 1", "rank 2"),
    ("noise", "adjusted, no season", "adjusted"),
    *(("noise", "SGDLM, no parents", richer) for richer in ("SGDLM, selected", "SGDLM, adaptive", "Intervention")),
    ("lag", "lag", "lag, standardized"),
    ("lag", "lag", "within"),
    ("lag", "within", "within, two lags"),
    ("negative lag", "lag", "within, season and trend"),
    ("shock", "shock", "shock, standardized"),
    ("units", "independent, standardized", "lag, standardized"),
    ("units", "independent, standardized", "SGDLM, no parents"),
    ("factor", "rank 1", "rank 2"),
]
POWER = [
    ("means", "independent", "independent, standardized"),
    ("scales", "independent", "independent, standardized"),
    ("means", "lag", "within"),
    ("lag", "independent, standardized", "lag, standardized"),
    ("links", "independent", "spatial"),
    ("parents", "SGDLM, no parents", "SGDLM, selected"),
    ("factor", "independent", "rank 1"),
    ("season", "adjusted, no season", "adjusted"),
]


@cache
def _fitted(world, name, size, rows, seed, skipped):
    rng = np.random.default_rng([seed, size, rows])
    frame = pd.DataFrame(WORLDS[world](rng.normal(size=(rows, size)), rng))[skipped:]
    model, standardize = ENTRANTS[name]
    with warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        fit = sp.fit(model, sp.Panel(frame, standardize=standardize), method="filter", seed=1, progress=False)
    return fit.evidence, len(frame) - len(fit.times)


def log_bayes_factors(world, simpler, richer, size, rows, seed):
    """For the richer model, with and without the penalties. The one with fewer lags is given fewer time steps, so
    that both score the same observations; that is what `compare` approximates, at less cost."""
    lags = [_fitted(world, name, size, rows, seed, 0)[1] for name in (simpler, richer)]
    one, other = (
        _fitted(world, name, size, rows, seed, max(lags) - own)[0]
        for name, own in zip((simpler, richer), lags, strict=True)
    )
    return other.value - one.value, other.value + other.charge - one.value - one.charge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--sizes", nargs="+", default=["6x40", "20x100", "50x100"])
    parser.add_argument("--only", default="", help="a word in the pair's line")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.panels)
    for shape in options.sizes:
        for kind, pairs in {"null": NULL, "power": POWER}.items():
            for pair in pairs:
                title = f"{shape} {kind} {pair[0]}: [{pair[2]}] over [{pair[1]}]"
                if options.only in title:
                    found = np.array([log_bayes_factors(*pair, *map(int, shape.split("x")), seed) for seed in seeds])
                    sure, uncharged = (found > SURE).sum(axis=0)
                    spread = f"median {np.median(found[:, 0]):.1f}, largest {found[:, 0].max():.1f}"
                    print(f"{title}: sure in {sure} of {len(found)} ({uncharged} uncharged); {spread}", flush=True)


if __name__ == "__main__":
    main()
