"""Sized and generalised shocks, and covariates' impacts, against dense algebra and simulation."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spillover as sp
from spillover.analysis.shocks import impacts
from spillover.models.core.propagation import Operator, OperatorTerm, Propagation
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
DRAWS = 20


def ring(size):
    forward = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size)
    return sparse.csr_array((forward + forward.T) / 2)


def durbin(weights, rho, own, beta=1.0, gamma=0.5):
    """y = rho W y + own y(-1) + beta x + gamma W x + e, where e has an sd of 2."""
    rho, own, beta, gamma = (np.broadcast_to(each, DRAWS)[:, None] for each in (rho, own, beta, gamma))
    return Operator(
        weights.shape[0],
        DRAWS,
        [OperatorTerm(0, rho, "network"), OperatorTerm(1, own)],
        {"network": weights},
        lambda: 4 * np.eye(weights.shape[0]),
        covariates={"x": [OperatorTerm(0, beta), OperatorTerm(0, gamma, "network")]},
        noise_product=lambda vector: 4 * vector,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Given(Propagation):
    operator: Operator

    def at(self, positions):
        return (self.operator for _ in positions)


def under(operator):
    """The analyses of a fit whose dynamics are replaced by these."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(8, operator.size))).rename(columns=str)
    fit = sp.fit(sp.NetworkVAR(evolution="static"), frame, method="filter", seed=1)
    spillovers = sp.Spillovers(fit, draws=DRAWS)
    spillovers._propagation = Given(operator=operator)
    return spillovers


def means(impulse):
    return impulse.total()["mean"].to_numpy().reshape(impulse.total()["horizon"].max() + 1, -1)


def fitted(model, values, weights, **options):
    names = list(map(str, range(values.shape[1])))
    options |= {"network": pd.DataFrame(weights, names, names)}
    return sp.fit(model, sp.Panel(pd.DataFrame(values, columns=names), **options), method="filter", seed=1)


@pytest.mark.parametrize("size", [20, 80])
def test_a_spatial_lags_responses_are_those_of_its_dense_reduced_form(size):
    rho = np.linspace(0.55, 0.65, DRAWS)
    spillovers = under(durbin(ring(size), rho, 0.3))
    inverse = np.linalg.inv(np.eye(size) - rho[:, None, None] * ring(size).toarray())
    error_covariance = 4 * inverse @ inverse.mT
    on_impact = {
        (1, False): inverse[:, :, 0] / inverse[:, :1, 0],
        (-2.5, False): -2.5 * inverse[:, :, 0] / inverse[:, :1, 0],
        ("sd", False): 2 * inverse[:, :, 0],
        (1, True): error_covariance[:, :, 0] / error_covariance[:, :1, 0],
        ("sd", True): error_covariance[:, :, 0] / np.sqrt(error_covariance[:, :1, 0]),
    }
    for (shock, generalized), first in on_impact.items():
        expected = [np.matvec(np.linalg.matrix_power(0.3 * inverse, h), first).mean(axis=0) for h in range(4)]
        assert_allclose(means(spillovers.impulse("0", 3, size=shock, generalized=generalized)), expected, atol=1e-8)
    indirect = spillovers.effects(3).set_index(["node", "effect"])["mean"]["0", "indirect"]
    assert indirect == pytest.approx(means(spillovers.impulse("0", 3))[:, 1:].sum())


