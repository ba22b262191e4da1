"""The contemporaneous lag, against dense algebra, spreg and simulated truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import spillover as sp
from benchmarks.spillover_designs import as_panel, by_spreg, grid, normalised, ring, spatial_panel

LATTICE = normalised(grid(5, 6))
STATIC = {"network_lags": (0, 1), "evolution": "static"}


def fitted(panel, method="filter", **options):
    return sp.fit(sp.NetworkVAR(**STATIC | options), panel, method=method, seed=1, draws=1000, chains=2)


def dense_posterior(panel, weights, prior_sd):
    """The log evidence, and rho's mean and sd. Given rho, all observations are one multivariate normal."""
    past, present = panel.values[:-1], panel.values[1:]
    design = np.column_stack([np.ones(past.size), (past @ weights.T).ravel(), past.ravel()])
    errors = stats.multivariate_normal(cov=np.eye(past.size) + prior_sd**2 * design @ design.T)
    rhos = np.linspace(-0.99, 0.99, 400)
    systems = np.eye(len(weights)) - rhos[:, None, None] * weights
    joint = errors.logpdf((present @ systems.mT).reshape(len(rhos), -1))
    joint += len(present) * np.linalg.slogdet(systems)[1] + stats.norm.logpdf(rhos, scale=prior_sd)
    density = special.softmax(joint)
    mean = density @ rhos
    return special.logsumexp(joint) + np.log(rhos[1] - rhos[0]), mean, np.sqrt(density @ (rhos - mean) ** 2)


@pytest.mark.parametrize("method", ["filter", "nuts"])
def test_it_equals_a_dense_gaussian_on_a_directed_network(method):
    rng = np.random.default_rng(0)
    weights = normalised(rng.uniform(size=(8, 8)) * (rng.random((8, 8)) < 0.3) * (1 - np.eye(8)) + ring(8))
    panel = spatial_panel(weights, 30, seed=1)
    evidence, mean, sd = dense_posterior(panel, weights, 2.0)
    fit = fitted(panel, method, noise_sd=1.0, prior_sd=2.0)
    assert fit.summary().loc["network_lag0", "mean"] == pytest.approx(mean, abs=0.15 * sd)
    assert fit.summary().loc["network_lag0", "sd"] == pytest.approx(sd, rel=0.07)
    assert fit.log_evidence == pytest.approx(evidence, abs=0.3)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_the_static_durbin_model_agrees_with_maximum_likelihood():
    panel = spatial_panel(LATTICE, 25, seed=1, slope=1.0, durbin=0.5, lagged=0.1)
    theirs = by_spreg(panel, durbin=True)
    ours = fitted(panel, network_covariates="x").summary().loc[theirs.index]
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * theirs["sd"]).all()
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:The weights of the integral")
def test_a_step_in_rho_is_followed():
    fit = fitted(spatial_panel(LATTICE, 100, 1, rho=np.repeat([0.2, 0.6], 50)), evolution="shrinkage")
    path = fit.coefficients().query("coefficient == 'network_lag0'")["mean"].to_numpy()
    assert_allclose([path[:35].mean(), path[-35:].mean()], [0.2, 0.6], atol=0.07)


@pytest.mark.parametrize("truth", [{"rho": 0.0}, {"rho": -0.4}, {"rho": 0.5, "missing": 0.1}])
def test_rho_is_recovered_also_when_it_is_zero_or_values_are_missing(truth):
    found = fitted(spatial_panel(LATTICE, 150, 2, **truth)).summary().loc["network_lag0"]
    assert found["mean"] == pytest.approx(truth["rho"], abs=3 * found["sd"])
    assert found["sd"] < 0.03


def test_forecasts_have_the_reduced_forms_mean_and_covariance():
    panel = spatial_panel(ring(8), 600, 3, rho=0.6)
    draws = fitted(panel).forecast(1, draws=4000).values[:, 0]
    multiplier = np.linalg.inv(np.eye(8) - 0.6 * ring(8))
    assert_allclose(draws.mean(axis=0), 0.3 * multiplier @ panel.values[-1], atol=0.2)
    assert_allclose(np.cov(draws.T), multiplier @ multiplier.T, atol=0.25)


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ({}, "cannot tell"),
        ({"slope": 1.0}, "supports the contemporaneous"),
        ({"slope": 1.0, "in_errors": True}, "cannot tell"),
    ],
)
def test_it_says_whether_the_data_tell_a_lag_from_correlated_errors(truth, words):
    assert any(words in note for note in fitted(spatial_panel(LATTICE, 60, 4, **truth)).notes)


def test_a_covariate_that_is_the_neighbours_value_is_named():
    values = spatial_panel(LATTICE, 40, 5).values
    panel = as_panel(values, LATTICE, around=values @ grid(5, 6).toarray(), before=np.roll(values, 1, 0) @ LATTICE.T)
    with pytest.warns(sp.StatisticalWarning, match="'around' is the neighbours' value"):
        fit = fitted(panel, network_lags=0)
    assert not any("before" in each for each in fit.warnings)
