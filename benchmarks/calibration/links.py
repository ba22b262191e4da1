"""The sampler of undirected links, on scores that are drawn from its prior.

A fit's scores are ranks, which have no prior to draw from, so the sampler is given the simulated ones as they are.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import expit

from benchmarks.calibration.ranks import among, stream
from spillover.filters.links import chain as priors
from spillover.filters.links.chain import Hyperprior, LinkChain
from spillover.filters.links.gibbs import Scores

_NODES, _STEPS, _PERIODS = 5, 25, 2  # time steps in each period
_OCCUPANCY, _RATE = (2.0, 4.0), (2.0, 150.0)  # the shapes of beta priors
_WARM_UP, _DRAWS = 100, 600


def _simulate(rng):
    pairs = np.column_stack(np.triu_indices(_NODES, 1))
    covariate = rng.normal(size=(1, len(pairs)))
    values = {
        "beta": rng.normal(0, priors.BETA_SD),
        "gamma": rng.exponential(priors.GAMMA_MEAN),
        "occupancy": rng.beta(*_OCCUPANCY),
        "switch_rate": rng.beta(*_RATE),
        "effect": rng.normal(0, priors.EFFECT_SD),
    }
    diagonal = rng.lognormal(0, priors.LOG_DIAGONAL_SD, _NODES)
    odds = values["occupancy"] / (1 - values["occupancy"]) * np.exp(values["effect"] * covariate[0])
    present = rng.random((_PERIODS, len(pairs))) < odds / (1 + odds)
    present[1] = np.where(rng.random(len(pairs)) < (1 - values["switch_rate"]) ** _STEPS, present[0], present[1])
    kinds = rng.choice(3, len(pairs), p=priors.OF_KIND)
    sources, now = rng.normal(size=(_NODES, _PERIODS * _STEPS)), []
    for linked, lags in zip(present, np.split(sources, _PERIODS, axis=1), strict=True):
        acts, precision = np.zeros((_NODES, _NODES)), np.diag(diagonal)
        for (first, second), kind in zip(pairs[linked], kinds[linked], strict=True):
            acts[first, second], acts[second, first] = kind != 2, kind != 1
            gap = np.eye(_NODES)[first] - np.eye(_NODES)[second]
            precision += values["gamma"] * np.outer(gap, gap)
        noise = rng.multivariate_normal(np.zeros(_NODES), np.linalg.inv(precision), _STEPS).T
        now.append(values["beta"] * acts @ lags + noise)
    scores = Scores(np.hstack(now), sources, _STEPS * np.arange(_PERIODS + 1), pairs)
    return scores, covariate, values | _of_links(present, diagonal)


def _of_links(present, diagonal):
    return {
        "links": present.sum(),
        "a link": present[-1, 0],
        "switches": np.diff(present, axis=0).sum(),
        "d": diagonal[0],
    }


def undirected_links(seed):
    rng = stream(seed)
    scores, covariate, truth = _simulate(rng)
    chain = LinkChain(scores, Hyperprior(np.array([_OCCUPANCY, _RATE]), np.array([0.3, 0.01]), covariate), rng)
    draws = []
    for iteration in range(_WARM_UP + _DRAWS):
        chain.advance(is_searching=iteration < _WARM_UP // 2)
        occupancy, rate = expit(chain.logits[:2])
        values = {"beta": chain.beta, "gamma": chain.gamma, "occupancy": occupancy, "switch_rate": rate}
        draws.append(values | {"effect": chain.logits[2]} | _of_links(chain.links.is_present, chain.diagonal))
    ranks = {name: among(value, [each[name] for each in draws[_WARM_UP:]], rng) for name, value in truth.items()}
    return ranks, SimpleNamespace(warnings=[])
