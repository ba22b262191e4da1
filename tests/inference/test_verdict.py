"""The verdict claims spillover where there is some, and only there. `make bench` has the rates on many more panels."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from benchmarks.worlds import panel_of
from spillover.inference.results import fit as result
from spillover.models.network_var.adjusted.placebos import Placebos
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import empirical_bayes
from tests.panels import covariate_table, rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
WORLDS = ["levels", "factor", "correlated-noise", "counts", "waves", "trends", "volatile", "two-factors", "uneven-gaps"]


def fitted(panel, model=None):
    return sp.fit(model or sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)


def judged(spillover, seeds):
    panels = (panel_of(world, seed, spillover, rows=100) for world in WORLDS for seed in seeds)
    return pd.concat(fitted(each).verdict() for each in panels)


def test_what_neighbours_share_is_not_taken_for_spillover():
    found = judged(0.0, range(3))
    assert (found["as_specified"] > 0.1).mean() > 0.6
    assert (found["spillover"] != "unclear").sum() <= 6  # of 27; a rate of 10% passes that once in 70 times
    assert (found["changed"] >= 0.9).sum() <= 1
    assert abs(found["mean"].mean()) < 0.02


def test_true_spillover_is_found_in_the_same_worlds():
    found = judged(0.2, [3, 4])
    assert (found["spillover"] == "positive").mean() > 0.9
    assert found["mean"].mean() == pytest.approx(0.2, abs=0.03)
    assert list(found) == [
        "spillover",
        "mean",
        "lower",
        "upper",
        "as_specified",
        "placebo_p",
        "changed",
        "transmission",
        "robust",
    ]


def test_negative_spillover_and_a_change_are_found():
    assert fitted(panel_of("levels", 1, -0.2)).findings()[0].startswith("Nodes move against their neighbours")
    assert "Spillover changed" in " ".join(fitted(panel_of("factor", 1, np.repeat([0.0, 0.4], 75))).findings())


@pytest.mark.parametrize(("world", "cause"), [("levels", "own levels"), ("waves", "season"), ("factor", "nodes share")])
def test_a_fit_that_disagrees_is_told_why_and_what_to_run(world, cause):
    findings = fitted(panel_of(world, 0), sp.NetworkVAR()).findings(level=0.98)
    assert findings[0].startswith("There is no clear spillover")
    assert cause in findings[1]
    assert "--preset adjusted" in findings[1]
    assert "follow" not in " ".join(findings)
    assert "no proof that there is no spillover" in " ".join(findings)


def test_the_placebo_in_time_catches_a_season_that_the_model_lacks():
    rng = np.random.default_rng(0)
    panel = panel_of("levels", 0, rows=240)
    weights = panel.networks["network"].weights[0].toarray()
    phases = np.linalg.solve(np.eye(40) - 0.9 * weights, rng.normal(size=40))
    wave = 1.5 * np.sin(2 * np.pi * np.arange(240)[:, None] / 12 + phases)
    model = sp.adjusted(season=12, node_effects="intercept", factors=0, own_lags=1, network_noise=False, within=False)
    seasonal = rebuilt(panel, panel.to_frame() + wave)
    smoother = empirical_bayes.learn(StateSpace.of(model.selected_on(seasonal), seasonal).for_filter()).smoother
    test = Placebos(smoother, 1).test(99, rng)
    assert test.shuffled_p < 0.05 < 0.2 < test.shifted_p


def test_a_shared_shock_among_five_nodes_is_no_negative_spillover():
    ring, claims = np.eye(5, k=1) + np.eye(5, k=-4), 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        cells = rng.normal(size=(200, 5)) + 1.5 * rng.normal(size=(200, 1))
        claims += fitted(sp.Panel(cells, network=ring), sp.NetworkVAR()).verdict()["spillover"].iloc[0] != "unclear"
    assert claims <= 2


@pytest.mark.parametrize(
    ("nodes", "rows", "network", "reason"),
    [
        (3, 100, np.eye(3, k=1) + np.eye(3, k=-2), "too small"),
        (12, 100, 1 - np.eye(12), "adds nothing to the panel's mean"),
        (12, 100, np.zeros((12, 12)), "no edges"),
        (12, 9, np.eye(12, k=1), "too few time steps"),
        (12, 3, np.eye(12, k=1), "too few time steps|cannot be fitted|no edges"),
    ],
)
def test_a_panel_too_small_for_a_placebo_is_unclear_with_the_reason(nodes, rows, network, reason):
    cells = np.random.default_rng(0).normal(size=(rows, nodes))
    for t in range(1, rows):
        cells[t] += 0.6 * network @ cells[t - 1] / max(network.sum(axis=1).max(), 1)
    fit = fitted(sp.Panel(cells, network=network))
    table = fit.verdict()
    assert list(table["spillover"]) == ["unclear"]
    assert pd.Series([table.attrs["reasons"]["network_lag1"], fit.findings()[0]]).str.contains(reason).all()


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (sp.Auto(), ["network_lag1"]),
        (sp.NetworkARIMA(), ["network_lag1"]),
        (sp.SGDLM(), ["network_lag1"]),
        (sp.gnar(1, 2), ["network_lag1", "network_stage2_lag1"]),
        (sp.NetworkVAR(lags=2, evolution="static"), ["network_lag1", "network_lag2"]),
        (sp.NetworkVAR(by_group="network", evolution="static"), ["network_lag1[a]", "network_lag1[b]"]),
        (sp.NetworkVAR(evolution="threshold"), ["network_lag1"]),
    ],
    ids=repr,
)
def test_every_fit_with_a_known_network_has_one(model, names):
    base = simulated(20, 100, network_lag=0.4)
    panel = rebuilt(base, groups=dict(zip(base.nodes, "ab" * 10, strict=True)))
    table = sp.fit(model, panel, method="filter", seed=1).verdict()
    assert list(table.index) == names
    assert table["spillover"].iloc[0] == "positive"
    assert table["lower"].iloc[0] - 0.05 < 0.4 < table["upper"].iloc[0] + 0.05


def test_the_fits_covariates_are_allowed_for():
    base = simulated(30, 100, network_lag=0.0, own_lag=0.0)
    table = covariate_table(base)[["time", "node", "x"]]
    weights = base.networks["network"].weights[0]
    cause = table["x"].to_numpy().reshape(100, 30)
    lasting = pd.DataFrame(cause @ (np.eye(30) + 2 * weights.toarray()).T).ewm(alpha=0.3).mean().to_numpy()
    panel = rebuilt(base, base.to_frame() + lasting, covariates=table.assign(x=lasting.ravel()))
    assert abs(fitted(panel).verdict()["mean"].iloc[0]) < 0.05
    assert fitted(panel, sp.NetworkVAR(covariates=(), evolution="static")).verdict()["mean"].iloc[0] > 0.1


def test_a_model_with_only_some_of_the_parts_is_not_taken_as_adjusted():
    fit = fitted(panel_of("factor", 0), sp.NetworkVAR(within=True, node_effects="intercept"))
    assert list(fit.verdict()["spillover"]) == ["unclear"]
    assert "This fit disagrees" in fit.findings()[1]


def test_a_clear_effect_stays_clear_at_a_strict_level():
    assert list(fitted(simulated(30, 150, network_lag=0.4)).verdict(level=0.998)["spillover"]) == ["positive"]


def test_empty_first_rows_and_a_late_series_do_not_stop_it():
    base = simulated(12, 60, network_lag=0.4)
    frame = base.to_frame()
    frame.iloc[:3] = frame.iloc[:45, 0] = np.nan
    assert list(fitted(rebuilt(base, frame)).verdict()["spillover"]) == ["positive"]


def test_it_is_computed_once_and_only_when_asked_for(monkeypatch):
    calls, judge = [], result.judge
    monkeypatch.setattr(result, "judge", lambda *arguments: calls.append(1) or judge(*arguments))
    fit = fitted(simulated(12, 40))
    fit.summary(), fit.forecast(1)
    assert not calls
    narrow, wide = fit.verdict(level=0.5), fit.verdict()
    assert (wide["upper"] > narrow["upper"]).all()
    assert fit.findings()
    assert len(calls) == 1


def test_a_large_panel_says_that_it_waits_to_be_asked(monkeypatch):
    monkeypatch.setattr(result, "MOST_UNASKED", 100)
    fit = fitted(simulated(12, 40))
    assert "was not judged" in fit.findings()[0]
    fit.verdict()
    assert "was not judged" not in fit.findings()[0]


def test_it_needs_a_network():
    with pytest.raises(sp.InputError, match="known network"):
        fitted(np.random.default_rng(0).normal(size=(30, 4))).verdict()
