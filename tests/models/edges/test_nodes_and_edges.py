"""`NodesAndEdges`: its likelihood, and forecasts that simulate the network."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from tests.models.recovery import NODES, assert_covers, filtered, regression_evidence
from tests.panels import changing_network

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_the_joint_gaussian_model_is_theorem_3_5():
    rng, pairs = np.random.default_rng(3), [(a, b) for a in NODES[:4] for b in NODES[:4] if a != b]
    loading = pd.DataFrame(pairs, columns=["source", "target"]).assign(weight=rng.uniform(1, 2, 12))
    edges = pd.concat(loading.assign(time=t, weight=loading["weight"] + rng.normal(0, 0.2, 12)) for t in range(8))
    base = sp.simulate_panel(sp.Network(edges), 8, seed=1).panel
    panel = sp.Panel(base.to_frame(), network={"network": edges, "loading": loading})
    fixed = {"evolution": "random-walk", "state_sd": 0.1, "prior_sd": 1.0}
    model = sp.NodesAndEdges(
        edges=sp.DynamicEdges(family="gaussian", lags=0, noise_sd=0.2, **fixed),
        edge_covariates="loading",
        noise_sd=0.5,
        **fixed,
    )
    fit, lags = filtered(model, panel), panel.values[:-1]
    spread = np.array([weights @ lag for weights, lag in zip(panel.networks["network"].weights[1:], lags, strict=True)])
    design = np.stack([1 + 0 * lags, spread, lags], axis=-1).reshape(-1, 3)
    nodes = regression_evidence(design, panel.values[1:].ravel(), np.repeat(np.arange(1, 8), 4), 1, 0.1, np.eye(28) / 4)
    design = np.column_stack([np.ones(96), np.tile(loading["weight"], 8)])
    links = regression_evidence(design, edges["weight"], edges["time"].to_numpy() + 1, 1, 0.1, 0.04 * np.eye(96))
    assert fit.log_evidence == pytest.approx(nodes)
    assert fit._posterior.diagnostics()["Log evidence of the edges"].startswith(f"{links:.2f}")


def test_forecasts_simulate_the_future_network():
    """Edges are independent over time, so the next W is on average uniform, whatever the last one was."""
    edges = changing_network(NODES, range(150), 4, lambda t, last: 0.3)
    panel = sp.simulate_panel(sp.Network(edges), 150, network_lag=0.9, own_lag=0, intercept=0, seed=1).panel
    model, last = (
        sp.NodesAndEdges(evolution="static", edges=sp.DynamicEdges(evolution="static"), feedback=True),
        panel.values[-1],
    )
    fit = filtered(model, panel)
    assert_covers(fit, network_lag1=0.9)
    forecast, others = fit.forecast(1, draws=20_000).values[:, 0], (last.sum() - last) / 11
    assert_allclose(forecast.mean(axis=0), 0.9 * others, atol=0.07)
    assert (forecast.std(axis=0) > 1.03 * fit.summary()["mean"]["noise_sd"]).all()
    scores = sp.backtest(
        {"joint": model, "held": sp.NetworkVAR(evolution="static")}, panel, last=40, draws=200, seed=1
    ).scores()
    assert scores["log_score"][0] > scores["log_score"][1] + 0.05


def test_simulated_networks_keep_to_the_communities_and_the_propensities(tmp_path):
    """Edges stay within two communities, and n2 gives none, so a node's next neighbours are the rest of its own."""
    side = np.arange(12) % 2
    allowed = (side == side[:, None]) * (np.arange(12) != 2) * (1 - np.eye(12))
    edges = changing_network(NODES, range(60), 4, lambda t, last: 0.8 * allowed)
    frame = sp.simulate_panel(sp.Network(edges), 60, network_lag=0.9, own_lag=0, intercept=0, seed=1).panel.to_frame()
    frame = frame[NODES]
    frame.iloc[-1] += side - 0.5 + 2 * (np.arange(12) == 2)
    panel = sp.Panel(frame, network=edges, groups=dict(zip(NODES, side, strict=True)))
    of_edges = sp.DynamicEdges(evolution="static", lags=0, by_group="intercept", propensities_against=["n0", "n1"])
    filtered(sp.NodesAndEdges(evolution="static", edges=of_edges), panel).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path / "fit.nc")
    intercept, network_lag, own_lag = fit.summary()["mean"][:3]
    last = panel.values[-1]
    expected = intercept + network_lag * allowed @ last / allowed.sum(axis=1) + own_lag * last
    assert_allclose(fit.forecast(1, draws=10_000).values[:, 0].mean(axis=0), expected, atol=0.05)
