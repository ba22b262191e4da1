import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from tests.models.test_sgdlm import EDGES, GAMMA, PRIOR
from tests.systems import dlm, factor_panel, simultaneous

pytestmark = pytest.mark.filterwarnings("ignore:Some controls departed")


def study(frame, model=None, **options):
    return sp.counterfactual(
        model or sp.SGDLM(samples=1000), frame, **{"treated": "treated", "at": 20, "seed": 0} | options
    )


def test_paths_have_the_exact_joint_law_of_a_static_regression():
    frame = factor_panel(0, controls=1)
    model = sp.SGDLM(parents=[("control0", "treated")], discount=1, volatility_discount=1, samples=40_000, **PRIOR)
    design = np.column_stack([np.ones(30), frame["control0"]])
    _, mean, scale, dof, variance = dlm(
        frame["treated"][:20], design[:20], np.array([0.1, 0]), np.diag([0.5, 0.1]), 5, 0.8, 1
    )
    result, sums = study(frame, model), design[20:].cumsum(axis=0)
    spread = np.sqrt(np.einsum("ti,ij,tj->t", sums, scale, sums) + variance * np.arange(1, 11))
    expected = stats.t.ppf(0.95, dof, frame["treated"][20:].cumsum() - sums @ mean, spread)
    assert_allclose(result.effects(cumulative=True)["upper"], expected, atol=0.04 * spread.max())
    assert_allclose(result.paths()["median"], design[20:] @ mean, atol=0.03)
    assert result.effective_share == pytest.approx(1)


@pytest.mark.parametrize(
    "options", [{"parents": EDGES}, {"parents": 2, "discount": (0.9, 1)}, {"parents": 1, "adaptive": True}]
)
def test_treated_series_after_the_intervention_change_no_counterfactual(options):
    frame = simultaneous(GAMMA, 40, 0)
    changed = frame.copy()
    changed.loc[30:, "a"] *= -5
    changed.loc[34:, "c"] += 9
    model = sp.SGDLM(lagged=["a", "c"], samples=500, **options)
    one, other = (
        sp.counterfactual(model, sp.Panel(each, standardize=True), at={"a": 30, "c": 34}, seed=0)
        for each in (frame, changed)
    )
    pd.testing.assert_frame_equal(
        one.paths().drop(columns="observed"), other.paths().drop(columns="observed"), check_exact=True
    )
    assert one.paths().groupby("node")["time"].min().to_dict() == {"a": 30, "c": 34}
    assert other.monitor()["probability"].iloc[-1] > one.monitor()["probability"].iloc[-1]


@pytest.mark.parametrize("trending", [False, True])
def test_the_synthetic_control_shape_works_with_default_settings(trending):
    frame = factor_panel(1, trending=trending)
    frame.loc[20:, "treated"] += 3
    result = sp.counterfactual(sp.SGDLM(), frame, treated="treated", at=20, seed=0)
    assert 0 < result.summary()["lower"].item() < 30 < result.summary(level=0.99)["upper"].item()
    assert result.effective_share > 0.1
    assert not result.fit.warnings


def test_the_weights_hold_when_every_control_has_the_treated_series_as_its_parent():
    frame = factor_panel(0)
    result = study(frame, sp.SGDLM(parents=[("treated", node) for node in frame.columns[1:]], samples=1000))
    assert result.effective_share > 0.3
    assert np.corrcoef(result.paths()["median"], frame["treated"][20:])[0, 1] > 0.8


def test_intervals_cover_a_planted_effect():
    per_row, cumulative = [], []
    for seed in range(60):
        frame = factor_panel(seed, controls=5, before=30, after=6)
        frame.loc[30:, "treated"] += 2
        result = study(frame, sp.SGDLM(samples=500), at=30)
        effects, total = result.effects(), result.summary()
        per_row += list((effects["lower"] < 2) & (effects["upper"] > 2))
        cumulative.append(total["lower"].item() < 12 < total["upper"].item())
    assert 0.85 < np.mean(per_row) < 0.96
    assert np.mean(cumulative) > 0.8


