"""Edges, low rank, ARIMA, totals, copulas, unreported zeros, presets and irregular rows. Each recovers a simulated
truth, and has its likelihood checked against something else."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import spillover as sp
from spillover.filters import densities
from spillover.models.network_var import copula
from tests.panels import changing_network, long, paths, rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
NODES = [f"n{index}" for index in range(12)]


def filtered(model, panel):
    return sp.fit(model, panel, method="filter", seed=1)


def assert_covers(fit, **truth):
    table = fit.summary(level=0.998).loc[list(truth)]
    assert ((table["lower"] < list(truth.values())) & (table["upper"] > list(truth.values()))).all(), table


def regression_evidence(design, cells, times, prior_sd, state_sd, noise):
    """Of cells = design x(time) + noise, with the coefficients as Brownian motions."""
    shared = prior_sd**2 + state_sd**2 * np.minimum.outer(times, times)
    return stats.multivariate_normal(cov=design @ design.T * shared + noise).logpdf(cells)


def lagged(panel):
    lags = panel.values[:-1]
    return np.stack([1 + 0 * lags, lags @ panel.networks["network"].weights[0].T, lags], axis=-1)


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
    assert model.checks(fit._estimate)["Log evidence of the edges"].startswith(f"{links:.2f}")


def test_forecasts_simulate_the_future_network():
    """Edges are independent from row to row, so the next W is on average uniform, whatever the last one was."""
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


def low_rank_panel(size, rows, seed):
    rng = np.random.default_rng(seed)
    u, v = rng.choice([-1, 1], size) / size**0.5, np.zeros((rows, size))
    angle = np.linspace(0, np.pi / 2, rows)
    v[:, 0], v[:, 1], cells = 1.5 * np.cos(angle), 1.5 * np.sin(angle), np.zeros((rows + 1, size))
    for t in range(rows):
        cells[t + 1] = u * (v[t] @ cells[t]) + rng.normal(size=size)
    return cells + 3, u[:, None] * v[:, None]


@pytest.mark.parametrize("method", ["filter", long("nuts")])
def test_a_low_rank_var_follows_a_turning_factor(method):
    cells, truth = low_rank_panel(6, 300, 5)
    fit = sp.fit(sp.LowRankVAR(rank=1, knots=4), cells, method=method, seed=1, chains=2, draws=600)
    table = sp.LearnedNetwork(fit).weights()
    errors = table["mean"] - truth.ravel()
    assert np.sqrt(np.mean(errors**2)) < 0.45 * truth.std()
    assert (np.abs(errors) < 1.645 * table["sd"]).mean() > 0.8
    assert method == "filter" or fit.diagnostics.max_rhat < 1.03


def test_a_shared_shock_is_not_silently_taken_for_edges():
    rng = np.random.default_rng(12)
    own, shared = rng.normal(size=(60, 8)), rng.normal(size=(60, 1))
    for cells, is_warned in ((own, False), (own + shared, True)):
        assert ("mean correlation" in " ".join(filtered(sp.LowRankVAR(rank=1), cells).warnings)) == is_warned


def test_the_low_rank_likelihood_and_its_jacobian_equal_the_dense_var():
    rng, model = np.random.default_rng(6), sp.LowRankVAR(rank=2, lags=3, own_lag=True, state_sd=0.0, noise_sd=0.7)
    panel = sp.Panel(rng.normal(size=(20, 4)))
    system, state = model._first_system(panel), rng.normal(size=26)
    u, v, profiles, own = state[:8].reshape(4, 2), state[8:16].reshape(4, 2), state[16:22].reshape(3, 2), state[22:]
    matrices, cells = (
        np.einsum("ir,jr,lr->lij", u, v, profiles) + np.diag(own) * np.eye(3)[0, :, None, None],
        system.cells,
    )
    means = np.array([sum(matrices[k] @ cells[t - 1 - k] for k in range(3)) for t in range(3, 20)])
    built = model.build(panel)
    value = built.compile_logp(built["y"], mode="FAST_COMPILE")({"first": state / system.prior_sd})
    assert value == pytest.approx(stats.norm(means, 0.7).logpdf(cells[3:]).sum())
    slopes = optimize.approx_fprime(state, lambda at: system.mean(at[None], system.first_memory())[0])
    assert_allclose(system.jacobian(state, system.first_memory()), slopes, atol=1e-5)


def test_network_arima_recovers_its_truth_and_the_conditional_likelihoods_mode():
    rng, network = np.random.default_rng(7), sp.simulate_network(15, seed=1)
    weights, errors, steps = network.weights[0].toarray(), rng.normal(size=(201, 15)), np.zeros((201, 15))
    for t in range(1, 201):
        steps[t] = (
            0.1
            + (0.3 * weights + 0.4 * np.eye(15)) @ steps[t - 1]
            + (0.3 * np.eye(15) - 0.2 * weights) @ errors[t - 1]
            + errors[t]
        )
    levels = steps.cumsum(axis=0)
    fit = sp.fit(sp.NetworkARIMA(order=(1, 1, 1), noise_sd=1.0), sp.Panel(levels, network=network), seed=1)
    assert_covers(fit, intercept=0.1, network_lag1=0.3, own_lag1=0.4, network_error1=-0.2, own_error1=0.3)

    def residuals(x):
        found = [np.zeros(15)]
        for before, row in pairwise(steps[1:]):
            found.append(
                row - x[0] - x[1] * weights @ before - x[2] * before - x[3] * weights @ found[-1] - x[4] * found[-1]
            )
        return np.ravel(found[1:])

    best = optimize.least_squares(residuals, np.zeros(5))
    sds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert (np.abs(fit.summary()["mean"][:5] - best.x) < 0.1 * sds).all()
    assert_allclose(fit.summary()["sd"][:5], sds, rtol=0.02)
    step = (
        best.x[0]
        + (best.x[1] * weights + best.x[2] * np.eye(15)) @ steps[-1]
        + (best.x[3] * weights + best.x[4] * np.eye(15)) @ best.fun[-15:]
    )
    assert_allclose(fit.forecast(1).values[:, 0].mean(axis=0), levels[-1] + step, atol=0.07)
    assert sp.check(fit).summary()["passed"][["explosive", "autocorrelation"]].all()


@pytest.mark.parametrize("total_sd", [0.0, 0.3])
def test_a_known_total_has_the_right_joint_law_and_sharpens_missing_parts(total_sd):
    base, rng = simulated(6, 12), np.random.default_rng(8)
    frame, fixed = base.to_frame(), {"evolution": "random-walk", "state_sd": 0.1, "prior_sd": 1.0, "noise_sd": 0.5}
    totals = pd.DataFrame({"time": frame.index, "sum": frame.sum(axis=1) + total_sd * rng.normal(size=12)})
    with_total, without = sp.NetworkVAR(totals="sum", total_sd=total_sd, **fixed), sp.NetworkVAR(covariates=(), **fixed)
    whole = [filtered(each, rebuilt(base, frame, covariates=totals)) for each in (with_total, without)]
    pd.testing.assert_frame_equal(whole[0].coefficients(), whole[1].coefficients())
    assert whole[0].log_evidence == whole[1].log_evidence
    frame.iloc[-1, :2] = np.nan
    sharp, vague = (filtered(each, rebuilt(base, frame, covariates=totals)) for each in (with_total, without))
    # The last row's cells and its total, jointly, by equation 16.
    design, times = lagged(base).reshape(-1, 3), np.repeat(np.arange(1, 12), 6)
    prior = design @ design.T * (1 + 0.01 * np.minimum.outer(times, times)) + 0.25 * np.eye(66)
    seen = np.vstack([np.delete(np.eye(66), [60, 61], axis=0), np.arange(66) >= 60])
    covariance = seen @ prior @ seen.T + np.diag(np.arange(65) == 64) * total_sd**2
    gain = prior[60:62] @ seen.T @ np.linalg.inv(covariance)
    mean = gain @ np.append(frame[1:].stack().dropna(), totals["sum"].iloc[-1])
    found, sd = sharp.missing(draws=20_000), np.sqrt(np.diag(prior[60:62, 60:62] - gain @ seen @ prior[:, 60:62]))
    assert_allclose(found["mean"], mean, atol=0.012)
    assert_allclose(found["upper"] - found["lower"], 2 * 1.645 * sd, rtol=0.025)
    assert (found.eval("upper - lower") < 0.8 * vague.missing().eval("upper - lower")).all()
    with pytest.raises(sp.InputError, match="from the nodes' sum"):
        filtered(with_total, rebuilt(base, frame, covariates=totals.assign(sum=totals["sum"] + 5)))


def test_a_forecast_starts_from_what_a_total_reveals():
    base = simulated(6, 60, own_lag=0.6)
    frame = base.to_frame()
    frame.iloc[-1, 0] += 3
    totals, gap = frame.sum(axis=1).rename("sum").reset_index(), frame.copy()
    gap.iloc[-1, 0] = np.nan
    fits = (
        filtered(sp.NetworkVAR(totals="sum", evolution="static"), rebuilt(base, each, covariates=totals))
        for each in (frame, gap)
    )
    assert_allclose(*(each.forecast(1).values.mean(axis=0) for each in fits), atol=0.05)


@pytest.mark.parametrize(("kind", "family"), [("exchangeable", "poisson"), ("network", "negative-binomial")])
def test_a_copula_is_recovered_and_carried_into_forecasts(kind, family):
    panel = simulated(20, 200, family=family, intercept=0.5, copula=kind, dependence=0.4)
    fit, plain = (
        filtered(sp.NetworkVAR(family=family, evolution="static", copula=each), panel) for each in (kind, None)
    )
    found = fit.summary()["mean"]
    assert abs(found["copula"] - 0.4) < 3 * found["copula_se"] < 0.15
    joined, apart = (each.forecast(1).values[:, 0] for each in (fit, plain))
    assert_allclose([joined.mean(axis=0), joined.std(axis=0)], [apart.mean(axis=0), apart.std(axis=0)], rtol=0.08)
    assert joined.sum(axis=1).var() > 1.4 * apart.sum(axis=1).var()


def test_the_copulas_pieces_equal_scipys():
    rng = np.random.default_rng(9)
    for point, correlation in zip(rng.normal(0, 2, (20, 2)), rng.uniform(-0.9, 0.9, 20), strict=True):
        expected = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(point)
        assert copula.both_below(*point, correlation) == pytest.approx(expected, abs=1e-5)
    chances, means = rng.random((50, 40)), np.exp(rng.uniform(-4, 9, (50, 40)))
    assert (copula.quantile(chances, means, None) == stats.poisson(means).ppf(chances)).all()
    assert (copula.quantile(chances, means, 0.7) == stats.nbinom(0.7, 0.7 / (0.7 + means)).ppf(chances)).all()


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_unreported_zeros_are_told_from_real_ones(family):
    panel = simulated(40, 100, family=family, intercept=1.0, zero_share=0.2)
    fit = filtered(sp.NetworkVAR(family=family, evolution="static", zero_inflated=True), panel)
    assert_covers(fit, intercept=1.0, network_lag1=0.3, own_lag1=0.3)
    assert fit.summary()["mean"]["zero_share"] == pytest.approx(0.2, abs=0.02)
    assert sp.check(fit).summary()["passed"][["zeros", "calibration"]].all()
    assert fit.log_evidence > filtered(sp.NetworkVAR(family=family, evolution="static"), panel).log_evidence + 100


def test_the_zero_inflated_density_equals_its_definition_and_pymcs():
    counts, eta = np.array([[0.0, 0, 1, 7]]), np.array([[0.3, 2, -1, 1.5]])

    def expected(at):
        return np.log(0.2 * (counts == 0) + 0.8 * stats.nbinom(3, 3 / (3 + np.exp(at))).pmf(counts))

    terms = densities.cell_terms(densities.Density(densities.NEGATIVE_BINOMIAL, 3.0, 0.2), counts, eta, np.ones((1, 4)))
    assert_allclose(terms.log_density, expected(eta))
    assert_allclose(terms.score, (expected(eta + 1e-6) - expected(eta - 1e-6)) / 2e-6, atol=1e-7)
    model = sp.NetworkVAR(
        family="negative-binomial",
        lags=0,
        evolution="static",
        zero_inflated=True,
        prior_sd=1,
        priors={"zero_share": 0.2, "dispersion": 3},
    )
    built = model.build(sp.Panel(np.vstack([counts, counts])))
    assert built.compile_logp(built["y"], mode="FAST_COMPILE")(built.initial_point()) == pytest.approx(
        2 * expected(0).sum()
    )


def test_gnar_is_least_squares_on_neighbour_stages():
    import networkx as nx

    panel = simulated(15, 60)
    graph, cells = nx.Graph(panel.networks["network"].matrices[0]), panel.values
    stages = [1.0 * (nx.floyd_warshall_numpy(graph, weight=None) == steps) for steps in (1, 2)]
    first, second = (cells @ (each / np.maximum(each.sum(axis=1, keepdims=True), 1)).T for each in stages)
    design = np.stack([first[1:-1], second[1:-1], first[:-2], cells[1:-1], cells[:-2]], axis=-1).reshape(-1, 5)
    found = filtered(sp.gnar(2, (2, 1), prior_sd=1e4), panel).summary()["mean"]
    assert list(found.index[:3]) == ["network_lag1", "network_stage2_lag1", "network_lag2"]
    assert_allclose(found[:5], np.linalg.lstsq(design, cells[2:].ravel())[0], atol=1e-7)


def test_both_pnars_recover_their_truths():
    panel = simulated(40, 100, family="poisson")
    assert_covers(filtered(sp.pnar(form="log-linear"), panel), intercept=0.1, network_lag1=0.3, own_lag1=0.3)
    rng, weights, rows = np.random.default_rng(10), panel.networks["network"].weights[0], [np.ones(40)]
    for _ in range(99):
        rows.append(rng.poisson(0.5 + 0.3 * weights @ rows[-1] + 0.4 * rows[-1]))
    assert_covers(filtered(sp.pnar(), rebuilt(panel, np.array(rows))), intercept=0.5, network_lag1=0.3, own_lag1=0.4)


def test_irregular_rows_drift_in_proportion_to_their_gaps():
    base, days = simulated(5, 10), np.array([0, 2, 4, 5, 40, 42, 43, 45, 90, 92])
    frame = base.to_frame().set_axis(pd.Timestamp("2020-01-03") + pd.to_timedelta(days, "D"))
    model = sp.NetworkVAR(evolution="random-walk", state_sd=0.1, prior_sd=1.0, noise_sd=0.5)
    with pytest.raises(sp.InputError, match="--irregular"):
        rebuilt(base, frame)
    fit = filtered(model, rebuilt(base, frame[:8], irregular=True)).update(frame[8:])
    expected = regression_evidence(
        lagged(base).reshape(-1, 3), base.values[1:].ravel(), np.repeat(days[1:] / 2, 5), 1, 0.1, np.eye(45) / 4
    )
    assert fit.log_evidence == pytest.approx(expected)
    assert fit.forecast(1).times[0] == frame.index[-1] + pd.Timedelta(days=2)
    with pytest.raises(sp.InputError, match="needs regular rows"):
        sp.fit(sp.SGDLM(), fit.panel)


def test_the_drift_of_irregular_rows_is_recovered():
    rng = np.random.default_rng(11)
    gaps = rng.choice([1, 1, 25], 200)
    base = simulated(60, 200, intercept=np.cumsum(0.03 * np.sqrt(gaps) * rng.normal(size=200)))
    model = sp.NetworkVAR(evolution="random-walk", static="lag")
    fit = filtered(model, rebuilt(base, base.to_frame().set_axis(gaps.cumsum()), irregular=True))
    assert fit.summary()["mean"]["state_sd[intercept]"] == pytest.approx(0.03, rel=0.25)
    assert fit.log_evidence > filtered(model, base).log_evidence + 10


@pytest.mark.long
def test_nuts_takes_unreported_zeros_irregular_rows_and_totals_as_the_filter_does():
    counts = simulated(20, 40, family="poisson", intercept=1.0, zero_share=0.2, drift_sd=[0.03, 0, 0])
    uneven = counts.to_frame().set_axis(np.random.default_rng(0).choice([1, 9], 40).cumsum())
    base = simulated(10, 40)
    frame = base.to_frame()
    totals = frame.sum(axis=1).rename("sum").reset_index()
    frame.iloc[::3, :6] = np.nan
    for model, panel in (
        (sp.NetworkVAR(family="poisson", zero_inflated=True, static="lag"), rebuilt(counts, uneven, irregular=True)),
        (sp.NetworkVAR(totals="sum", evolution="static"), rebuilt(base, frame, covariates=totals)),
    ):
        sampled, online = sp.fit(model, panel, seed=1, chains=2), filtered(model, panel)
        assert (abs(paths(sampled) - paths(online)) < 0.5 * paths(sampled, "sd")).all(axis=None)
        assert sampled.log_evidence == pytest.approx(online.log_evidence, abs=1)
        assert np.isfinite(sampled.forecast(2).values).all()
