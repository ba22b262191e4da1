"""A missing lag is its conditional expectation, so every observation counts and no coefficient shrinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from spillover.models.network_var.design.regressors import Design
from tests.panels import rebuilt, simulated, with_holes


def test_the_imputed_values_and_the_widening_are_those_of_the_true_model():
    base = simulated(30, 1000, network_lag=0.4, own_lag=0.4, intercept=0.1)
    panel = rebuilt(base, with_holes(base, 0.2))
    lags, missing = Design(sp.NetworkVAR(), panel).lags, np.isnan(panel.values)
    weights = base.networks["network"].weights[0].toarray()
    transition = 0.4 * (np.eye(30) + weights)
    # The exact filter, with the true coefficients.
    mean, covariance, expected, widening = base.values[0], np.zeros((30, 30)), [], []
    for row, unseen in zip(panel.values[1:], missing[1:], strict=True):
        mean, covariance = 0.1 + transition @ mean, transition @ covariance @ transition.T + 0.25 * np.eye(30)
        widening.append(np.sqrt(np.diag(covariance) / 0.25))
        gain = np.linalg.solve(covariance[np.ix_(~unseen, ~unseen)], covariance[~unseen]).T
        mean, covariance = mean + gain @ (row - mean)[~unseen], covariance - gain @ covariance[~unseen]
        expected.append(mean)
    assert np.std((lags.values[1:] - expected)[missing[1:]]) < 0.2 * np.std(np.array(expected)[missing[1:]])
    assert np.abs(lags.widening[1:] - widening).mean() < 0.01
    assert_array_equal(lags.values[~missing], panel.values[~missing])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "bernoulli"])
def test_every_observation_is_used_and_the_coefficient_does_not_shrink(family):
    strength = 1.2 if family == "bernoulli" else 0.4
    base = simulated(300, 150, family=family, network_lag=strength, intercept=-0.7 if family == "bernoulli" else 0.3)
    panel = rebuilt(base, with_holes(base, 0.3))
    fit = sp.fit(sp.NetworkVAR(family=family, evolution="static"), panel, method="filter", seed=1)
    assert fit.summary().loc["network_lag1", "mean"] == pytest.approx(strength, rel=0.08)
    assert fit._posterior.cells_used.sum() == (~np.isnan(panel.values[1:])).sum()


def test_gaps_in_one_half_are_no_change_over_time():
    base = simulated(100, 150, network_lag=0.4)
    frame = base.to_frame()
    frame[75:] = with_holes(base, 0.4)[75:]
    fit = sp.fit(sp.NetworkVAR(), rebuilt(base, frame), method="filter", seed=1)
    assert fit.summary().loc["network_lag1", "probability_moves"] < 0.5


@pytest.mark.parametrize(("effects", "fitted_rows"), [((), None), ("intercept", 40)])
def test_later_time_steps_change_no_earlier_lag(effects, fitted_rows):
    base = simulated(10, 60)
    panel = rebuilt(base, with_holes(base, 0.2))
    model = sp.NetworkVAR(memory=True, node_effects=effects)
    early, late = Design(model, panel.head(40)).lags, Design(model, panel, fitted_rows).lags
    assert_allclose(late.values[:40], early.values)
    assert_allclose(late.widening[:40], early.widening)


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
def test_a_long_gap_in_an_explosive_panel_stays_among_the_values_seen():
    base = simulated(10, 120, network_lag=0.5, own_lag=0.55)
    frame = base.to_frame()
    frame[60:110] = np.nan
    lags = Design(sp.NetworkVAR(), rebuilt(base, frame)).lags
    assert np.abs(lags.values[:110]).max() <= np.nanmax(np.abs(frame.to_numpy()))
    assert np.isfinite(sp.fit(sp.NetworkVAR(), rebuilt(base, frame), method="filter").log_evidence)
