"""Backtests against closed forms, their blindness to the future, and their statistics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from benchmarks.worlds import panel_of
from spillover.inference.backtesting import differences, stress
from spillover.inference.forecasts.quantiles import HUB_LEVELS
from spillover.models.baselines import Naive
from tests.panels import changing_network, rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
PANEL = simulated(6, 50, network_lag=0.4)


def test_scores_equal_the_gaussian_closed_form():
    """With every coefficient known to be zero, each cell's forecast is N(mean, sd^2) of the rows before."""
    frame, model = 10 * PANEL.to_frame(), sp.NetworkVAR(state_sd=0, prior_sd=1e-9, noise_sd=1)
    result = sp.backtest(model, sp.Panel(frame, standardize=True), last=10, horizons=[1, 3], draws=20000, seed=1)
    mean, sd, observed = frame[:38].mean().to_numpy(), frame[:38].std(ddof=0).to_numpy(), frame[40:].to_numpy()
    z, errors = (observed - mean) / sd, np.abs(observed - mean)
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    logs = stats.norm.logpdf(observed, mean, sd)
    exact = {
        "mae": errors.mean(),
        "mse": (errors**2).mean(),
        "log_score": logs.mean(),
        "joint_log_score": logs.sum(axis=1).mean(),
    }
    exact |= {"median_error": np.median(errors), "trimmed_error": stats.trim_mean(errors.ravel(), 0.05)}
    for _, row in result.scores().iterrows():
        assert row[list(exact)].to_dict() == pytest.approx(exact)
        assert row["crps"] == pytest.approx(crps.mean(), rel=0.005)
        assert row["coverage"] == pytest.approx((np.abs(z) < 1.645).mean(), abs=0.02)
    table = result.forecasts()
    assert (table["time"] - table["origin"] == table["horizon"]).all()
    assert_allclose(table["pit"][:60], stats.norm.cdf(z).ravel(), atol=0.015)
    assert_allclose(result.scores(by_node=True)["mae"][:6], errors.mean(axis=0))


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (sp.NetworkVAR(memory=True, node_level=True, noise="stochastic", evolution="mean-reverting"), "gaussian"),
        (sp.NetworkVAR(family="poisson", evolution="mixture"), "poisson"),
        (sp.SGDLM(own_lags=1), "gaussian"),
        (sp.Auto(), "poisson"),
    ],
    ids=repr,
)
def test_one_pass_forecasts_as_an_updated_fit_does(model, family):
    panel = simulated(6, 50, family=family, intercept=0.5)
    frame = panel.to_frame()
    frame.iloc[47, 0] = np.nan
    table = (
        sp.backtest(model, rebuilt(panel, frame), last=4, horizons=2, draws=20000, seed=1)
        .forecasts()
        .query("time == 49")
    )
    fit = sp.fit(model, rebuilt(panel, frame[:45]), method="filter", seed=1)
    if getattr(fit._posterior, "particles", None):  # a backtest holds the drift at its mode, and an update does not
        longer = fit.panel.append(frame[45:48])
        fit = replace(fit, panel=longer, _posterior=fit._posterior.filtered_on(longer, np.random.default_rng(0)))
    else:
        fit = fit.update(frame[45:48])
    draws = fit.forecast(2, draws=20000).values[:, 1]
    assert_allclose(table["mean"], draws.mean(axis=0), atol=0.06 * draws.std())
    assert_allclose(
        table["crps"],
        np.abs(draws - frame.iloc[49].to_numpy()).mean(0) - np.abs(draws - draws[::-1]).mean(0) / 2,
        atol=0.06 * draws.std(),
    )


@pytest.mark.parametrize(
    "model",
    [sp.NetworkVAR(noise="stochastic", node_level=True), sp.SGDLM(parents=2, discount="auto"), sp.Auto()],
    ids=repr,
)
def test_nothing_after_an_origin_changes_a_forecast_made_at_it(model):
    edges, frame = PANEL.networks["network"].to_frame(), with_holes(PANEL, 0.02)
    changed = frame.copy()
    changed[45:] = 5 + 3 * frame[45:].to_numpy()[::-1]
    later = pd.concat([edges.assign(time=0), edges[::2].assign(time=45)])
    one, other = (
        sp.backtest(
            model,
            sp.Panel(rows, network=network, standardize=True),
            last=8,
            horizons=[1, 3],
            baselines=True,
            window=20,
            draws=50,
            seed=1,
        )
        .forecasts()
        .drop(columns=["observed", "log_score", "crps", "pit", "scaled_pinball", "wis"])
        for rows, network in ((frame, edges.assign(time=0)), (changed, later))
    )
    assert one["model"].nunique() >= 5
    pd.testing.assert_frame_equal(one.query("origin < 45"), other.query("origin < 45"))
    assert not one.query("origin == 45").equals(other.query("origin == 45"))