def test_original_scale_accumulates_whole_paths():
    steps = factor_panel(0, controls=3) / 50
    levels = 100 * np.exp(steps.cumsum())
    result = study(sp.Panel(levels, transform="log-diff", standardize=True))
    growth, paths = result.effects(cumulative=True), result.paths(scale="original")
    assert_allclose(paths["observed"], levels["treated"][20:])
    assert_allclose(paths["lower"], paths["observed"] * np.exp(-growth["upper"]), rtol=1e-5)
    relative = result.effects(relative=True, scale="original")
    assert_allclose(relative["median"], paths["observed"] / paths["median"] - 1, atol=1e-5)
    assert result.effects(relative=True)["median"].isna().any()
    assert any("No percentage" in note for note in result.notes)


def test_new_rows_carry_the_analysis_forward(tmp_path):
    frame = factor_panel(0, controls=3)
    frame.iloc[23, 1] = frame.iloc[26, 0] = np.nan
    model = sp.SGDLM(parents=[("control0", "treated"), ("treated", "control1")], own_lags=1, samples=500)
    study(frame[:24], model).save(tmp_path / "fit.nc")
    updated, whole = sp.Counterfactual(sp.load(tmp_path)).update(frame[24:27]).update(frame[27:]), study(frame, model)
    pd.testing.assert_frame_equal(updated.effects(cumulative=True), whole.effects(cumulative=True))
    pd.testing.assert_frame_equal(updated.coefficients(), whole.coefficients())
    assert len(whole.fit.tables()["evidence"]) == 29
    assert np.isfinite(whole.effects(cumulative=True)["mean"]).all()


def test_the_monitor_its_shares_and_the_difference_in_means_find_a_change():
    frame = factor_panel(0, controls=4, before=60)
    frame.loc[60:, "treated"] += 4
    result = study(frame, at=60)
    for against in ("baseline", "counterfactual"):
        monitor, shares = result.monitor(against=against), result.monitor_shares(against=against)
        assert monitor["probability"].iloc[-1] > 0.7
        assert_allclose(shares.groupby("time")["log_bayes_factor"].sum().cumsum(), monitor["log_bayes_factor"])
        assert shares.groupby("node")["log_bayes_factor"].sum().idxmax() == "treated"
    assert result.monitor(ignore=[60])["probability"][0] == 0.5
    assert result.mean_difference()["lower"].iloc[-1] > 0
    assert_allclose(study(frame, at=60, intervention_discount=1).monitor()["probability"], 0.5)
    plain = sp.fit(sp.SGDLM(parents=0, **PRIOR), frame).log_evidence
    assert study(frame, sp.SGDLM(parents=0, **PRIOR), at=60, intervention_discount=1).fit.log_evidence == pytest.approx(
        plain
    )


def test_an_affected_control_is_found_and_placebos_find_nothing():
    frame = factor_panel(0, controls=8, before=60)
    frame.loc[60:, "treated"] += 4
    clean = study(frame, at=60)
    placebos = clean.placebos(level=0.99)
    assert not clean.interference()["suspect"].any()
    assert list(placebos["kind"]) == ["time"] + ["series"] * 8
    assert ((placebos["lower"] < 0) & (placebos["upper"] > 0)).sum() >= 8
    frame.loc[60:, "control3"] += 4
    with pytest.warns(sp.StatisticalWarning, match="'control3'"):
        study(frame, at=60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 99}, "outside the data"),
        ({"at": 1}, "Too few time steps"),
        ({"treated": None, "controls": ["control9"]}, "does not have: 'control9'"),
        ({"treated": None, "controls": []}, "at least one control"),
        ({"treated": None}, "Say which series"),
        ({"controls": ["control0"]}, "either treated or a control"),
        ({"intervention_discount": 2}, "must lie in"),
        ({"ignore": [3]}, "time to ignore"),
    ],
)
def test_bad_studies_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        study(factor_panel(0, controls=2), **options)


