"""Zeros that went unreported."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.filters.likelihoods import densities
from tests.models.recovery import assert_covers, filtered
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_unreported_zeros_are_told_from_real_ones(family):
    panel = simulated(40, 100, family=family, intercept=1.0, zero_share=0.2)
    fit = filtered(sp.NetworkVAR(family=family, evolution="static", zero_inflated=True), panel)
    assert_covers(fit, intercept=1.0, network_lag1=0.3, own_lag1=0.3)
    assert fit.summary()["mean"]["zero_share"] == pytest.approx(0.2, abs=0.02)
    assert sp.check(fit).summary()["passed"][["zeros", "calibration"]].all()
    assert fit.log_evidence > filtered(sp.NetworkVAR(family=family, evolution="static"), panel).log_evidence + 100


def test_the_zero_inflated_density_equals_its_definition_and_pymcs():
    counts, eta = np.array([[0.0, 0, 1, 7]]), np.array([[0.3, 2, -1, 1.5]])

    def expected(at):
        return np.log(0.2 * (counts == 0) + 0.8 * stats.nbinom(3, 3 / (3 + np.exp(at))).pmf(counts))

    terms = densities.density_terms(densities.NEGATIVE_BINOMIAL.at(3.0, 0.2), counts, eta, np.ones((1, 4)))
    assert_allclose(terms.log_density, expected(eta))
    assert_allclose(terms.score, (expected(eta + 1e-6) - expected(eta - 1e-6)) / 2e-6, atol=1e-7)
    model = sp.NetworkVAR(
        family="negative-binomial",
        lags=0,
        evolution="static",
        zero_inflated=True,
        prior_sd=1,
        priors={"zero_share": 0.2, "dispersion": 3},
    )
    built = model.build(sp.Panel(np.vstack([counts, counts])))
    assert built.compile_logp(built["y"], mode="FAST_COMPILE")(built.initial_point()) == pytest.approx(
        2 * expected(0).sum()
    )
