"""`DynamicField` against a dense Gaussian, importance sampling, and its own PyMC model as it is written."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import spillover as sp
from benchmarks.field_designs import TRUTH, innovation_covariance, nearest, row_normalised, signals
from spillover.models.core.origins import OriginRequest
from tests.panels import long

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
VALUES = TRUTH | {"diffusion": 0.2, "smoothness": 1.5, "field_sd": 0.6, "common_sd": 0.3}
PRIOR_SD, NOISE_SD, STEPS = 0.8, 0.4, 12
RNG = np.random.default_rng(0)
LINKS = np.pad(nearest(7, RNG, directed=True)[1], (0, 1))  # the last node has no edge
NODES = len(LINKS)
X, EXPOSURE = RNG.normal(size=(STEPS + 2, NODES)), RNG.uniform(1, 3, (STEPS + 2, NODES))
SIGNAL = signals(LINKS, STEPS, VALUES, RNG) + 0.5 * X[:STEPS]
IS_MISSING = (RNG.random(SIGNAL.shape) < 0.15) | (np.arange(STEPS) == 5)[:, None]
GAUSSIAN = np.where(IS_MISSING, np.nan, SIGNAL + EXPOSURE[:STEPS] + RNG.normal(0, NOISE_SD, SIGNAL.shape))


def panel_of(values):
    return sp.Panel(values, network=LINKS, covariates={"x": pd.DataFrame(X), "size": pd.DataFrame(EXPOSURE)})


def model_of(family, priors):
    return sp.DynamicField(
        diffusion=True, family=family, season=4, harmonics=1, offset="size", prior_sd=PRIOR_SD, priors=priors
    )


def prior_covariance(values, steps):
    """Of the predictors without their offset, by time and then by node; and the regressors."""
    own, shared, times = values["persistence"], values["common_persistence"], np.arange(steps)
    transition = own * np.eye(NODES) + values["diffusion"] * row_normalised(LINKS)
    response = np.linalg.inv(np.eye(steps * NODES) - np.kron(np.eye(steps, k=-1), transition))
    noise = np.kron(np.diag(np.r_[1 / (1 - own**2), np.ones(steps - 1)]), innovation_covariance(LINKS, values))
    common = values["common_sd"] ** 2 / (1 - shared**2) * shared ** np.abs(times[:, None] - times)
    angles = np.repeat(2 * np.pi * times / 4, NODES)
    columns = np.c_[np.ones(len(angles)), np.sin(angles), np.cos(angles), X[:steps].ravel()]
    baselines = values["baseline_sd"] ** 2 * np.kron(np.ones((steps, steps)), np.eye(NODES))
    total = response @ noise @ response.T + np.kron(common, np.ones((NODES, NODES))) + baselines
    return total + PRIOR_SD**2 * columns @ columns.T, columns


def conditioned(values, seen, steps=STEPS):
    """The log density of the `seen` Gaussian data, and the predictors' mean and covariance given them."""
    covariance, seen = prior_covariance(values, steps)[0], np.flatnonzero(seen)
    data = (GAUSSIAN - EXPOSURE[:STEPS]).ravel()[seen]
    of_data = covariance[np.ix_(seen, seen)] + values.get("noise_sd", NOISE_SD) ** 2 * np.eye(len(seen))
    gain = np.linalg.solve(of_data, covariance[seen]).T
    return stats.multivariate_normal.logpdf(data, cov=of_data), gain @ data, covariance - gain @ covariance[seen]


@pytest.fixture(scope="module")
def fit():
    return sp.fit(model_of("gaussian", VALUES | {"noise_sd": NOISE_SD}), panel_of(GAUSSIAN), seed=1)


