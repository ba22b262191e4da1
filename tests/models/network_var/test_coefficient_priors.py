"""Priors on coefficients, against the conjugate closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.cli.fitting import _model, _priors
from spillover.models.network_var.design.state_space import StateSpace
from tests.models.recovery import filtered
from tests.panels import covariate_table, rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def normal(mean, sd):
    return sp.Prior("normal", mean=mean, sd=sd)


def prior_of(model, panel):
    """The initial coefficients' means, and their covariance."""
    space = StateSpace.of(model, panel)
    basis, names = space.scaling.basis, space.design.names
    covariance = pd.DataFrame(basis @ space.scaling.covariance @ basis.T, names, names)
    return pd.Series(basis @ space.scaling.reference, names), covariance


@pytest.mark.parametrize("method", ["filter", "nuts"])
def test_the_posterior_and_the_evidence_are_conjugate(method, tmp_path):
    base = simulated(5, 20)
    panel = rebuilt(base, 10 * base.to_frame() + 30)
    mean, sd = np.array([20, -0.2, 0.5]), np.array([3, 0.05, 0.1])
    priors = dict(zip(("intercept", "network_lag1", "own_lag1"), map(normal, mean, sd), strict=True))
    model = sp.NetworkVAR(evolution="static", noise_sd=5.0, priors=priors)
    sp.fit(model, panel, method=method, seed=1, draws=1000, chains=2).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path)
    lags, response = panel.values[:-1], panel.values[1:].ravel()
    columns = np.ones(lags.shape), lags @ panel.networks["network"].weights[0].T, lags
    design = np.stack(columns, axis=-1).reshape(-1, 3)
    covariance = np.linalg.inv(np.diag(sd**-2) + design.T @ design / 25)
    expected, spread = covariance @ (mean / sd**2 + design.T @ response / 25), np.sqrt(np.diag(covariance))
    error = 1e-6 if method == "filter" else 0.08
    assert fit.model == model
    assert_allclose((fit.summary()["mean"][:3] - expected) / spread, 0, atol=error)
    assert_allclose(fit.summary()["sd"][:3], spread, rtol=error)
    marginal = stats.multivariate_normal(design @ mean, (design * sd**2) @ design.T + 25 * np.eye(len(design)))
    assert fit.log_evidence == pytest.approx(marginal.logpdf(response))


def test_the_engines_agree_on_drifting_coefficients():
    model = sp.NetworkVAR(lag_prior="stationary", priors={"network_lag1": normal(-0.1, 0.03)})
    sampled, quick = (
        sp.fit(model, simulated(8, 40), method=each, seed=1, draws=600, chains=2) for each in model.methods
    )
    one, other = sampled.coefficients(), quick.coefficients()
    assert_allclose((one["mean"] - other["mean"]) / one["sd"], 0, atol=0.25)
    assert_allclose(one["sd"], other["sd"], rtol=0.2)
    assert sampled.log_evidence == pytest.approx(quick.log_evidence, abs=0.5)
    assert one.query("coefficient == 'network_lag1'")["mean"].iloc[0] < 0


@pytest.mark.parametrize("options", [{}, {"center": True}, {"evolution": "static"}])
def test_a_slopes_prior_leaves_that_of_the_prediction_at_the_means(options):
    base = simulated(5, 20)
    panel = rebuilt(base, base.to_frame() + 100)
    lags = panel.values[:-1]
    means = np.array([1, (lags @ panel.networks["network"].weights[0].T).mean(), lags.mean()])
    usual = prior_of(sp.NetworkVAR(**options), panel)
    mean, covariance = prior_of(sp.NetworkVAR(priors={"own_lag1": normal(0.9, 0.1)}, **options), panel)
    assert (mean["own_lag1"], covariance.iloc[2, 2]) == pytest.approx((0.9, 0.01))
    assert covariance.iloc[1, 1] == pytest.approx(usual[1].iloc[1, 1])
    assert mean @ means == pytest.approx(usual[0] @ means)
    assert means @ covariance @ means == pytest.approx(means @ usual[1] @ means)


