import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import spillover as sp
from tests.panels import covariate_table, paths, rebuilt, simulated, with_holes

DISCOUNTS = {"noise_sd": 0.5, "common_discount": 0.8, "node_discount": 0.9, "pooling": 3.0}


@pytest.mark.parametrize(
    "options",
    [
        {"noise_sd": 0.5, "lags": 2, "memory": True, "node_level": True, "season": 4},
        {
            "noise_sd": 0.5,
            "evolution": "mean-reverting",
            "common_shock": True,
            "priors": {"persistence": 0.8, "shock_sd": 0.2},
        },
        {"family": "student-t", "noise": "stochastic", "priors": DISCOUNTS | {"dof": 5}},
        {"family": "poisson", "offset": "size"},
        {"family": "negative-binomial", "link": "additive", "priors": {"dispersion": 4}},
    ],
)
def test_step_by_step_equals_all_at_once(options):
    base = simulated(8, 30, family=options.get("family", "gaussian"))
    frame, table = with_holes(base), covariate_table(base)
    edges = pd.concat(
        [
            base.networks["network"].to_frame().assign(time=0),
            sp.simulate_network(8, seed=3).to_frame().assign(time=25),
        ]
    )
    edges[["source", "target"]] = edges[["source", "target"]].astype(str)
    model = sp.NetworkVAR(state_sd=0.05, prior_sd=1.0, **options)
    whole = sp.fit(model, sp.Panel(frame, network=edges, covariates=table), method="filter", seed=0)
    fit = sp.fit(model, rebuilt(base, frame[:12], covariates=table[table["time"] < 12]), method="filter", seed=0)
    for time in range(12, 30):
        fit = fit.update(frame.loc[[time]], covariates=table[table["time"] == time], network=edges)
    assert fit.log_evidence == pytest.approx(whole.log_evidence, abs=1e-7)
    for filtered in (True, False):
        pd.testing.assert_frame_equal(
            fit.coefficients(filtered=filtered), whole.coefficients(filtered=filtered), atol=1e-7
        )


@pytest.fixture(scope="module")
def start():
    base = simulated(4, 30)
    frame = np.exp(base.to_frame().cumsum() / 10)
    return sp.fit(
        sp.NetworkVAR(noise="node"),
        rebuilt(base, frame[:25], transform="log-diff", standardize=True),
        method="filter",
        seed=0,
    ), frame


def test_new_rows_may_overlap_be_reordered_or_be_an_array_and_the_old_fit_is_unchanged(start):
    fit, frame = start
    before, expected = paths(fit), fit.update(frame[25:])
    for rows in (frame[20:], frame[25:].iloc[::-1, ::-1], frame[25:].to_numpy()):
        assert_allclose(paths(fit.update(rows)), paths(expected))
    assert_allclose(expected.panel.values[:24], fit.panel.values)
    pd.testing.assert_frame_equal(paths(fit), before)


def test_skipped_time_steps_are_missing(start):
    fit, frame = start
    updated = fit.update(frame[27:])
    assert list(updated.times[-5:]) == [25, 26, 27, 28, 29]
    assert np.isnan(updated.panel.original[25:27]).all()
    assert any("2 skipped periods" in note for note in updated.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[24:] * 2, "time 24, column '0' holds"),
        (lambda frame: frame[25:].assign(extra=1.0), "does not have: 'extra'"),
        (lambda frame: frame[20:25], "no time step is later"),
        (lambda frame: -frame[25:], "no logarithm"),
    ],
)
def test_bad_updates_are_refused(start, change, message):
    fit, frame = start
    with pytest.raises(sp.InputError, match=message):
        fit.update(change(frame))


def test_a_panel_brings_its_covariates_and_network_and_rows_without_them_are_refused():
    base, later = simulated(4, 30), sp.simulate_network(4, degree=2, seed=7)
    frame, table = base.to_frame(), covariate_table(base)
    fit = sp.fit(
        sp.NetworkVAR(), rebuilt(base, frame[:25], covariates=table[table["time"] < 25]), method="filter", seed=0
    )
    with pytest.raises(sp.InputError, match="needs 5 future values of the covariate 'x'"):
        fit.update(frame[25:])
    expected = fit.update(frame[25:], network=later, covariates=table)
    assert fit.update(sp.Panel(frame[25:], network=later, covariates=table)).log_evidence == expected.log_evidence
    assert fit.update(frame[25:], covariates=table).log_evidence != expected.log_evidence