def test_the_evidence_and_the_rates_equal_a_dense_gaussian(fit):
    log_density, mean, covariance = conditioned(VALUES, ~IS_MISSING)
    assert (fit.log_evidence, fit.evidence.se) == (pytest.approx(log_density, abs=1e-6), 0)
    rates = fit.tables()["rates"]
    assert_allclose(rates["mean"], mean, atol=1e-6)
    assert_allclose(rates["sd"], np.sqrt(np.diag(covariance)), atol=1e-6)
    assert_allclose(rates["upper"], stats.norm.ppf(0.95, mean, np.sqrt(np.diag(covariance))), atol=1e-6)
    prior, columns = prior_covariance(VALUES, STEPS)
    coefficients = PRIOR_SD**2 * columns.T @ np.linalg.solve(prior, mean)
    assert_allclose(
        fit.summary().loc[["intercept", "season_sin1", "season_cos1", "x"], "mean"], coefficients, atol=1e-6
    )


def test_the_online_filter_uses_only_the_past(fit):
    origins = fit._posterior.origins(fit.panel, OriginRequest(0, True), np.random.default_rng(0))
    running = np.cumsum([each.log_density for each in origins])
    filtered = fit.tables(filtered=True)["rates"]["mean"].to_numpy().reshape(STEPS, NODES)
    for t in (0, 5, STEPS - 1):
        log_density, mean, _ = conditioned(VALUES, ~IS_MISSING & (np.arange(STEPS) <= t)[:, None])
        assert running[t] == pytest.approx(log_density, abs=1e-6)
        assert_allclose(filtered[t], mean.reshape(STEPS, NODES)[t], atol=1e-6)


def test_forecasts_and_imputations_equal_a_dense_gaussian(fit):
    _, mean, covariance = conditioned(VALUES, ~IS_MISSING, STEPS + 2)
    mean, covariance = mean + EXPOSURE.ravel(), covariance + NOISE_SD**2 * np.eye(len(mean))
    draws, future = fit.forecast(2, draws=100_000).values.reshape(100_000, -1), slice(STEPS * NODES, None)
    assert_allclose(draws.mean(axis=0), mean[future], atol=0.015)
    assert_allclose(np.cov(draws.T), covariance[future, future], atol=0.03)
    assert_allclose(fit.missing(draws=20_000)["mean"], mean[np.flatnonzero(IS_MISSING)], atol=0.03)


def test_an_update_equals_a_fit_of_all_the_data(fit):
    updated = sp.fit(fit.model, panel_of(GAUSSIAN[:-3]), seed=1).update(GAUSSIAN[-3:])
    assert updated.log_evidence == pytest.approx(fit.log_evidence, abs=1e-6)
    pd.testing.assert_frame_equal(updated.tables()["rates"], fit.tables()["rates"], atol=1e-6)


def test_a_shock_travels_by_the_transition(fit):
    transition = VALUES["persistence"] * np.eye(NODES) + VALUES["diffusion"] * row_normalised(LINKS)
    response = sp.Spillovers(fit, draws=20).impulse("0", 2, size=1).total()
    assert_allclose(response["mean"][-NODES:], (transition @ transition)[:, 0], atol=1e-9)


def test_the_search_finds_the_dense_posterior_mode():
    priors = {
        "field_sd": sp.Prior("log-normal", median=0.5, sigma=1),
        "noise_sd": sp.Prior("log-normal", median=0.5, sigma=1),
    }
    fixed = {name: value for name, value in VALUES.items() if name != "diffusion"}
    mode = sp.fit(model_of("gaussian", fixed | priors), panel_of(GAUSSIAN), seed=1)._posterior.mode

    def loss(point):
        values = VALUES | {"diffusion": PRIOR_SD * point[0], "field_sd": np.exp(point[1]), "noise_sd": np.exp(point[2])}
        return ((point - np.log([1, 0.5, 0.5])) ** 2).sum() / 2 - conditioned(values, ~IS_MISSING)[0]

    best = optimize.minimize(loss, mode.point)
    assert (np.abs(mode.point - best.x) < 0.1 * np.sqrt(np.diag(mode.covariance))).all()


