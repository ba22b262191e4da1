"""Counts that depend on each other within a time step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.models.parts.observation import copula
from tests.models.recovery import filtered
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@pytest.mark.parametrize(("kind", "family"), [("exchangeable", "poisson"), ("network", "negative-binomial")])
def test_a_copula_is_recovered_and_carried_into_forecasts(kind, family):
    panel = simulated(20, 200, family=family, intercept=0.5, copula=kind, dependence=0.4)
    fit, plain = (
        filtered(sp.NetworkVAR(family=family, evolution="static", copula=each), panel) for each in (kind, None)
    )
    found = fit.summary()["mean"]
    assert abs(found["copula"] - 0.4) < 3 * found["copula_se"] < 0.15
    joined, apart = (each.forecast(1).values[:, 0] for each in (fit, plain))
    assert_allclose([joined.mean(axis=0), joined.std(axis=0)], [apart.mean(axis=0), apart.std(axis=0)], rtol=0.08)
    assert joined.sum(axis=1).var() > 1.4 * apart.sum(axis=1).var()


def test_the_bivariate_normal_equals_scipys():
    rng = np.random.default_rng(9)
    for point, correlation in zip(rng.normal(0, 2, (20, 2)), rng.uniform(-0.9, 0.9, 20), strict=True):
        expected = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(point)
        assert copula.both_below(*point, correlation) == pytest.approx(expected, abs=1e-5)
