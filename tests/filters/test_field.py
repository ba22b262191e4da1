"""The field's smoother against dense algebra, and its sites against adaptive quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from spillover.filters.field import kalman
from spillover.filters.field.kalman import Moments, Sites, System
from spillover.filters.field.sites import Observations, marginals, tilted
from spillover.filters.likelihoods import densities

STEPS, NODES, COLUMNS = 7, 4, 2


def random_system(rng, size=1.0):
    one, two = rng.normal(size=(2, NODES + 1, NODES + 1))
    parts = 0.3 * rng.normal(size=one.shape), one @ one.T, two @ two.T, rng.uniform(1, 2, COLUMNS + NODES)
    return System(*(size * each for each in parts))


def dense_covariance(system, loadings, sites):
    """Of all the sites' values, from the map that takes the innovations to the signals."""
    moving = NODES + 1
    response, noise = np.zeros((STEPS, NODES, STEPS, moving)), np.kron(np.eye(STEPS), system.innovation)
    noise[:moving, :moving] = system.initial
    for t, s in zip(*np.tril_indices(STEPS), strict=True):
        response[t, :, s] = np.c_[np.eye(NODES), np.ones(NODES)] @ np.linalg.matrix_power(system.transition, t - s)
    response = response.reshape(STEPS * NODES, -1)
    static = np.c_[loadings[..., 1:].reshape(-1, COLUMNS), np.tile(np.eye(NODES), (STEPS, 1))]
    return response @ noise @ response.T + static * system.static @ static.T + np.diag(1 / sites.weight.ravel())


@pytest.mark.parametrize(("limit", "tolerance"), [(np.inf, 1e-6), (0, 1e-3)], ids=["double", "single-and-sparse"])
def test_the_smoother_equals_dense_algebra(monkeypatch, limit, tolerance):
    monkeypatch.setattr(kalman, "_SINGLE_FROM", limit)
    monkeypatch.setattr(kalman, "_SPARSE_FROM", limit)
    rng = np.random.default_rng(0)
    system, slopes = random_system(rng), [random_system(rng, 0.2) for _ in range(3)]
    loadings = np.concatenate([np.ones((STEPS, NODES, 1)), rng.normal(size=(STEPS, NODES, COLUMNS))], axis=2)
    sites = Sites(rng.uniform(0.2, 3, (STEPS, NODES)), rng.normal(0, 3, (STEPS, NODES)))
    found = kalman.smooth(system, slopes, loadings, sites)

    def at(slope, step):
        return dense_covariance(System(*(a + step * b for a, b in zip(system, slope, strict=True))), loadings, sites)

    covariance, values = dense_covariance(system, loadings, sites), sites.value.ravel()
    precision = np.linalg.inv(covariance)
    residual, changes = precision @ values, [(at(each, 1e-5) - at(each, -1e-5)) / 2e-5 for each in slopes]
    normalised = found.log_normaliser + np.log(sites.weight / (2 * np.pi)).sum() / 2
    assert normalised == pytest.approx(stats.multivariate_normal.logpdf(values, cov=covariance), abs=1e-8)
    assert_allclose(found.residual.ravel(), residual, atol=tolerance)
    assert_allclose(found.diagonal.ravel(), np.diag(precision), rtol=tolerance)
    scores = [(residual @ each @ residual - np.vdot(precision, each)) / 2 for each in changes]
    assert_allclose(found.score, scores, rtol=tolerance)
    moved = np.array([*(each @ residual for each in changes), residual])
    information = kalman.average_information(system, slopes, loadings, found)
    assert_allclose(information, moved @ precision @ moved.T / 2, rtol=tolerance)


LIKELIHOODS = {
    "poisson": (densities.POISSON, 1, 0, lambda y, f: stats.poisson.pmf(y, np.exp(f))),
    "negative-binomial": (densities.NEGATIVE_BINOMIAL, 1, 2, lambda y, f: stats.nbinom.pmf(y, 2, 2 / (2 + np.exp(f)))),
    "bernoulli": (densities.BERNOULLI, 1, 0, lambda y, f: stats.bernoulli.pmf(y, 1 / (1 + np.exp(-f)))),
    "student-t": (densities.STUDENT_T, 0.1, 3, lambda y, f: stats.t.pdf(y, 3, f, 0.1)),
}


@pytest.mark.parametrize(
    ("name", "observed", "rough"),
    [
        ("poisson", 0, -0.7),
        ("poisson", 60, 4.1),
        ("negative-binomial", 9, 2.2),
        ("bernoulli", 1, 2),
        ("student-t", 1, 1),
        ("student-t", 5, 5),  # two peaks
        ("student-t", 500, 500),
    ],
)
def test_a_site_matches_the_tilted_moments(name, observed, rough):
    density, noise_sd, shape, likelihood = LIKELIHOODS[name]
    data = Observations(
        np.array([observed], float), np.zeros(1), np.array([rough], float), density, 1e-8, noise_sd, shape
    )
    cavity = Moments(np.array([0.5]), np.array([0.8]))
    found = tilted(data, cavity, tilted(data, cavity, data.first_sites()).sites)
    grid = np.linspace(-8, 9, 20_001)
    mass = likelihood(observed, grid) * stats.norm.pdf(grid, 0.5, 0.8**0.5)
    mean = np.average(grid, weights=mass)
    variance = np.average((grid - mean) ** 2, weights=mass)
    assert found.log_normaliser[0] == pytest.approx(np.log(integrate.simpson(mass, x=grid)), abs=1e-3)
    matched = marginals(cavity, found.sites)
    assert matched.mean[0] == pytest.approx(mean, abs=0.01 * variance**0.5)
    assert matched.variance[0] == pytest.approx(min(variance, 0.8), rel=0.01)  # no site has a negative weight
