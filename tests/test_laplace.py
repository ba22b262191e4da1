"""Cell densities against SciPy, and the Laplace filter against an optimiser and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats

import spillover as sp
from spillover.filters import densities, discounting
from tests import dense
from tests.panels import paths, simulated

SCIPY = {
    densities.GAUSSIAN: lambda y, eta: stats.norm.logpdf(y, eta, 1.5),
    densities.STUDENT_T: lambda y, eta: stats.t.logpdf(y, 4, eta, 1.5),
    densities.POISSON: lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
    densities.NEGATIVE_BINOMIAL: lambda y, eta: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(eta))),
    densities.BERNOULLI: lambda y, eta: stats.bernoulli.logpmf(y, special.expit(eta)),
}


@pytest.mark.parametrize("family", SCIPY)
def test_cell_terms_equal_scipy_and_its_derivatives(family):
    rng, step, law = np.random.default_rng(family), 1e-4, SCIPY[family]
    y = rng.integers(0, 2 if family == densities.BERNOULLI else 9, (3, 20)).astype(float)
    eta = rng.normal(size=y.shape)
    terms = densities.cell_terms(densities.Density(family, 4.0), y, eta, np.full((1, 20), 1.5**2))
    assert_allclose(terms.log_density, law(y, eta), rtol=1e-12)
    assert_allclose(terms.score, (law(y, eta + step) - law(y, eta - step)) / (2 * step), atol=1e-6)
    curvature = (2 * law(y, eta) - law(y, eta + step) - law(y, eta - step)) / step**2
    if family == densities.STUDENT_T:
        curvature = stats.t(4, 0, 1.5).expect(lambda error: ((law(error, step) - law(error, -step)) / (2 * step)) ** 2)
    assert_allclose(terms.weight, curvature, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "link", "code"),
    [
        ("poisson", "log", densities.POISSON),
        ("poisson", "additive", densities.POISSON),
        ("negative-binomial", "log", densities.NEGATIVE_BINOMIAL),
        ("bernoulli", "log", densities.BERNOULLI),
        ("student-t", "log", densities.STUDENT_T),
    ],
)
def test_smoothed_path_is_the_joint_posterior_mode(family, link, code):
    panel = simulated(30, 6, family=family, intercept=0.5)
    priors = {"negative-binomial": {"dispersion": 4}, "student-t": {"dof": 4, "noise_sd": 1.5}}.get(family, {})
    model = sp.NetworkVAR(family=family, link=link, state_sd=0.1, prior_sd=1.0, priors=priors)
    logs = family in ("poisson", "negative-binomial") and link == "log"
    weights = [panel.networks["network"].weights[0].toarray()] * 6
    design = linalg.block_diag(*dense.lag_design(np.log1p(panel.values) if logs else panel.values, weights)[0])
    prior = stats.multivariate_normal(*dense.path_prior(np.ones(3), np.full((5, 3), 0.1), np.zeros(3), np.eye(3)))

    def loss(path):
        eta = np.log(design @ np.exp(path)) if link == "additive" else design @ path
        return -SCIPY[code](panel.values[1:].ravel(), eta).sum() - prior.logpdf(path)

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
    fit = sp.fit(sp.NetworkVAR(family="poisson", lags=0, state_sd=0.5), frame, method="filter")
    assert paths(fit, filtered=True).iloc[6, 0] == pytest.approx(np.log(10**6), abs=0.01)
    assert not fit.warnings


def test_discounted_common_variance_is_a_faded_mean_of_squares():
    squares = np.random.default_rng(0).chisquare(1, (30, 4))
    tally, discounts, variance = discounting.start(4, 2.0), discounting.Discounts(0.9, 0.9, 1e12), np.empty(4)
    for row in [*squares, np.full(4, np.nan)]:
        discounting.predict(tally, discounts, variance)
        discounting.update(tally, discounts, variance, row)
    assert_allclose(variance, np.average([2.0, *squares.mean(axis=1)], weights=0.9 ** np.arange(30, -1, -1)))
