"""The SGDLM through its public interface."""

from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from tests.systems import dlm, simultaneous

GAMMA = np.array([[0, 0.5, 0, 0], [0.3, 0, 0, 0], [0.6, 0, 0, -0.5], [0, 0, 0, 0]])
EDGES = [("b", "a"), ("a", "b"), ("a", "c"), ("d", "c")]
PRIOR = {
    "prior_mean": {"intercept": 0.1},
    "prior_variance": {"intercept": 0.5, "lags": 0.2, "covariates": 0.3, "parents": 0.1},
    "prior_dof": 5,
    "prior_noise_variance": 0.8,
}


def test_without_cycles_the_evidence_is_that_of_independent_dlms():
    frame, x = simultaneous(GAMMA, 30, 0), np.sin(np.arange(30))
    rotation = np.array([[1, 0.1], [0, 0.9]])
    model = sp.SGDLM(
        parents=[("a", "c"), ("d", "c"), ("a", "b")],
        lagged=["d"],
        covariates=(),
        discount=0.9,
        parent_discount=0.97,
        volatility_discount=0.95,
        by_series={
            "a": {"transition": rotation, "prior_dof": 9},
            "b": {"own_lags": 1, "covariates": ["x"], "discount": 0.8, "transition": {"parents": 0.9}},
        },
        **PRIOR,
    )
    fit = sp.fit(model, sp.Panel(frame, covariates=pd.DataFrame({"time": range(30), "x": x})))
    now, before = frame[1:].to_numpy(), frame[:-1].to_numpy()
    equations = {
        "a": ([], [], 9, 0.9, rotation),
        "b": ([before[:, 1], x[1:], now[:, 0]], [0.2, 0.3, 0.1], 5, 0.8, np.diag([1, 1, 1, 1, 0.9])),
        "c": ([now[:, 0], now[:, 3]], [0.1, 0.1], 5, 0.9, None),
        "d": ([], [], 5, 0.9, None),
    }
    found, total = fit.tables()["series_evidence"], 0
    for node, (columns, variances, dof, discount, transition) in equations.items():
        design = np.column_stack([np.ones(29), before[:, 3], *columns])
        start = np.eye(design.shape[1])[0] * 0.1, np.diag([0.5, 0.2, *variances]), dof, 0.8
        densities, mean, scale, dof, _ = dlm(
            frame[node][1:], design, *start, 4 if node == "b" else 2, (discount, 0.97, 0.95), transition
        )
        assert_allclose(found["log_density"][found["node"] == node], densities, atol=1e-10)
        total += densities.sum()
        if node == "c":
            assert_allclose(
                fit.summary().filter(regex="^c:", axis=0)["upper"],
                stats.t.ppf(0.95, dof, mean, np.sqrt(np.diag(scale))),
            )
    assert fit.log_evidence == pytest.approx(total, abs=1e-9)


def test_a_cyclic_system_is_recovered_where_least_squares_is_biased():
    frame = simultaneous(GAMMA, 3000, 0, noise_sd=np.array([[1], [0.5], [1], [1]])) + np.array([5, -3, 100, 0])
    frame["e"] = np.random.default_rng(1).normal(size=3000)
    frame[["a", "b", "c"]] += np.outer(frame["e"], np.linalg.inv(np.eye(4) - GAMMA)[:3, 0])  # identifies the cycle
    fit = sp.fit(sp.SGDLM(parents=[*EDGES, ("e", "a")], discount=1, volatility_discount=1), frame, seed=0)
    assert_allclose(sp.Structure(fit).gamma().iloc[:4, :4], GAMMA, atol=0.09)
    assert fit.summary().loc["c: intercept", "mean"] == pytest.approx(100 - 0.6 * 5, abs=0.2)
    assert np.linalg.lstsq(np.column_stack([frame[["b", "e"]], np.ones(3000)]), frame["a"])[0][0] > 1


@pytest.mark.parametrize(("links", "pairs"), [(["ab", "bc", "ca"], 0), (["ab", "ba", "bc"], 1)])
def test_mutual_parents_are_noted(links, pairs):
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 3)), columns=list("abc"))
    fit = sp.fit(sp.SGDLM(parents=[tuple(link) for link in links]), frame, seed=1)
    assert sum(note.startswith("In 1 pair, two series are each other's") for note in fit.notes) == pairs


