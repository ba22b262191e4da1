"""Node effects of every kind: against a dense Gaussian, by recovery, and at sizes that no dense solve could take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spillover as sp
from benchmarks.worlds import panel_of
from spillover.filters.gaussian import effects
from tests import dense
from tests.panels import paths, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def fitted(panel, **options):
    return sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=1, draws=2000)


@pytest.mark.parametrize("rho", [0.0, 0.6])
@pytest.mark.parametrize("within", [False, True])
def test_all_additive_kinds_equal_the_dense_gaussian(rho, within):
    panel, nodes, rows = simulated(4, 16, intercept=1.0), 4, 15
    weights, lags = panel.networks["network"].weights[0].toarray(), panel.values[:-1]
    time = np.arange(1.0, 16)[:, None] + np.zeros(nodes)
    mean = lags.mean(axis=1, keepdims=True) + np.zeros(nodes)
    baseline = [1 + 0 * time, time, np.sin(np.pi * time / 2), np.cos(np.pi * time / 2)]

    def net(column, given):
        given = np.column_stack([each[:, 0] for each in given])
        return column - within * given @ np.linalg.lstsq(given, column)[0]

    columns = [baseline[0], *(net(each, [*baseline, mean]) for each in (lags @ weights.T, lags)), net(mean, baseline)]
    columns += [*baseline[1:], baseline[0]]
    names = ["intercept", "own_lag", "mean_lag1", "trend", "season_sin1", "season_cos1"]
    sds = dict(zip(names, [0.5, 0.2, 0.3, 0.05, 0.4, 0.3], strict=True))
    priors = {f"node_{name}_sd": sd for name, sd in sds.items()} | {"shock_sd": 0.3}
    if rho:
        priors["noise_rho"] = rho
    fit = fitted(
        panel, mean_lags=1, trend=True, season=4, common_shock=True, within=within, network_noise=rho > 0,
        node_effects=("intercept", "own_lags", "mean_lags", "trend", "season"),
        state_sd=0.01, noise_sd=0.6, prior_sd=2.0, priors=priors,
    )  # fmt: skip
    by_node = [columns[k][..., None] * np.eye(nodes) for k in (0, 2, 3, 4, 5, 6)]
    designs = np.concatenate([np.stack(columns, axis=2), *by_node], axis=2)
    spread = np.linalg.inv(np.eye(nodes) - rho * weights)
    prior = linalg.block_diag(4 * np.eye(7), 0, *(sd**2 * (np.eye(nodes) - 1 / nodes) for sd in sds.values()))
    steps = np.tile(np.repeat([0.01, 0.3, 0], [7, 1, 24]), (rows, 1))
    transition = np.repeat([1, 0, 1], [7, 1, 24])
    expected = dense.solve(designs, 0.36 * spread @ spread.T, panel.values[1:], transition, steps, np.zeros(32), prior)
    expected_sds = np.sqrt(np.einsum("tii->ti", expected.smoothed_covariance))
    assert fit.log_evidence + fit.evidence.charge == pytest.approx(expected.evidence, abs=1e-6)
    assert_allclose(paths(fit), expected.smoothed_mean[:, :8], atol=1e-6)
    assert_allclose(paths(fit, "sd"), expected_sds[:, :8], atol=1e-6)
    drawn = fit.idata.posterior["node_season_sin1"]
    assert_allclose(drawn.mean(["chain", "draw"]), expected.smoothed_mean[-1, 24:28], atol=0.02)
    assert_allclose(drawn.std(["chain", "draw"]), expected_sds[-1, 24:28], rtol=0.07)


@pytest.mark.parametrize("within", [False, True])
def test_the_subspace_of_a_large_problem_is_close_to_the_whole(within, monkeypatch):
    panel = panel_of("levels", 1, 0.15, nodes=60, rows=40)
    options = {"node_effects": ("intercept", "own_lag"), "within": within, "state_sd": 0.02, "noise_sd": 1.0}
    options["priors"] = {"node_intercept_sd": 1.0, "node_own_lag_sd": 0.1}
    exact = fitted(panel, **options)
    monkeypatch.setattr(effects, "MOST_EXACT", 0)
    approximate = fitted(panel, **options)
    assert_allclose(paths(approximate), paths(exact), atol=1e-3)
    assert_allclose(paths(approximate, "sd"), paths(exact, "sd"), rtol=0.02)
    assert approximate.log_evidence == pytest.approx(exact.log_evidence, abs=0.5)


@pytest.mark.parametrize("family", ["gaussian", "student-t", "poisson", "negative-binomial", "bernoulli"])
def test_loadings_on_the_common_shock_are_recovered(family):
    rng = np.random.default_rng(0)
    loadings = np.linspace(0, 2, 30)
    predictor = 0.7 * rng.normal(size=(200, 1)) * loadings
    cells = {
        "bernoulli": rng.random(predictor.shape) < 1 / (1 + np.exp(-predictor)),
        "poisson": rng.poisson(np.exp(1 + predictor)),
        "negative-binomial": rng.poisson(rng.gamma(5, np.exp(1 + predictor) / 5)),
    }.get(family, rng.normal(predictor))
    fit = fitted(1.0 * cells, family=family, lags=0, evolution="static", common_shock=True, node_effects="common_shock")
    found = 1 + fit.idata.posterior["node_common_shock"].mean(["chain", "draw"])
    assert np.sqrt(np.mean((found - loadings) ** 2)) < (0.3 if family == "bernoulli" else 0.15)
    covariance = fit.forecast(1).covariance().to_numpy()
    assert covariance[-1, -2] > 4 * abs(covariance[0, -1])


def test_ten_thousand_effects_are_learned():
    rng = np.random.default_rng(0)
    levels, own = rng.normal(0, 1, 5000), rng.uniform(0, 0.6, 5000)
    cells = [levels]
    for _ in range(40):
        cells.append(levels + own * (cells[-1] - levels) + rng.normal(size=5000))
    fit = fitted(np.array(cells), evolution="static", node_effects=("intercept", "own_lag"), within=True)
    found = fit.summary()["mean"]
    assert_allclose(found[["node_intercept_sd", "node_own_lag_sd", "noise_sd"]], [1, own.std(), 1], rtol=0.12)


@pytest.mark.parametrize("kind", ["own_lags", "mean_lags", "factors", "trend", "season", "common_shock"])
def test_an_effect_without_its_term_is_refused(kind):
    with pytest.raises(sp.InputError, match=f"'{kind}' needs"):
        sp.NetworkVAR(own_lags=0, node_effects=kind)


def test_a_volatile_shock_narrows_the_forecast_of_the_total_once_it_has_calmed():
    rng = np.random.default_rng(0)
    cells = rng.normal(0, 0.3, (150, 20)) + rng.normal(0, np.repeat([2, 0.2], [60, 90]))[:, None]
    options = {"lags": 0, "evolution": "static", "common_shock": True}
    steady, volatile = fitted(cells, **options), fitted(cells, **options, volatile_shock=True)
    assert volatile.log_evidence > steady.log_evidence + 30
    assert volatile.forecast(1).total().values.std() / 20 < 0.45 < 1 < steady.forecast(1).total().values.std() / 20


def test_an_estimated_volatility_fits_a_turbulent_start_better():
    evidence = {True: [], "estimated": []}
    for seed in range(8):
        rng, mean = np.random.default_rng(seed), np.zeros(80)
        for t in range(1, 80):
            mean[t] = 0.4 * mean[t - 1] + rng.normal() * (1 + 12 * 0.85**t)
        cells = mean[:, None] + 0.5 * rng.normal(size=(80, 10))
        for kind, found in evidence.items():
            model = sp.NetworkVAR(lags=0, mean_lags=1, common_shock=True, volatile_shock=kind, evolution="static")
            found.append(sp.fit(model, cells, method="filter", seed=1).log_evidence)
    assert np.mean(evidence["estimated"]) > np.mean(evidence[True]) + 3