def test_missing_cells_do_not_derail_selection_on_trending_levels():
    frame = factor_panel(0, controls=5, before=40, trending=True)
    holed = frame.copy()
    holed.iloc[:15, 0] = holed.iloc[20, 1:3] = np.nan
    whole, partial = study(frame, at=40).summary(), study(holed, at=40).summary()
    assert abs(partial["median"] - whole["median"]).item() < (whole["upper"] - whole["lower"]).item() / 2


def test_missing_outcomes_and_missing_starts_are_not_read_as_no_effect():
    frame = factor_panel(0, controls=3, trending=True)

    def without(rows, **options):
        return sp.Panel(frame.assign(treated=frame["treated"].mask(frame.index.isin(rows))), **options)

    assert "effect on treated is unknown" in study(without(range(20, 30))).findings()[0]
    assert "where 8 of 10 values were observed" in study(without([22, 23])).findings()[0]
    with pytest.raises(sp.InputError, match="fewer than 3 values"):
        study(without(range(20)))
    with pytest.raises(sp.InputError, match="no level to add"):
        study(without([19], transform="diff")).paths(scale="original")


def test_a_later_series_starts_from_its_own_last_level():
    frame = factor_panel(0, controls=3, trending=True)
    frame.loc[22, "control0"] = np.nan
    result = study(sp.Panel(frame, transform="diff"), treated=None, at={"treated": 20, "control0": 26})
    first = [
        result.paths(scale=scale).query("node == 'control0'")["median"].iloc[0] for scale in ("original", "transformed")
    ]
    assert first[0] == pytest.approx(frame.loc[25, "control0"] + first[1])


def test_a_percentage_under_logs_is_of_the_original_values():
    frame = 100 * np.exp(factor_panel(0, controls=3) / 100)
    frame.loc[20:, "treated"] *= 1.5
    assert study(sp.Panel(frame, transform="log")).summary()["relative"].item() == pytest.approx(0.5, abs=0.02)


def test_unlinked_series_and_wandering_levels_are_reported():
    frame = factor_panel(0, controls=3, before=80)
    with pytest.warns(sp.StatisticalWarning, match="No parent or lag links 'treated'"):
        study(frame, sp.SGDLM(parents=[("control0", "control1")]), at=80)
    with pytest.warns(sp.StatisticalWarning, match="persist over time"):
        study(frame.cumsum(), sp.SGDLM(parents=3, samples=1000), at=80)


def test_whole_paths_are_labelled_and_in_the_fits_idata():
    result = study(factor_panel(0, controls=2))
    draws = result.draws.sel(node="treated")
    assert draws.sizes == {"draw": 1000, "time": 10}
    assert_allclose(draws.median("draw"), result.paths()["median"])
    effect = (result.paths()["observed"].sum() - draws.sum("time")).quantile(0.95)
    assert effect == pytest.approx(result.total()["upper"].iloc[-1])
    assert_allclose(result.fit.idata.predictions["counterfactual"][0], result.draws)


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
@pytest.mark.parametrize("options", [{"parents": 2}, {"parents": 1, "adaptive": True}], ids=str)
def test_the_fit_is_judged_with_its_lowered_discount(options):
    frame = factor_panel(0, controls=2)
    frame.loc[20:, "treated"] += 8
    model = sp.SGDLM(samples=500, lagged="control0", **options)
    fits = {"adapting": study(frame, model, intervention_discount=0.01).fit, "plain": sp.fit(model, frame, seed=0)}
    own = fits["adapting"].tables()["evidence"]["log_evidence"][1:].to_numpy()
    for last in (5, 15):  # to learn from rows that end after the intervention, and before it
        comparison = sp.compare(fits, last=last)
        charge = fits["adapting"].evidence.charge / 29
        assert_allclose(comparison.running["adapting"].diff()[1:], own - charge, atol=1e-8)
    assert comparison.summary()["elpd"].diff().iloc[-1] < -5
