import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis import strategies as st
from scipy import sparse

import spillover as sp
from spillover.models.core import conditioning
from spillover.models.core.propagation import Operator, OperatorTerm

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

NODES = list("abcde")
CHAIN = pd.DataFrame({"source": list("abcd"), "target": list("bcde")})
W = np.eye(5, k=-1)


def fitted(model, values, **options):
    frame = pd.DataFrame(values, columns=NODES[: values.shape[1]])
    panel = sp.Panel(frame, network=CHAIN[: values.shape[1] - 1], **options)
    return sp.fit(model, panel, method="filter", seed=1, progress=False)


def chain_var(length, seed, common=0.0):
    rng, values = np.random.default_rng(seed), np.zeros((length, 5))
    for t in range(1, length):
        values[t] = 0.4 * values[t - 1] + 0.45 * W @ values[t - 1] + rng.normal(size=5) + common * rng.normal()
    return values


def dense_conditional(mean, covariance, places, values):
    gain = np.linalg.solve(covariance[np.ix_(places, places)], covariance[places])
    return mean + (values - mean[places]) @ gain, covariance - covariance[:, places] @ gain


@pytest.fixture(scope="module")
def gaussian():
    return fitted(sp.NetworkVAR(evolution="static"), chain_var(3000, 1))


@pytest.fixture(scope="module")
def counts():
    rng, values = np.random.default_rng(2), np.ones((40, 3))
    for t in range(1, 40):
        lag = np.log1p(values[t - 1])
        values[t] = rng.poisson(np.exp(0.3 * lag + 0.5 * W[:3, :3] @ lag + 0.3 * rng.normal()))
    return fitted(sp.NetworkVAR(family="poisson", evolution="static", common_shock=True), values)


@settings(max_examples=25, derandomize=True, deadline=None)
@for_any(st.integers(0, 10**6))
def test_the_recursions_give_the_dense_covariance(seed):
    rng = np.random.default_rng(seed)
    size, horizon = 4, int(rng.integers(1, 5))
    weights, root = rng.uniform(0, 0.3, (size, size)), rng.normal(size=(size, size))
    now, own, second, average = rng.uniform(-0.5, 0.5, (4, 1, size))
    terms = [OperatorTerm(0, now, "w"), OperatorTerm(1, own), OperatorTerm(2, second, "w")]
    networks = {"w": sparse.csr_array(weights)}
    operator = Operator(size, 1, terms, networks, lambda: root @ root.T, [OperatorTerm(1, average)])
    unit, is_summed = rng.uniform(0.5, 2, size), rng.random(size) < 0.5
    table = np.where(rng.random((horizon, size)) < 0.4, 1.0, np.nan)
    table[rng.integers(horizon), 0] = 1

    def lag(order, matrix):
        return np.kron(np.eye(horizon, k=-order), matrix)

    system = lag(0, np.eye(size) - now.T * weights) - lag(1, np.diag(own[0])) - lag(2, second.T * weights)
    output = lag(0, np.diag(unit * ~is_summed)) + np.kron(np.tri(horizon), np.diag(unit * is_summed))
    response = output @ np.linalg.solve(system, lag(0, root) + lag(1, average.T * root))
    found = conditioning.by_operator(operator, conditioning.Given.of(table), horizon, unit, is_summed)
    expected = (response @ response.T)[:, ~np.isnan(table).ravel()]
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-9)


def test_gaussian_draws_have_the_exact_conditional(gaussian):
    """With 15,000 observations the coefficients are all but known."""
    estimate = gaussian.summary()["mean"]
    transition = estimate["own_lag1"] * np.eye(5) + estimate["network_lag1"] * W
    response = np.linalg.inv(np.eye(20) - np.kron(np.eye(4, k=-1), transition))
    mean = response @ (estimate["intercept"] + np.pad(transition @ gaussian.panel.values[-1], (0, 15)))
    covariance = estimate["noise_sd"] ** 2 * response @ response.T
    table = np.full((4, 5), np.nan)
    table[0, 0], table[2, 2], table[3, 2] = 3.0, -4.0, 2.0
    places = np.flatnonzero(~np.isnan(table))
    mean, covariance = dense_conditional(mean, covariance, places, table.flat[places])
    draws = gaussian.forecast(4, given=table, draws=40_000).values.reshape(-1, 20)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.025)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.04)
    assert mean[7] < -1  # a later value also tells of an earlier one


