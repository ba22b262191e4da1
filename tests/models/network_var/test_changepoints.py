"""`NetworkVAR` with breaks, as a user meets it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import spillover as sp
from benchmarks.designs import with_breaks
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.hyperparameters import Hyperparameters
from tests.filters.test_breaks import RULES, from_the_prior
from tests.panels import long, paths, rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
BROKEN = with_breaks(0, nodes=400, rows=60)  # at times 20 and 40
PRIORS = {
    "state_sd": sp.Prior("log-normal", median=0.2, sigma=0.4),
    "break_sd": sp.Prior("log-normal", median=1.0, sigma=0.4),
    "break_rate": sp.Prior("beta", a=3, b=12),
    "threshold": sp.Prior("log-normal", median=0.3, sigma=0.4),
}


def filtered(panel, evolution="threshold", **options):
    return sp.fit(sp.NetworkVAR(evolution=evolution, **options), panel, method="filter", seed=1)


def network_breaks(fit, **options):
    return fit.tables(**options)["breaks"].query("coefficient == 'network_lag1'").set_index("time")


def level_model(evolution, **options):
    priors = {name: prior for name, prior in PRIORS.items() if name != "threshold" or evolution == "threshold"}
    return sp.NetworkVAR(evolution=evolution, lags=0, prior_sd=1, priors=priors, **options)


@pytest.mark.parametrize("evolution", RULES)
def test_breaks_are_dated_at_the_first_new_value_and_reported_in_words(evolution):
    fit = filtered(BROKEN.panel, evolution)
    table = network_breaks(fit)
    assert (table.loc[[20, 40], "probability"] > 0.9).all()
    assert_allclose(table.loc[[20, 40], "size"], [0.6, -0.6], atol=0.15)
    beside = {19, 21, 39, 41} if evolution == "lagged-threshold" else set()  # its large variance lingers
    assert set(table.index[table["detected"]]) - beside == {20, 40}
    assert (network_breaks(fit, filtered=True).loc[[21, 41], "probability_recent"] > 0.9).all()
    breaks = [each for each in fit.findings() if each.startswith("A break")]
    assert any(each.startswith("Spillover changed") for each in fit.findings())
    assert breaks[0].startswith("A break in this fit: network_lag1 rose by 0.")
    assert breaks[1].startswith("A break in this fit: network_lag1 fell by 0.")
    assert fit.summary().loc["breaks[network_lag1]", "lower"] == 2
    assert fit.log_evidence > filtered(BROKEN.panel, "random-walk").log_evidence


def test_a_spike_is_reported_as_two_breaks():
    panel = simulated(400, 40, network_lag=np.where(np.arange(40) == 20, 1.2, 0.2))
    rise, fall = [each for each in filtered(panel).findings() if each.startswith("A break")][:2]
    assert ("rose by" in rise, "in 20 " in rise, "fell by" in fall, "in 21 " in fall) == (True,) * 4


def test_no_break_is_claimed_where_there_is_none():
    findings = " ".join(filtered(with_breaks(0, step=0, rows=60).panel).findings())
    assert "No break could be dated" in findings
    assert "break in this fit" not in findings
    assert "Spillover changed" not in findings


def test_the_online_filter_carries_on_from_a_saved_fit_and_never_looks_ahead(tmp_path):
    fixed = {"noise_sd": 0.5, "state_sd": 0.001, "prior_sd": 1, "priors": {"break_sd": 0.5, "break_rate": 0.01}}
    early = filtered(BROKEN.panel.head(38), "mixture", **fixed)
    early.save(tmp_path / "fit.nc")
    later = sp.load(tmp_path / "fit.nc").update(BROKEN.panel.to_frame()[38:])
    whole = filtered(BROKEN.panel, "mixture", **fixed)
    pd.testing.assert_frame_equal(network_breaks(later, filtered=True)[:37], network_breaks(early, filtered=True))
    assert_allclose(*(network_breaks(each, filtered=True)["probability"] for each in (later, whole)), atol=0.01)
    assert later.log_evidence == pytest.approx(whole.log_evidence, abs=0.05)
    assert network_breaks(later).loc[40, "probability"] > 0.9


def test_forecasts_allow_for_future_breaks():
    priors = {"break_sd": 10.0, "break_rate": 0.02}
    fit = filtered(simulated(50, 20), "mixture", lags=0, state_sd=0, priors=priors)
    level = fit.forecast(10, draws=10000).values.mean(axis=2)
    expected = (1 - 0.98 ** np.arange(1, 11)) * 2 * stats.norm.sf(0.1)
    assert_allclose((np.abs(level - np.median(level)) > 1).mean(axis=0), expected, atol=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "negative-binomial", "link": "additive", "static": "own"},
        {"family": "poisson", "common_shock": True, "node_effects": "intercept"},
        {"family": "student-t", "noise": "stochastic", "center": True},
    ],
)
def test_breaks_go_with_the_other_parts(options):
    panel = with_breaks(0, "poisson", nodes=200, rows=45).panel  # at times 15 and 30
    frame = with_holes(panel, 0.03)
    fit = filtered(rebuilt(panel, frame[:42]), **options).update(frame[42:])
    breaks = fit.tables()["breaks"]
    if "link" not in options:  # under another link than the data's, the step belongs to no one coefficient
        breaks = breaks.query("coefficient == 'network_lag1'")
    assert breaks.groupby("time")["probability_nearby"].max()[[15, 30]].min() > 0.5
    assert np.isfinite(fit.forecast(2).values).all()
    assert np.isfinite(fit.log_evidence)


@pytest.mark.parametrize("evolution", RULES)
def test_pymc_and_the_forecasts_simulate_the_rule(evolution):
    rng, count = np.random.default_rng(0), 3000
    drawn, expected, breaks = from_the_prior(evolution, 30000, 4, rng)
    model = level_model(evolution).build(sp.Panel(rng.normal(size=(4, 2))))
    path, is_break = pm.draw([model["coefficients"], model["is_break"]], count, random_seed=1, mode="FAST_COMPILE")
    last_steps = expected[3] - expected[2]
    assert stats.ks_2samp(path[:, 3, 0] - path[:, 2, 0], last_steps).pvalue > 0.001
    assert_allclose(is_break.mean(axis=0)[:, 0], breaks.mean(axis=1), atol=0.025)
    onward = EVOLUTIONS[evolution].next_step(Hyperparameters(**drawn), expected[2] - expected[1], rng)
    assert stats.ks_2samp(onward, last_steps).pvalue > 0.001


@pytest.mark.parametrize(
    ("evolution", "family"), [long("threshold", "negative-binomial"), ("lagged-threshold", "gaussian")]
)
def test_the_sampler_and_its_update_equal_brute_force(evolution, family):
    rng, cells = np.random.default_rng(0), np.array([[1.0, 2], [0, 2], [1, 1], [4, 3], [5, 2], [3, 6]])
    _, path, breaks = from_the_prior(evolution, 1_000_000, 6, rng)
    other = stats.lognorm(0.3, scale=3.0 if family == "negative-binomial" else 1.2).rvs(path.shape[1], rng)
    if family == "gaussian":
        model, name = level_model(evolution), "noise_sd"
        logs = stats.norm.logpdf(cells[..., None], path[:, None], other).sum(axis=1)
    else:
        model, name = level_model(evolution, family=family), "dispersion"
        logs = stats.nbinom.logpmf(cells[..., None], other, other / (other + np.exp(path[:, None]))).sum(axis=1)
    prior = sp.Prior("log-normal", median=float(np.median(other)), sigma=0.3)
    model = sp.NetworkVAR.from_options(model.options() | {"priors": model.priors | {name: prior}})
    fit = sp.fit(model, sp.Panel(cells[:4]), seed=1, chains=2, draws=2500)
    for rows, found in ((4, fit), (6, fit.update(cells[4:]))):
        weights = special.softmax(logs[:rows].sum(axis=0))
        assert_allclose(found.tables()["breaks"]["probability"], breaks[:rows] @ weights, atol=0.05)
        assert_allclose(paths(found)["intercept"], path[:rows] @ weights, atol=0.08)
        assert found.summary().loc[name, "mean"] == pytest.approx(other @ weights, rel=0.04)
    assert np.isfinite(found.forecast(2).values).all()


def test_what_cannot_work_is_refused():
    with pytest.raises(sp.InputError, match="cannot be 0"):
        sp.NetworkVAR(evolution="lagged-threshold", state_sd=0)
    with pytest.raises(sp.InputError, match="no fast form"):
        sp.NetworkVAR(evolution="mixture").build(simulated(), fast=True)