@pytest.mark.parametrize("model", [sp.NetworkVAR(), sp.SGDLM(), sp.NetworkARIMA()], ids=repr)
def test_data_in_other_units_are_reported_from_then_on(model):
    panel = simulated(5, 42)
    frame = panel.to_frame()
    fit = sp.fit(model, rebuilt(panel, frame[:40]), method="filter", seed=0)
    assert not fit.update(frame[40:]).warnings
    with pytest.warns(sp.StatisticalWarning, match=r"added \(40\) are far outside"):
        wrong = fit.update(frame[40:41] * 1e6)
    with pytest.warns(sp.StatisticalWarning, match=r"added \(40\) are far outside"):
        wrong.update(frame[41:])


def stepped(seed, family="gaussian"):
    panel = simulated(20, 200, seed=seed, family=family, network_lag=np.repeat([0.1, 0.6], [150, 50]), intercept=0.5)
    return panel, sp.fit(sp.NetworkVAR(family=family), rebuilt(panel, panel.to_frame()[:150]), method="filter", seed=0)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("rows", [50, 10])
def test_an_update_keeps_up_with_a_step_in_spillover(family, rows):
    panel, fit = stepped(11, family)
    for start in range(150, 200, rows):
        fit = fit.update(panel.to_frame()[start : start + rows])
    refit = sp.fit(fit.model, panel, method="filter", seed=0)
    updated, expected = (each.summary().loc["network_lag1"] for each in (fit, refit))
    assert updated["mean"] == pytest.approx(expected["mean"], abs=0.5 * expected["sd"])
    assert updated["sd"] == pytest.approx(expected["sd"], rel=0.3)
    assert fit.log_evidence == pytest.approx(refit.log_evidence, abs=3)  # their default priors' scales differ


def test_the_filters_intervals_and_evidence_equal_quadrature_over_the_drift():
    panel = simulated(5, 40, network_lag=np.linspace(0, 0.5, 40))
    options = {"evolution": "random-walk", "static": ("intercept", "own"), "noise_sd": 0.5, "prior_sd": 1.0}
    grid = np.geomspace(1e-4, 1, 60)
    fits = [sp.fit(sp.NetworkVAR(state_sd=sd, **options), panel, method="filter", seed=0) for sd in grid]
    prior = stats.lognorm(1.5, scale=0.03)
    logs = [each.log_evidence for each in fits] + prior.logpdf(grid) + np.log(grid * np.log(grid[1] / grid[0]))
    tables = [each.coefficients().query("coefficient == 'network_lag1'") for each in fits]
    mean = softmax(logs) @ np.array([each["mean"] for each in tables])
    sd = np.sqrt(softmax(logs) @ np.array([each["sd"] ** 2 + (each["mean"] - mean) ** 2 for each in tables]))
    model = sp.NetworkVAR(priors={"state_sd": sp.Prior("log-normal", median=0.03, sigma=1.5)}, **options)
    earlier = sp.fit(model, rebuilt(panel, panel.to_frame()[:30]), method="filter", seed=0)
    for fit in sp.fit(model, panel, method="filter", seed=0), earlier.update(panel.to_frame()[30:]):
        found = fit.coefficients().query("coefficient == 'network_lag1'")
        assert_allclose((found["mean"] - mean) / sd, 0, atol=0.15)
        assert_allclose(found["sd"], sd, rtol=0.1)
        assert fit.log_evidence == pytest.approx(logsumexp(logs), abs=0.1)
        assert fit.summary().loc["state_sd[network_lag1]", "mean"] == pytest.approx(softmax(logs) @ grid, rel=0.1)


def test_a_refit_is_due_once_the_nodes_have_moved_from_their_effects():
    panel = simulated(12, 120, intercept=0.0)
    frame = panel.to_frame() + np.linspace(-1, 1, 12)
    fit = sp.fit(sp.NetworkVAR(node_effects="intercept"), rebuilt(panel, frame[:90]), method="filter", seed=0)
    assert not fit.update(frame[90:]).warnings
    with pytest.warns(sp.StatisticalWarning, match="A refit is due"):
        moved = fit.update(frame[90:119] + np.tile([1.5, -1.5], 6))
    with pytest.warns(sp.StatisticalWarning, match="A refit is due"):
        moved.update(frame[119:])


def test_a_warning_in_an_earlier_releases_words_survives_an_update():
    panel = simulated()
    earlier = rebuilt(panel, panel.to_frame()[:-1])
    old = "The filter's search for a mode did not settle, so its approximation may be poor."
    posterior = sp.fit(sp.NetworkVAR(), earlier, method="filter", seed=0)._posterior.with_messages(warnings=[old])
    assert old in posterior.advance(panel, np.random.default_rng(0)).warnings