@pytest.mark.parametrize(
    "model",
    [
        sp.NetworkVAR(common_shock=True, network_noise=True, evolution="static"),
        sp.NetworkVAR(state_sd={"intercept": 0.5, "network_lag1": 0, "own_lag1": 0}),
        sp.DynamicField(),
    ],
    ids=["common-shock", "drifting-intercept", "field"],
)
def test_what_the_dynamics_omit_is_conditioned_too(model):
    fit = fitted(model, chain_var(300, 3, common=1.0))
    free = fit.forecast(2, draws=100_000, seed=5).values.reshape(-1, 10)
    sd = free.std(axis=0)
    assumed = free[:, 6].mean() + 2 * sd[6]
    mean, covariance = dense_conditional(free.mean(axis=0), np.cov(free.T), [6], assumed)
    draws = fit.forecast(2, given={"b": [np.nan, assumed]}, draws=20_000).values.reshape(-1, 10)
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.06
    assert np.abs((draws.std(axis=0) - np.sqrt(np.abs(np.diag(covariance)))) / sd).max() < 0.03


def test_a_level_can_be_given_when_growth_is_modelled():
    fit = fitted(
        sp.NetworkVAR(evolution="static"),
        100 * np.exp(np.cumsum(chain_var(2000, 4) * [1, 2, 3, 1, 2] / 1000, axis=0)),
        transform="log-diff",
        standardize=True,
    )
    free = np.log(fit.forecast(3, scale="original", draws=100_000, seed=5).values).reshape(-1, 15)
    sd = free.std(axis=0)
    assumed = free[:, 11].mean() - 2 * sd[11]
    mean, _ = dense_conditional(free.mean(axis=0), np.cov(free.T), [11], assumed)
    found = fit.forecast(3, given={"b": {2002: np.exp(assumed)}}, scale="original", draws=20_000)
    assert np.abs((np.log(found.values).mean(axis=0).ravel() - mean) / sd).max() < 0.04


def test_counts_agree_with_rejection_sampling(counts):
    free = counts.forecast(3, draws=600_000, seed=5).values
    kept = free[(free[:, 0, 0] == 3) & (free[:, 1, 1] == 5)].reshape(-1, 9)
    found = counts.forecast(3, given={"a": [3], "b": [None, 5]}, draws=40_000)
    draws = found.values.reshape(-1, 9)
    assert len(kept) > 3000
    assert not found.warnings
    assert (np.abs(draws.mean(axis=0) - kept.mean(axis=0)) <= 0.07 * kept.std(axis=0)).all()
    np.testing.assert_allclose((draws <= 1).mean(axis=0), (kept <= 1).mean(axis=0), atol=0.03)
    assert abs(kept.mean(axis=0) - free.mean(axis=0).ravel())[5] > 0.2 * kept.std(axis=0)[5]


@pytest.mark.parametrize("copula", ["exchangeable", "network"])
def test_a_copula_agrees_with_rejection_sampling(copula):
    rng = np.random.default_rng(4)
    values = rng.poisson(np.exp(0.5 + 0.6 * rng.normal(size=(150, 1))), (150, 4))
    fit = fitted(sp.NetworkVAR(family="poisson", evolution="static", copula=copula), values)
    free = fit.forecast(2, draws=300_000, seed=5).values
    kept = free[(free[:, 1, 1] == 4) & (free[:, 1, 2] == 3)]
    draws = fit.forecast(2, given={"b": [None, 4], "c": [None, 3]}, draws=20_000).values
    assert (np.abs(draws.mean(axis=0) - kept.mean(axis=0)) <= 0.06 * kept.std(axis=0)).all()
    assert kept[:, 1, 3].mean() > free[:, 1, 3].mean() + 0.1
    assert np.isfinite(fit.forecast(1, given={"a": 90, "b": 0}, draws=50).values).all()


def test_a_usual_zero_leaves_sparse_counts_as_they_are():
    found = fitted(sp.Auto(), np.random.default_rng(5).poisson(0.15, (200, 5))).forecast(3, given={"a": [0]})
    assert found.values[..., 1:].mean() == pytest.approx(found.free.values[..., 1:].mean(), rel=0.2)


def test_collapsed_weights_and_an_unusual_scenario_are_told(counts):
    with pytest.warns(sp.StatisticalWarning) as told:
        found = counts.forecast(3, given={"a": 60})
    assert ["unusual" in str(told[0].message), "collapsed" in str(told[1].message)] == [True, True]
    assert found.scenario_p < 0.001
    assert len(np.unique(found.values, axis=0)) > 100


def test_the_models_own_paths_are_usual_and_improve_the_others():
    fit = fitted(sp.NetworkVAR(evolution="static"), chain_var(100, 7))
    paths = fit.forecast(3, draws=100, seed=9).values
    found = [fit.forecast(3, given={"b": each[:, 1]}, draws=400, seed=1) for each in paths]
    assert 0.4 < np.mean([each.scenario_p for each in found]) < 0.6
    errors = np.array([each.values.mean(axis=0) for each in found]) - paths
    assert np.mean(errors[:, 2, 2] ** 2) < 0.9 * paths[:, 2, 2].var()


def test_a_node_that_nothing_reaches_does_not_move(gaussian):
    table = gaussian.forecast(2, given={"a": [8.0]}).scenario().set_index(["node", "horizon"])
    assert table.loc[("b", 2), "difference"] > 2
    assert table.loc[["d", "e"], "difference"].abs().max() < 0.03


