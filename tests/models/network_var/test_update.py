import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
def test_row_by_row_equals_all_at_once(options):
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


def test_skipped_rows_are_missing(start):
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
        (lambda frame: frame[20:25], "no row is later"),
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
    with pytest.raises(sp.InputError, match="needs 5 future rows of the covariate 'x'"):
        fit.update(frame[25:])
    expected = fit.update(frame[25:], network=later, covariates=table)
    assert fit.update(sp.Panel(frame[25:], network=later, covariates=table)).log_evidence == expected.log_evidence
    assert fit.update(frame[25:], covariates=table).log_evidence != expected.log_evidence


@pytest.mark.parametrize("model", [sp.NetworkVAR(), sp.SGDLM(), sp.NetworkARIMA()], ids=repr)
def test_rows_in_other_units_are_reported_from_then_on(model):
    panel = simulated(5, 42)
    frame = panel.to_frame()
    fit = sp.fit(model, rebuilt(panel, frame[:40]), method="filter", seed=0)
    assert not fit.update(frame[40:]).warnings
    with pytest.warns(sp.StatisticalWarning, match=r"added \(40\) are far outside"):
        wrong = fit.update(frame[40:41] * 1e6)
    with pytest.warns(sp.StatisticalWarning, match=r"added \(40\) are far outside"):
        wrong.update(frame[41:])
