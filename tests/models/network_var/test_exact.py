"""From a panel to a filter fit, against a dense Gaussian, statsmodels and quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import spillover as sp
from spillover.models.network_var.design.regressors import Design
from tests import dense
from tests.panels import paths, rebuilt, simulated, with_holes


def changing_panel(**options):
    """Missing values, an empty time step, a node with no sources, and a network that changes at time 5."""
    rng = np.random.default_rng(1)
    matrices = rng.uniform(size=(2, 5, 5)) * (rng.random((2, 5, 5)) < 0.7) * (1 - np.eye(5))
    matrices[:, 4] = 0
    edges = [(j, i, matrices[k, i, j], 5 * k) for k, i, j in np.argwhere(matrices)]
    frame = with_holes(simulated(5, 12, intercept=1.0))
    panel = sp.Panel(frame, network=edges)
    matrices[:, :4] /= matrices[:, :4].sum(axis=2, keepdims=True)
    lags = Design(sp.NetworkVAR(**options), panel).lags
    return panel, dense.lag_design(lags.values, matrices[[0] * 5 + [1] * 7]), panel.values[1:], lags.widening[1:]


def widened(noise, widening):
    """(T, N, N)"""
    return noise * widening[:, None] * widening[..., None]


def by_statsmodels(designs, noise, values, state_sd):
    peer = KalmanSmoother(k_endog=values.shape[1], k_states=3, tolerance=0)
    peer.bind(np.ascontiguousarray(values))
    peer["design"], peer["obs_cov"] = designs.transpose(1, 2, 0), noise.transpose(1, 2, 0)
    peer["transition"], peer["selection"], peer["state_cov"] = np.eye(3), np.eye(3), np.diag(state_sd**2)
    peer.initialize_known(np.zeros(3), np.diag(4 + state_sd**2))
    found = peer.smooth()
    moments = found.filtered_state, found.filtered_state_cov, found.smoothed_state, found.smoothed_state_cov
    return found.llf_obs.sum(), *(np.moveaxis(each, -1, 0) for each in moments)


def sds(covariances):
    return np.sqrt(np.einsum("tii->ti", covariances))


@pytest.mark.parametrize("state_sd", [[0.1, 0.1, 0.1], [0.3, 0.0, 0.05], [0.0, 0.0, 0.0]])
@pytest.mark.parametrize("peer", ["dense", "statsmodels"])
def test_evidence_and_moments_equal_a_peer(state_sd, peer):
    panel, designs, values, widening = changing_panel()
    noise, state_sd = widened(0.36 * np.eye(5), widening), np.array(state_sd)
    steps = dict(zip(["intercept", "network_lag1", "own_lag1"], state_sd, strict=True))
    fit = sp.fit(sp.NetworkVAR(state_sd=steps, noise_sd=0.6, prior_sd=2.0), panel, method="filter")
    if peer == "dense":
        found = dense.solve(
            designs,
            noise,
            values,
            np.ones(3),
            np.tile(state_sd, (11, 1)),
            np.zeros(3),
            4 * np.eye(3),
        )
        evidence, filtered, filtered_covariance, smoothed, smoothed_covariance, _ = vars(found).values()
    else:
        evidence, filtered, filtered_covariance, smoothed, smoothed_covariance = by_statsmodels(
            designs, noise, values, state_sd
        )
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-8)
    assert fit.evidence.se == 0
    assert_allclose(paths(fit, filtered=True), filtered, atol=1e-8, rtol=0)
    assert_allclose(paths(fit, "sd", filtered=True), sds(filtered_covariance), atol=1e-8, rtol=0)
    assert_allclose(paths(fit), smoothed, atol=1e-8, rtol=0)
    assert_allclose(paths(fit, "sd"), sds(smoothed_covariance), atol=1e-8, rtol=0)


def test_mean_reversion_a_common_shock_and_a_given_covariance_equal_the_dense_gaussian():
    panel, designs, values, widening = changing_panel()
    noise = 0.2 * np.eye(5) + 0.1 * np.outer(*[np.arange(5) - 1] * 2)
    labelled = pd.DataFrame(noise, panel.nodes, panel.nodes).iloc[::-1, [2, 0, 1, 4, 3]]
    priors = {"persistence": 0.8, "shock_sd": 0.4}
    model = sp.NetworkVAR(
        evolution="mean-reverting",
        common_shock=True,
        noise="given",
        state_sd=0.1,
        prior_sd=2.0,
        priors=priors,
    )
    fit = sp.fit(model, rebuilt(panel, noise_covariance=labelled), method="filter")
    expected = dense.solve(
        designs[..., [0, 1, 2, 0, 1, 2, 0]],
        widened(noise, widening),
        values,
        np.repeat([1, 0.8, 0], [3, 3, 1]),
        np.tile(np.repeat([0, 0.1, 0.4], [3, 3, 1]), (11, 1)),
        np.zeros(7),
        np.diag(np.repeat([4, 0.01 / (1 - 0.64), 0], [3, 3, 1])),
    )
    loading = np.eye(4)[[0, 1, 2, 0, 1, 2, 3]]
    assert fit.log_evidence == pytest.approx(expected.evidence, abs=1e-8)
    assert_allclose(paths(fit), expected.smoothed_mean @ loading, atol=1e-8)
    assert_allclose(paths(fit, "sd"), sds(loading.T @ expected.smoothed_covariance @ loading), atol=1e-8)


@pytest.mark.parametrize("given", [False, True])
def test_node_effects_equal_the_dense_gaussian_with_the_effects_as_states(given):
    panel, designs, values, widening = changing_panel(node_effects="intercept")
    noise = 0.36 * np.eye(5) + 0.1 * given
    model = sp.NetworkVAR(
        node_effects=("intercept", "own_lag"),
        state_sd=0.1,
        prior_sd=2.0,
        priors={"node_intercept_sd": 0.5, "node_own_lag_sd": 0.2},
        **({"noise": "given"} if given else {"noise_sd": 0.6}),
    )
    fit = sp.fit(model, rebuilt(panel, noise_covariance=noise), method="filter", draws=4000, seed=0)
    wide = np.concatenate([designs, np.tile(np.eye(5), (11, 1, 1)), designs[..., 2:] * np.eye(5)], axis=2)
    zero_sum, steps = np.eye(5) - 1 / 5, np.tile(np.repeat([0.1, 0], [3, 10]), (11, 1))
    prior = linalg.block_diag(4 * np.eye(3), 0.25 * zero_sum, 0.04 * zero_sum)
    expected = dense.solve(wide, widened(noise, widening), values, np.ones(13), steps, np.zeros(13), prior)
    assert fit.log_evidence == pytest.approx(expected.evidence, abs=1e-8)
    assert_allclose(paths(fit), expected.smoothed_mean[:, :3], atol=1e-8)
    assert_allclose(paths(fit, "sd"), sds(expected.smoothed_covariance)[:, :3], atol=1e-8)
    drawn = fit.idata.posterior["node_intercept"]
    assert_allclose(drawn.mean(["chain", "draw"]), expected.smoothed_mean[-1, 3:8], atol=0.03)
    assert_allclose(drawn.std(["chain", "draw"]), sds(expected.smoothed_covariance)[-1, 3:8], rtol=0.06)


def test_evidence_integrates_over_learned_hyperparameters():
    panel = simulated(4, 15, drift_sd=[0.2, 0, 0], own_lag=0, network_lag=0)
    priors = {
        "state_sd": sp.Prior("half-normal", scale=0.5),
        "noise_sd": sp.Prior("log-normal", median=1, sigma=1),
    }
    fit = sp.fit(sp.NetworkVAR(lags=0, prior_sd=1.0, priors=priors), panel, method="filter", seed=0)
    steps, noises = np.linspace(0.005, 0.995, 100), np.linspace(0.2, 1.2, 51)
    shared_steps = np.kron(np.minimum.outer(*[np.arange(1, 16)] * 2), np.ones((4, 4)))
    joint = [
        stats.multivariate_normal.logpdf(panel.values.ravel(), cov=1 + step**2 * shared_steps + noise**2 * np.eye(60))
        + stats.halfnorm.logpdf(step, scale=0.5)
        + stats.lognorm.logpdf(noise, 1)
        for step in steps
        for noise in noises
    ]
    assert 0 < fit.evidence.se < 0.05
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint) + np.log(0.01 * 0.02), abs=3 * fit.evidence.se)


def test_evidence_with_node_variances_is_close_to_quadrature():
    values = np.random.default_rng(0).normal(size=(80, 2)) * [0.5, 1.5]
    priors = {"node_noise_sd": 0.8, "noise_sd": sp.Prior("log-normal", median=1, sigma=1)}
    model = sp.NetworkVAR(lags=0, evolution="static", noise="node", prior_sd=1e-4, priors=priors)
    level, gap = np.meshgrid(np.linspace(-1, 1, 201), np.linspace(-1.5, 0.5, 201))
    joint = stats.norm.logpdf(level) + stats.norm.logpdf(gap, 0, 0.8 / np.sqrt(2))
    for series, sign in zip(values.T, (1, -1), strict=True):
        joint += stats.norm.logpdf(series[:, None, None], 0, np.exp(level + sign * gap)).sum(axis=0)
    expected = special.logsumexp(joint) + np.log(0.01**2)
    assert sp.fit(model, values, method="filter", seed=0).log_evidence == pytest.approx(expected, abs=0.1)


def test_standardising_leaves_the_evidence_on_the_datas_scale():
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(5, 3, 50)})
    plain, scaled = (
        sp.fit(sp.NetworkVAR(center=True), sp.Panel(frame, standardize=flag), method="filter", seed=0)
        for flag in (False, True)
    )
    assert scaled.log_evidence == pytest.approx(plain.log_evidence, abs=1e-3)