@pytest.mark.parametrize("common", [0.0, 1.0])
def test_auto_follows_a_common_shock_and_no_other(common):
    noise = np.random.default_rng(6).normal(size=(300, 6))
    found = fitted(sp.Auto(), 10 + noise[:, :5] + common * noise[:, 5:]).forecast(2, given={"a": [13.0]})
    moved = found.scenario().query("horizon == 1 and not given")["difference"]
    assert moved.mean() == pytest.approx(1.5 * common, abs=0.35)


def test_auto_passes_a_given_value_down_a_chain():
    found = fitted(sp.Auto(), chain_var(400, 8)).forecast(2, given={"b": [3.0]})
    moved = found.scenario().set_index(["node", "horizon"])["difference"]
    gap = moved["b", 1]
    assert [moved["b", 2] / gap, moved["c", 2] / gap] == pytest.approx([0.4, 0.45], abs=0.17)
    assert abs(moved["e", 2] / gap) < 0.1


def test_autos_intervals_hold_when_many_unrelated_values_are_given():
    """The 240 given values outnumber the past origins, and say nothing."""
    values = np.cumsum(np.random.default_rng(3).normal(size=(126, 120)), axis=0)
    fit = sp.fit(sp.Auto(), sp.Panel(pd.DataFrame(values[:120])), seed=1, progress=False)
    found = fit.forecast(6, given=np.where(np.arange(120) < 40, values[120:], np.nan), draws=1000)
    draws, free = found.values[..., 40:], found.free.values[..., 40:]
    widths = [np.ptp(np.quantile(each, [0.1, 0.9], axis=0), axis=0).mean() for each in (draws, free)]
    assert widths[0] == pytest.approx(widths[1], rel=0.1)
    assert np.abs((np.median(draws, axis=0) - np.median(free, axis=0)) / free.std(axis=0)).mean() < 0.15


def test_every_form_of_scenario_is_read_alike(tmp_path):
    frame = pd.DataFrame(chain_var(40, 1), pd.period_range("2010Q1", periods=40, freq="Q"), NODES)
    fit = sp.fit(sp.NetworkVAR(), sp.Panel(frame, network=CHAIN), method="filter", seed=1, progress=False)
    files = {
        "wide": "quarter,a,c\n2020Q1,1,\n2020Q2,,-1\n",
        "long": "time,node,value\n2020Q1,a,1\n2020Q2,c,-1\n",
        "reversed": "value,node,quarter\n1,a,2020Q1\n-1,c,2020Q2\n",
        "dates": "date;A;c\n2020-04-01;;-1\n2020-01-01;1;\n",
        "horizons": "horizon,a,c\n1,1,NA\n2,,-1\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    wide = pd.DataFrame({"a": [1, np.nan], "c": [np.nan, -1]}, fit.forecast(2).times)
    forms = [
        wide,
        wide.reset_index(),
        wide.stack().dropna(),
        wide.stack().dropna().reset_index(),
        {"a": [1], "c": {"2020Q2": -1}},
    ]
    expected = fit.forecast(3, given=wide, draws=50)
    assert expected.scenario().query("given")["mean"].tolist() == [1, -1]
    for each in [*forms, *tmp_path.iterdir()]:
        np.testing.assert_array_equal(fit.forecast(3, given=each, draws=50).values, expected.values, str(each))


@pytest.mark.parametrize(
    ("given", "told"),
    [
        ({"z": [1]}, "does not have: .*z"),
        ({"a": {43: 1}}, "time '43', but the forecast covers 40 to 42"),
        (pd.DataFrame({"a": [1]}), "time '0', but"),
        (pd.DataFrame({"a": [1, 2]}, [40, 40]), "more than one row for the time 40"),
        ({"a": [1] * 4}, "4 values for 'a'"),
        ({"b": [1, -2]}, "-2 for 'b' in 41"),
        ({"b": [1.5]}, "1.5 for 'b' in 40"),
        ({"b": [np.inf]}, "inf"),
        ({"b": ["many"]}, "many"),
    ],
)
def test_a_bad_scenario_is_named(counts, given, told):
    with pytest.raises(sp.InputError, match=told):
        counts.forecast(3, given=given)


def test_the_fit_stays_and_totals_keep_the_comparison(gaussian, tmp_path):
    before = gaussian.summary()
    with warnings.catch_warnings(action="error"):
        found = gaussian.forecast(2, given={"a": 1.0})
    pd.testing.assert_frame_equal(gaussian.summary(), before)
    by_time = found.scenario().groupby("horizon")["difference"].sum()
    np.testing.assert_allclose(found.total().scenario()["difference"], by_time)
    page = sp.report(found, tmp_path / "page.html").read_text()
    assert "does not intervene" in page
