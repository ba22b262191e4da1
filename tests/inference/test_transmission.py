"""Transmission is told from shared shocks, and a finding's robustness is reported. `make bench` has the rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import spillover as sp
from benchmarks import worlds
from benchmarks.shared_shocks import panel_of
from benchmarks.spillover_designs import grid
from spillover.models.network_var.adjusted import shared_shocks
from spillover.models.network_var.adjusted.transmission import lead

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def fitted(panel, model=None):
    return sp.fit(model or sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)


def field_on(links, length, diffusion, seed):
    """Its innovations are a spatial autoregression, and it is measured with noise."""
    rng, roots = np.random.default_rng(seed), np.sqrt(links.sum(axis=1))
    weights = sparse.csr_array(links / roots / roots[:, None])
    x = rng.normal(size=(links.shape[0], length))
    x = (x + 0.6 * weights @ (x + 0.6 * weights @ x)).T
    for t in range(1, length):
        x[t] += 0.5 * x[t - 1] + diffusion * (weights @ x[t - 1])
    values = x + rng.normal(0, 0.7, x.shape)
    return values / values.std()


def test_the_rivals_gradient_equals_finite_differences():
    periodogram = shared_shocks.Periodogram(field_on(grid(5, 6), 80, 0.1, 0), grid(5, 6))
    point = np.array([0.1, 0.4, -0.3, -1.5, -1.0, 0.5, 0.3, 0.2, 0.7, -2.0, 0.4, 0.6, 0.1, 0.15])
    point = np.append(point, np.linspace(-0.2, 0.2, len(periodogram._modes)))
    for each in (point, point[:8]):
        numerical = optimize.approx_fprime(each, lambda at: periodogram.loss(at)[0], 1e-7)
        assert_allclose(periodogram.loss(each)[1], numerical, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("diffusion", [0.0, 0.2])
def test_the_rival_recovers_a_diffusion_from_patches_of_a_large_network(diffusion):
    found = shared_shocks.against_the_rival(field_on(grid(30, 30), 200, diffusion, 1), grid(30, 30))
    assert found.one_field.estimate == pytest.approx(diffusion, abs=0.05)
    assert (min(each.z for each in found) > 2.5) == bool(diffusion)


@pytest.mark.parametrize("world", ["uneven-persistence", "uneven-noise"])
def test_differences_that_line_up_with_the_edges_are_no_lead(world):
    def statistic(spillover):
        panel = panel_of(world, 0, spillover, length=2000, one_way=True)
        return lead(panel.values, panel.networks["network"].weights[0])

    assert abs(statistic(0.0)) < 3 < statistic(0.15)


def test_shared_shocks_seen_through_noise_predict_and_are_not_called_transmission():
    fits = [fitted(panel_of(world, seed)) for world in ("noisy", "counted", "lasting-shocks") for seed in (0, 1)]
    found = pd.concat(each.verdict() for each in fits)
    assert (found["spillover"] == "positive").sum() >= 5
    assert (found["transmission"] == "supported").sum() <= 1
    unclear = next(each for each in fits if "transmission is unclear" in each.findings()[0])
    assert "Finer time steps" in " ".join(unclear.findings())
    assert any("transmission is unclear" in each for each in sp.Spillovers(unclear, draws=20).impulse("0", 2).notes)


def test_diffusion_of_independent_shocks_is_supported():
    fit = fitted(worlds.panel_of("levels", 0, 0.2))
    assert list(fit.verdict().iloc[0][["transmission", "robust"]]) == ["supported", True]
    assert "transmission is supported" in fit.findings()[0]
    assert not any("transmission" in each for each in sp.Spillovers(fit, draws=20).impulse("0", 2).notes)


def test_transmission_follows_the_edges_direction_and_not_their_reverse():
    panel = panel_of("noisy", 2, 0.25, one_way=True)
    assert "sources lead their targets" in " ".join(fitted(panel).findings())
    uphill = sp.Panel(panel.to_frame(), network=panel.networks["network"].matrices[0].T)
    assert list(fitted(uphill).verdict()["transmission"]) == ["unclear"]


@pytest.mark.parametrize(("name", "answer"), [("irish_wind_eastward", "supported"), ("us_wheat", "unclear")])
def test_real_panels_whose_answer_is_known(reference, name, answer):
    folder = reference.parent / "controls" / name
    found = fitted(sp.read_panel(folder / "panel.csv", network=folder / "edges.csv")).verdict()
    assert list(found["transmission"]) == [answer]


def test_a_short_panel_says_why_it_was_not_tested():
    fit = fitted(worlds.panel_of("levels", 0, 0.5, nodes=150, rows=25))
    assert list(fit.verdict().iloc[0][["spillover", "transmission"]]) == ["positive", "unclear"]
    assert "need 30 time steps" in " ".join(fit.findings())


def test_each_specification_agrees_with_fitting_it_in_full():
    panel = worlds.panel_of("two-factors", 1, 0.2)
    fit = fitted(panel, sp.adjusted(factors=0, family="gaussian"))
    table = fit.robustness().loc["network_lag1"]
    assert table.loc["adjusted", "mean"] == fit.verdict()["mean"].item()
    others = {"factors=1": {"factors": 1}, "own_lags=3": {"own_lags": 3}, "family=student-t": {"family": "student-t"}}
    for name in table.index.intersection(others):
        full = fitted(panel, sp.adjusted(**{"factors": 0, "family": "gaussian"} | others[name])).verdict().iloc[0]
        assert_allclose(table.loc[name], full[table.columns].astype(float), atol=0.02)
    assert len(table) == 7


def test_a_sign_that_one_half_contradicts_is_not_robust():
    fit = fitted(worlds.panel_of("levels", 1, np.repeat([0.55, -0.15], 75)))
    halves = fit.robustness().loc["network_lag1"].loc[["first half", "second half"], "mean"]
    assert_allclose(halves, [0.55, -0.15], atol=0.08)
    assert list(fit.verdict().iloc[0][["spillover", "robust"]]) == ["positive", False]
    assert "its sign changes under 'second half'" in " ".join(fit.findings())


def test_an_option_that_was_given_is_kept_also_after_saving(tmp_path):
    panel = worlds.panel_of("two-factors", 1, 0.2)
    assert fitted(panel, sp.adjusted()).model.factors
    fitted(panel, sp.adjusted(factors=0)).save(tmp_path / "fit.nc")
    row = sp.load(tmp_path).verdict().iloc[0]
    assert row["mean"] == pytest.approx(row["as_specified"], abs=0.005)
    assert "factors=0" not in sp.load(tmp_path).robustness().index.unique("specification")


def test_a_fit_under_another_link_comes_first_and_is_compared_on_its_own_scale():
    rng, links, counts = np.random.default_rng(0), grid(5, 6), np.zeros((200, 30))
    for t in range(1, 200):
        counts[t] = rng.poisson(10 + 0.3 * counts[t - 1] + 0.1 * (links @ counts[t - 1]))
    fit = fitted(sp.Panel(counts[20:], network=sp.Network(links, normalize=False)), sp.pnar())
    first = fit.findings()[0]
    assert "disagrees" not in " ".join(fit.findings())
    assert f"In this fit, network_lag1 averages {fit.verdict()['as_specified'].item():.3g}" in first
    assert float(first.partition("or about ")[2].split()[0]) == pytest.approx(0.1, abs=0.015)


def diffusing(weights, spillover, length=120):
    x = np.random.default_rng(0).normal(size=(length, weights.shape[0]))
    for t in range(1, length):
        x[t] += 0.2 * x[t - 1] + spillover * (weights @ x[t - 1])
    return x


def test_a_network_lag_that_differs_by_node_is_tested():
    fit = fitted(sp.Panel(diffusing(grid(4, 4), 0.15), network=grid(4, 4)), sp.adjusted(node_effects="network_lag"))
    assert list(fit.verdict().iloc[0][["spillover", "transmission"]]) == ["positive", "supported"]


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_an_offset_that_diffuses_is_no_evidence_of_transmission(family):
    rng, x = np.random.default_rng(1), 0.5 * diffusing(grid(4, 4), 0.2)
    offset = np.exp(x - 1.5) if family == "poisson" else x
    values = rng.poisson(offset) if family == "poisson" else rng.binomial(1, 1 / (1 + np.exp(-x)))
    panel = sp.Panel(values, network=grid(4, 4), covariates={"size": pd.DataFrame(offset).rename(columns=str)})
    tests = fitted(panel, sp.adjusted(offset="size"))._verdict.transmission.tests("network_lag1")
    assert tests.rival.one_field.z < 2.5


def test_a_network_that_is_dated_after_the_panel_does_not_count():
    one_way = sparse.triu(grid(4, 4)).tocoo()
    edges = pd.DataFrame({"source": one_way.col, "target": one_way.row, "time": 0})
    later = pd.DataFrame({"source": one_way.row, "target": one_way.col, "time": 125})
    fit = fitted(sp.Panel(diffusing(one_way, 0.25), network=pd.concat([edges, later])))
    assert "sources lead their targets" in " ".join(fit.findings())


def test_negative_weights_and_long_lags_say_why_they_were_not_tested():
    signed = fitted(sp.Panel(diffusing(-grid(4, 4), 0.15), network=-grid(4, 4)))
    assert "without negative weights" in " ".join(signed.findings())
    model = sp.NetworkVAR(evolution="static", own_lags=(1, 20))
    short = fitted(sp.Panel(diffusing(grid(8, 8), 0.18, 40), network=grid(8, 8)), model)
    assert "lags leave too few time steps" in " ".join(short.findings())


def test_a_model_without_a_network_lag_is_judged_with_its_offset():
    rng, x = np.random.default_rng(1), diffusing(grid(4, 4), 0.15)
    size = pd.DataFrame(rng.lognormal(2, 1, x.shape)).rename(columns=str)
    panel = sp.Panel(rng.poisson(size * np.exp(0.4 * x)), network=grid(4, 4), covariates={"size": size})
    found, expected = (fitted(panel, each(offset="size")).verdict()["mean"] for each in (sp.DynamicField, sp.adjusted))
    assert_allclose(found, expected, atol=0.01)
