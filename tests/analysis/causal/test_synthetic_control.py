"""The default counterfactual, on panels that break the assumptions of selected parents, and on placebos."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.counterfactuals import WORLDS
from tests.systems import factor_panel

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def study(frame, model=None, **options):
    return sp.counterfactual(
        model or sp.SGDLM(samples=1000), frame, **{"treated": "treated", "at": 20, "seed": 0} | options
    )


def misses(world, panels, model=None, **options):
    make, count = WORLDS[world]
    missed = suspected = 0
    for seed in range(panels):
        frame = make(seed)
        result = study(frame, model, treated=list(map(str, frame.columns[:count])), at=len(frame) - 10, **options)
        total = result.total().iloc[-1]
        missed += not total["lower"] < 0 < total["upper"]
        suspected += result.interference()["suspect"].any()
    return missed, suspected


@pytest.mark.parametrize("world", list(WORLDS)[3:])
def test_placebos_are_missed_and_controls_suspected_no_more_often_than_chance(world):
    missed, suspected = misses(world, 30)
    assert missed <= 7  # which 30 draws at 10% pass once in a hundred times
    assert suspected <= 2


def test_a_wandering_level_mends_selected_parents_on_random_walks():
    world, model = "independent random walks, 10 controls", sp.SGDLM(parents=2, samples=300)
    assert misses(world, 20, model)[0] > 6 >= misses(world, 20, model, wandering_level=True)[0]


def test_under_a_wandering_level_only_the_given_parents_and_theirs_are_used():
    frame = factor_panel(0, controls=4, trending=True)
    model = sp.SGDLM(parents=[("control0", "treated"), ("control1", "treated"), ("control2", "control1")], samples=300)
    weights = study(frame, model, treated=["treated", "control1"], wandering_level=True).weights()
    assert weights.groupby("node")["control"].agg(sorted).to_dict() == {
        "treated": ["control0", "control2"],
        "control1": ["control2"],
    }


def test_a_model_that_is_spelled_out_keeps_its_selected_parents():
    frame = factor_panel(0, controls=4)
    given, selected = (study(frame, sp.SGDLM(parents=each, discount=0.95, samples=300)) for each in (None, 3))
    pd.testing.assert_frame_equal(given.effects(), selected.effects())
    assert any("sets 'discount'" in note for note in given.notes)


@pytest.mark.parametrize("transform", ["none", "diff", "log-diff"])
def test_staggered_series_with_gaps_ignore_their_later_rows_and_survive_an_update(transform, tmp_path):
    frame = factor_panel(0, controls=5, before=30, trending=True)
    frame.iloc[5, 0] = frame.iloc[12:15, 2] = frame.iloc[33, 3] = frame.iloc[36, 0] = np.nan
    changed = frame.copy()
    changed.loc[30:, "treated"] *= -1 if transform == "none" else 3
    changed.loc[34:, "control0"] += 50
    options = {"treated": None, "at": {"treated": 30, "control0": 34}}
    one, other, early = (
        study(sp.Panel(each, transform=transform, standardize=True), **options) for each in (frame, changed, frame[:36])
    )
    paths = one.paths(scale="original")
    pd.testing.assert_frame_equal(
        paths.drop(columns="observed"), other.paths(scale="original").drop(columns="observed")
    )
    assert np.nanmax(np.abs(paths["observed"] - paths["median"])) < 4
    assert other.monitor()["probability"].iloc[-1] > max(one.monitor()["probability"].iloc[-1], 0.9)
    early.save(tmp_path / "fit.nc")
    updated = sp.Counterfactual(sp.load(tmp_path)).update(frame[36:])
    pd.testing.assert_frame_equal(updated.effects(cumulative=True), one.effects(cumulative=True))
    assert updated.findings() == one.findings()
    assert one.plot(scale="original").axes


def test_the_control_that_the_series_follows_carries_the_weight():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(70, 6)).cumsum(axis=0), columns=["treated", *"abcde"])
    frame["treated"] = 2 * frame["c"] + rng.normal(0, 0.2, 70)
    result = study(frame, at=60)
    heaviest = result.weights().iloc[0]
    assert heaviest["control"] == "c" and heaviest["share"] > 0.7 and heaviest["lower"] < 2 < heaviest["upper"] + 0.1
    assert np.nanstd((result._fitted("original")["treated"] - frame["treated"])[20:]) < 0.4


def test_a_covariate_explains_what_the_controls_cannot():
    frame = factor_panel(0, controls=3, before=40)
    price = np.random.default_rng(1).normal(size=50) + 3 * (np.arange(50) >= 40)
    frame["treated"] += 4 * price
    panel = sp.Panel(frame, covariates=pd.DataFrame({"time": range(50), "price": price}))
    assert abs(study(panel, at=40).summary()["mean"].item()) < 15  # without it, 120


def test_a_control_that_equals_the_treated_series_leaves_no_effect():
    series = 200 + 10 * np.random.default_rng(0).normal(size=60).cumsum()
    frame = pd.DataFrame({"treated": series, "twin": series})
    result = study(frame, at=40)
    assert_allclose(result.summary()[["lower", "upper"]], 0, atol=1e-3)
    assert "no clear effect" in result.findings()[0] and "'twin' is a copy of 'treated'" in result.warnings[0]
    assert "'twin' equals 'treated'" in study(frame, sp.SGDLM(parents=1, samples=300), at=40).warnings[1]


@pytest.mark.parametrize("transform", ["log", "log-diff"])
@pytest.mark.parametrize("parents", [None, 2])
def test_the_finding_is_in_the_users_units_or_names_its_own(transform, parents):
    frame = 100 * np.exp(factor_panel(0, controls=3, before=60) / 500)
    frame.loc[60:, "treated"] *= 1.1
    result = study(sp.Panel(frame, transform=transform), sp.SGDLM(parents=parents, samples=1000), at=60)
    told = re.search(r"or (\S+)%, for a sum of ([\d.]*\d)", result.findings()[0])
    assert float(told[1]) == pytest.approx(10, abs=0.5)
    assert float(told[2]) == pytest.approx(100, abs=5)
    named = result.findings(scale="transformed")[0]
    assert ("on logs" in named or "on growth rates" in named) and ", or " not in named


def test_a_mean_that_blows_up_under_logs_is_avoided_or_reported():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(800 * np.exp(rng.normal(0, 1.5, (42, 4))), columns=["treated", *"abc"])
    panel = sp.Panel(frame, transform="log-diff")
    default = study(panel, at=28).summary(scale="original").iloc[0]
    assert default["lower"] < default["mean"] < default["upper"]
    assert any("blow up" in each for each in study(panel, sp.SGDLM(parents=1), at=28).warnings)


def test_the_smallest_detectable_effect_is_detected_about_as_often_as_promised():
    found = 0
    for seed in range(20):
        frame = factor_panel(seed, controls=4, before=60, after=8, trending=True)
        size = sp.detectable_effect(frame[:60], treated=["treated"], rows=8)["per_row"].item()
        frame.loc[60:, "treated"] += size
        found += study(frame, at=60).summary()["lower"].item() > 0
        assert size < 5
    assert found >= 12
    both = sp.detectable_effect(frame[:60], treated=["treated", "control0"], rows=8)
    assert both["per_row"].idxmax() == "total"
    with pytest.raises(sp.InputError, match="Rehearsing 55 time steps needs 63"):
        sp.detectable_effect(frame[:60], treated=["treated"], rows=55)


def _shared_walk(seed, rows=40):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        100 + rng.normal(size=(rows, 1)).cumsum(axis=0) + rng.normal(0, 0.3, (rows, 6)), columns=list("ABCDEF")
    )


def _controls_stop(seed):
    frame = _shared_walk(seed)
    frame.loc[33:, "B":] = np.nan
    return frame


def _controls_start_late(seed):
    frame = _shared_walk(seed)
    frame.loc[:24, "B":"E"] = np.nan
    return frame


def _own_week(seed):
    frame = _shared_walk(seed, 63)[-32:].reset_index(drop=True)
    frame["A"] += np.array([0, 0, 5, 4, 0, 0, 1])[np.arange(32) % 7]
    return frame


def _few_cases(seed):
    return pd.DataFrame(np.random.default_rng(seed).poisson(0.8, (40, 6)), columns=list("ABCDEF"))


@pytest.mark.parametrize("make", [_controls_stop, _controls_start_late, _own_week, _few_cases])
def test_awkward_panels_give_no_false_findings(make):
    results = [study(make(seed), treated="A", at=30) for seed in range(15)]
    table = pd.concat([each.summary() for each in results])
    assert ((table["lower"] > 0) | (table["upper"] < 0)).sum() <= 4
    assert sum(each.interference()["suspect"].any() for each in results) <= 1


def test_a_strong_covariate_that_differs_by_series_leaves_the_interval_narrow():
    frame, price = _shared_walk(0), np.random.default_rng(1).normal(size=(40, 6))
    table = pd.DataFrame({"time": np.repeat(range(40), 6), "node": list("ABCDEF") * 40, "price": price.ravel()})
    plain, moved = (
        study(each, treated="A", at=30).summary().eval("upper - lower").item()
        for each in (frame, sp.Panel(frame + 10 * price, covariates=table))
    )
    assert moved < 3 * plain