def test_groups_modifiers_and_multipliers_take_priors():
    base = simulated(6, 20, family="poisson")
    groups = dict(zip(base.nodes, "aaabbb", strict=True))
    panel = rebuilt(base, base.to_frame(), groups=groups, covariates=covariate_table(base))
    priors = {"own_lag1[a]": normal(0.1, 1), "own_lag1": normal(0.2, 2), "network_lag1": normal(0.3, 3)}
    priors["network_lag1:x"] = normal(0.4, 4)
    model = sp.NetworkVAR(by_group="own", modifiers={"network": "x"}, priors=priors)
    mean, covariance = prior_of(model, panel)
    names = ["own_lag1[a]", "own_lag1[b]", "network_lag1", "network_lag1:x"]
    assert_allclose(mean[names], [0.1, 0.2, 0.3, 0.4])
    assert_allclose(covariance.loc[names, names], np.diag([1, 4, 9, 16]), atol=1e-9)
    assert set(model.ablations(panel)["no network"][0].priors) == {"own_lag1[a]", "own_lag1"}
    pinned = sp.pnar(priors={"own_lag1": sp.Prior("log-normal", median=0.25, sigma=1e-3)})
    assert filtered(pinned, base).summary().loc["own_lag1", "mean"] == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize(("transform", "persistence"), [("none", 1), ("diff", 0)])
def test_the_minnesota_prior(transform, persistence):
    base = simulated(5, 20)
    panel = rebuilt(base, base.to_frame(), transform=transform)
    mean, covariance = prior_of(sp.minnesota(2, 0.4), panel)
    assert list(mean.index[1:]) == ["network_lag1", "network_lag2", "own_lag1", "own_lag2"]
    assert_allclose(mean[1:], [0, 0, persistence, 0], atol=1e-12)
    assert_allclose(np.sqrt(np.diag(covariance))[1:], [0.2, 0.1, 0.4, 0.2])


def test_the_stationary_prior_follows_the_size_of_raw_weights():
    base = simulated(5, 20)
    matrix = 7 * base.networks["network"].weights[0]
    panel = sp.Panel(base.to_frame(), network=matrix, normalize=False)
    variances = np.diag(prior_of(sp.NetworkVAR(lag_prior="stationary"), panel)[1])
    assert 49 * variances[1] + variances[2] == pytest.approx(0.3**2, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"lags": 3, "node_effects": "own_lags"}, {"evolution": "mean-reverting"}])
def test_the_stationary_prior_simulates_panels_of_the_datas_size(options):
    panel = simulated(6, 60)
    free = filtered(sp.NetworkVAR(lag_prior="stationary", **options), panel).predictive(100).prior_predictive["y_free"]
    assert abs(free).max(("time", "node")).quantile(0.95) < 10 * np.abs(panel.values).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"network_lag": normal(0, 1)}}, "no coefficient.*network_lag1"),
        ({"priors": {"own_lag1": 0.5}}, "Give it a normal prior"),
        ({"priors": {"noise_sd": normal(1, 1)}}, "noise_sd is a hyperparameter"),
        ({"priors": {"common_shock": normal(0, 1)}, "common_shock": True}, "shock_sd"),
        ({"priors": {"own_lag1": normal(0, 1)}, "family": "poisson", "link": "additive"}, "log-normal"),
        ({"lag_prior": "stationary", "evolution": "mixture"}, "cannot limit breaks"),
        ({"lag_prior": "minnesota", "family": "bernoulli"}, "predictor's scale"),
        ({"tightness": 0.1}, "belongs to the Minnesota"),
    ],
)
def test_a_misplaced_prior_is_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        filtered(sp.NetworkVAR(**options), simulated(5, 20, family="poisson"))


@pytest.mark.parametrize(("mean", "sd"), [(0, 0), (np.nan, 1), ("a", 1), ([0, 1], 1), (0, 1e200)])
def test_a_normal_needs_two_numbers(mean, sd):
    with pytest.raises(sp.InputError, match="normal prior needs"):
        normal(mean, sd)


def test_the_command_line_spells_them():
    found = _priors(["network_lag1:x=normal:-0.1,2", "dof=5", "noise_sd=half-normal:3"], "--priors")
    assert found == {"network_lag1:x": normal(-0.1, 2), "dof": 5, "noise_sd": sp.Prior("half-normal", scale=3)}
    assert _model({"preset": "minnesota", "lags": 2, "tightness": 0.1}) == sp.minnesota(2, 0.1)
    for text in ("own_lag1=normal:1", "dof", "5", "dof=1,2", "dof=cauchy:1"):
        with pytest.raises(sp.InputError):
            _priors([text], "--priors")