def test_the_joint_score_is_under_the_network_known_at_the_origin():
    edges, model = PANEL.networks["network"].to_frame(), sp.NetworkVAR(state_sd=0.02, noise_sd=0.5, prior_sd=1)
    changing = rebuilt(PANEL, network=pd.concat([edges.assign(time=0), edges[::2].assign(time=49)]))
    gain = np.diff([sp.fit(model, PANEL.head(rows), method="filter").log_evidence for rows in (49, 50)]).item()
    assert sp.backtest(model, changing, last=1).scores()["joint_log_score"].item() == pytest.approx(gain)


def test_awkward_series_decide_no_score():
    frame = 100 * PANEL.to_frame()
    frame.iloc[:46, 0], frame.iloc[:, 1], frame.iloc[33:46], frame.iloc[49] = np.nan, 3.0, np.nan, np.nan
    result = sp.backtest(
        sp.NetworkVAR(), rebuilt(PANEL, frame, standardize=True), last=4, baselines=True, window=12, seed=1
    )
    assert result.scores()["log_score"].between(-8, -4).all()
    assert not (result.scores()["joint_log_score"] > -20).any()


def test_an_sgdlms_marginal_scores_fit_its_draws():
    fit = sp.fit(sp.SGDLM(), PANEL.head(49), seed=1)
    draws, found = (
        fit.forecast(1, draws=200_000).values[:, 0],
        sp.backtest(fit.model, PANEL, last=1, draws=20000, seed=1),
    )
    assert_allclose(
        np.exp(found.forecasts()["log_score"]), (np.abs(draws - PANEL.values[49]) < 0.05).mean(axis=0) / 0.1, atol=0.02
    )


def test_the_diebold_mariano_test_and_the_bootstrap_equal_hac_least_squares():
    gaps = 0.2 + np.convolve(np.random.default_rng(0).normal(size=403), np.ones(4) / 2, "valid")
    found, fit = (
        differences.paired(gaps, 4, 0.9, 0),
        sm.OLS(gaps, np.ones(400)).fit(cov_type="HAC", cov_kwds={"maxlags": 6}),
    )
    assert found["dm_statistic"] == pytest.approx(fit.tvalues[0], rel=0.015)
    assert_allclose([found["lower"], found["upper"]], fit.conf_int(0.1)[0], atol=0.015)


def test_the_confidence_set_drops_only_the_clearly_worse():
    rng = np.random.default_rng(0)
    losses = pd.DataFrame({"a": rng.normal(size=80), "b": rng.normal(size=80), "worse": rng.normal(1.5, size=80)})
    p_values = differences.confidence_set(losses.assign(twin=losses["a"], lost=np.inf), 1, 0)
    assert set(p_values.index[p_values > 0.01]) == {"a", "b", "twin"}


def test_stress_does_not_take_the_neighbours_levels_for_the_network():
    result = sp.stress_test(sp.NetworkVAR(evolution="static"), panel_of("levels", 1, nodes=100, rows=60), draws=100)
    assert result.differences().set_index("model").loc["original", "lower"] > 0
    assert "levels and seasons might do as much" in stress.findings(result)[0]


@pytest.mark.parametrize(
    ("strength", "verdict"), [(0.5, "It really is the network"), (0.0, "The network does not clearly")]
)
def test_stress_tells_a_real_network_from_none(strength, verdict):
    result = sp.stress_test(
        sp.NetworkVAR(evolution="static"), simulated(60, 50, network_lag=strength), last=20, draws=100
    )
    assert stress.findings(result)[0].startswith(verdict)
    gains = result.differences().set_index("model")["difference"]
    assert (
        not strength
        or gains["original"] > gains["delete 20% of edges"] > gains["delete 50% of edges"] > gains["rewire"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"last": 48}, "Lower `last`"), ({"last": 5, "horizons": 0}, "horizon"), ({"last": 5, "window": 9}, "baselines")],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.backtest(sp.NetworkVAR(), PANEL, **options)


def test_the_naive_forecast_of_a_random_walk_has_the_scores_of_its_law():
    walks = np.random.default_rng(0).normal(size=(200, 100)).cumsum(axis=0)
    result = sp.backtest({"naive": Naive("gaussian")}, walks, last=40, horizons=[1, 4], seed=1)
    scores = result.scores()
    sds = np.sqrt(scores["horizon"].to_numpy())
    # A normal's expected pinball loss at a level is its density at that quantile; its mean size is 0.798.
    deciles, hub = (stats.norm.pdf(stats.norm.ppf(each)).mean() for each in (np.arange(1, 10) / 10, HUB_LEVELS))
    assert_allclose(scores["scaled_pinball"], sds * deciles / 0.798, rtol=0.05)
    assert_allclose(scores["wis"], 2 * sds * hub, rtol=0.05)
    assert_allclose(result.forecasts().query("horizon == 4")["mean"], walks[-44:-4].ravel(), atol=1e-6)


