"""Each remedy is followed on a fit that fails its check, and none advises what a fit has."""

import ast
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

import spillover as sp
from benchmarks.spillover_designs import ring
from spillover.inference.checking import remedies

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

T, N = SHAPE = 150, 16
W = np.asarray(ring(N))
STATIC = sp.NetworkVAR(evolution="static")
POISSON, NEGATIVE_BINOMIAL = (replace(STATIC, family=each) for each in ("poisson", "negative-binomial"))
SIZES = np.exp(np.sin(np.arange(T) / 12))[:, None]


def autoregression(noise, *coefficients):
    return signal.lfilter([1], [1, *np.negative(coefficients)], noise, axis=0)


def along_edges(rng, lagged=0.0, same_step=0.0):
    values = rng.normal(size=SHAPE) @ np.linalg.inv(np.eye(N) - same_step * W).T
    for t in range(1, T):
        values[t] += lagged * W @ values[t - 1]
    return values


def swelling(rng):
    return np.exp(autoregression(0.12 * rng.normal(size=SHAPE), 0.97))


def shared_counts(rng):
    values = along_edges(rng, same_step=0.6)
    return stats.poisson.ppf(stats.norm.cdf(values / values.std()), 6)


def late_persistence(rng):
    """The last few time steps all rise, which a coefficient that drifts takes for growth."""
    values = rng.normal(size=SHAPE)
    for t in range(1, T):
        values[t] += (1.25 if t > T - 9 else 0.2) * values[t - 1]
    return values


CASES = {
    "NEGATIVE_BINOMIAL": ("dispersion", POISSON, lambda rng: rng.negative_binomial(2, 0.2, SHAPE)),
    "HEAVY_TAILS": ("tails", STATIC, lambda rng: rng.standard_t(2.5, SHAPE)),
    "VARYING_NOISE": ("changing_variance", STATIC, lambda rng: swelling(rng) * rng.normal(size=SHAPE)),
    "LEARNED_NOISE": ("coverage", replace(STATIC, noise_sd=0.5), lambda rng: rng.normal(size=SHAPE)),
    "LEARNED_DRIFT": (
        "coverage",
        sp.NetworkVAR(evolution="random-walk", state_sd=2.0),
        lambda rng: rng.normal(size=SHAPE),
    ),
    "ADJUSTED": ("autocorrelation", STATIC, lambda rng: rng.normal(size=SHAPE) + rng.normal(size=N)),
    "LOGS": ("calibration", sp.LowRankVAR(rank=1), lambda rng: rng.lognormal(0, 0.8, SHAPE)),
    "LOG_COUNTS": (
        "changing_variance",
        sp.adjusted(),
        lambda rng: np.round(np.exp(8 + 0.2 * swelling(rng) * rng.normal(size=SHAPE))),
    ),
    "DIFFERENCES": ("explosive", STATIC, lambda rng: autoregression(rng.normal(size=SHAPE), 1.01)),
    "CONSTANT": ("explosive", sp.NetworkVAR(evolution="random-walk"), late_persistence),
    "ZERO_INFLATION": ("zeros", NEGATIVE_BINOMIAL, lambda rng: rng.poisson(12, SHAPE) * (rng.random(SHAPE) > 0.25)),
    "PERSISTENCE": ("autocorrelation", sp.SpatialWeights(), lambda rng: autoregression(rng.normal(size=SHAPE), 0.5)),
    "CORRELATED_ERRORS": ("network_correlation", STATIC, lambda rng: along_edges(rng, same_step=0.5)),
    "COPULA": ("network_correlation", POISSON, shared_counts),
    "COMMON_SHOCK": ("common_movement", STATIC, lambda rng: rng.normal(size=SHAPE) + rng.normal(size=(T, 1))),
    "EQUICORRELATION": (
        "common_movement",
        sp.SpatialWeights(candidates="network"),
        lambda rng: rng.normal(size=SHAPE) + rng.normal(size=(T, 1)),
    ),
    "OWN_LAGS": (
        "autocorrelation",
        sp.adjusted(own_lags=[1]),
        lambda rng: autoregression(rng.normal(size=SHAPE), 0.1, 0, 0.4),
    ),
    "NETWORK_LAG": ("network_correlation", replace(STATIC, network_lags=0), lambda rng: along_edges(rng, lagged=0.6)),
}


def outcome(model, values, check, **options):
    fit = sp.fit(
        model, sp.Panel(values, network=W, **options), seed=1, method=None if len(model.methods) > 2 else "filter"
    )
    return sp.check(fit).summary().loc[check]


def followed(model, advice):
    """The model and the panel's options, from the words alone."""
    spelled = re.findall(r"`(\w+)(?:=([^`]+))?`", advice)
    options = {name: ast.literal_eval(value or "None") for name, value in spelled}
    of_panel = {"transform": options.pop("transform")} if "transform" in options else {}
    return sp.adjusted() if "sp.adjusted()" in advice else replace(model, **options), of_panel


@pytest.mark.parametrize("name", CASES)
def test_following_the_remedy_passes_the_check(name):
    check, model, simulate = CASES[name]
    values = simulate(np.random.default_rng(1))
    first = {"transform": "diff"} if name == "CONSTANT" else {}
    values = values.cumsum(axis=0) if first else values
    failed, remedy = outcome(model, values, check, **first), getattr(remedies, name)
    assert not failed["passed"]
    assert failed["remedy"].startswith(remedy.action)
    model, options = followed(model, failed["remedy"])
    assert outcome(model, values, check, **first | options)["passed"]


def test_every_remedy_has_a_case():
    named = {name for name, each in vars(remedies).items() if isinstance(each, remedies.Remedy)}
    assert named == set(CASES)


def test_a_remedy_is_given_once_and_never_what_is_in_use():
    rng = np.random.default_rng(1)
    values = rng.poisson(np.exp(2 + 0.5 * swelling(rng) * rng.standard_t(4, SHAPE)).clip(max=1e5))
    said = {}
    for model in (POISSON, NEGATIVE_BINOMIAL):
        checks = sp.check(sp.fit(model, sp.Panel(values, network=W), method="filter", seed=1))
        assert (~checks.summary()["passed"]).sum() > 1
        said[model.family] = " ".join(checks.findings()).count("negative-binomial family")
    assert said == {"poisson": 1, "negative-binomial": 0}
