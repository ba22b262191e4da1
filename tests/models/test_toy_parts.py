"""A new term and a new family give right answers, not only well-formed ones. The conformance test has the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from spillover.models.parts.terms.basic import NodeTerm
from tests.models import toy_parts
from tests.models.toy_observation import ExchangeableVAR, exchangeable
from tests.models.toy_parts import ToyVAR
from tests.panels import rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@pytest.fixture(autouse=True)
def with_toys():
    with toy_parts.registered():
        yield


def response(model, panel):
    fit = sp.fit(model, panel, method="filter", seed=1)
    return fit, sp.Spillovers(fit, draws=40).impulse(panel.nodes[0], 4).total()["mean"]


def test_a_lag_and_a_momentum_pass_a_shock_on_as_two_lags_do():
    panel = simulated(20, 2000, network_lag=0.3)
    frame = panel.to_frame()
    panel = rebuilt(panel, (frame + 0.8 * frame.shift(2)).dropna())
    _, expected = response(sp.NetworkVAR(lags=2, evolution="static"), panel)
    _, found = response(ToyVAR(momentum=True, evolution="static"), panel)
    _, without = response(ToyVAR(evolution="static"), panel)
    assert_allclose(found, expected, atol=0.01)
    assert np.abs(without - expected).max() > 0.1


def test_a_term_must_say_how_a_shock_passes_through_it():
    class Silent(NodeTerm):
        kind = "silent"

        def own(self, past):
            return past.lag(1)

    with pytest.raises(TypeError, match="lag_weights"):
        Silent(None)


def test_the_geometric_family_is_the_negative_binomial_with_a_dispersion_of_one():
    panel = simulated(6, 60, family="negative-binomial", intercept=0.5)
    fit, found = response(sp.NetworkVAR(family="geometric"), panel)
    known, expected = response(sp.NetworkVAR(family="negative-binomial", priors={"dispersion": 1}), panel)
    assert fit.log_evidence == pytest.approx(known.log_evidence)
    assert_allclose(fit.coefficients()["mean"], known.coefficients()["mean"], atol=1e-6)
    assert_allclose(found, expected, atol=0.02)


def test_the_logistic_scale_is_learned():
    cells = np.random.default_rng(0).logistic(3, 0.5, (100, 40))
    table = sp.fit(sp.NetworkVAR(family="logistic", lags=0, evolution="static"), cells, method="filter").summary()
    assert_allclose(table.loc[["intercept", "noise_sd"], "mean"], [3, 0.5], rtol=0.04)


def test_the_toy_observation_model_equals_a_given_covariance():
    """Both are exact, by different routes: one whitens the errors, and the other weighs them."""
    panel, rho = simulated(5, 40), 0.6
    covariance = pd.DataFrame(exchangeable(np.full(5, 0.8**2), rho), panel.nodes, panel.nodes)
    given = sp.Panel(panel.to_frame(), network=panel.networks["network"], noise_covariance=covariance)
    options = {"state_sd": 0.05, "prior_sd": 1.0}
    fit = sp.fit(ExchangeableVAR(noise_sd=0.8, priors={"common_rho": rho}, **options), panel, method="filter")
    known = sp.fit(sp.NetworkVAR(noise="given", **options), given, method="filter")
    assert fit.log_evidence == pytest.approx(known.log_evidence)
    assert_allclose(fit.coefficients()[["mean", "sd"]], known.coefficients()[["mean", "sd"]], atol=1e-8)


def test_the_toy_observation_models_correlation_is_learned():
    noise = np.random.default_rng(0).standard_normal((600, 8))
    errors = noise + 0.5 / (1 - 0.5) * noise.mean(axis=1, keepdims=True)
    table = sp.fit(ExchangeableVAR(lags=0, evolution="static"), errors, method="filter", seed=1).summary()
    assert_allclose(table.loc[["common_rho", "noise_sd"], "mean"], [0.5, 1], atol=0.04)
