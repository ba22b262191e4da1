"""The general filters for a random walk, against a dense Gaussian, quadrature and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from spillover.filters.walks import ensemble, extended, gaussian, kalman, particle, variational
from spillover.filters.walks.extended import Whitener
from spillover.filters.walks.particle import Proposal
from spillover.filters.walks.walk import GaussianState, Walk, smooth_margins

SD = 0.8


def linear(seed, n_steps=8, width=2, size=3, missing=0.0):
    rng = np.random.default_rng(seed)
    correlation_root = np.eye(size)
    correlation_root[:2, :2] = np.array([[np.cos(0.3), np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    walk = Walk(
        rng.normal(size=(1, size)) / 3, *rng.uniform(0.2, 0.6, (2, 1, size)), sparse.csr_array(correlation_root)
    )
    observed = np.where(rng.random((n_steps, width)) < missing, np.nan, rng.normal(size=(n_steps, width)))
    return walk, rng.normal(size=(n_steps, width, size)), observed


def dense(walk, design, observed):
    """All states given all the data, from their joint Gaussian: means, variances and the log evidence."""
    n_steps, _, size = design.shape
    correlation_root, steps = walk.correlation_root.toarray(), np.arange(1, n_steps + 1)
    first, step = (sd.T * (correlation_root @ correlation_root.T) * sd for sd in (walk.initial_sd, walk.step_sd))
    prior = np.kron(np.ones((n_steps, n_steps)), first) + np.kron(np.minimum.outer(steps, steps), step)
    seen, mean = ~np.isnan(observed.ravel()), np.tile(walk.mean[0], n_steps)
    whole = linalg.block_diag(*design)[seen]
    marginal = whole @ prior @ whole.T + SD**2 * np.eye(seen.sum())
    gain, values = prior @ whole.T @ np.linalg.inv(marginal), observed.ravel()[seen]
    evidence = stats.multivariate_normal(whole @ mean, marginal).logpdf(values) if seen.any() else 0.0
    posterior = mean + gain @ (values - whole @ mean), np.diag(prior - gain @ whole @ prior)
    return *(each.reshape(n_steps, size) for each in posterior), evidence


def by_kalman(walk, design, observed):
    steps = gaussian.run(walk, lambda t, mean: kalman.quadratic(mean, design[[t]], observed[[t]], SD), len(design))
    states, updates = zip(*steps, strict=True)
    return states[-1], updates


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.integers(1, 5), st.integers(2, 5))
def test_the_kalman_filter_and_its_smoother_equal_the_dense_gaussian(seed, n_steps, width, size):
    walk, *data = linear(seed, n_steps, width, size, missing=0.2)
    (last, updates), (means, variances, evidence) = by_kalman(walk, *data), dense(walk, *data)
    assert_allclose(sum(each.log_density for each in updates), evidence, atol=1e-9)
    path = gaussian.smooth(walk, updates)
    assert_allclose(path.means[:, 0], means, atol=1e-9)
    along = np.nansum(stats.norm(np.matvec(data[0], means), SD).logpdf(data[1]))
    assert_allclose(along + path.log_mass, evidence, atol=1e-9)
    assert_allclose(
        gaussian.smooth_variances(walk, updates, last, lambda _, each: np.diag(each[0])), variances, atol=1e-9
    )


def test_the_extended_filter_takes_correlated_noise_and_tends_to_quadrature():
    walk, noise = Walk(np.array([[0.5]]), np.array([[0.02]]), np.zeros((1, 1))), np.array([[1, 0.6], [0.6, 2]]) / 400
    values = np.array([[0.30, 0.52], [0.24, 0.45], [0.29, 0.55]])

    def observe(t, mean):
        x = mean.item()
        return extended.quadratic(values[t] - [x**2, np.sin(x)], np.array([[2 * x], [np.cos(x)]]), Whitener.of(noise))

    states, updates = zip(*gaussian.run(walk, observe, 3), strict=True)
    grid = np.linspace(0.35, 0.65, 2001)
    errors = values[:, None] - np.column_stack([grid**2, np.sin(grid)])
    density = stats.norm(0.5, 0.02).pdf(grid) * stats.multivariate_normal(cov=noise).pdf(errors).prod(axis=0)
    assert_allclose(states[-1].mean, np.average(grid, weights=density), atol=3e-4)
    assert_allclose(states[-1].covariance, np.cov(grid, aweights=density), rtol=0.03)
    assert_allclose(sum(each.log_density for each in updates), np.log(np.trapezoid(density, grid)), atol=0.02)


def scorer(design, observed):
    def scored(t, particles):
        errors = observed[t] - particles @ design[t].T
        return stats.norm(0, SD).logpdf(errors).sum(axis=1), errors @ design[t] / SD**2

    return scored


def sampled(kind, walk, design, observed, count, rng):
    n_steps = len(design)
    if kind == "ensemble":
        noise = Whitener.of(SD**2 * np.eye(2))
        steps = list(ensemble.run(walk, lambda t, x: (observed[t] - x @ design[t].T, noise), n_steps, count, rng))
        return GaussianState.of_sample(steps[-1][0]), sum(each for _, each in steps)
    proposal = Proposal(np.full((n_steps + 1, 3), 0.1), 1.2) if kind == "shifted" else None
    steps = list(particle.run(walk, lambda t, x: scorer(design, observed)(t, x)[0], n_steps, count, rng, proposal))
    return GaussianState.of_sample(steps[-1].particles[steps[-1].survivors]), sum(
        each.weights.log_mean for each in steps
    )


@pytest.mark.parametrize("kind", ["ensemble", "particle", "shifted"])
def test_samples_converge_to_the_kalman_filter_evidence_included(kind):
    problem, rng = linear(1), np.random.default_rng(1)
    last, updates = by_kalman(*problem)
    errors = {}
    for count in (200, 20_000):
        runs = [sampled(kind, *problem, count, rng) for _ in range(8)]
        gaps = [[np.abs(b.mean - last.mean).max(), e - sum(each.log_density for each in updates)] for b, e in runs]
        errors[count] = np.sqrt(np.mean(np.square(gaps), axis=0))
    assert (errors[20_000] < errors[200] / 4).all()  # a tenth, by the square-root rule
    assert (errors[20_000] < [0.03, 0.08]).all()
    assert_allclose(np.mean([each.covariance for each, _ in runs], axis=0), last.covariance, atol=0.02)


def test_the_variational_gradient_equals_finite_differences():
    walk, design, observed = linear(2)
    shifts, direction = np.random.default_rng(0).normal(0, 0.3, (2, 9, 3))

    def bound(at):
        return variational.bound(walk, scorer(design, observed), Proposal(at, 0.7), 10, np.random.default_rng(3))

    for move in [direction, *np.eye(27).reshape(-1, 9, 3)]:
        slope = (bound(shifts + 1e-7 * move)[0] - bound(shifts - 1e-7 * move)[0]) / 2e-7
        assert_allclose(np.vdot(bound(shifts)[1], move), slope, atol=1e-5)


def test_the_variational_bound_rises_towards_the_evidence():
    rng = np.random.default_rng(4)
    walk, design = Walk(np.zeros((1, 3)), np.ones((1, 3)), np.full((1, 3), 0.01), sparse.eye_array(3)), linear(4, 30)[1]
    observed = design @ [1.5, -1.0, 0.5] + SD * rng.normal(size=(30, 2))
    _, bounds = variational.tune(walk, scorer(design, observed), 30, 0.1, 10, 100, rng)
    evidence = dense(walk, design, observed)[2]
    assert bounds[:5].mean() < evidence - 20
    assert evidence - 1.5 < bounds[-20:].mean() < evidence + 0.3


def test_smoothing_margins_is_exact_for_independent_coordinates():
    walk = Walk(np.zeros((1, 2)), np.ones((1, 2)), np.array([[0.3, 0.0]]), sparse.eye_array(2))
    design, observed = np.tile(np.eye(2), (6, 1, 1)), np.random.default_rng(1).normal(size=(6, 2))
    filtered = np.array([[each[-1] for each in dense(walk, design[:t], observed[:t])[:2]] for t in range(1, 7)])
    assert_allclose(smooth_margins(*filtered.swapaxes(0, 1), walk.step_sd[0] ** 2), dense(walk, design, observed)[:2])
