"""The Laplace filter against an optimiser and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats

import spillover as sp
from spillover.filters.gaussian import discounting
from tests import dense
from tests.distributions import log_density
from tests.panels import paths, simulated


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("poisson", "log"),
        ("poisson", "additive"),
        ("negative-binomial", "log"),
        ("bernoulli", "log"),
        ("student-t", "log"),
    ],
)
def test_smoothed_path_is_the_joint_posterior_mode(family, link):
    panel = simulated(30, 6, family=family, intercept=0.5)
    priors = {"negative-binomial": {"dispersion": 4}, "student-t": {"dof": 4, "noise_sd": 1.5}}.get(family, {})
    model = sp.NetworkVAR(family=family, link=link, state_sd=0.1, prior_sd=1.0, priors=priors)
    logs = family in ("poisson", "negative-binomial") and link == "log"
    weights = [panel.networks["network"].weights[0].toarray()] * 6
    design = linalg.block_diag(*dense.lag_design(np.log1p(panel.values) if logs else panel.values, weights))
    prior = stats.multivariate_normal(*dense.path_prior(np.ones(3), np.full((5, 3), 0.1), np.zeros(3), np.eye(3)))

    def loss(path):
        eta = np.log(design @ np.exp(path)) if link == "additive" else design @ path
        return -log_density(family, panel.values[1:].ravel(), eta, 1.5, 4).sum() - prior.logpdf(path)

    table = sp.fit(model, panel, method="filter").coefficients()
    bounds = table[["lower", "upper"]].to_numpy()
    found = (np.log(bounds) if link == "additive" else bounds).mean(axis=1)
    assert_allclose(found, optimize.minimize(loss, np.zeros(15)).x, atol=3e-3)


def test_poisson_evidence_and_moments_are_close_to_quadrature():
    counts = np.random.default_rng(0).poisson(3, (4, 50))
    fit = sp.fit(sp.NetworkVAR(family="poisson", lags=0, evolution="static", prior_sd=1.0), counts, method="filter")
    grid = np.linspace(0.5, 1.7, 2001)
    joint = stats.poisson.logpmf(counts.reshape(-1, 1), np.exp(grid)).sum(axis=0) + stats.norm.logpdf(grid)
    weights = special.softmax(joint)
    assert fit.log_evidence == pytest.approx(
        joint.max() + np.log(integrate.simpson(np.exp(joint - joint.max()), grid)), abs=0.05
    )
    assert paths(fit, "sd").iloc[-1, 0] == pytest.approx(np.sqrt(weights @ (grid - weights @ grid) ** 2), rel=0.01)


def test_a_far_outlier_does_not_derail_the_search_for_the_mode():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(1, (10, 5)))
    frame.iloc[6] = 10**6
    panel = sp.Panel(frame, outliers="keep")
    fit = sp.fit(sp.NetworkVAR(family="poisson", lags=0, state_sd=0.5), panel, method="filter")
    assert paths(fit, filtered=True).iloc[6, 0] == pytest.approx(np.log(10**6), abs=0.01)
    assert not fit.warnings


def test_discounted_common_variance_is_an_exponentially_weighted_mean_of_squares():
    squares = np.random.default_rng(0).chisquare(1, (30, 4))
    sums, discounts, variance = discounting.start(4, 2.0), discounting.Discounts(0.9, 0.9, 1e12), np.empty(4)
    for each in [*squares, np.full(4, np.nan)]:
        discounting.predict(sums, discounts, variance)
        discounting.update(sums, discounts, variance, each)
    assert_allclose(variance, np.average([2.0, *squares.mean(axis=1)], weights=0.9 ** np.arange(30, -1, -1)))