def test_forecasts_have_the_systems_moments_several_steps_ahead():
    rng, inverse, values = np.random.default_rng(0), np.linalg.inv(np.eye(4) - GAMMA), np.zeros((2000, 4))
    for t in range(1, 2000):
        values[t] = inverse @ (1 + 0.4 * values[t - 1] + rng.normal(size=4))
    fit = sp.fit(
        sp.SGDLM(parents=EDGES, own_lags=1, discount=1, volatility_discount=1),
        pd.DataFrame(values, columns=list("abcd")),
        seed=0,
    )
    forecast, mean, covariance = fit.forecast(3, draws=20_000), values[-1], np.zeros((4, 4))
    for step in range(3):
        mean, covariance = inverse @ (1 + 0.4 * mean), inverse @ (0.16 * covariance + np.eye(4)) @ inverse.T
        assert_allclose(forecast.values[:, step].mean(axis=0), mean, atol=0.3)
        assert_allclose(forecast.covariance(step + 1), covariance, rtol=0.15, atol=0.15)


def test_a_local_levels_forecast_variance_grows_by_its_discounted_innovation():
    values = np.random.default_rng(0).normal(size=(400, 1))
    fit = sp.fit(sp.SGDLM(discount=0.8, volatility_discount=1, **PRIOR), values, seed=0)
    _, _, scale, dof, variance = dlm(
        values[:, 0], np.ones((400, 1)), np.array([0.1]), np.array([[0.5]]), 5, 0.8, 1, (0.8, 1, 1)
    )
    expected = (variance + scale.item() * (1 + 0.25 * np.arange(1, 9))) * dof / (dof - 2)
    assert_allclose(fit.forecast(8, draws=100_000).values.var(axis=0)[:, 0], expected, rtol=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"recouple": "sampling"}, {"adaptive": True, "review_every": 4}, {"stable": True}]
)
def test_step_by_step_equals_all_at_once_with_missing_values(options, tmp_path):
    frame = simultaneous(GAMMA, 45, 0)
    frame.iloc[0, 0] = frame.iloc[38, 1] = frame.iloc[39, :2] = frame.iloc[42] = np.nan
    first = sp.fit(sp.SGDLM(parents=EDGES, own_lags=2, samples=500, **options), frame[:35], seed=0)
    whole, fit = first.update(frame[35:]), first
    for time in range(35, 45):
        fit.update(frame.loc[[time]]).save(tmp_path / "fit.nc")
        fit = sp.load(tmp_path)
    assert fit.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)
    pd.testing.assert_frame_equal(fit.coefficients(), whole.coefficients())
    assert_allclose(fit.forecast(2).values, whole.forecast(2).values)


def test_an_update_equals_one_fit_when_the_prior_is_given():
    frame, model = simultaneous(GAMMA, 40, 0), sp.SGDLM(parents=EDGES, lagged="a", **PRIOR)
    pd.testing.assert_frame_equal(
        sp.fit(model, frame[:20], seed=0).update(frame[20:]).coefficients(), sp.fit(model, frame, seed=0).coefficients()
    )


def test_scattered_missing_values_barely_move_the_estimates():
    frame = simultaneous(GAMMA, 150, 0)
    holed = frame.mask(np.random.default_rng(0).random(frame.shape) < 0.05)
    whole, partial = (
        sp.fit(sp.SGDLM(parents=EDGES, own_lags=1, samples=1000, discount=1), each, seed=0).summary()
        for each in (frame, holed)
    )
    whole, partial = (table.filter(regex="^[cd]:", axis=0) for table in (whole, partial))  # the cycle is not identified
    assert (abs(whole["mean"] - partial["mean"]) < 1.2 * whole["sd"]).all()
    assert 1 < (partial["sd"] / whole["sd"]).mean() < 1.2


def test_units_and_the_order_of_the_series_change_nothing_else():
    frame, units = simultaneous(GAMMA, 60, 0), np.array([1e-8, 1, 1e12, 3])
    model = sp.SGDLM(parents=[("b", "a"), ("a", "c"), ("d", "c")], lagged="a")
    before, after = sp.fit(model, frame), sp.fit(model, ((frame + 7) * units).iloc[:, ::-1])
    unpaid = [each.log_evidence + each.evidence.charge for each in (before, after)]
    assert unpaid[1] + 59 * np.log(units).sum() == pytest.approx(unpaid[0], abs=1e-6)
    assert after.evidence.charge > before.evidence.charge  # units that differ are more to learn
    assert_allclose(
        sp.Structure(after).gamma().iloc[::-1, ::-1] * units / units[:, None], sp.Structure(before).gamma(), atol=1e-8
    )


def test_awkward_series_give_finite_results():
    frame = simultaneous(GAMMA, 40, 0).assign(flat=2.0, zero=0.0, copy=lambda frame: frame["a"], empty=np.nan)
    fit = sp.fit(sp.SGDLM(samples=500), frame, seed=0)
    assert np.isfinite(fit.log_evidence)
    assert np.isfinite(fit.forecast(2).values).all()


