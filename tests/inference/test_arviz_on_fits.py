"""The groups of `idata` that ArviZ scores, against dense Gaussians and against `compare`."""

import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.inference.results import groups
from spillover.inference.results.extensions import WatchedExtension
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning", "ignore::UserWarning:arviz_stats")


def dense_one_step(panel, noise_sd, state_sd):
    """Each row's density given the earlier ones, for random walks from a standard normal start."""
    lags = panel.values[:-1]
    rows, nodes = lags.shape
    design = np.stack([np.ones(lags.shape), lags @ panel.networks["network"].weights[0].T, lags], axis=2)
    steps = np.minimum.outer(np.arange(rows), np.arange(rows))[..., None] + 1
    covariance = np.einsum("sik,stk,tjk->sitj", design, 1 + steps * state_sd**2, design).reshape(lags.size, -1)
    covariance += noise_sd**2 * np.eye(lags.size)
    cells = panel.values[1:].ravel()
    ends = range(nodes, lags.size + 1, nodes)
    return np.diff([0, *(stats.multivariate_normal.logpdf(cells[:end], cov=covariance[:end, :end]) for end in ends)])


@pytest.mark.parametrize("method", ["nuts", "filter"])
def test_a_rows_density_is_given_the_earlier_rows_and_the_draws_hyperparameters(method):
    panel = simulated(4, 12)
    fit = sp.fit(sp.NetworkVAR(prior_sd=1.0), panel, method=method, seed=1, draws=50, chains=2)
    for index in (3, 40):
        draw = fit.idata.isel(chain=-1, draw=index, missing_dims="ignore")
        expected = dense_one_step(panel, draw.posterior["noise_sd"].item(), draw.posterior["state_sd"].to_numpy())
        assert_allclose(draw.log_likelihood["y"], expected, atol=1e-6)


@pytest.mark.parametrize("has_lags", [True, False])
def test_arviz_ranks_a_sampled_fit_and_an_sgdlm_as_compare_does(has_lags):
    panel = simulated(6, 80, network_lag=0.5)
    if not has_lags:
        rng = np.random.default_rng(0)
        frame = pd.DataFrame(
            2 * rng.normal(size=(80, 1)) * np.tile([1, -1], 3) + rng.normal(size=(80, 6)), columns=panel.nodes
        )
        panel = sp.Panel(frame, network=panel.networks["network"])
    fits = {"nuts": sp.fit(sp.NetworkVAR(), panel, seed=1, draws=300, chains=2)}
    fits["sgdlm"] = sp.fit(sp.SGDLM(parents=2), panel, seed=1)
    table, ours = az.compare({name: each.idata for name, each in fits.items()}, round_to="none"), sp.compare(fits)
    assert table.index[0] == ("nuts" if has_lags else "sgdlm") == ours.summary()["elpd"].idxmax()
    assert table.index[0] == ours.summary()["log_evidence"].idxmax()
    assert table.loc["sgdlm", "elpd"] == pytest.approx(ours.summary().loc["sgdlm", "log_evidence"], abs=0.5)


def test_node_effects_do_not_flatter_the_filter_beside_nuts():
    base = simulated(20, 30)
    panel = sp.Panel(base.to_frame() + np.linspace(-1, 1, 20), network=base.networks["network"])
    model = sp.NetworkVAR(evolution="static", node_effects="intercept")
    sampled, filtered = (
        az.loo(sp.fit(model, panel, method=each, seed=1, draws=500, chains=2).idata).elpd for each in model.methods
    )
    assert filtered == pytest.approx(sampled, abs=4)  # they fit 19 numbers


def test_power_scaling_finds_a_prior_at_odds_with_the_data():
    panel = simulated(5, 30)
    priors = {"usual": {}, "wrong": {"noise_sd": sp.Prior("log-normal", median=1.0, sigma=0.05)}}
    found = {
        name: az.psense_summary(sp.fit(sp.NetworkVAR(priors=each), panel, seed=1, chains=2).idata, var_names="noise_sd")
        for name, each in priors.items()
    }
    assert found["usual"]["prior"].item() < 0.05
    assert "conflict" in found["wrong"]["diagnosis"].item()


@pytest.mark.parametrize("model", [sp.SGDLM(parents=1), sp.SpatialWeights(), sp.LowRankVAR(rank=1)], ids=repr)
def test_an_earlier_rows_draws_are_those_of_the_filter_there(model):
    fit = sp.fit(model, simulated(4, 40), seed=1, draws=4000)
    drawn = fit.idata_at().posterior["coefficients"].sel(time=15, chain=0)
    expected = fit.coefficients(filtered=True).query("time == 15")
    # A low-rank fit's table has the product of the factors' means, which is a little off the mean of their product.
    allowed = 0.5 if isinstance(model, sp.LowRankVAR) else 0.1
    assert_allclose((drawn.mean("draw") - expected["mean"].to_numpy()) / drawn.std("draw"), 0, atol=allowed)
    assert fit.idata_at().posterior.sizes["time"] == len(fit.times)


