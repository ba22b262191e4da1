"""`update(revise=True)` against a new fit to the revised data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spillover as sp
from tests.weekly import STATES, admissions

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
RING = pd.DataFrame({"source": STATES, "target": np.roll(STATES, 1)})
FINAL = admissions(40)
EARLY = FINAL[:-1].copy()
EARLY.iloc[-2:, [0, 4]] -= 3
EARLY.iloc[20, 2] = 9000  # which models that resist leave out, and the revision corrects


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.NetworkVAR(), {"transform": "log-diff", "standardize": True, "outliers": "missing"}),
        (sp.NetworkVAR(family="poisson"), {"cumulative": True, "incomplete": 1}),
        (sp.Auto(), {"incomplete": 2}),
        (sp.adjusted(own_lags=2), {"transform": "log"}),
        (sp.SGDLM(parents=1), {"transform": "log", "incomplete": 1}),
    ],
    ids=["transformed", "cumulative", "auto", "adjusted", "sgdlm"],
)
def test_a_revision_equals_a_refit(model, options, tmp_path):
    early, final = (each.cumsum() if options.get("cumulative") else each for each in (EARLY, FINAL))
    first, fresh = (
        sp.fit(model, sp.Panel(each, network=RING, **options), method="filter", seed=3) for each in (early, final)
    )
    first.save(tmp_path / "fit.nc")
    revised = sp.load(tmp_path / "fit.nc").update(final[15:], revise=True)
    assert revised.model == fresh.model and revised.evidence == fresh.evidence
    assert_array_equal(revised.panel.values, fresh.panel.values)
    pd.testing.assert_frame_equal(revised.summary(), fresh.summary(), check_exact=True)
    one, other = (each.forecast(2, draws=50) for each in (revised, fresh))
    assert_array_equal(one.values, other.values)
    assert one.times[0] == pd.Timestamp("2024-11-23")
    assert len(one.nowcast.times if one.nowcast else []) == options.get("incomplete", 0)


def test_changes_are_counted_and_need_asking_for():
    fit = sp.fit(sp.NetworkVAR(), sp.Panel(EARLY, network=RING), method="filter", seed=1)
    with pytest.raises(sp.InputError, match="revise=True"):
        fit.update(FINAL)
    note = fit.update(FINAL, revise=True).notes[-1]
    assert "changed 5 earlier values of 3 series, back to 2024-07-06, and added 1 time step" in note
    assert "'04' at 2024-07-06, from 9,000" in note


def test_a_long_table_revises_only_the_values_that_it_has_rows_for():
    fit = sp.fit(sp.NetworkVAR(), sp.Panel(FINAL, network=RING), method="filter", seed=1)
    patch = pd.DataFrame({"date": FINAL.index[[3, 5, 5]], "node": ["01", "02", "04"], "value": [7, 8, np.nan]})
    revised, expected = fit.update(patch, revise=True), FINAL.to_numpy(copy=True)
    expected[[3, 5, 5], [0, 1, 2]] = patch["value"]
    assert_array_equal(revised.panel.original, expected)
    assert any("left 1 value blank" in note for note in revised.notes)