LIKELIHOODS = {
    "poisson": ({}, lambda eta: stats.poisson(np.exp(eta))),
    "negative-binomial": ({"dispersion": 3.0}, lambda eta: stats.nbinom(3, 3 / (3 + np.exp(eta)))),
    "bernoulli": ({}, lambda eta: stats.bernoulli(expit(eta))),
    "student-t": ({"dof": 5.0, "noise_sd": 1.5}, lambda eta: stats.t(5, eta, 1.5)),
}


@pytest.mark.parametrize("family", LIKELIHOODS)
def test_other_families_agree_with_importance_sampling(family):
    """The proposal is normal, from the fit's sites. Any proposal would give the same limit."""
    shape, distribution = LIKELIHOODS[family]
    rng, seen = np.random.default_rng(1), ~IS_MISSING.ravel()
    offset = (np.log(EXPOSURE) if family in ("poisson", "negative-binomial") else EXPOSURE)[:STEPS].ravel()
    observed = distribution(SIGNAL.ravel() + offset).rvs(random_state=rng)
    fit = sp.fit(
        model_of(family, VALUES | shape), panel_of(np.where(seen, observed, np.nan).reshape(STEPS, -1)), seed=1
    )
    prior, (weight, value) = prior_covariance(VALUES, STEPS)[0], map(np.ravel, fit._posterior.mode.sites)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(weight))
    proposal = stats.multivariate_normal(covariance @ (weight * value), (covariance + covariance.T) / 2)
    draws = proposal.rvs(20_000, rng)
    given = distribution((draws + offset)[:, seen])
    log_weights = (given.logpdf if family == "student-t" else given.logpmf)(observed[seen]).sum(axis=1)
    log_weights += stats.multivariate_normal(cov=prior).logpdf(draws) - proposal.logpdf(draws)
    assert fit.log_evidence == pytest.approx(logsumexp(log_weights) - np.log(len(draws)), abs=0.1)
    rates = fit.tables()["rates"]
    expected = np.average(distribution(draws).mean(), axis=0, weights=np.exp(log_weights - log_weights.max()))
    assert (np.abs(rates["mean"] - expected) < 0.1 * rates["sd"]).all()
    origins = fit._posterior.origins(fit.panel, OriginRequest(0, True), rng)
    assert sum(each.log_density for each in origins) == pytest.approx(fit.log_evidence, abs=0.5)


def test_the_pymc_model_simulates_the_dense_prior():
    import pymc as pm

    model = model_of("gaussian", VALUES | {"noise_sd": NOISE_SD}).build(panel_of(np.nan_to_num(GAUSSIAN)))
    assert model.named_vars_to_dims["y"] == model.named_vars_to_dims["field"] == ("time", "node")
    draws = pm.draw(model["y"], 3000, random_seed=1, mode="FAST_COMPILE").reshape(3000, -1) - EXPOSURE[:STEPS].ravel()
    covariance = prior_covariance(VALUES, STEPS)[0] + NOISE_SD**2 * np.eye(draws.shape[1])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert_allclose(whitened @ whitened.T / 3000, np.eye(len(covariance)), atol=0.11)  # 4.3 sds on the diagonal


@pytest.mark.parametrize("draws", [long(1000)])
def test_nuts_and_its_update_equal_a_dense_gaussian(draws):
    model = model_of("gaussian", VALUES | {"noise_sd": NOISE_SD})
    _, mean, covariance = conditioned(VALUES, ~IS_MISSING)
    sd = np.sqrt(np.diag(covariance))
    whole = sp.fit(model, panel_of(GAUSSIAN), method="nuts", draws=draws, seed=1)
    updated = sp.fit(model, panel_of(GAUSSIAN[:-1]), method="nuts", draws=5 * draws, seed=1).update(GAUSSIAN[-1:])
    for fit in (whole, updated):
        rates = fit.tables()["rates"]
        assert (np.abs(rates["mean"] - mean) < 0.15 * sd).all()
        assert_allclose(rates["sd"], sd, rtol=0.12)
        assert fit.log_evidence == pytest.approx(conditioned(VALUES, ~IS_MISSING)[0], abs=0.1)
