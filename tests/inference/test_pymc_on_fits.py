"""PyMC's own functions on a fit's draws and the plain model, against the predictor worked out by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from tests.panels import rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
FEW = {"seed": 1, "draws": 20, "chains": 2, "tune": 60, "progress": False}
QUICKLY = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}


def stepping(nodes=6, rows=30):
    spillover = np.where(np.arange(rows) < rows // 2, 0.0, 0.7)
    return simulated(nodes, rows, network_lag=spillover, intercept=1.0)


def cell_densities(fit):
    with fit.model.build(fit.panel):
        return pm.compute_log_likelihood(fit.idata, extend_inferencedata=False, **QUICKLY)["y"].to_numpy()


def predictor(draws, lags, neighbours):
    paths = draws["coefficients"]

    def path(name):
        return paths.sel(coefficient=name).to_numpy()[..., None] if name in paths["coefficient"] else 0

    effects = draws["node_intercept"].to_numpy()[:, :, None] if "node_intercept" in draws else 0
    return (
        path("intercept") + path("common_shock") + effects + path("own_lag1") * lags + path("network_lag1") * neighbours
    )


def normal_cells(fit):
    draws, values = fit.idata.posterior, fit.panel.values
    mean = predictor(draws, values[:-1], values[:-1] @ fit.panel.networks["network"].weights[0].T)
    sd = draws["noise_sd"] * draws.get("node_noise", 1)
    return mean, sd.broadcast_like(draws["coefficients"][..., 0] * fit.idata.observed_data["y"]).transpose(
        "chain", "draw", "time", "node"
    )


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "nuts"),
        ({}, "filter"),
        ({"evolution": "static", "center": False}, "filter"),
        ({"evolution": "mean-reverting", "common_shock": True, "node_effects": "intercept"}, "filter"),
        ({"evolution": "random-walk", "noise": "stochastic", "center": True}, "nuts"),
        ({"evolution": "threshold"}, "nuts"),
        ({"evolution": "lagged-threshold"}, "filter"),
        ({"evolution": "mixture", "common_shock": True}, "filter"),
    ],
    ids=str,
)
def test_each_cells_density_is_that_of_the_fits_own_draws(options, method):
    fit = sp.fit(sp.NetworkVAR(**options), stepping(), method=method, **FEW)
    assert_allclose(cell_densities(fit), stats.norm.logpdf(fit.panel.values[1:], *normal_cells(fit)), atol=1e-5)


def test_an_updated_fit_is_given_in_the_coordinates_of_the_longer_panel():
    panel = stepping()
    frame = panel.to_frame()
    fit = sp.fit(sp.NetworkVAR(), rebuilt(panel, frame[:20]), method="filter", **FEW).update(frame[20:])
    assert_allclose(cell_densities(fit), stats.norm.logpdf(fit.panel.values[1:], *normal_cells(fit)), atol=1e-5)


@pytest.mark.parametrize("evolution", ["shrinkage", "threshold"])
def test_predictive_draws_keep_the_fitted_path(evolution):
    fit = sp.fit(sp.NetworkVAR(evolution=evolution), stepping(), **FEW)
    with fit.model.build(fit.panel):
        drawn = pm.sample_posterior_predictive(fit.idata, random_seed=1, **QUICKLY).posterior_predictive["y"]
    mean, sd = normal_cells(fit)
    assert stats.kstest(((drawn.to_numpy() - mean) / sd).to_numpy().ravel(), "norm").pvalue > 0.001


def test_the_priors_density_is_pymcs():
    fit = sp.fit(sp.NetworkVAR(), stepping(), **FEW)
    names = ["noise_sd", "state_sd", "shrinkage_scale"]
    with fit.model.build(fit.panel):
        expected = pm.stats.compute_log_prior(fit.idata, var_names=names, extend_inferencedata=False, **QUICKLY)
    for name in names:
        assert_allclose(fit.idata.log_prior[name], expected[name], rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{"knots": 2}, {"knots": 2, "rank": 1}, {"knots": 1, "edge_covariates": "distance"}]
)
def test_a_drifting_network_keeps_its_weights(options):
    counts = simulated(4, 25, family="poisson", intercept=0.8).to_frame()
    panel = sp.Panel(counts, network={"distance": np.arange(16.0).reshape(4, 4) * (1 - np.eye(4))})
    fit = sp.fit(sp.LatentNetwork(family="poisson", evolution="static", **options), panel, **FEW)
    draws, lags = fit.idata.posterior, np.log1p(panel.values[:-1])
    ends = draws["log_weights"].to_numpy().astype(float)[:, :, [0, -1]]
    odds = np.zeros((2, 20, 24, 4, 4))
    odds[..., ~np.eye(4, dtype=bool)] = np.exp(np.linspace([1, 0], [0, 1], 24) @ ends)
    mean = np.exp(predictor(draws, lags, np.matvec(odds, lags) / odds.sum(axis=-1)))
    assert_allclose(cell_densities(fit), stats.poisson.logpmf(panel.values[1:], mean), atol=1e-4)


@pytest.mark.parametrize("method", ["nuts", "filter"])
def test_a_switching_network_keeps_its_edges(method):
    frame = simulated(4, 30, family="poisson", intercept=0.8).to_frame()
    priors = {"switch_rate": sp.Prior("beta", a=20, b=400)}
    model = sp.LatentNetwork(rewiring="switch", family="poisson", evolution="static", adjust=False, priors=priors)
    fit = sp.fit(model, frame, method=method, **FEW)
    draws, lags = fit.idata.posterior, np.log1p(frame.to_numpy()[:-1])
    with model.build(fit.panel):
        sources = pm.compute_deterministics(draws.to_dataset(), var_names=["sources"], **QUICKLY)["sources"].to_numpy()
    switches = (np.diff(sources, axis=2) != 0).sum(axis=(2, 3, 4))
    assert switches.mean() > 5
    if method == "nuts":  # these were counted while sampling
        assert_allclose(switches, draws["switches"])
        assert_allclose((sources < 4).sum(axis=-1).mean(axis=(2, 3)), draws["sources_per_node"])
        assert_allclose(sources[:, :, -1], draws["last_sources"])
    weights = draws["source_weights"].to_numpy()[:, :, None] * (sources < 4)
    taken = np.pad(lags, ((0, 0), (0, 1)))[np.arange(29)[:, None, None], sources]
    mean = np.exp(predictor(draws, lags, np.vecdot(weights, taken) / weights.sum(axis=-1).clip(1e-30)))
    assert_allclose(cell_densities(fit), stats.poisson.logpmf(frame.to_numpy()[1:], mean), atol=1e-4)


def test_a_low_rank_fit_keeps_its_factors():
    frame = pd.DataFrame(simulated(4, 30).values)
    fit = sp.fit(sp.LowRankVAR(rank=1, knots=3), frame, method="nuts", **FEW)
    draws, centre = fit.idata.posterior, frame.mean().to_numpy()
    mean = centre + draws["weights"].to_numpy() @ (frame.iloc[-2].to_numpy() - centre)
    expected = stats.norm.logpdf(frame.iloc[-1].to_numpy(), mean, draws["noise_sd"].to_numpy()[..., None])
    assert_allclose(cell_densities(fit)[:, :, -1], expected, atol=1e-6)
