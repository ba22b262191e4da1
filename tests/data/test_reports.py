"""Values to interpret: running totals, incomplete time steps, codes for missing, and blanks for zeros."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from tests.cli.commands import run
from tests.data.test_cases import CASES, read

COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(20, (40, 3)), columns=list("abc"), dtype=float)
MODEL = sp.NetworkVAR(evolution="static")


def fitted_and_loaded(panel, folder):
    sp.fit(MODEL, panel, method="filter", seed=1).save(folder / "fit.nc")
    return sp.load(folder / "fit.nc")


def test_running_totals_become_counts():
    panel = read("cumulative-counts", cumulative=True)
    assert panel.is_cumulative and panel.original.shape == (119, 20)
    assert (panel.original[:3, 0].tolist(), str(panel.times[0].date())) == ([2, 3, 5], "2022-01-08")


def test_no_count_spans_a_gap_and_corrections_stay():
    totals = pd.DataFrame({"a": [1, 3, np.nan, 9, 8, 20, 22]}, index=[1, 2, 3, 4, 5, 7, 8])
    for fill in (None, 0):
        counts = sp.Panel(totals, cumulative=True, fill=fill).original[:, 0]
        np.testing.assert_array_equal(counts, [2, np.nan, np.nan, -1, np.nan, np.nan, 2])


@pytest.mark.parametrize("start", [0, 29, 30])
def test_a_saved_fit_takes_running_totals(start, tmp_path):
    fit = fitted_and_loaded(sp.Panel(COUNTS.cumsum()[:30], cumulative=True), tmp_path)
    np.testing.assert_array_equal(fit.update(COUNTS.cumsum()[start:]).panel.original, COUNTS[1:])


def test_new_counts_given_for_totals_warn():
    assert "running totals" in sp.Panel(COUNTS.cumsum()[:30], cumulative=True).append(COUNTS[30:]).warnings[0]


def test_the_start_of_a_cumulative_panel_can_be_continued():
    whole = sp.Panel(COUNTS.cumsum(), cumulative=True)
    np.testing.assert_array_equal(whole.head(10).append(whole).original, whole.original)


def test_incomplete_steps_are_missing_and_kept():
    panel, given = read("incomplete-last-rows", incomplete=2), read("incomplete-last-rows")
    assert np.isnan(panel.original[-2:]).all() and np.isfinite(panel.original[:-2]).all()
    assert panel.future_times(1).equals(given.future_times(1))
    np.testing.assert_array_equal(panel.reports.values, given.original)
    with pytest.raises(sp.InputError, match="Lower --incomplete"):
        sp.Panel(COUNTS, incomplete=40)


@pytest.mark.parametrize("cumulative", [False, True])
def test_an_update_revises_the_incomplete_steps(cumulative, tmp_path):
    final, options = COUNTS.cumsum() if cumulative else COUNTS, {"incomplete": 2, "cumulative": cumulative}
    early = final[:30].copy()
    early[28:] -= 5
    fit = fitted_and_loaded(sp.Panel(early, **options), tmp_path)
    updated, fresh = fit.update(final[25:]), sp.fit(MODEL, sp.Panel(final, **options), method="filter", seed=1)
    np.testing.assert_array_equal(updated.panel.original, fresh.panel.original)
    assert updated.log_evidence == pytest.approx(fresh.log_evidence, abs=0.05)
    np.testing.assert_array_equal(fit.panel.append(final[28:30]).reports.values, final[:30])
    with pytest.raises(sp.InputError, match="To revise the past"):
        fit.update(final[27:] + 1)


def test_declared_codes_are_missing_in_updates_and_covariates_too(tmp_path):
    assert np.isnan(read("missing-code-as-value", missing_values=-99.99).original).sum() == 55
    coded = COUNTS.astype(object)
    coded.iloc[[3, 35], 0], coded.iloc[[4, 36], 1] = np.float32(-99.99), "n.d."
    prices = pd.DataFrame({"time": range(40), "price": [-99.99, "n.d.", *range(38)]})
    fit = fitted_and_loaded(sp.Panel(coded[:30], covariates=prices, missing_values=[-99.99, "n.d."]), tmp_path)
    assert np.isnan(fit.panel.covariates["price"].values).sum() == 2
    coded[30:].astype(str).rename_axis("time").to_csv(tmp_path / "later.csv")
    for later in (coded[30:], tmp_path / "later.csv"):
        assert np.isnan(fit.update(later).panel.original).sum() == 4


def test_stars_are_missing():
    panel = read("stars-for-missing")
    assert (panel.original.shape, np.isnan(panel.original).sum()) == ((20, 4), 3)
    assert "only stars" in panel.notes[0]


def test_the_refusal_of_a_mark_names_a_flag_that_works(tmp_path, capsys):
    path = tmp_path / "panel.csv"
    path.write_text((CASES / "stars-for-missing/panel.csv").read_text().replace("***", "k.A."))
    with pytest.raises(sp.InputError, match=r"--missing-values k\.A\."):
        sp.read_panel(path)
    run(f"inspect {path} --missing-values -999,k.A. --incomplete 1 --cumulative")
    assert "3 cells with" in capsys.readouterr().out


def test_infinity_can_be_declared_missing(tmp_path):
    frame = COUNTS.mask(COUNTS > 25, np.inf)
    frame.rename_axis("time").to_csv(tmp_path / "panel.csv")
    for panel in (sp.Panel(frame, missing_values="inf"), sp.read_panel(tmp_path / "panel.csv", missing_values="inf")):
        np.testing.assert_array_equal(panel.original, COUNTS.mask(COUNTS > 25))


def test_blank_counts_warn_once_and_can_be_filled():
    with pytest.warns(sp.StatisticalWarning, match="--fill 0") as caught:
        panel = read("blank-cells-are-zeros")
    assert (len(caught), [each.problem for each in panel.input_problems]) == (1, ["blanks for zeros"])
    filled = read("blank-cells-are-zeros", fill=0)
    assert filled.values.mean() == pytest.approx(0.708, abs=0.001)
    later = pd.DataFrame(np.nan, filled.future_times(1), filled.nodes)
    assert not filled.append(later).original[-1].any()


def test_late_starts_and_early_ends_are_not_zeros():
    wide = pd.DataFrame({"a": [np.nan, np.nan, 1, 2, 1], "b": [1, 2, 1, 1, np.nan], "c": 1}).rename_axis("time")
    long = wide.reset_index().melt("time", var_name="node").dropna()
    assert not sp.Panel(wide).input_problems and not sp.Panel(long).input_problems


def test_a_covariate_tables_columns_can_be_chosen():
    table = pd.DataFrame({"time": range(40), "Price": 1.0, "rain": 2.0, "odd": ["?", *range(39)]})
    with pytest.raises(sp.InputError, match="--covariate-columns"):
        sp.Panel(COUNTS, covariates=table)
    panel = sp.Panel(COUNTS[:30], covariates=table[:30], covariate_columns=["price"])
    assert list(panel.append(COUNTS[30:], covariates=table).covariates) == ["Price"]
    with pytest.raises(sp.InputError, match="did you mean 'rain'"):
        sp.Panel(COUNTS, covariates=table, covariate_columns=["Price", "rein"])
