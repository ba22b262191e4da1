"""The kernels, against a dense Gaussian."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from spillover.filters.gaussian import kalman, messages, transport
from spillover.filters.numerics.algebra import square_roots
from tests import dense

seeds = st.integers(0, 10**6)


def random_problem(seed):
    """Any mix of random walks, reverting states, shocks, zero drift, missing values and empty time steps."""
    rng = np.random.default_rng(seed)
    n_steps, nodes, size = rng.integers(1, 7), rng.integers(1, 5), rng.integers(1, 5)
    designs, values = rng.normal(size=(n_steps, nodes, size)), rng.normal(size=(n_steps, nodes))
    values[(rng.random(values.shape) < 0.2) | (rng.random((n_steps, 1)) < 0.2)] = np.nan
    root = rng.normal(size=(size, rng.integers(1, size + 1)))
    step_sd = rng.uniform(0, 1, (n_steps, size)) * (rng.random(size) < 0.7)
    dynamics = kalman.Dynamics(rng.choice([0, 0.7, 1.0], size), step_sd, rng.normal(size=size), root @ root.T)
    seen = designs * ~np.isnan(values)[..., None]
    information, potential = seen.swapaxes(1, 2) @ seen, np.einsum("tns,tn->ts", seen, np.nan_to_num(values))
    constant = np.nansum(stats.norm.logpdf(values))
    return information, potential, dynamics, constant, dense.solve(designs, np.eye(nodes), values, *dynamics)


@given(seeds)
def test_filter_and_smoother_equal_the_dense_gaussian(seed):
    information, potential, dynamics, constant, expected = random_problem(seed)
    found = kalman.solve(information, potential, dynamics)
    assert found.log_normaliser.sum() + constant == pytest.approx(expected.evidence, abs=1e-9)
    assert_allclose(found.filtered.mean, expected.filtered_mean, atol=1e-9)
    assert_allclose(found.filtered.covariance, expected.filtered_covariance, atol=1e-9)
    assert_allclose(found.smoothed.mean, expected.smoothed_mean, atol=1e-9)
    assert_allclose(found.smoothed.covariance, expected.smoothed_covariance, atol=1e-9)


@given(seeds)
def test_the_messages_equal_the_dense_gaussian(seed):
    information, potential, dynamics, constant, expected = random_problem(seed)
    found = messages.scores(messages.backward(information, potential, dynamics), dynamics, len(potential))
    assert messages.log_normaliser(information, potential, dynamics) + constant == pytest.approx(
        expected.evidence, abs=1e-9
    )
    assert_allclose(found.mean, expected.smoothed_mean, atol=1e-9)
    assert_allclose(found.covariance, expected.smoothed_covariance, atol=1e-9)
    assert_allclose(
        found.score,
        kalman.means(information, potential, dynamics, kalman.gains(information, dynamics)).score,
        atol=1e-6,
    )


@given(seeds)
def test_the_scores_give_the_effect_of_more_variance_in_any_step(seed):
    information, potential, dynamics, _, _ = random_problem(seed)
    before = messages.backward(information, potential, dynamics)
    score, curvature = messages.scores(before, dynamics, len(potential))[:2]
    for position in np.ndindex(score.shape):
        step_sd = dynamics.step_sd.copy()
        step_sd[position] = np.hypot(step_sd[position], 1)
        after = kalman.solve(information, potential, dynamics._replace(step_sd=step_sd)).log_normaliser.sum()
        gain = (score[position] ** 2 / (1 + curvature[position]) - np.log1p(curvature[position])) / 2
        assert before.log_normaliser + gain == pytest.approx(after, abs=1e-8)


@given(seeds)
def test_transport_maps_standard_normals_to_the_exact_posterior(seed):
    information, potential, dynamics, _, expected = random_problem(seed)
    gain, roots = kalman.gains(information, dynamics), transport.roots_of(information, dynamics.covariance)
    shape = 2 * len(potential) + 1, potential.shape[1]

    def path(noise):
        return transport.transport(information, potential, dynamics, gain, roots, noise.reshape(shape)).path[1:].ravel()

    centre = path(np.zeros(shape))
    slopes = np.array([path(axis) - centre for axis in np.eye(np.prod(shape))])
    assert_allclose(centre, expected.smoothed_mean.ravel(), atol=1e-9)
    assert_allclose(slopes.T @ slopes, expected.joint_covariance, atol=1e-8)


def test_log_ratio_is_the_prior_density_over_the_proposal_density():
    rng = np.random.default_rng(0)
    designs, values = rng.normal(size=(4, 3, 2)), rng.normal(size=(4, 3))
    dynamics = kalman.Dynamics(np.array([1, 0.5]), rng.uniform(0.2, 1, (4, 2)), rng.normal(size=2), np.eye(2))
    quadratic = designs.swapaxes(1, 2) @ designs, np.einsum("tns,tn->ts", designs, values)
    path, log_ratio = transport.propose_path(*quadratic, dynamics, rng)
    posterior = dense.solve(designs, np.eye(3), values, *dynamics)
    prior = stats.multivariate_normal.logpdf(path.ravel(), *dense.path_prior(*dynamics))
    proposal = stats.multivariate_normal.logpdf(
        path.ravel(), posterior.smoothed_mean.ravel(), posterior.joint_covariance
    )
    assert log_ratio == pytest.approx(prior - proposal, abs=1e-8)


@given(seeds)
def test_square_roots_reproduce_singular_matrices(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(3, 5, rng.integers(0, 6))) * 10.0 ** rng.integers(-6, 6, (5, 1))
    matrices = factor @ factor.swapaxes(1, 2)
    roots, scale = square_roots(matrices), np.sqrt(np.einsum("tii->ti", matrices)) + 1e-300
    assert np.abs((roots @ roots.swapaxes(1, 2) - matrices) / scale[:, None] / scale[..., None]).max() < 1e-6


@pytest.mark.parametrize(("prior_sd", "noise_sd"), [(1e3, 0.3), (10, 1e-3)])
def test_one_sharp_series_under_a_vague_prior_keeps_its_digits(prior_sd, noise_sd):
    rng = np.random.default_rng(0)
    design, values = rng.normal(size=(8, 3)), rng.normal(size=8)
    dynamics = kalman.Dynamics(np.ones(3), np.full((8, 3), 0.2), np.zeros(3), prior_sd**2 * np.eye(3))
    information, potential = (
        design[..., None] * design[:, None] / noise_sd**2,
        design * values[:, None] / noise_sd**2,
    )
    found = kalman.solve(information, potential, dynamics)
    precision = np.linalg.inv(dense.path_prior(*dynamics)[1]) + linalg.block_diag(*information)
    spread = linalg.block_diag(*design) @ dense.path_prior(*dynamics)[1] @ linalg.block_diag(*design).T
    residual = spread + noise_sd**2 * np.eye(8)
    evidence = -(values @ np.linalg.solve(residual, values) + np.linalg.slogdet(2 * np.pi * residual)[1]) / 2
    assert found.log_normaliser.sum() + stats.norm.logpdf(values, 0, noise_sd).sum() == pytest.approx(
        evidence, abs=1e-5
    )
    by_messages = messages.gradient(information, potential, dynamics)
    assert by_messages.log_normaliser == pytest.approx(found.log_normaliser.sum(), abs=1e-5)
    assert_allclose(by_messages.potential, found.smoothed.mean, atol=1e-5)
    assert_allclose(found.smoothed.mean.ravel(), np.linalg.solve(precision, potential.ravel()), atol=1e-5)
    assert_allclose(
        np.einsum("tii->ti", found.smoothed.covariance).ravel(), np.diag(np.linalg.inv(precision)), rtol=1e-5
    )