def test_the_seasonal_naive_forecast_repeats_the_last_cycle():
    counts = np.random.default_rng(0).poisson(50 + 10 * (np.arange(60)[:, None] % 7), (60, 3))
    frame = pd.DataFrame(counts, pd.date_range("2024", periods=60))
    result = sp.backtest(sp.NetworkVAR(family="poisson"), frame, last=5, horizons=[2, 8], baselines=True, seed=1)
    means = result.forecasts().query("model == 'seasonal naive'")["mean"]
    assert_allclose(means, np.concatenate([counts[-12:-7], counts[-19:-14]]).ravel(), atol=0.3)


EDGES = changing_network(list("abcdef"), range(60), 1, lambda t, last: 0.4)
REWIRED = sp.simulate_panel(sp.Network(EDGES), 60, network_lag=0.8, own_lag=0, noise_sd=0.5, seed=1).panel
STATIC = sp.NetworkVAR(evolution="static", noise_sd=0.5, prior_sd=1)


def test_forecasts_under_each_future_network_equal_the_regressions_recursion():
    result = sp.backtest(STATIC, REWIRED, last=1, horizons=[1, 2], future_network="both", draws=20_000, seed=1)
    values, weights = REWIRED.values, REWIRED.networks["network"].weights
    design = np.array([[np.ones(6), weights[t] @ values[t - 1], values[t - 1]] for t in range(1, 58)]).mT.reshape(-1, 3)
    intercept, network, own = np.linalg.solve(design.T @ design + 0.25 * np.eye(3), design.T @ values[1:58].ravel())
    means = result.forecasts().query("horizon == 2").groupby("model")["mean"]
    for name, rows in (("model", [57, 57]), ("model, realized network", [58, 59])):
        expected = values[57]
        for row in rows:
            expected = intercept + network * (weights[row] @ expected) + own * expected
        assert_allclose(means.get_group(name), expected, atol=0.015)
    gain = np.diff([sp.fit(STATIC, REWIRED.head(rows), method="filter").log_evidence for rows in (59, 60)]).item()
    assert result.summary()["joint_log_score"]["model, realized network", 1] == pytest.approx(gain)


def test_the_realized_network_stands_beside_the_models_that_can_take_it_and_does_not_compete():
    models = {"held": STATIC, "joint": sp.NodesAndEdges(evolution="static"), "auto": sp.Auto()}
    options = {"last": 20, "baselines": True, "window": 30, "draws": 100, "seed": 1}
    both, carried = (sp.backtest(models, REWIRED, future_network=each, **options) for each in ("both", "carried"))
    scores = both.scores().set_index("model")
    assert {name for name in scores.index if "realized" in name} == {
        "held, realized network",
        "joint, realized network",
    }
    pd.testing.assert_frame_equal(scores.loc[carried.scores()["model"]], carried.scores().set_index("model"))
    assert scores["mse"]["joint, realized network"] == pytest.approx(scores["mse"]["held, realized network"], rel=0.03)
    assert both.differences("held, realized network", score="mse").set_index("model")["lower"]["held"] > 0
    pd.testing.assert_frame_equal(both.confidence_set(), carried.confidence_set())
    assert both.findings()[:1] == carried.findings()
    assert any("'auto' cannot take a future network" in note for note in both.notes)


def test_a_rolling_baseline_takes_the_realized_network_too():
    model = sp.NetworkVAR(state_sd=0.01, noise_sd=0.5)
    result = sp.backtest(model, REWIRED, baselines=True, window=30, future_network="both", draws=100, seed=1)
    errors = result.scores().set_index("model")["mse"]
    assert errors["static, realized network"] < 0.9 * errors["static"]


@pytest.mark.parametrize(("choice", "message"), [("both", "not two futures"), ("oracle", "future_network")])
def test_a_future_network_that_cannot_be_given_is_refused(choice, message):
    with pytest.raises(sp.InputError, match=message):
        sp.backtest(STATIC, PANEL, future_network=choice)


def test_gains_equal_those_counted_from_the_forecasts():
    frame = PANEL.to_frame()
    frame.iloc[-10:, 0] = np.nan  # a node that is never scored counts neither way
    models = {"net": STATIC, "bare": sp.NetworkVAR(evolution="static", network_lags=0)}
    result = sp.backtest(models, rebuilt(PANEL, frame), last=10, horizons=[1, 2], draws=100, seed=1)
    cells = result.forecasts().query("horizon == 2")
    cells = cells.assign(mae=-(cells["observed"] - cells["mean"]).abs())
    for score in ("mae", "log_score"):
        means = cells.pivot_table(score, "node", "model")
        expected = (means["net"] - means["bare"]).to_numpy()
        by_node = result.gains("bare", score=score, by_node=True).query("horizon == 2")
        assert_allclose(by_node["gain"], [np.nan, *expected])
        spread = result.gains("bare", score=score).set_index("horizon").loc[2]
        assert spread[["model", "reference", "score"]].tolist() == ["net", "bare", score]
        quantiles = np.quantile(expected, [0.1, 0.25, 0.5, 0.75, 0.9])
        assert_allclose(spread["q10":].astype(float), [*quantiles, np.mean(expected > 0)])
