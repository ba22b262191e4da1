"""The forms of spillover beside other options, and on awkward networks and exposures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spillover as sp
from benchmarks.spillover_designs import as_panel, decaying_panel, grid, normalised, ring, spatial_panel
from spillover.models.network_var.design.regressors import Design

RATES = {"family": "poisson", "offset": "population", "rate_lags": True}


def fitted(panel, **options):
    return sp.fit(sp.NetworkVAR(evolution="static", **options), panel, method="filter", seed=1)


def rivers(count, length, steps):
    """Each gauge is 0.8 of the one upstream, plus one and noise. The weights are not normalised."""
    values = 1 + np.random.default_rng(0).normal(0, 0.3, (steps, count, length))
    for gauge in range(1, length):
        values[..., gauge] += 0.8 * values[..., gauge - 1]
    weights = sparse.csr_array(sparse.kron(sparse.eye_array(count), sparse.eye_array(length, k=-1)))
    weights.eliminate_zeros()
    return as_panel(values.reshape(steps, -1), sp.Network(weights, normalize=False))


def test_a_same_period_forecast_reaches_the_end_of_a_river():
    forecast = fitted(rivers(1, 15, 100), network_lags=(0,), own_lags=0).forecast(1)
    assert_allclose(forecast.values.mean(axis=(0, 1)), np.cumsum(0.8 ** np.arange(15)), rtol=0.03)


def test_a_same_period_lag_is_recovered_on_many_long_rivers():
    fit = fitted(rivers(21, 50, 4), network_lags=(0,), own_lags=0)
    assert fit.summary().loc["network_lag0", "mean"] == pytest.approx(0.8, abs=0.02)


def test_damping_under_a_same_period_lag_returns_to_each_nodes_mean():
    weights = normalised(grid(3, 4))
    panel = as_panel(10 + spatial_panel(weights, 100, 1).values, weights)
    forecast = fitted(panel, network_lags=(0, 1)).forecast(6, damping=0.3)
    assert_allclose(forecast.values[:, -1].mean(axis=0), panel.values.mean(axis=0), atol=0.15)


def test_a_modifier_of_a_named_network_scales_all_its_stages():
    panel = spatial_panel(normalised(ring(8)), 10, 1, slope=1.0)
    panel = panel.with_networks({"roads": panel.networks["network"]})
    names = Design(sp.NetworkVAR(stages=(2,), modifiers={"roads": "x"}), panel).names
    assert {"roads_lag1:x", "roads_stage2_lag1:x"} <= set(names)


def test_each_rate_lag_is_against_the_exposure_of_its_own_time_step():
    rng = np.random.default_rng(0)
    population = rng.uniform(1, 10, (12, 4))
    counts = rng.poisson(population)
    design = Design(sp.NetworkVAR(**RATES, lags=2), as_panel(counts, ring(4), population=population))
    expected = counts.mean() * population / population.mean()
    assert_allclose(design.past(12).lag(2), np.log((1 + counts[-2]) / (1 + expected[-2])))


@pytest.mark.parametrize("link", ["log", "additive"])
def test_a_response_holds_the_exposures_past_the_panels_end(link):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (30, 4)), columns=list("abcd"))
    population = pd.DataFrame(np.outer(np.repeat([1, 5], [30, 3]), [1, 2, 3, 4]), columns=counts.columns)
    panels = [sp.Panel(counts, network=ring(4), covariates={"population": population[:end]}) for end in (30, 33)]
    fits = [fitted(panel, **RATES, link=link) for panel in panels]
    assert_allclose(*(sp.Spillovers(fit, draws=5).impulse("a", 3).total()["mean"] for fit in fits))


def test_a_decay_can_be_stress_tested():
    model = sp.NetworkVAR(decay="power-law", evolution="static")
    found = sp.stress_test(model, decaying_panel(grid(4, 5), 30, seed=1), last=2, progress=False)
    assert "permute labels" in set(found.differences()["model"])
    assert any("decay" in note for note in found.notes)


def test_gaps_in_a_durbin_covariate_are_warned_of():
    weights = normalised(grid(3, 4))
    whole = spatial_panel(weights, 40, 1, slope=1.0, durbin=0.5)
    x = np.where(np.random.default_rng(0).random(whole.values.shape) < 0.1, np.nan, whole.covariates["x"].values)
    with pytest.warns(sp.StatisticalWarning, match="Durbin term towards zero"):
        fitted(as_panel(whole.values, weights, x=x), network_lags=(0, 1), network_covariates="x")


def test_standardised_components_say_so():
    frame = 10 + spatial_panel(normalised(ring(5)), 30, 1).to_frame()
    fit = fitted(sp.Panel(frame, network=ring(5), standardize=True))
    assert any("standardised" in note for note in fit.components().attrs["notes"])
