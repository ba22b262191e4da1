"""Treatment columns, treatments that end, event studies, counts and offsets."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.interference_designs import epidemic
from spillover.cli import main
from spillover.models.synthetic_control.counts import as_counts

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

MODEL = sp.SyntheticControl(samples=500)
STARTS, ENDS = {"A": 30, "B": 36}, {"A": 39}


def towns(seed=0):
    """A campaign adds 3 while it runs; and its indicator."""
    rng = np.random.default_rng(seed)
    values = 50 + rng.normal(size=(45, 1)).cumsum(axis=0) + rng.normal(0, 0.3, (45, 8))
    frame = pd.DataFrame(values, columns=list("ABCDEFGH")).rename_axis(index="time", columns="unit")
    is_on = 0 * frame.astype(int)
    is_on.loc[30:39, "A"] = is_on.loc[36:, "B"] = 1
    return frame + 3 * is_on, is_on


def as_long(frame, is_on):
    return pd.DataFrame({"sales": frame.stack(), "treated": is_on.stack()}).reset_index()


def test_effects_during_and_after_are_apart():
    result = sp.counterfactual(MODEL, towns()[0], at=STARTS, until=ENDS, seed=0)
    during, after, whole = (result.by_exposure(period=each).loc["direct"] for each in ("during", "after", "all"))
    assert during["sum"] == pytest.approx(3 * 19, abs=5) and during["sum"] / during["mean"] == pytest.approx(19)
    assert after["lower"] < 0 < after["upper"] and whole["sum"] == pytest.approx(during["sum"] + after["sum"])
    assert result.summary()["rows"].to_dict() == {"A": 10, "B": 9}
    assert f"averages {during['mean']:.3g} per" in result.findings()[0] and "after it ended" in result.findings()[1]
    with pytest.raises(sp.InputError, match="ends at 33, before it starts"):
        sp.counterfactual(MODEL, towns()[0], at=STARTS, until=33)
    with pytest.raises(sp.InputError, match="No treatment ends"):
        sp.counterfactual(MODEL, towns()[0], at=STARTS, until=99).summary(period="after")


def test_an_indicator_in_any_form_gives_the_starts_and_the_ends(tmp_path):
    frame, is_on = towns()
    long = as_long(frame, is_on)
    is_on.to_csv(tmp_path / "on.csv")
    forms = [
        (long, "treated"),
        (long.sample(frac=1, random_state=0).sort_values("unit").astype({"treated": bool}), "treated"),
        (sp.Panel(long, columns=["time", "unit", "sales"]), "treated"),
        (sp.Panel(frame, covariates={"on": is_on}), "on"),
        (frame, is_on[["B", "A"]]),
        (frame, is_on.to_numpy()),
        (frame, long.drop(columns="sales")),
        (frame, tmp_path / "on.csv"),
    ]
    expected = sp.counterfactual(MODEL, frame, at=STARTS, until=ENDS, seed=0).by_exposure()
    for panel, treatment in forms:
        pd.testing.assert_frame_equal(
            sp.counterfactual(MODEL, panel, treatment=treatment, seed=0).by_exposure(), expected
        )


@pytest.mark.parametrize(
    ("cells", "value", "message"),
    [
        ((43, "A"), 1, "'A' is treated again at 43"),
        ((20, "C"), 2, "'C' at 20 is 2"),
        ((32, "A"), np.nan, "'A' at 32 is missing"),
        ((slice(None), "C"), 1, "'C' is treated from the start"),
        ((slice(None), slice(None)), 0, "never 1"),
    ],
)
def test_an_indicator_that_is_no_design_is_refused(cells, value, message):
    frame, is_on = towns()
    is_on = is_on.astype(float)
    is_on.loc[cells] = value
    with pytest.raises(sp.InputError, match=message):
        sp.counterfactual(MODEL, frame, treatment=is_on)


def test_an_update_reads_the_treatment_column_and_refuses_a_new_design(tmp_path):
    long = as_long(*towns())
    sp.counterfactual(MODEL, long[long["time"] < 42], treatment="treated", seed=0).save(tmp_path / "fit.nc")
    early, later = sp.Counterfactual(sp.load(tmp_path)), long[long["time"] >= 42]
    whole = sp.counterfactual(MODEL, long, treatment="treated", seed=0)
    pd.testing.assert_frame_equal(early.update(later).by_exposure(), whole.by_exposure())
    with pytest.raises(sp.InputError, match="'treated' changes for 'C' at 42"):
        early.update(later.assign(treated=later["treated"] | (later["unit"] == "C")))


def test_the_event_study_aligns_staggered_starts():
    result = sp.counterfactual(MODEL, towns()[0], at=STARTS, until=ENDS, seed=0)
    table = result.event_study(leads=4)
    assert list(table.index) == list(range(-4, 15)) and list(table["nodes"]) == [2] * 13 + [1] * 6
    assert_allclose(table["mean"], [0] * 4 + [3] * 10 + [0] * 5, atol=1)
    effects = result.effects().assign(since=lambda each: each["time"] - each["node"].map(STARTS))
    assert_allclose(table.loc[0:, "mean"], effects.groupby("since")["mean"].mean())
    assert table.attrs["average_effect"]["mean"] == pytest.approx(
        np.average(table.loc[0:9, "mean"], weights=[2] * 9 + [1])
    )
    with pytest.raises(sp.InputError, match="Take at most 25"):
        result.event_study(leads=28)


def test_held_out_leads_show_an_anticipated_effect_in_full():
    with pytest.warns(sp.StatisticalWarning, match="leads are clearly not zero"):
        table = sp.counterfactual(MODEL, towns()[0].drop(columns="B"), treated="A", at=34, seed=0).event_study(leads=6)
    assert_allclose(table.loc[-6:-1, "mean"], [0, 0, 3, 3, 3, 3], atol=1)


@given(st.floats(0.1, 30), st.floats(0.3, 3), st.integers(0, 1000))
def test_counts_keep_the_draws_mean_and_order(mean, sd, seed):
    rng = np.random.default_rng(seed)
    draws = np.sort(rng.normal(mean + sd / 2, sd, (1, 20_000)))
    counts = as_counts(draws, rng)
    assert counts.min() >= 0 and not (counts % 1).any() and np.diff(counts).min() >= -1
    assert counts.mean() == pytest.approx(draws.mean(), abs=0.02)


def test_fading_counts_stay_counts_and_a_model_with_parents_warns():
    means = 30 * np.exp(-np.arange(60) / 18)[:, None] * np.linspace(0.6, 1.4, 8)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(means), columns=list("ABCDEFGH"))
    result = sp.counterfactual(MODEL, frame, treated="D", at=45, seed=0)
    assert result.draws.min() == 0 and not (result.draws % 1).any()
    low, high = result.draws.sum("time").quantile([0.05, 0.95])
    assert low < means[45:, 3].sum() < high
    with_parents = sp.counterfactual(sp.SGDLM(parents=2, samples=300), frame, treated="D", at=45, seed=0)
    assert any("goes below zero" in each for each in with_parents.warnings)


@pytest.mark.parametrize("transform", ["none", "log", "diff"])
def test_under_an_offset_a_growing_population_is_no_effect(transform):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(np.tile(np.geomspace(1e5, 1e6, 6), (40, 1)), columns=list("ABCDEF"))
    people.loc[30:, "C"] *= 1.5
    expected = people * 0.01 * np.exp(rng.normal(0, 0.05, (40, 1)).cumsum(axis=0))
    is_treated = (people.index >= 30)[:, None] & (people.columns == "C")
    cases = pd.DataFrame(rng.poisson(expected * np.where(is_treated, 0.8, 1)), columns=people.columns)
    panel = sp.Panel(cases, covariates={"people": people}, transform=transform)
    result = sp.counterfactual(sp.SyntheticControl(offset="people", samples=500), panel, treated="C", at=30, seed=0)
    found = result.summary(scale="original").iloc[0]
    assert found["relative"] == pytest.approx(-0.2, abs=0.02)
    assert found["mean"] == pytest.approx(-0.2 * expected.loc[30:, "C"].sum(), rel=0.12)
    assert_allclose(result._fitted("original")["C"].loc[10:29], cases["C"].loc[10:29], rtol=0.12)


@pytest.mark.parametrize("transform", ["none", "diff"])
def test_a_covariate_that_never_changes_is_said_to_play_no_part(transform):
    frame, heights = towns()[0], pd.DataFrame({"node": list("ABCDEFGH"), "elevation": np.arange(8.0) ** 2})
    panels = (sp.Panel(frame, covariates=each, transform=transform) for each in (None, heights))
    plain, result = (sp.counterfactual(MODEL, each, at=STARTS, seed=0) for each in panels)
    pd.testing.assert_frame_equal(result.effects(), plain.effects())
    assert any("'elevation' never changes" in each for each in result.notes)


def test_the_command_that_a_spillover_warning_gives_estimates_it(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial = epidemic(0, ratio=0.2)
    is_on = 0 * trial.frame.astype(int)
    is_on.loc[trial.at :, trial.treated] = 1
    as_long(*(each.rename_axis(index="time", columns="unit") for each in (trial.frame, is_on))).to_csv(
        "a.csv", index=False
    )
    trial.edges.to_csv("edges.csv", index=False)
    options = "--treatment treated --network edges.csv --exposure-hops 0 --samples 200 --seed 1 --no-report --quiet"
    with pytest.raises(SystemExit):
        main(["counterfactual", "a.csv", *options.split()])
    command = capsys.readouterr().err.partition("To estimate that spillover: spillover ")[2]
    with pytest.raises(SystemExit):
        main(command.split())
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert len(summary["exposed"]) == 16 and summary["by_exposure"]["during"]["hop 1"]["upper"] < 0
    assert pd.read_csv("run/event_study.csv")["event_time"].min() == -10


def test_a_treated_series_without_a_start_does_not_become_a_donor():
    with pytest.raises(sp.InputError, match="disagree on 'B'"):
        sp.counterfactual(MODEL, towns()[0], treated=["A", "B"], at={"A": 30})
    result = sp.counterfactual(MODEL, towns()[0], treated=["A", "B"], at=pd.Series(STARTS), seed=0)
    assert result.summary()["rows"].to_dict() == {"A": 15, "B": 9}


def test_under_differencing_a_gap_moves_the_leads_or_is_noted():
    def with_gap(time):
        frame = towns()[0].drop(columns="B")
        frame.loc[time, "A"] = np.nan
        return sp.counterfactual(MODEL, sp.Panel(frame, transform="diff"), treated="A", at=30, seed=0)

    result = with_gap(22)
    assert result.event_study(scale="original").index[0] == -6
    with pytest.raises(sp.InputError, match="just before the first lead"):
        result.event_study(leads=7, scale="original")
    assert any("not of levels" in each for each in with_gap(29).notes)
