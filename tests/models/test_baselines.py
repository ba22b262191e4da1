"""The backtest's baselines, against least squares and a dense Gaussian."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.models.baselines import Autoregression, Rolling, SpatialEffects
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
PANEL = simulated(6, 50, network_lag=0.4)


def test_the_baselines_equal_least_squares_and_a_poisson_regression():
    values = PANEL.values
    for model, columns, first in (
        (Autoregression("gaussian"), [0], 0),
        (Rolling(Autoregression("gaussian", True), 20), slice(None), 28),
    ):
        design = sm.add_constant(values[first:49, columns])
        fit = sm.OLS(values[first + 1 : 49, 0], design[:-1]).fit()
        ahead, found = (
            fit.get_prediction(design[-1:]),
            sp.backtest(model, PANEL, last=1, draws=50000, seed=1).forecasts().iloc[0],
        )
        assert found["log_score"] == pytest.approx(
            stats.t.logpdf(values[49, 0], fit.df_resid, ahead.predicted, ahead.se_obs).item(), abs=0.01
        )
    counts = simulated(3, 400, family="poisson", intercept=0.5)
    design = sm.add_constant(np.log1p(counts.values[:399, 0]))
    fit = sm.GLM(counts.values[1:399, 0], design[:-1], sm.families.Poisson()).fit()
    assert sp.backtest(Autoregression("poisson"), counts, last=1, seed=1).forecasts()["mean"][0] == pytest.approx(
        fit.predict(design[-1]).item(), rel=0.01
    )


def test_spatial_effects_equal_the_dense_gaussian_with_the_best_evidence():
    path = np.eye(20, k=1) + np.eye(20, k=-1)
    values = np.sin(np.arange(20) / 3) + np.random.default_rng(0).normal(size=(7, 20))
    found = sp.backtest(SpatialEffects("gaussian"), sp.Panel(values, network=path), last=1, draws=50000, seed=1)
    noise, gaps = values[:6].var(axis=0, ddof=1).mean(), values[:6].mean(axis=0) - values[:6].mean()
    field = noise * np.linalg.inv(0.9 * (np.diag(path.sum(axis=1)) - path) + 0.1 * np.eye(20))
    priors = [field / 4.0**power for power in range(-3, 5)]
    best = max(priors, key=lambda prior: stats.multivariate_normal.logpdf(gaps, cov=prior + noise / 6 * np.eye(20)))
    expected = values[:6].mean() + best @ np.linalg.solve(best + noise / 6 * np.eye(20), gaps)
    assert_allclose(found.forecasts()["mean"], expected, atol=0.01)
