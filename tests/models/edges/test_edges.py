"""`DynamicEdges`. It recovers a simulated truth, and its likelihood is checked against something else."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import spillover as sp
from tests.models.recovery import NODES, assert_covers
from tests.panels import changing_network, paths

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_edges_recover_persistence_reciprocity_and_a_falling_density():
    intercept = np.linspace(-1, -3, 80)
    edges = changing_network(NODES, range(80), 1, lambda t, last: special.expit(intercept[t] + 2 * last + last.T))
    fit = sp.fit(sp.DynamicEdges(), edges[edges["time"] < 78], seed=1).update(edges[edges["time"] >= 78])
    assert_covers(fit, own_lag1=2, reverse_lag1=1, same_source_lag1=0, intercept=-3)
    assert np.corrcoef(paths(fit)["intercept"], intercept[1:])[0, 1] > 0.9
    assert set(np.unique(fit.forecast(2).values)) == {0, 1}
    assert fit.panel.to_frame().iloc[-1].sum() == (edges["time"] == 79).sum()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_the_edges_likelihood_equals_quadrature(family):
    rng = np.random.default_rng(2)
    edges = changing_network(NODES[:6], range(30)).query("source < target")
    edges["weight"] = 1 + rng.poisson(0.5, len(edges))
    fit = sp.fit(
        sp.DynamicEdges(family=family, evolution="static", lags=0, prior_sd=2), sp.Network(edges, undirected=True)
    )
    cells = np.append(edges["weight"] if family == "poisson" else np.ones(len(edges)), np.zeros(15 * 30 - len(edges)))
    grid = np.linspace(-2, 1, 1201)[:, None]
    logs = (stats.poisson(np.exp(grid)) if family == "poisson" else stats.bernoulli(special.expit(grid))).logpmf(cells)
    expected = special.logsumexp(logs.sum(axis=1) + stats.norm(0, 2).logpdf(grid[:, 0])) + np.log(0.0025)
    assert fit.log_evidence == pytest.approx(expected, abs=0.15)


GROUPS = dict(zip(NODES, "xy" * 6, strict=True))


def test_a_community_that_forms_and_a_node_that_withdraws_are_recovered():
    is_x = np.arange(12) % 2 == 0
    forming, withdrawing = np.linspace(-1.5, 1, 60), np.linspace(1, -2, 60)

    def chance(t, last):
        return special.expit(np.where(np.outer(is_x, is_x), forming[t], -1) + withdrawing[t] * (np.arange(12) == 5))

    model = sp.DynamicEdges(lags=0, by_group="intercept", propensities_against=["n0", "n1"])
    fit = sp.fit(model, model.panel(changing_network(NODES, range(60), 1, chance), groups=GROUPS), seed=1)
    found = paths(fit)
    assert np.abs(found["intercept[x -> x]"] - forming).mean() < 0.25
    assert np.abs(found["source_propensity[n5]"] - withdrawing).mean() < 0.3
    assert_covers(fit, **{"intercept[x -> y]": -1, "target_propensity[n5]": 0, "source_propensity[n4]": 0})
    assert "run from source_propensity[n5]" in fit.findings()[-1]


@pytest.mark.parametrize("is_directed", [True, False])
def test_constant_intensities_and_propensities_equal_a_logistic_regression(is_directed):
    nodes, activity = NODES[:6], np.linspace(-0.5, 0.5, 6)
    edges = changing_network(nodes, range(200), 2, lambda t, last: special.expit(activity + 2 * activity[:, None]))
    edges = edges if is_directed else edges.query("source < target")
    model = sp.DynamicEdges(evolution="static", lags=0, by_group="intercept", propensities_against=["n0", "n1"])
    network = sp.Network(edges, undirected=not is_directed)
    fit = sp.fit(model, model.panel(network, groups={node: GROUPS[node] for node in nodes}), seed=1)
    pairs = [(a, b) for a in nodes for b in nodes if a < b or (is_directed and a != b)]

    def regressors(a, b):
        if is_directed:
            names = f"intercept[{GROUPS[a]} -> {GROUPS[b]}]", f"source_propensity[{a}]", f"target_propensity[{b}]"
        else:
            block = " -- ".join(sorted([GROUPS[a], GROUPS[b]]))
            names = f"intercept[{block}]", f"node_propensity[{a}]", f"node_propensity[{b}]"
        return fit.summary().index.isin(names)

    counts = edges.value_counts(["source", "target"])[pairs].to_numpy()
    design = np.array([regressors(*pair) for pair in pairs], dtype=float)
    expected = sm.GLM(np.column_stack([counts, 200 - counts]), design, sm.families.Binomial()).fit()
    assert_allclose(fit.summary()["mean"], expected.params, atol=0.02)
    assert_allclose(fit.summary()["sd"], expected.bse, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensities_against": "n99"}, "has no node 'n99'"),
        ({"propensities_against": ["n0", "n2"], "by_group": "intercept"}, "a node of each community"),
        ({"propensities_against": "n0", "by_group": "all"}, "one propensity in all groups"),
    ],
)
def test_propensities_that_mean_nothing_are_refused(options, message):
    pairs = sp.DynamicEdges().panel(changing_network(NODES, range(8)), groups=GROUPS)
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.DynamicEdges(**options), pairs)