def test_a_spatial_lag_on_a_large_network_forms_nothing_dense():
    operator = durbin(ring(10_000), np.full(DRAWS, 0.6), 0.3)
    spillovers = under(operator)
    tracemalloc.start()
    response = means(spillovers.impulse("0", 1))
    found = impacts.table(operator, "x", np.ones(10_000), 0.9, np.random.default_rng(0))["mean"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 10_000**2
    assert response[0, :2] == pytest.approx([1, 1 / 3])
    eigenvalues = np.cos(2 * np.pi * np.arange(10_000) / 10_000)
    direct = [np.mean((1 + 0.5 * eigenvalues) / (left - 0.6 * eigenvalues)) for left in (1, 0.7)]
    assert_allclose(found[[0, 3]], direct, rtol=0.005)
    assert_allclose(found[[2, 5]], [1.5 / 0.4, 1.5 / 0.1])


@pytest.mark.parametrize("size", [12, 320])
def test_the_generalised_response_is_the_regression_of_the_errors_on_the_shocked_one(size):
    weights = ring(size).toarray()
    noise = np.random.default_rng(0).normal(size=(24_000 // size, size))
    values = noise @ np.linalg.inv(np.eye(size) - 0.6 * weights).T
    fit = fitted(sp.NetworkVAR(evolution="static", network_noise=True), values, weights)
    spillovers = sp.Spillovers(fit, draws=DRAWS)
    plain, generalised = spillovers.impulse("3", 1), spillovers.impulse("3", 1, size="sd", generalized=True)
    expected = [np.mean(values * np.roll(values, gap, axis=1)) / values.std() for gap in range(3)]
    assert_allclose(means(generalised)[0, 3:6], expected, atol=0.04)
    assert_allclose(means(plain)[0], np.eye(size)[3])
    assert "leaves out their same-period co-movement" in plain.notes[-1]
    assert "leaves out" in plain.findings()[-1]
    assert "generalised response (Pesaran and Shin)" in generalised.notes[-1]
    assert generalised.findings()[0].startswith("A generalised shock of one standard deviation")


def test_with_independent_errors_the_two_responses_agree_and_an_sd_is_in_the_datas_units():
    base = simulated(5, 400)
    panel = sp.Panel(base.to_frame() * [1, 10, 1, 1, 1], network=base.networks["network"], standardize=True)
    fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    spillovers = sp.Spillovers(fit)
    plain = spillovers.impulse("1", 2, size="sd")
    assert_allclose(means(plain), means(spillovers.impulse("1", 2, size="sd", generalized=True)))
    assert means(plain)[0, 1] == pytest.approx(fit.forecast(1).values[:, 0, 1].std(), rel=0.1)
    assert plain.notes[-1] == "The shock is to the node's own error alone."


def spatial_panel(rho, size=20, length=200, seed=0, beta=0.0, gamma=0.0, own=0.3):
    rng, weights = np.random.default_rng(seed), ring(size).toarray()
    price, values = rng.normal(size=(length, size)), np.zeros((length, size))
    inverse = np.linalg.inv(np.eye(size) - rho * weights)
    for t in range(length):
        values[t] = inverse @ (
            own * values[t - 1] + beta * price[t] + gamma * weights @ price[t] + rng.normal(size=size)
        )
    return values, weights, price


@pytest.mark.parametrize("method", ["filter", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_fitted_same_period_lag_gives_the_true_response(method):
    """The sum has a sampling error of 11% on 20 nodes by 200 time steps, and of under 4% on this panel."""
    values, weights, _ = spatial_panel(0.6, length=2000)
    model = sp.NetworkVAR(network_lags=(0, 1), evolution="static")
    panel = sp.Panel(pd.DataFrame(values).rename(columns=str), network=sp.Network(weights))
    found = sp.Spillovers(sp.fit(model, panel, method=method, seed=1)).impulse("0", 40)
    assert [means(found)[0, 1], means(found)[:, 1:].sum()] == pytest.approx([1 / 3, 5.78], rel=0.1)
    assert not any("leaves out" in each for each in found.findings() + found.notes)


@pytest.mark.parametrize("generalized", [False, True])
def test_a_response_says_when_the_model_misses_the_neighbours_correlation(generalized):
    def response(rho, seed):
        fit = fitted(sp.NetworkVAR(evolution="static"), *spatial_panel(rho, length=80, seed=seed)[:2])
        return sp.Spillovers(fit, draws=DRAWS).impulse("0", 2, generalized=generalized)

    found = response(0.3, 0)
    assert "`network_lags=(0, 1)`" in found.notes[-1]
    assert "leaves out" in found.findings()[-1]
    assert not any("Moran" in response(0, seed).notes[-1] for seed in range(5))


def test_the_median_is_given_where_persistent_draws_dominate_the_mean():
    skewed, even = (under(durbin(ring(6), 0.5, own)).impulse("0", 30) for own in (np.repeat([0.2, 0.55], [19, 1]), 0.2))
    assert f"{means(even).sum():.3g} over all nodes" in skewed.findings()[1]
    assert "median" not in repr(even)


@pytest.mark.filterwarnings("ignore:::spreg", "ignore:::libpysal")
def test_a_spatial_durbin_models_impacts_are_spregs():
    import libpysal
    import spreg
    from spreg.sputils import spmultiplier

    values, weights, price = spatial_panel(0.5, length=30, beta=1, gamma=0.5, own=0)
    model = sp.NetworkVAR(own_lags=(), network_lags=(0,), network_covariates=["price"], evolution="static")
    fit = fitted(model, values, weights, covariates={"price": pd.DataFrame(price).rename(columns=str)})
    used = slice(len(values) - len(fit.times), None)
    stacked = libpysal.weights.full2W(np.kron(np.eye(len(fit.times)), weights))
    regressors = np.column_stack([price[used].ravel(), (price[used] @ weights.T).ravel()])
    _, beta, gamma, rho = spreg.ML_Lag(values[used].reshape(-1, 1), regressors, stacked).betas.ravel()
    multipliers = spmultiplier(stacked, rho, method="full")
    # Since W (I - rho W)^-1 is ((I - rho W)^-1 - I) / rho.
    direct = beta * multipliers["adi"] + gamma * (multipliers["adi"] - 1) / rho
    total = (beta + gamma) * multipliers["ati"]
    assert_allclose(sp.Spillovers(fit).impacts("price")["mean"], [direct, total - direct, total] * 2, rtol=0.02)


def test_a_bad_shock_is_refused():
    continuous, counts = (
        sp.Spillovers(sp.fit(sp.NetworkVAR(family=family), simulated(4, 40, family=family), method="filter", seed=1))
        for family in ("gaussian", "poisson")
    )
    for size in (0, np.nan, "large", None, True):
        with pytest.raises(sp.InputError, match="number other than 0"):
            continuous.impulse("0", size=size)
    for options, message in (({"size": "sd"}, "positive"), ({"size": -1}, "positive"), ({"generalized": True}, "Drop")):
        with pytest.raises(sp.InputError, match=message):
            counts.impulse("0", **options)
    assert means(counts.impulse("0", 0, size=5))[0, 0] == pytest.approx(5)


@pytest.mark.parametrize("size", [10, 250])
def test_impacts_are_the_averages_of_the_dense_matrix_of_effects(size):
    rng = np.random.default_rng(0)
    weights = sp.simulate_network(size, seed=1).weights[0]
    rho, own, beta, gamma = rng.normal([[0.4], [0.3], [1], [-0.5]], 0.03, (4, DRAWS))
    found = impacts.table(durbin(weights, rho, own, beta, gamma), "x", np.ones(size), 0.9, rng)
    identity, dense, expected = np.eye(size), weights.toarray(), []
    for lag in (0 * own, own):
        matrices = [
            np.linalg.solve((1 - a) * identity - r * dense, b * identity + g * dense)
            for r, a, b, g in zip(rho, lag, beta, gamma, strict=True)
        ]
        direct, total = np.trace(matrices, axis1=1, axis2=2) / size, np.sum(matrices, axis=(1, 2)) / size
        expected += [[each.mean(), *np.quantile(each, [0.05, 0.95])] for each in (direct, total - direct, total)]
    assert_allclose(found[["mean", "lower", "upper"]], expected, atol=1e-9 if size == 10 else 0.01)


def test_explosive_draws_have_no_long_run():
    def table(own):
        return impacts.table(durbin(ring(8), 0.5, own), "x", np.ones(8), 0.9, np.random.default_rng(0))

    some, most = table(np.repeat([0.3, 0.6, -0.7], [15, 3, 2])), table(np.repeat([0.3, 0.5], 10))
    assert some["explosive"].tolist() == [0] * 3 + [0.25] * 3
    assert some["mean"].iloc[-1] == pytest.approx(1.5 / 0.2)
    assert "25.0% of the draws are explosive" in impacts.caution(some, "x")
    assert most["mean"].isna().tolist() == [False] * 3 + [True] * 3
    assert "no long-run effect" in impacts.caution(most, "x")


def with_price(family="gaussian", length=600):
    rng, weights = np.random.default_rng(0), ring(8).toarray()
    price, values = rng.normal(0, 3, (length, 8)), np.zeros((length, 8))
    for t in range(1, length):
        lag = values[t - 1] if family == "gaussian" else np.log1p(values[t - 1])
        predictor = 1 + 0.3 * lag + 0.3 * weights @ lag + (0.5 if family == "gaussian" else 0.03) * price[t]
        values[t] = rng.normal(predictor) if family == "gaussian" else rng.poisson(np.exp(predictor))
    return values, weights, {"price": pd.DataFrame(price).rename(columns=str)}


@pytest.mark.parametrize(
    ("model", "standardize"),
    [
        (sp.NetworkVAR(evolution="static"), False),
        (sp.NetworkVAR(evolution="static"), True),
        (sp.adjusted(), False),
        (sp.SGDLM(parents=[], lagged=list("01234567"), discount=1.0), False),
    ],
    ids=["plain", "standardised", "adjusted", "SGDLM"],
)
def test_a_fits_impacts_recover_the_truth(model, standardize):
    values, weights, covariates = with_price()
    fit = fitted(model, values, weights, covariates=covariates, standardize=standardize)
    found = sp.Spillovers(fit).impacts("price")
    direct = 0.5 * np.linalg.inv(0.7 * np.eye(8) - 0.3 * weights)[0, 0]
    assert_allclose(found["mean"], [0.5, 0, 0.5, direct, 1.25 - direct, 1.25], atol=0.07)
    assert found["lower"][1] == found["upper"][1] == 0


def test_the_impacts_of_counts_are_the_change_in_their_simulated_mean():
    values, weights, covariates = with_price("poisson")
    fit = fitted(sp.NetworkVAR(family="poisson", evolution="static"), values, weights, covariates=covariates)
    spillovers = sp.Spillovers(fit)
    total = spillovers.impacts("price")["mean"].iloc[-1]
    future = [{"price": pd.DataFrame(each, range(600, 640), list("01234567"))} for each in (-1.0, 1.0)]
    low, high = (fit.forecast(40, covariates=each, draws=2000).values[:, 20:].mean() for each in future)
    assert total == pytest.approx((high - low) / 2, rel=0.1)
    assert "Under the log link" in spillovers.notes[-1]


def test_impacts_are_refused_with_the_reason():
    values, weights, covariates = with_price("poisson", 60)
    covariates["people"] = covariates["price"].abs() + 1
    model = sp.NetworkVAR(family="poisson", link="additive", offset="people", evolution="static")
    spillovers = sp.Spillovers(fitted(model, values, weights, covariates=covariates))
    for name, message in (("cost", "no covariate 'cost'. It has"), ("price", "additive link"), ("people", "offset")):
        with pytest.raises(sp.InputError, match=message):
            spillovers.impacts(name)
