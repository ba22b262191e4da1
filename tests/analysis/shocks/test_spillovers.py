"""The analyses of fits, against direct calculations."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.api import VAR

import spillover as sp
from tests.analysis.shocks.operators import variance_shares
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_a_static_fits_connectedness_effects_and_response_follow_its_moving_average_form():
    panel = simulated(6, 1500)
    fit = sp.fit(sp.NetworkVAR(evolution="static", lags=2, noise="node"), panel, method="filter", seed=1)
    found, weights = fit.summary()["mean"], panel.networks["network"].weights[0].toarray()
    lags = [found[f"network_lag{k}"] * weights + found[f"own_lag{k}"] * np.eye(6) for k in (1, 2)]
    companion = np.block([lags, [np.eye(6), np.zeros((6, 6))]])
    moving_average = np.array([np.linalg.matrix_power(companion, h)[:6, :6] for h in range(6)])
    spillovers = sp.Spillovers(fit)
    expected = variance_shares(moving_average, np.diag(fit._posterior.values.node_noise**2))
    linked = spillovers.connectedness(6, every=5000)
    assert_allclose(linked.matrix, expected, atol=1e-3)
    assert linked.total["lower"].item() < 1 - np.trace(expected) / 6 < linked.total["upper"].item()
    effects, summed = spillovers.effects(5).pivot(index="node", columns="effect", values="mean"), moving_average.sum(0)
    assert_allclose(effects[["direct", "total"]].T, [np.diag(summed), summed.sum(axis=0)], rtol=0.01)
    assert_allclose(spillovers.impulse("2", 5).total()["mean"], moving_average[:, :, 2].ravel(), atol=2e-3)
    radius = spillovers.stability(every=5000).iloc[0]
    assert radius["lower"] < abs(np.linalg.eigvals(companion)).max() < radius["upper"]
    assert radius["probability"] == 0


@pytest.mark.parametrize("model", [sp.NetworkVAR(evolution="static"), sp.adjusted()], ids=repr)
def test_connectedness_includes_the_residuals_correlation_as_diebold_and_yilmazs_does(model):
    base = simulated(6, 600)
    shocks = np.random.default_rng(0).normal(size=(600, 1)) * np.linspace(0.2, 1.2, 6)
    for t in range(1, 600):
        shocks[t] += 0.3 * (shocks[t - 1] + base.networks["network"].weights[0] @ shocks[t - 1])
    frame = base.to_frame() + shocks
    peer = VAR(frame.to_numpy()).fit(1)
    expected = 1 - np.trace(variance_shares(peer.ma_rep(9), peer.sigma_u)) / 6
    fit = sp.fit(model, sp.Panel(frame, network=base.networks["network"]), method="filter", seed=1)
    assert sp.Spillovers(fit).connectedness(every=600).total["mean"].item() == pytest.approx(expected, abs=0.03)


def test_a_wide_panel_of_independent_noise_is_not_connected():
    fit = sp.fit(sp.NetworkVAR(evolution="static"), simulated(100, 50, network_lag=0), method="filter", seed=1)
    assert sp.Spillovers(fit).connectedness(every=50).total["mean"].item() < 0.03


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.NetworkVAR(lags=2, hops=2, memory=True, node_effects="own_lag", evolution="static"), {"standardize": True}),
        (sp.gnar(2, (2, 1)), {}),
        (sp.NetworkARIMA(order=(1, 0, 0)), {}),
        (sp.LowRankVAR(lags=2, own_lag=True, state_sd=0.0), {"standardize": True}),
        (sp.SGDLM(own_lags=2, lagged=["1"], discount=1.0, volatility_discount=1.0), {}),
        (sp.SpatialWeights(own_lag=True, state_sd=0.0), {}),
    ],
    ids=lambda each: type(each).__name__,
)
def test_each_models_response_is_what_a_shock_does_to_its_forecasts(model, options):
    """The shock raises the last row by its impact; with this many rows that hardly moves the posterior."""
    base = simulated(5, 600)
    frame, network = base.to_frame() * [1, 1.5, 1, 2, 1], base.networks["network"].matrices[0]
    method = "filter" if "filter" in model.methods else None
    fit = sp.fit(model, sp.Panel(frame[:-1], network=network, **options), method=method, seed=1)
    response = sp.Spillovers(fit).impulse("1", 3).total()["mean"].to_numpy().reshape(4, 5)
    calm, shocked = (fit.update(frame[-1:] + size * response[0]).forecast(3).values.mean(axis=0) for size in (0, 0.2))
    assert np.abs(response[1:]).max() > 0.1
    assert_allclose((shocked - calm) / 0.2, response[1:], atol=0.02)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_the_response_of_counts_equals_an_exact_sum(family):
    network = sp.Network(np.array([[0, 1], [1, 0]]))
    panel = sp.simulate_panel(network, 3000, family=family, network_lag=0.5, seed=1).panel
    fit = sp.fit(sp.NetworkVAR(family=family, evolution="static"), panel, method="filter", seed=1)
    (intercept, spill, own), last = fit.summary()["mean"][:3], panel.values[-1]
    grid = np.indices((40, 40) if family == "poisson" else (2, 2)).reshape(2, -1).T

    def means(rows):
        lags = np.log1p(rows) if family == "poisson" else rows
        predictor = intercept + spill * lags[..., ::-1] + own * lags
        return np.exp(predictor) if family == "poisson" else stats.logistic.cdf(predictor)

    def ahead(row):
        return means(row), getattr(stats, family)(means(row)).pmf(grid).prod(axis=1) @ means(grid)

    impulse = sp.Spillovers(fit).impulse("0", 2)
    expected = np.subtract(ahead(last + np.array([1, 0])), ahead(last))
    assert_allclose(impulse.total()["mean"][2:], expected.ravel(), rtol=0.04, atol=5e-4)
    hops = impulse.summary().set_index(["horizon", "node", "hop"])["mean"]
    assert hops[1, "1", 0] == hops[2, "1", 2] == 0 < hops[2, "0", 2]


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_linearised_effects_of_small_counts_are_near_the_simulated_ones(family):
    panel = simulated(8, 300, family=family, intercept=-1.6, network_lag=0.7, own_lag=0.7)
    spillovers = sp.Spillovers(sp.fit(sp.NetworkVAR(family=family, evolution="static"), panel, method="filter", seed=1))
    total = spillovers.effects(6).set_index(["node", "effect"])["mean"]["0", "total"]
    assert total == pytest.approx(spillovers.impulse("0", 6).total()["mean"].sum(), rel=0.25)
    assert spillovers.stability(every=500)["probability"].iloc[0] == 0


def test_cut_edges_stop_a_shock_and_an_approximate_network_stays_within_its_bound():
    line = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]
    panel = sp.simulate_panel(sp.Network(line), 200, drift_sd=[0, 0.01, 0], seed=1).panel
    spillovers = sp.Spillovers(sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1))
    whole, cut = spillovers.impulse("a", 3, time=100), spillovers.impulse("a", 3, time=100, cut=[("b", "c")])
    assert (cut.total().query("node in ['c', 'd']")["mean"] == 0).all()
    assert_allclose(cut.total()["mean"] - cut.total()["change"], whole.total()["mean"], atol=1e-12)
    assert (cut.total()["change"].abs().groupby(cut.total()["horizon"]).max() <= cut.bounds()["change"]).all()
    pd.testing.assert_frame_equal(
        spillovers.impulse("a", 3, time=100, network=line[:1] + line[2:]).total(), cut.total()
    )
    shift = spillovers.sensitivity(cut=[("b", "c")])
    path = spillovers.fit.coefficients().query("coefficient == 'network_lag1'")["mean"].to_numpy()
    assert_allclose(shift["mean"], np.abs(path * panel.to_frame()["b"][:-1]), rtol=0.1)
    assert (shift["mean"] <= shift["bound"]).all()
    with pytest.raises(sp.InputError, match="no edge to cut"):
        spillovers.impulse("a", cut=[("c", "b")])


def test_an_impulse_on_a_large_network_forms_nothing_dense():
    panel = sp.simulate_panel(sp.simulate_network(20_000, seed=1), 6, seed=1).panel
    spillovers = sp.Spillovers(sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1))
    tracemalloc.start()
    found = spillovers.impulse("7", 3, cut=["8", "9"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * 20_000**2
    assert found.total()["mean"].sum() > 1.5
