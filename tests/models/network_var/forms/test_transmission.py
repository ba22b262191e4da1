"""Distance decay, modifiers, node-level exposure and lags per unit of exposure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import spillover as sp
from benchmarks.spillover_designs import as_panel, decaying_panel, grid, incidence_panel, power_law, ring

LINKS = grid(6, 7)
ADDITIVE = {"family": "poisson", "link": "additive"}


def fitted(panel, method="filter", **options):
    model = sp.NetworkVAR(**{"evolution": "static", "covariates": ()} | options)
    return sp.fit(model, panel, method=method, seed=1, draws=1000, chains=2)


def assert_recovers(fit, truths, widest):
    for name, truth in truths.items():
        found = fit.summary().loc[name]
        assert found["mean"] == pytest.approx(truth, abs=3 * found["sd"]), name
        assert found["sd"] < widest, name


@pytest.mark.parametrize("method", ["filter", "nuts"])
def test_the_decays_posterior_equals_quadrature_over_a_dense_gaussian(method):
    links = grid(3, 4)
    panel = decaying_panel(links, 25, seed=1)
    past, present = panel.values[:-1], panel.values[1:].ravel()
    logs = np.linspace(-3, 4, 80)
    joint = stats.norm.logpdf(logs, np.log(2), 0.75)
    for index, decay in enumerate(np.exp(logs)):
        design = np.column_stack([np.ones(past.size), (past @ power_law(links, decay, False).T).ravel(), past.ravel()])
        joint[index] += stats.multivariate_normal.logpdf(present, cov=np.eye(past.size) + 4 * design @ design.T)
    mean = special.softmax(joint) @ logs
    sd = np.sqrt(special.softmax(joint) @ (logs - mean) ** 2)
    fit = fitted(panel, method, decay="power-law", noise_sd=1.0, prior_sd=2.0)
    drawn = np.log(fit.idata.posterior["decay"])  # the decay's own sd rests on a few draws in its tail
    assert_allclose([drawn.mean(), drawn.std()], [mean, sd], atol=0.15 * sd)
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint) + np.log(logs[1] - logs[0]), abs=0.1)


@pytest.mark.parametrize("options", [{}, ADDITIVE], ids=["gaussian", "additive"])
@pytest.mark.parametrize("modifier", [0.0, 0.2])
def test_a_decay_and_a_modifier_are_recovered(options, modifier):
    panel = decaying_panel(LINKS, 250, 2, counts=bool(options), modifier=modifier)
    fit = fitted(panel, decay="power-law", modifiers={"network": "z"}, **options)
    assert_recovers(fit, {"decay": 1.5, "network_lag1:z": modifier}, widest=0.25)


def test_spillover_between_first_neighbours_alone_gives_a_steep_decay():
    panel = decaying_panel(LINKS, 250, 3, decay=30.0)
    assert fitted(panel, decay="power-law").summary().loc["decay", "lower"] > 4


def exposed_panel(exposures):
    rng, values = np.random.default_rng(4), np.zeros((300, len(exposures)))
    for t in range(1, len(values)):
        values[t] = 0.2 * values[t - 1] + exposures * (ring(len(exposures)) @ values[t - 1])
        values[t] += rng.normal(size=len(exposures))
    return as_panel(values, ring(len(exposures)))


def test_each_nodes_exposure_is_recovered():
    exposures = np.random.default_rng(5).normal(0.3, 0.2, 30)
    table = fitted(exposed_panel(exposures), node_effects="network_lag").tables()["node_coefficients"]
    assert np.corrcoef(table["mean"], exposures)[0, 1] > 0.85
    assert ((table["lower"] < exposures) & (exposures < table["upper"])).mean() > 0.75


def test_equal_exposures_are_pooled():
    panel = exposed_panel(np.full(30, 0.3))
    table = fitted(panel, node_effects="network_lag").tables()["node_coefficients"]
    past = panel.values[:-1]
    neighbours, rest = past @ ring(30), panel.values[1:] - 0.2 * past
    separate = (neighbours * rest).sum(axis=0) / (neighbours**2).sum(axis=0)
    assert table["mean"].std() < separate.std() / 2
    assert ((table["lower"] < 0.3) & (table["upper"] > 0.3)).mean() > 0.9


def test_lags_per_unit_of_exposure_recover_the_persistence_that_counts_lose():
    panel, options = incidence_panel(20, 100, 6), {"family": "negative-binomial", "offset": "population"}
    assert fitted(panel, rate_lags=True, **options).summary().loc["own_lag1", "mean"] == pytest.approx(0.9, abs=0.05)
    with pytest.warns(sp.StatisticalWarning, match="size enters the mean twice"):
        assert fitted(panel, **options).summary().loc["own_lag1", "mean"] < 0.6


def test_the_exposures_unit_changes_no_forecast():
    panel = incidence_panel(10, 40, 7)
    thousands = as_panel(panel.values, ring(10), population=panel.covariates["population"].values / 1000)
    one, other = (fitted(each, family="poisson", offset="population", rate_lags=True) for each in (panel, thousands))
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=1e-3)
    assert_allclose(one.components()["share"], other.components()["share"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
def test_the_adjusted_model_takes_rates_with_an_offset():
    fit = sp.fit(sp.adjusted(offset="population"), incidence_panel(12, 60, 8), method="filter", seed=1)
    assert fit.model.rate_lags


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"network_lags": (0, 1), "family": "poisson"}, "no joint distribution"),
        ({"network_lags": (0, 1), "network_noise": True}, "explain the same dependence"),
        ({"network_lags": (0, 1), "decay": "power-law"}, "needs fixed weights"),
        ({"own_lags": (0, 1)}, "Each of own_lags"),
        ({"decay": "power-law", "hops": 2}, "weighs every distance"),
        ({"decay": "power-law", "network_lags": 0}, "has none"),
        ({"decay": "powerlaw"}, "power-law"),
        ({"modifiers": ["z"]}, "names the lags"),
        ({"modifiers": {"netwrk": "z"}}, "netwrk"),
        ({"modifiers": {"network": "y"}}, "'y'"),
        ({"network_covariates": "y"}, "'y'"),
        ({"rate_lags": True}, "count family and an offset"),
        ({"node_effects": "network_lag", "network_lags": 0}, "first network lag"),
        ({"noise_network": "network"}, "Add one of those"),
        ({"noise_network": "trade", "network_noise": True}, "trade"),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(options, reason):
    with pytest.raises(sp.InputError, match=reason):
        fitted(decaying_panel(grid(3, 4), 20, 1), **options)