def test_the_grid_finds_a_drifting_level_on_any_executor():
    rng = np.random.default_rng(0)
    still, model = rng.normal(size=(150, 3)), sp.SGDLM(parents=0, discount=(0.7, 1.0))
    drifting = still + rng.normal(0, 0.4, still.shape).cumsum(axis=0)
    with ThreadPoolExecutor(2) as executor:
        fits = sp.fit(model, still), sp.fit(model, drifting, executor=executor)
    assert [fit.summary().loc["discount", "mean"] for fit in fits] == [1.0, 0.7]
    grid = fits[1].tables()["discounts"]["log_evidence"]
    assert fits[1].log_evidence + fits[1].evidence.charge == pytest.approx(np.logaddexp(*grid) - np.log(2))


def test_selection_recovers_planted_parents():
    rng, gamma = np.random.default_rng(0), np.zeros((24, 24))
    for child in range(16, 24):
        gamma[child, [2 * (child - 16), 2 * (child - 16) + 1]] = rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2)
    found = sp.Structure(sp.fit(sp.SGDLM(parents=4), simultaneous(gamma, 300, 0), seed=0)).gamma().to_numpy() != 0
    assert (found[16:] == (gamma[16:] != 0)).all()
    moral = (np.eye(24) - gamma).T @ (np.eye(24) - gamma) != 0
    assert (found & ~moral).sum() <= 1  # a regression cannot tell a parent from a child, but finds no strangers


def test_adaptive_parents_follow_a_graph_that_changes():
    gamma = np.zeros((400, 10, 10))
    gamma[:200, 0, 1] = gamma[200:, 0, 7] = 0.9
    frame = simultaneous(gamma, 400, 0, noise_sd=np.array([0.4] + [1] * 9)[:, None])
    fit = sp.fit(sp.SGDLM(parents=1, adaptive=True, discount=0.97), frame, seed=0)
    structure = sp.Structure(fit)
    for time, old, new in ((195, 7, 1), (399, 1, 7)):
        covariance = np.linalg.inv(structure.precision(time))
        correlation = covariance[0] / np.sqrt(covariance[0, 0] * np.diag(covariance))
        assert structure.gamma(time).iloc[0].abs().argmax() == new
        assert correlation[new] > 0.75
        assert abs(correlation[old]) < 0.35
    assert fit.log_evidence > sp.fit(sp.SGDLM(parents=[("b", "a")], discount=0.97), frame).log_evidence + 30


def test_structure_equals_its_definitions():
    fit = sp.fit(sp.SGDLM(parents=[*EDGES, ("d", "a")]), simultaneous(GAMMA, 80, 0), seed=0)
    structure = sp.Structure(fit)
    gamma, (loadings, sizes, scores) = structure.gamma(50).to_numpy(), structure.decomposition(50)
    assert_allclose(loadings * sizes @ scores, gamma, atol=1e-12)
    assert_allclose(np.sort(sizes)[::-1], np.linalg.svd(gamma)[1][:3])
    assert_allclose(scores.max(axis=1), scores.abs().max(axis=1))
    assert scores["a"].abs().idxmax() == 1
    assert_allclose(sum(structure.spillover(generation, 50) for generation in range(80)), structure.spillover(time=50))
    assert nx.utils.graphs_equal(structure.moral_graph(), nx.moral_graph(nx.DiGraph([*EDGES, ("d", "a")])))
    assert ((structure.precision() != 0) == nx.to_pandas_adjacency(structure.moral_graph()) + np.eye(4)).all(axis=None)
    factors = structure.factors().query("time == 50")
    assert_allclose(factors["value"], sizes * (scores @ fit.panel.values[50]))
    assert (factors["lower"] < factors["upper"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parents": [("a", "a")]}, "'a' cannot be its own parent"),
        ({"parents": [("a", "zz")]}, "does not have: 'zz'"),
        ({"lagged": ["zz"]}, "does not have: 'zz'"),
        ({"discount": 0}, r"must lie in \(0, 1\]"),
        ({"volatility_discount": (0.9, 1.1)}, r"must lie in \(0, 1\]"),
        ({"parents": -1}, "at least 0"),
        ({"stable": True, "recouple": "exact"}, "no closed form"),
        ({"prior_variance": {"parent": 1}}, "did you mean 'parents'"),
        ({"by_series": {"a": {"samples": 5}}}, "cannot be set for one series"),
        ({"parents": 0, "transition": np.eye(3)}, "square matrix over intercept"),
        ({"own_lags": 19}, "Too few time steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.SGDLM(**options), simultaneous(GAMMA, 20, 0))
