"""The entry points give nearly the clean answer from blemished data, and say so. Other models warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.spillover_designs import ring

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

NODES = 20


def levels(seed=0, spillover=0.3):
    rng, values = np.random.default_rng(seed), np.zeros((100, NODES))
    for t in range(1, 100):
        neighbours = (np.roll(values[t - 1], 1) + np.roll(values[t - 1], -1)) / 2
        values[t] = 0.4 * values[t - 1] + spillover * neighbours + rng.normal(size=NODES)
    return pd.DataFrame(50 + values[20:]).rename(columns=str)


def with_typo(frame, step=40, factor=10):
    frame = frame.copy()
    frame.iloc[step, 3] *= factor
    return frame


def fitted(frame, model=None, **options):
    panel = sp.Panel(frame, network=ring(frame.shape[1]), **options)
    return sp.fit(model or sp.adjusted(), panel, method="filter", seed=1)


def estimate(fit):
    return fit.verdict()["mean"].item()


@pytest.fixture(scope="module")
def clean():
    return estimate(fitted(levels()))


def test_one_wild_value_is_left_out_with_a_note_unless_it_is_kept(clean, tmp_path):
    with pytest.warns(sp.StatisticalWarning, match="'3' is .* at 40.* taken as missing"):
        fit = fitted(with_typo(levels()))
    assert estimate(fit) == pytest.approx(clean, abs=0.01) and not fit.warnings
    fit.save(tmp_path / "fit.nc")
    assert sp.load(tmp_path).notes == fit.notes
    assert "It was taken as missing" in sp.report(fit.forecast(1), tmp_path / "a.html").read_text(encoding="utf-8")
    kept = fitted(with_typo(levels()), outliers="keep")
    assert not np.isnan(kept.panel.values).any() and estimate(kept) < clean - 0.05


def test_a_model_that_is_spelled_out_warns_and_its_verdict_resists(clean):
    fit = fitted(with_typo(levels()), sp.NetworkVAR(evolution="static"))
    assert not np.isnan(fit.panel.values).any() and "'3' is" in fit.warnings[0]
    assert estimate(fit) == pytest.approx(clean, abs=0.01)
    assert any("leaves out 1 suspect value" in each for each in fit.findings())
    assert not fitted(with_typo(levels()), sp.NetworkVAR(evolution="static"), outliers="missing").warnings


@pytest.mark.parametrize("span", [10, 10_000])
def test_the_adjusted_model_and_the_verdict_do_not_depend_on_units(clean, span):
    frame = levels() * np.random.default_rng(0).permutation(np.geomspace(1, span, NODES))
    fit, plain = fitted(frame), fitted(frame, sp.NetworkVAR(evolution="static"))
    assert_allclose([estimate(fit), estimate(plain)], clean, atol=0.01)
    assert "`standardize=True`" in plain.warnings[0] and not fit.warnings
    assert_allclose(fit.forecast(1).summary()["mean"], frame.mean(), rtol=0.05)


@pytest.mark.parametrize("blemish", [lambda frame: frame["0"], lambda frame: np.linspace(40, 60, len(frame))])
def test_a_copy_or_a_straight_line_neither_collapses_nor_crashes(blemish):
    frame = levels().assign(**{"1": blemish})
    fit = fitted(frame)
    assert len(fit.warnings) == 1 and "`exclude=['1']`" in fit.warnings[0]
    assert estimate(fit) == pytest.approx(estimate(fitted(frame, exclude=["1"])), abs=1e-6)
    assert fit.coefficients().query("coefficient == 'network_lag1'")["mean"].mean() > 0.1


@pytest.mark.parametrize("step", [40, 79])
def test_autos_forecast_ignores_a_wild_value_even_at_the_end(step):
    plain, blemished = (fitted(each, sp.Auto()).forecast(2).summary() for each in (levels(), with_typo(levels(), step)))
    assert_allclose(blemished[["lower", "upper"]], plain[["lower", "upper"]], atol=1.5)


def test_an_update_screens_its_new_rows_and_accepts_the_reported_overlap():
    frame = with_typo(with_typo(levels()), step=75)
    updated = fitted(frame[:70]).update(frame)
    assert np.argwhere(np.isnan(updated.panel.values)).tolist() == [[40, 3], [75, 3]]


def test_a_few_negative_counts_are_missing_for_count_models_alone():
    frame = pd.DataFrame(np.random.default_rng(0).poisson(3, (60, 6)), dtype=float)
    frame.iloc[30, 2] = frame.iloc[55, 4] = -2
    for model in (sp.Auto(), sp.adjusted(), sp.NetworkVAR(family="poisson")):
        fit = fitted(frame[:50], model).update(frame[50:])
        assert fit.forecast(2).values.min() >= 0 and any("'2' is -2 at 30" in each for each in fit.notes)
    assert fitted(frame, sp.NetworkVAR()).panel.values.min() == -2
    scores = sp.backtest(
        {"auto": sp.Auto()}, sp.Panel(frame), last=8, horizons=1, baselines=True, seed=1, progress=False
    )
    assert scores.forecasts()["observed"].min() >= 0


def test_fits_that_leave_out_different_values_can_be_compared():
    frame = with_typo(levels(), step=10)
    fits = {"adjusted": fitted(frame), "plain": fitted(frame, sp.NetworkVAR(evolution="static"))}
    assert sp.compare(fits, last=10).summary()["elpd"].idxmax() == "adjusted"


def effect(frame, **options):
    frame.loc[68:, frame.columns.intersection(["3", "West", "Twin"])] += 5
    return sp.counterfactual(sp.SGDLM(samples=1000), frame, **{"treated": ["3"], "at": 68, "seed": 1} | options)


def test_a_synthetic_control_resists_typos_subtotals_and_copies():
    frame = levels(spillover=0).iloc[:, :10]
    expected = effect(frame.copy()).summary().iloc[0]
    blemished = {
        "at 40": with_typo(frame),
        "at 67": with_typo(frame, 67, 0),
        "'West' was left out": frame.assign(West=frame.iloc[:, :4].sum(axis=1)),
        "'Twin' was left out": frame.assign(Twin=frame["3"]),
    }
    for words, each in blemished.items():
        result = effect(each, treated=None, controls=list(each.columns.drop("3")))
        assert_allclose(*(row[["lower", "upper"]] for row in (result.summary().iloc[0], expected)), atol=8)
        assert any(words in note for note in result.notes) and not result.warnings


def test_a_spike_in_a_treated_series_is_kept_as_its_effect():
    result = effect(with_typo(levels(spillover=0), step=68), until=68)
    assert result.summary()["mean"].item() > 400 and not result.warnings


@pytest.mark.parametrize("step", [40, 77])
def test_a_backtest_says_when_a_value_was_left_out_with_hindsight(step):
    result = sp.backtest({"fit": fitted(with_typo(levels(), step))}, last=5, seed=1)
    assert any("hindsight" in each for each in result.warnings) == (step == 77)


def test_an_edge_model_names_no_option_that_it_lacks():
    rows = [(t, f"n{i}", f"n{j}") for t in range(30) for i in range(5) for j in range(5) if i != j]
    edges = pd.DataFrame(rows, columns=["time", "source", "target"])
    edges["weight"] = np.random.default_rng(0).normal(10, 1, len(edges))
    edges.loc[300, "weight"] *= 100
    model = sp.DynamicEdges(family="gaussian")
    fit = sp.fit(model, model.panel(sp.Network(edges)), method="filter", seed=1)
    (warning,) = [each for each in fit.warnings if "the values beside it" in each]
    assert "edge list" in warning
    assert "outliers=" not in warning
