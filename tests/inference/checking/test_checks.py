"""Each check fires on data built to break it, and none on data from the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from tests.panels import rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
PANEL, COUNTS = simulated(30, 100), simulated(30, 100, family="poisson", intercept=0.6)
NOISE = np.random.default_rng(1).normal(size=(100, 30))


def fitted(panel, **options):
    return sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=1)


def failed(fit):
    table = sp.check(fit).summary()
    assert (table["passed"] == (table["remedy"] == "")).all()
    return set(table.index[~table["passed"]])


@pytest.mark.parametrize("family", ["gaussian", "student-t", "poisson", "negative-binomial", "bernoulli"])
def test_none_fires_on_data_from_the_model(family):
    panel = simulated(30, 80, family=family, drift_sd=0.01)
    assert not failed(fitted(rebuilt(panel, with_holes(panel, 0.02)), family=family))


def test_an_sgdlm_may_have_the_correlation_that_it_predicts():
    gamma = 0.6 * np.eye(30, k=-1)
    panel = sp.Panel(np.linalg.solve(np.eye(30) - gamma, NOISE.T).T, network=gamma)
    assert "network_correlation" in failed(fitted(panel))
    assert "network_correlation" not in failed(sp.fit(sp.SGDLM(), panel, seed=1))


BROKEN = {
    "calibration": lambda: fitted(np.exp(NOISE)),
    "coverage": lambda: fitted(PANEL, noise_sd=0.3),
    "dispersion": lambda: fitted(simulated(30, 100, family="negative-binomial", intercept=1), family="poisson"),
    "zeros": lambda: fitted(rebuilt(COUNTS, COUNTS.to_frame() * (NOISE < 1)), family="poisson"),
    "tails": lambda: fitted(simulated(30, 100, family="student-t", dof=3)),
    "changing_variance": lambda: fitted(simulated(30, 100, noise_sd=np.linspace(0.3, 1, 100)[:, None])),
    "autocorrelation": lambda: fitted(NOISE[2:] + 0.6 * NOISE[:-2]),
    "network_correlation": lambda: fitted(simulated(30, 100, network_lag=0.4), network_lags=0),
    "common_movement": lambda: fitted(NOISE[:, 1:] + 0.7 * NOISE[:, :1], evolution="static"),
    "explosive": lambda: fitted(simulated(30, 60, network_lag=0.5, own_lag=0.55)),
    "prior_sensitivity": lambda: fitted(PANEL, prior_sd=0.01, evolution="static"),
}


@pytest.mark.parametrize("check", BROKEN)
def test_each_fires_on_data_built_to_break_it(check):
    assert check in failed(BROKEN[check]())


def _neighbours_share_noise():
    spread = np.linalg.inv(np.eye(30) - 0.6 * PANEL.networks["network"].weights[0].toarray())
    return rebuilt(PANEL, 0 * PANEL.to_frame() + NOISE @ spread.T)


def _network_lag_alone():
    cells, weights = NOISE.copy(), PANEL.networks["network"].weights[0]
    for t in range(1, 100):
        cells[t] += 0.5 * weights @ cells[t - 1]
    return rebuilt(PANEL, 0 * PANEL.to_frame() + cells)


def _dispersed_counts(means, dispersion):
    return 1.0 * np.random.default_rng(0).negative_binomial(dispersion, dispersion / (dispersion + means), (100, 30))


OVERDISPERSED = simulated(30, 100, family="negative-binomial", intercept=1)
POISSON, NEGATIVE_BINOMIAL = {"family": "poisson"}, {"family": "negative-binomial"}
# The check, data that break it, the first model, the words of its remedy, and what following them changes.
REMEDIES = [
    ("calibration", lambda: np.exp(NOISE), {}, "transform", lambda cells: fitted(sp.Panel(cells, transform="log"))),
    ("coverage", lambda: PANEL, {"noise_sd": 0.3}, "noise be learned", {"noise_sd": None}),
    ("dispersion", lambda: OVERDISPERSED, POISSON, "negative-binomial", NEGATIVE_BINOMIAL),
    (
        "zeros",
        lambda: rebuilt(COUNTS, COUNTS.to_frame() * (NOISE < 1)),
        POISSON,
        "`zero_inflated=True`",
        {"zero_inflated": True},
    ),
    ("tails", lambda: simulated(30, 100, family="student-t", dof=3), {}, "student-t", {"family": "student-t"}),
    ("tails", lambda: OVERDISPERSED, POISSON, "negative-binomial", NEGATIVE_BINOMIAL),
    (
        "changing_variance",
        lambda: NOISE * np.linspace(0.3, 1, 100)[:, None],
        {},
        '`noise="stochastic"`',
        {"noise": "stochastic"},
    ),
    (
        "changing_variance",
        lambda: _dispersed_counts(np.exp(np.linspace(0, 4, 30)), 4),
        POISSON | {"node_effects": "intercept"},
        "negative-binomial",
        NEGATIVE_BINOMIAL,
    ),
    (
        "changing_variance",
        lambda: _dispersed_counts(200, np.geomspace(8, 200, 30)),
        NEGATIVE_BINOMIAL,
        '`transform="log"` `noise="stochastic"`',
        lambda cells: fitted(sp.Panel(cells, transform="log"), noise="stochastic"),
    ),
    ("autocorrelation", lambda: NOISE + np.linspace(-2, 2, 30), {}, "--preset adjusted", None),
    ("autocorrelation", lambda: NOISE[2:] + 0.3 * NOISE[:-2], {}, "`own_lags=4`", {"own_lags": 4}),
    ("network_correlation", _network_lag_alone, {"network_lags": 0}, "`network_lags=1`", {"network_lags": 1}),
    ("network_correlation", _neighbours_share_noise, {}, "`network_noise=True`", {"network_noise": True}),
    (
        "network_correlation",
        lambda: simulated(30, 100, family="poisson", intercept=0.6, copula="network"),
        POISSON,
        '`copula="network"`',
        {"copula": "network"},
    ),
    (
        "common_movement",
        lambda: NOISE[:, 1:] + NOISE[:, :1],
        {"evolution": "static"},
        "`common_shock=True`",
        {"common_shock": True},
    ),
    (
        "explosive",
        lambda: simulated(30, 100, network_lag=0.4, own_lag=0.62),
        {},
        "Difference the data",
        lambda panel: fitted(rebuilt(panel, transform="diff")),
    ),
    ("prior_sensitivity", lambda: PANEL, {"prior_sd": 0.01, "evolution": "static"}, "Widen it", {"prior_sd": 1.0}),
]


@pytest.mark.parametrize(
    ("check", "data", "options", "words", "change"), REMEDIES, ids=[f"{each[0]}-{each[3]}" for each in REMEDIES]
)
def test_following_a_remedy_fixes_its_check(check, data, options, words, change):
    panel = data()
    assert words in sp.check(fitted(panel, **options)).summary().loc[check, "remedy"]
    if change is None:
        fixed = sp.fit(sp.adjusted(), panel, method="filter", seed=1)
    else:
        fixed = change(panel) if callable(change) else fitted(panel, **options | change)
    assert check not in failed(fixed)


def test_a_prior_that_forbids_the_true_noise_is_caught():
    assert "prior_sensitivity" in failed(
        fitted(PANEL, priors={"noise_sd": sp.Prior("log-normal", median=1, sigma=0.02)})
    )


def test_chains_that_are_too_short_fail_to_converge():
    assert "convergence" in failed(
        sp.fit(sp.NetworkVAR(), simulated(6, 30, seed=0), seed=1, draws=20, tune=20, chains=2)
    )


def test_growth_is_the_spectral_radius():
    fit = fitted(PANEL, lags=2, evolution="static", prior_sd=1, noise_sd=1e-6)
    _, first, second, own, older = fit.summary()["mean"].iloc[:5]
    weights, eye = PANEL.networks["network"].weights[0].toarray(), np.eye(30)
    companion = np.block([[first * weights + own * eye, second * weights + older * eye], [eye, 0 * eye]])
    growth = fit._posterior.growth(5, np.random.default_rng(0))
    assert_allclose(growth, np.abs(np.linalg.eigvals(companion)).max(), atol=0.01)


def test_predictive_draws_have_the_moments_of_the_model():
    frame = PANEL.to_frame()[:6]
    fit = fitted(frame, intercept=False, state_sd=0, prior_sd=0.3, noise_sd=0.5)
    tree, lags = fit.predictive(3000), frame.to_numpy()[:-1]
    assert stats.kstest(tree["prior"]["coefficients"][0, :, 0, 0], stats.norm(0, 0.3).cdf).pvalue > 0.001
    assert_allclose(tree["prior_predictive"]["y"][0].std("draw"), np.hypot(0.3 * lags, 0.5), rtol=0.06)
    slope, filtered = fit.summary()["mean"].iloc[0], fit.coefficients(filtered=True)["mean"].to_numpy()
    means = tree["posterior_predictive"].to_dataset().mean(("chain", "draw"))
    assert_allclose(means["y"], np.append(0, filtered[:-1])[:, None] * lags, atol=0.05)
    assert_allclose(means["y_replicated"], slope * lags, atol=0.05)
    assert_allclose(means["y_free"], slope ** np.arange(1, 6)[:, None] * lags[0], atol=0.05)


def test_arviz_plots_counts_as_counts():
    import arviz as az

    idata = fitted(COUNTS.head(20), family="poisson").idata
    assert idata["posterior_predictive"]["y"].dtype == idata["observed_data"]["y"].dtype == np.int64
    assert az.plot_ppc_rootogram(idata.sel(node="0"), backend="none").viz
