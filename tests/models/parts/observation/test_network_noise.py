"""Noise that is correlated along the network: its likelihood in each form, its estimates and its forecasts."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import spillover as sp
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.sampling.pymc_likelihood import PymcLikelihood
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.observation.predictive import IndependentPredictive
from spillover.models.parts.observation.simultaneous import Factor, SimultaneousPredictive
from tests.panels import rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
NETWORK = sp.simulate_network(30, seed=1)
SPREAD = np.linalg.inv(np.eye(30) - 0.6 * NETWORK.weights[0].toarray())


def correlated(n_steps, sds=1.0, dof=None):
    noise = sds * (stats.t(dof) if dof else stats.norm()).rvs((n_steps, 30), random_state=0)
    return sp.Panel(noise @ SPREAD.T, network=NETWORK)


@pytest.mark.parametrize("family", ["gaussian", "student-t"])
def test_the_filters_and_both_pymc_forms_have_scipys_likelihood(family):
    base, rng = simulated(5, 12), np.random.default_rng(0)
    effects = ("intercept", "common_shock")
    model = sp.NetworkVAR(
        family=family,
        noise="stochastic",
        network_noise=True,
        common_shock=True,
        volatile_shock=True,
        node_effects=effects,
    )
    space = StateSpace.of(model, rebuilt(base, with_holes(base)))
    path, (levels, loadings) = rng.normal(0, 0.2, (11, 4)), rng.normal(0, 0.3, (2, 5))
    values = space.neutral_values._replace(
        noise_sd=rng.uniform(0.5, 1, 11), node_noise=rng.uniform(0.5, 2, 5), observation=(np.array(0.5),),
        shape=np.array(4.0), effects=(levels, loadings),
    )  # fmt: skip
    columns = space.data.design
    predictor = np.einsum("tkn,tk->tn", columns, path + space.scaling.reference) + levels
    predictor += columns[:, 3] * path[:, 3:] * loadings
    sds = np.outer(values.noise_sd, values.node_noise) * space.design.lags.widening[1:]
    expected = 0.0
    for errors, sd, seen in zip(space.data.response - predictor, sds, space.used, strict=True):
        whiten = np.eye(seen.sum()) - 0.5 * base.networks["network"].weights[0].toarray()[np.ix_(seen, seen)]
        noise = stats.t(4 if family == "student-t" else np.inf, 0, sd[seen])
        expected += noise.logpdf(whiten @ errors[seen]).sum() + np.linalg.slogdet(whiten)[1]

    quadratic = space.expand(values, space.variances(values), path)
    slope = quadratic.potential - np.matvec(quadratic.information, path) / 2
    assert (quadratic.normaliser + quadratic.intercept).sum() + np.vdot(slope, path) == pytest.approx(expected)
    for observe in (PymcLikelihood.observe, PymcLikelihood.observe_fast):
        with pm.Model(coords={"time": range(11), "node": range(5)}) as built:
            observe(
                PymcLikelihood(space, values.mapped(pt.as_tensor), pt.as_tensor(path), None, pt.stack(values.effects))
            )
        assert built.logp().eval(mode="FAST_COMPILE") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "noise"), [("gaussian", "scalar"), ("gaussian", "node"), ("student-t", "stochastic")]
)
def test_rho_is_recovered_and_forecasts_carry_it(family, noise):
    sds = {"scalar": 1.0, "node": np.linspace(0.5, 2, 30), "stochastic": np.linspace(2, 1, 200)[:, None]}[noise]
    panel = correlated(200, sds, dof=5 if family == "student-t" else None)
    fit = sp.fit(sp.NetworkVAR(family=family, noise=noise, network_noise=True), panel, method="filter", seed=1)
    assert fit.summary().loc["noise_rho", "mean"] == pytest.approx(0.6, abs=0.03)
    truth = (SPREAD * np.broadcast_to(sds, (200, 30))[-1] ** 2) @ SPREAD.T
    found = np.corrcoef(fit.forecast(1).values[:, 0].T)
    assert np.abs(found - truth / np.sqrt(np.outer(*[np.diag(truth)] * 2))).mean() < 0.035


def test_rho_is_recovered_with_values_missing():
    panel = correlated(200)
    model = sp.NetworkVAR(network_noise=True, evolution="static")
    fit = sp.fit(model, rebuilt(panel, with_holes(panel)), method="filter", seed=1)
    assert fit.summary().loc["noise_rho", "mean"] == pytest.approx(0.6, abs=0.05)


def test_scores_of_simulated_time_steps_equal_the_multivariate_normals():
    rng, weights = np.random.default_rng(0), NETWORK.weights[0]
    noise, observed = rng.normal(size=(40_000, 30)), rng.normal(size=30)
    factor = Factor(weights, np.array([0.6]))
    errors = factor.solve(noise)
    cells = IndependentPredictive(FAMILIES["gaussian"], np.zeros(noise.shape), 1.0, 0.0)
    marginal, joint = SimultaneousPredictive(cells, [factor], noise, errors).log_density(observed)
    covariance = SPREAD @ SPREAD.T
    assert_allclose(marginal, stats.norm.logpdf(observed, 0, np.sqrt(np.diag(covariance))), atol=0.02)
    assert_allclose(joint, stats.multivariate_normal.logpdf(observed, cov=covariance))


def test_each_draw_can_have_its_own_rho():
    weights, noise = sparse.csr_array(np.eye(4, k=1) + np.eye(4, k=-3)), np.random.default_rng(0).normal(size=(2, 4))
    rho = np.array([[0.2], [0.9]])
    expected = np.linalg.solve(np.eye(4) - rho[..., None] * weights.toarray(), noise[..., None])[..., 0]
    assert_allclose(Factor(weights, rho[:, 0]).solve(noise), expected, atol=1e-4)


def test_a_draw_next_to_a_unit_root_is_solved():
    ring = sparse.csr_array(np.roll(np.eye(8), 1, axis=1))
    factor, noise = Factor(ring, np.array([-0.5, 0.3, 1 - 1e-7])), np.random.default_rng(0).normal(size=(3, 8))
    assert_allclose(factor.times(factor.solve(noise)), noise, atol=1e-6)


def test_the_plain_form_simulates_correlated_observations():
    model = sp.NetworkVAR(
        lags=0, evolution="static", network_noise=True, noise_sd=1.0, prior_sd=1e-6, priors={"noise_rho": 0.6}
    )
    cells = pm.draw(model.build(correlated(100))["y"], 30, random_seed=1, mode="FAST_COMPILE").reshape(-1, 30)
    assert np.abs(np.cov(cells.T) - SPREAD @ SPREAD.T).mean() < 0.04


def test_it_is_refused_for_counts_and_without_a_network():
    with pytest.raises(sp.InputError, match="network copula"):
        sp.NetworkVAR(family="poisson", network_noise=True)
    with pytest.raises(sp.InputError, match="has no network"):
        sp.fit(sp.NetworkVAR(network_noise=True), np.eye(9), method="filter")
