"""The split of the fitted mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.spillover_designs import as_panel, grid, incidence_panel, normalised, spatial_panel

LINKS = grid(4, 5)


def epidemic(length, seed, spread=0.05):
    """Counts, and their means' endemic, own and neighbours' parts."""
    rng, counts, parts = np.random.default_rng(seed), np.zeros((length, 20)), np.zeros((length, 20, 3))
    for t in range(1, length):
        parts[t] = np.column_stack([np.full(20, 1.5), 0.5 * counts[t - 1], spread * (LINKS @ counts[t - 1])])
        counts[t] = rng.poisson(parts[t].sum(axis=1))
    return as_panel(counts, sp.Network(LINKS, normalize=False)), parts[1:]


def fitted(panel, **options):
    return sp.fit(sp.NetworkVAR(evolution="static", **options), panel, method="filter", seed=1)


def test_the_additive_split_recovers_the_true_parts_overall_by_node_and_over_time():
    panel, parts = epidemic(300, 1)
    fit = fitted(panel, family="poisson", link="additive")
    assert_allclose(fit.components()["share"], parts.sum(axis=(0, 1)) / parts.sum(), atol=0.04)
    for by, axis in (("node", 0), ("time", 1)):
        table = fit.components(by)
        assert np.corrcoef(table["mean"], parts.sum(axis=axis).ravel())[0, 1] > 0.98
        assert_allclose(table["mean"].groupby("component", sort=False).sum(), fit.components()["mean"])
        assert_allclose(table["share"].groupby(by).sum(), 1)
    assert any("sum" in each for each in fit.findings())
    assert len(fit.plot_components(["n03"]).axes) == 2


def test_no_share_goes_to_neighbours_that_send_nothing():
    fit = fitted(epidemic(300, 2, spread=0.0)[0], family="poisson", link="additive")
    assert fit.components().loc["network", "share"] < 0.05


def test_a_linear_split_is_each_coefficient_times_its_regressor():
    weights = normalised(LINKS)
    panel = spatial_panel(weights, 80, 3, rho=0.3, lagged=0.2, levels=2.0)
    fit = fitted(panel, network_lags=(0, 1))
    b, past = fit.summary()["mean"], panel.values[:-1]
    network = (b["network_lag0"] * panel.values[1:] + b["network_lag1"] * past) @ weights.T
    found = fit.components("node")["mean"].unstack()
    assert_allclose(found["own"], b["own_lag1"] * past.sum(axis=0), rtol=0.01)
    assert_allclose(found["network"], network.sum(axis=0), rtol=0.02, atol=0.5)


def test_a_log_links_parts_sum_to_the_cases_and_its_coefficients_are_rate_ratios():
    panel = epidemic(100, 4)[0]
    fit = fitted(panel, family="poisson")
    assert fit.components()["mean"].sum() == pytest.approx(panel.values[1:].sum(), rel=0.005)
    assert fit.components().attrs["notes"]
    assert_allclose(fit.summary()["rate_ratio"], np.exp(fit.summary()["mean"]))


def test_bad_requests_are_refused():
    panel = epidemic(20, 5)[0]
    with pytest.raises(sp.InputError, match="node"):
        fitted(panel).components("nodes")
    with pytest.raises(sp.InputError, match="no node"):
        fitted(panel).plot_components("n99")
    with pytest.raises(sp.InputError, match="Use a NetworkVAR"):
        sp.fit(sp.SGDLM(parents=0), pd.DataFrame(panel.values), seed=1).components()


def test_the_endemic_part_of_rates_is_the_mean_after_counts_of_zero():
    panel = incidence_panel(10, 60, 6)
    fit = fitted(panel, family="poisson", offset="population", rate_lags=True, network_lags=0)
    b, population = fit.summary()["mean"], panel.covariates["population"].values[0]
    expected = panel.values.mean() * population / population.mean()
    endemic = 59 * population * np.exp(b["intercept"] - b["own_lag1"] * np.log1p(expected))
    assert_allclose(fit.components("node")["mean"].unstack()["endemic"], endemic, rtol=0.01)