def test_densities_are_made_only_when_read_and_a_fit_can_still_go_to_another_process(monkeypatch):
    fit, calls = sp.fit(sp.SGDLM(parents=0), simulated(4, 20), seed=1, draws=10), []
    request = groups.OriginRequest
    monkeypatch.setattr(groups, "OriginRequest", lambda *given: calls.append(given) or request(*given))
    assert repr(fit.idata.copy())
    assert pickle.loads(pickle.dumps(fit)).evidence == fit.evidence
    assert not calls
    assert pickle.loads(pickle.dumps(fit.idata)).equals(fit.idata)
    assert len(calls) == 1


@pytest.mark.parametrize("transform", ["none", "diff", "log", "log-diff"])
def test_densities_are_of_the_original_values(transform):
    frame = np.exp(5 + simulated(3, 15).to_frame())
    frame.iloc[6, 1] = np.nan
    model = sp.NetworkVAR(lags=0, evolution="static", noise_sd=50.0, prior_sd=1e-9)
    densities = sp.fit(model, sp.Panel(frame, transform=transform), method="filter", seed=1).idata.log_likelihood
    if "log" in transform:
        expected = stats.lognorm.logpdf(frame, 50.0, scale=frame.shift() if "diff" in transform else 1.0)
    else:
        expected = stats.norm.logpdf(frame, frame.shift() if "diff" in transform else 0.0, 50.0)
    expected = np.nansum(expected, axis=1)[-densities.sizes["time"] :]
    assert_allclose(densities["y"].mean(("chain", "draw")), expected, rtol=1e-6)
    assert (densities.attrs["log_jacobian"] < 0) == ("log" in transform)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz_stats")
def test_the_loo_checks_take_a_fit_and_a_large_one_thinned(monkeypatch):
    panel = simulated(4, 20)
    tree = sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1, draws=200).idata
    assert az.loo_metrics(tree.sel(node=panel.nodes[0])).mean == pytest.approx(0.55, abs=0.3)
    assert az.plot_loo_pit(tree.sel(node=panel.nodes[0]), backend="none").viz["plot"]
    monkeypatch.setattr(groups, "MOST_VALUES", 10_000)
    tree = sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1, draws=200).idata
    assert tree.posterior_predictive.sizes["draw"] == 100
    assert np.isfinite(az.loo_expectations(tree.isel(chain=[0], draw=slice(100), missing_dims="ignore"))[0]).all()


@pytest.mark.filterwarnings("ignore::UserWarning:arviz_stats", "ignore::RuntimeWarning:arviz_stats")
@pytest.mark.parametrize("draws", [200, 100], ids=["whole", "thinned"])
def test_the_loo_checks_take_all_scored_observations_at_once(draws, monkeypatch):
    if draws == 100:
        monkeypatch.setattr(groups, "MOST_VALUES", 10_000)
        monkeypatch.setattr("spillover.inference.results.inference_data._SMALL_PANEL", 0)
    frame = simulated(4, 20).to_frame()
    frame.iloc[5] = frame.iloc[9, 2] = np.nan
    fit = sp.fit(sp.NetworkVAR(lags=0), sp.Panel(frame), method="filter", seed=1, draws=200)
    tree = fit.idata_by_observation()
    assert tree.log_likelihood.sizes == {"chain": 1, "draw": draws, "observation": 18 * 4 - 1}
    assert_allclose(tree.observed_data["y"], frame[1:].stack().dropna())
    assert az.loo_pit(tree)["y"].mean(skipna=False) == pytest.approx(0.5, abs=0.1)
    assert az.plot_loo_pit(tree, backend="none").viz["plot"]
    assert az.loo_metrics(tree).mean == pytest.approx(frame.stack().std(), rel=0.2)
    assert np.isfinite([az.loo_score(tree).mean, az.loo_r2(tree, "y").mean]).all()


def test_only_potentials_and_observed_variables_change_the_model():
    def extend(model):
        pm.Deterministic("double", 2 * pm.Normal("unused", model["own"]))
        pm.Potential("sceptic", -(model["own"] ** 2))
        pm.Normal("survey", model["own"], observed=1.0)

    watched = WatchedExtension(extend)
    with pm.Model() as model:
        pm.Potential("earlier", pm.Normal("own"))
        watched(model)
    assert watched.factors == {"sceptic", "survey"}


def test_a_potential_is_never_dropped_in_silence(tmp_path):
    def sceptic(model):
        pm.Potential("sceptic", pm.logp(pm.Normal.dist(0, 0.02), model["coefficients"][0, 1]))

    panel, model = simulated(8, 30), sp.NetworkVAR(evolution="static")
    frame = panel.to_frame()
    early = sp.Panel(frame[:-1], network=panel.networks["network"])
    sp.fit(model, early, extend=sceptic, seed=1, draws=200, chains=2).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path).update(frame[-1:])
    fits = {"sceptic": fit, "plain": sp.fit(model, panel, method="filter", seed=1)}
    for refused in (lambda: sp.compare(fits), lambda: sp.backtest(fits, last=3), fit.smc_evidence):
        with pytest.raises(sp.InputError, match=r"would leave out.*sceptic"):
            refused()
    assert "sceptic" in fit.notes[-1]
    assert "log_likelihood" not in fit.idata.children
    with pytest.raises(sp.InputError, match="cannot be checked by LOO"):
        fit.idata_by_observation()
    with pytest.warns(sp.StatisticalWarning, match="leave out the extension's"):
        fit.predictive(2)
    assert np.isfinite(fit.forecast(1).values).all()
