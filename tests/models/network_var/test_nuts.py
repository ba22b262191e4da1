"""The PyMC forms, and what NUTS makes of them. Each model here costs a compilation."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.inference.sampling.diagnostics import Diagnostics
from tests.panels import covariate_table, long, paths, rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def assert_same_posterior(first, second, names):
    """Ranks in the pooled draws, which tame heavy tails, agree in mean and sd to within Monte Carlo error."""
    for name in names:
        pooled = np.concatenate([first[name], second[name]])
        ranks = stats.rankdata(pooled.reshape(-1, pooled[0, 0].size), axis=0).reshape(*pooled.shape[:2], -1)
        ranks = xr.Dataset({name: (("chain", "draw", "entry"), ranks / ranks.max())})
        one, other = ranks.isel(chain=slice(2)), ranks.isel(chain=slice(2, None))
        for moment, method in ((xr.Dataset.mean, "mean"), (xr.Dataset.std, "sd")):
            gap = (moment(one, ["chain", "draw"]) - moment(other, ["chain", "draw"]))[name]
            error = np.hypot(*(az.mcse(each, method=method)[name] for each in (one, other)))
            assert (abs(gap) < 4.5 * error).all(), (name, method)
            assert (error < 0.025).all(), (name, method)


@pytest.mark.parametrize(
    "options",
    [
        long({"family": "gaussian", "noise": "stochastic", "node_effects": ("intercept", "own_lag")}),
        long({"family": "student-t", "noise": "node", "evolution": "random-walk"}),
        long({"family": "poisson", "node_effects": "intercept", "common_shock": True}),
        long({"family": "negative-binomial", "link": "additive", "evolution": "mean-reverting", "static": "own"}),
        long({"family": "bernoulli", "evolution": "random-walk", "static": "lag"}),
        long(
            {"family": "gaussian", "noise": "node", "network_noise": True, "common_shock": True, "mean_lags": 1}
            | {"within": True, "static": ("intercept", "mean_lags"), "evolution": "random-walk"}
            | {"node_effects": ("intercept", "own_lags", "mean_lags", "common_shock")}
        ),
    ],
    ids=lambda options: "adjusted" if "within" in options else options["family"],
)
def test_fast_and_plain_forms_have_the_same_posterior(options):
    base = simulated(6, 14, family=options["family"], intercept=0.4, drift_sd=[0.05, 0, 0])
    panel, model = rebuilt(base, with_holes(base, 0.05)), sp.NetworkVAR(**options)
    fast = sp.fit(model, panel, seed=1, chains=2, draws=3000, target_accept=0.95).idata.posterior
    with model.build(panel):
        plain = pm.sample(
            3000,
            chains=2,
            nuts_sampler="nutpie",
            nuts={"target_accept": 0.97},
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        ).posterior
    assert_same_posterior(fast, plain, set(fast.data_vars) - {"last_state"})


@pytest.mark.parametrize(("noise", "effects"), [("scalar", ()), ("given", ()), ("scalar", ("intercept", "own_lag"))])
def test_the_marginal_form_has_the_filters_evidence_as_its_likelihood(noise, effects):
    base = simulated(5, 12)
    panel = rebuilt(base, with_holes(base), noise_covariance=0.2 * np.eye(5) + 0.1)
    priors = {f"node_{name}_sd": 1e-9 for name in effects} | ({"noise_sd": 0.4} if noise == "scalar" else {})
    model = sp.NetworkVAR(noise=noise, node_effects=effects, state_sd=0.1, priors=priors)
    built = model.build(panel, fast=True)
    likelihood = built.replace_rvs_by_values([built["likelihood"]])[0]
    value = built.compile_fn(likelihood, inputs=built.value_vars, mode="FAST_COMPILE")(built.initial_point())
    assert value == pytest.approx(sp.fit(model, panel, method="filter").log_evidence, abs=1e-6)


@pytest.mark.parametrize("family", [long("gaussian"), long("poisson")])
def test_pymcs_own_sampler_works_on_the_fast_form(family):
    panel = simulated(40, 15, family=family)
    model = sp.NetworkVAR(family=family, evolution="random-walk", static="lag")
    with model.build(panel, fast=True):
        drawn = pm.sample(
            400,
            tune=400,
            chains=1,
            nuts_sampler="pymc",
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    name, label = ("noise_sd", "noise_sd") if family == "gaussian" else ("coefficients", "own_lag1")
    values = drawn.posterior[name].to_numpy()[0]
    values = values if family == "gaussian" else values[:, -1, -1]
    assert abs(values.mean() - sp.fit(model, panel, method="filter").summary().loc[label, "mean"]) < 0.4 * values.std()


@pytest.mark.long
def test_the_plain_form_simulates_from_its_prior():
    model = sp.NetworkVAR(lags=0, prior_sd=2.0, noise_sd=1.0, shrinkage_shape=0.5, priors={"shrinkage_scale": 0.2})
    values = np.random.default_rng(0).normal(size=(4, 50))
    with model.build(sp.Panel(values)):
        drawn = pm.sample_prior_predictive(4000, random_seed=0)
    assert drawn.prior_predictive["y"].dims == ("chain", "draw", "time", "node")
    assert drawn.prior_predictive["y"].std() == pytest.approx(np.sqrt(4 + 1 + 2.5 * 0.04), rel=0.05)
    assert np.sqrt((drawn.prior["state_sd"] ** 2).mean()) == pytest.approx(0.2 * values.std(), rel=0.1)


def test_with_nothing_left_to_sample_the_paths_are_the_smoothers():
    panel, model = simulated(), sp.NetworkVAR(state_sd=0.1, noise_sd=0.5)
    sampled, exact = sp.fit(model, panel, seed=0), sp.fit(model, panel, method="filter")
    assert_allclose(paths(sampled), paths(exact), atol=0.02)
    assert_allclose(paths(sampled, "sd"), paths(exact, "sd"), rtol=0.06)
    assert_allclose(paths(sampled, filtered=True), paths(exact, filtered=True))


@pytest.mark.parametrize(
    "options",
    [long({"noise": "stochastic", "evolution": "random-walk", "static": "lag"}), long({"family": "poisson"})],
    ids=["volatility", "poisson"],
)
def test_an_updated_fit_matches_a_refit_and_says_when_one_is_due(options):
    family = options.get("family", "gaussian")
    base = simulated(8, 43, family=family, drift_sd=[0.05, 0, 0])
    frame, model = base.to_frame(), sp.NetworkVAR(**options)
    early, whole = sp.fit(model, rebuilt(base, frame[:40]), seed=0), sp.fit(model, base, seed=0)
    updated = early.update(frame[40:])
    assert not updated.diagnostics.refit_due
    assert updated.diagnostics.min_ess < early.diagnostics.min_ess
    assert (abs(paths(updated) - paths(whole)) < 0.2 * paths(whole, "sd")).all(axis=None)
    assert_allclose(paths(updated, "sd"), paths(whole, "sd"), rtol=0.2)
    assert_allclose(updated.forecast(1).values.std(axis=0), whole.forecast(1).values.std(axis=0), rtol=0.15)
    assert_allclose(paths(early.update(frame[40:41]).update(frame[41:])), paths(updated))
    with pytest.warns(sp.StatisticalWarning, match="A refit is due"):
        assert early.update(frame[40:] * 30 + 20).diagnostics.refit_due


@pytest.mark.long
def test_an_extended_model_comes_back_as_a_fit():
    base = simulated(10, 30, own_lag=0, network_lag=0)
    x = covariate_table(base)["x"].to_numpy().reshape(30, 10)
    panel = rebuilt(base, base.to_frame() + 0.8 * x)

    def add_terms(model):
        assert "coefficients" in model.named_vars
        return pm.Normal("slope") * x[1:]

    fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, extend=add_terms, seed=0, chains=2, draws=500)
    regression = stats.linregress(x[1:].ravel(), panel.values[1:].ravel())
    assert fit.idata.posterior["slope"].mean() == pytest.approx(regression.slope, abs=regression.stderr / 2)
    assert fit.summary().loc["noise_sd", "mean"] == pytest.approx(0.5, rel=0.12)
    with pytest.raises(sp.InputError, match="future values are unknown"):
        fit.forecast(1)


def test_diagnostics_find_each_failure():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    clean = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((4, 500), dtype=bool))})

    def warnings(values, statistics=clean):
        return " ".join(Diagnostics.of(xr.Dataset({"x": (("chain", "draw", "k"), values)}), statistics).warnings())

    assert not warnings(draws)
    assert "chains disagree" in warnings(draws + np.arange(4)[:, None, None] * [0, 0, 1])
    rare = (draws > 3).astype(float)
    rare[0], rare[1, :, 2] = 0, 1
    assert "chains disagree" in warnings(rare)
    assert "effective draws" in warnings(draws.cumsum(axis=1))
    assert "2,000 draws diverged" in warnings(draws, ~clean)
