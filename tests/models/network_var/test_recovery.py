"""What the filter learns from simulated panels, and what must not change it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillover as sp
from tests.panels import paths, rebuilt, simulated


def filtered(panel, **options):
    return sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=0)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_shrinkage_tells_a_moving_coefficient_from_a_constant_one(family):
    wave = 0.3 + 0.25 * np.sin(np.arange(200) / 15)
    summaries = [
        filtered(simulated(100, 200, seed, family=family, network_lag=wave), family=family).summary()
        for seed in range(8)
    ]
    moves = pd.DataFrame([summary["probability_moves"] for summary in summaries])
    steps = pd.DataFrame([summary["mean"] for summary in summaries])
    assert (moves["network_lag1"] > 0.99).all()
    assert (moves[["intercept", "own_lag1"]].median() < 0.2).all()
    assert (steps["state_sd[own_lag1]"] < steps["state_sd[network_lag1]"] / 4).all()


@pytest.mark.parametrize("known", [True, False])
def test_intervals_cover_at_their_nominal_rate(known):
    covered = {True: [], False: []}
    for seed in range(40):
        truth = sp.simulate_panel(
            sp.simulate_network(50, seed=seed), 60, network_lag=0.1, own_lag=0.1, drift_sd=0.02, seed=seed
        )
        fit = filtered(truth.panel, **({"state_sd": 0.02, "noise_sd": 0.5} if known else {}))
        for online, hits in covered.items():
            lower, upper = paths(fit, "lower", filtered=online), paths(fit, "upper", filtered=online)
            hits.append(((lower < truth.coefficients[1:]) & (truth.coefficients[1:] < upper)).to_numpy().mean())
    for hits in covered.values():
        # The default prior shrinks steps of this size towards zero, which costs any method some coverage.
        assert (0.88 if known else 0.8) < np.mean(hits) < 0.92


def test_intervals_narrow_as_one_over_root_n():
    def width(nodes):
        panel = simulated(nodes, 20, intercept=0.0)
        return paths(filtered(panel, state_sd=0.3, noise_sd=0.5), "sd", filtered=True).mean()

    assert_allclose(width(1000) / width(16000), 4, rtol=0.1)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("student-t", {"dof": 4, "noise_sd": 0.7}),
        ("negative-binomial", {"dispersion": 3}),
        ("bernoulli", {}),
        ("poisson", {}),
    ],
)
def test_each_family_recovers_its_truth(family, truth):
    summary = filtered(simulated(100, 150, family=family, **truth), family=family).summary()
    assert (abs(summary["mean"][:3] - [0.1, 0.3, 0.3]) < 3.5 * summary["sd"][:3]).all()
    assert_allclose(summary["mean"][list(truth)], list(truth.values()), rtol=0.12)


@pytest.mark.parametrize("family", ["gaussian", "student-t"])
def test_node_variances_are_recovered_and_reach_the_forecast(family):
    sd = np.geomspace(0.2, 2, 10)
    fit = filtered(simulated(10, 600, family=family, noise_sd=sd, dof=8), family=family, noise="node")
    inflation = np.sqrt(8 / 6) if family == "student-t" else 1
    assert_allclose(fit.forecast(1).values[:, 0].std(axis=0), sd * inflation, rtol=0.15)


def test_discounted_variances_follow_a_change_in_the_noise():
    panel = simulated(20, 150, noise_sd=np.where(np.arange(150) < 100, 2.0, 0.3)[:, None])
    discounted = filtered(panel, noise="stochastic")
    assert discounted.forecast(1).values[:, 0].std(axis=0).mean() == pytest.approx(0.3, rel=0.15)
    assert discounted.log_evidence > filtered(panel).log_evidence + 500


def test_a_common_shock_is_not_read_as_a_lasting_change():
    shocks = np.random.default_rng(0).normal(0, 0.5, 200)
    fit = filtered(simulated(30, 200, intercept=shocks), common_shock=True)
    assert fit.summary().loc["shock_sd", "mean"] == pytest.approx(0.5, rel=0.15)
    assert np.corrcoef(paths(fit)["common_shock"], shocks[1:])[0, 1] > 0.95


def test_pooled_node_intercepts_are_recovered_for_counts():
    rng = np.random.default_rng(0)
    effects = rng.normal(0, 0.5, 40)
    fit = filtered(sp.Panel(rng.poisson(np.exp(1 + effects), (100, 40))), family="poisson", node_effects="intercept")
    assert_allclose(fit.idata.posterior["node_intercept"].mean(["chain", "draw"]), effects - effects.mean(), atol=0.25)
    assert abs(fit.summary().loc["own_lag1", "mean"]) < 0.08


@settings(max_examples=6)
@given(st.sampled_from([1e-8, 3.0, 1e12]), st.sampled_from([0.0, -40.0]), st.sampled_from(["scalar", "node"]))
def test_changing_units_changes_nothing_else(factor, shift, noise):
    base = rebuilt(simulated(6, 50, drift_sd=0.02), network=np.ones((6, 6)) + np.eye(6, k=1))
    before, after = (
        filtered(base, noise=noise, center=shift != 0),
        filtered(rebuilt(base, (base.to_frame() + shift) * factor), noise=noise, center=shift != 0),
    )
    assert_allclose(paths(after).iloc[:, 1:], paths(before).iloc[:, 1:], atol=1e-4)
    assert after.log_evidence + 49 * 6 * np.log(factor) == pytest.approx(before.log_evidence, abs=0.01)
    assert_allclose(after.forecast(2).values / factor - shift, before.forecast(2).values, atol=1e-3)


@settings(max_examples=5)
@given(st.permutations(range(8)), st.sampled_from(["gaussian", "poisson"]))
def test_reordering_the_nodes_changes_nothing(order, family):
    base = simulated(8, 30, family=family)
    before, after = (
        filtered(base, family=family),
        filtered(rebuilt(base, base.to_frame().iloc[:, order]), family=family),
    )
    assert_allclose(paths(after), paths(before), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "node"},
        {"noise": "stochastic"},
        {"family": "poisson"},
        {"family": "negative-binomial", "link": "additive", "evolution": "static"},
    ],
)
def test_awkward_series_give_finite_results_and_a_note(options):
    base = simulated(8, 40, family="poisson")
    frame = base.to_frame().assign(**{"0": 0.0, "1": 3.0, "2": lambda frame: frame["3"], "4": np.nan})
    fit = filtered(rebuilt(base, frame), **options)
    assert np.isfinite(fit.coefficients().iloc[:, 2:]).all(axis=None)
    assert np.isfinite(fit.forecast(2).values).all()
    assert "Constant series: '0', '1'." in fit.notes
    assert any("'3' is a copy of '2'" in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("nodes", "rows", "network"), [(1, 30, None), (6, 6, np.ones((6, 6))), (4, 3, []), (4, 30, [])]
)
def test_tiny_panels_work(nodes, rows, network):
    panel = sp.Panel(np.random.default_rng(0).normal(size=(rows, nodes)), network=network)
    fit = filtered(panel, noise="node")
    assert np.isfinite(fit.log_evidence)
    assert len(paths(fit)) == rows - 1


def test_a_sourceless_node_that_decides_the_spillover_is_reported():
    base = simulated(30, 100)
    edges = base.networks["network"].to_frame().query("target != '0'")
    with pytest.warns(sp.StatisticalWarning, match="Nodes with no sources .*'0'"):
        filtered(rebuilt(base, base.to_frame() + 10, network=edges), evolution="static")
    assert not filtered(sp.simulate_panel(sp.Network(edges), 100, intercept=2.0, seed=0).panel).warnings
