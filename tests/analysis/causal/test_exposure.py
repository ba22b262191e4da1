"""Effects on neighbours: who is exposed and when, the rings' effects, and the pooled test."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.interference import analysed, errors
from benchmarks.interference_designs import epidemic, regional
from spillover.models.counterfactual.exposure import Exposure

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

NAMES = list("ABCDEFGHIJ")
CHAIN = list(pairwise(NAMES))


def chain_panel(seed=0, effects=(6, 3, 1.5), at=30, **options):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(50 + rng.normal(size=(40, 1)).cumsum(axis=0) + rng.normal(0, 0.3, (40, 10)), columns=NAMES)
    frame.iloc[at:, 2 : 2 + len(effects)] += np.array(effects)
    return sp.Panel(frame, **{"network": CHAIN} | options)


def study(panel, hops, **options):
    model = sp.SyntheticControl(exposure_hops=hops, samples=500)
    return sp.counterfactual(model, panel, **{"treated": ["C"], "at": 30, "seed": 0} | options)


@given(st.integers(0, 10**6))
def test_hops_are_networkxs_shortest_paths_from_those_treated_so_far(seed):
    rng, graph = np.random.default_rng(seed), nx.gnp_random_graph(8, 0.2, seed, directed=True)
    panel = sp.Panel(np.zeros((10, 8)), network=nx.to_numpy_array(graph).T)
    starts = np.append(rng.integers(2, 10, 3), np.full(5, 10))
    exposure = Exposure.of(panel, starts, np.full(8, 10))
    for row, step in enumerate(range(starts.min(), 10)):
        lengths = nx.multi_source_dijkstra_path_length(graph, set(np.flatnonzero(starts <= step)))
        assert list(exposure.hops[row]) == [lengths.get(node, np.inf) for node in range(8)]


def test_rings_follow_the_edges_direction_and_recover_their_effects():
    result = study(chain_panel(), 2)
    assert list(result.exposed) == ["D", "E"] and list(result.treated) == ["C"]
    assert not set(result.weights()["control"]) & {"C", "D", "E"}
    table = result.by_exposure()
    assert list(table.index) == ["direct", "hop 1", "hop 2", "total"]
    assert_allclose(table["mean"], [6, 3, 1.5, 3.5], atol=0.4)
    assert list(study(chain_panel(undirected=True), 1).exposed) == ["B", "D"]


def test_the_table_is_that_of_the_joint_draws():
    result = study(panel := chain_panel(undirected=True), 1)
    sums = (panel.to_frame().loc[30:, list("BCD")].to_numpy() - result.draws).sum("time")
    for name, nodes in {"direct": "C", "hop 1": "BD", "total": "BCD"}.items():
        draws = sums.sel(node=list(nodes)).sum("node").to_numpy()
        expected = np.array([draws.mean(), *np.quantile(draws, [0.1, 0.9])])
        row = result.by_exposure(level=0.8).loc[name]
        assert_allclose(row[["sum", "sum_lower", "sum_upper"]], expected)
        assert_allclose(row[["mean", "lower", "upper"]], expected / 10 / len(nodes))
    assert result.total()["mean"].iloc[-1] == pytest.approx(result.by_exposure().loc["direct", "sum"])


@pytest.mark.parametrize("transform", ["none", "log-diff"])
def test_nothing_is_learned_from_an_exposed_series_after_its_exposure(transform):
    options = {"treated": None, "at": {"C": 30, "D": 35, "H": 33}}
    frame = chain_panel().to_frame()
    frame.loc[28:29, "E"] = np.nan if transform == "none" else frame.loc[28:29, "E"]
    changed = frame.copy()
    for node, start in {"C": 30, "D": 30, "E": 35, "H": 33, "I": 33}.items():
        changed.loc[start:, node] *= 2
    one, other = (study(sp.Panel(each, network=CHAIN, transform=transform), 1, **options) for each in (frame, changed))
    assert_allclose(*(each.paths(scale="original")[["lower", "upper"]] for each in (one, other)), rtol=1e-6)
    # D is a neighbour for five time steps before it is treated.
    table = one.by_exposure()
    assert_allclose(table["sum"] / table["mean"], [10 + 5 + 7, 5 + 5 + 7, 39])


def test_an_update_of_a_saved_study_equals_a_refit(tmp_path):
    panel, options = chain_panel(undirected=True), {"until": 36}
    study(panel.head(34), 1, **options).save(tmp_path / "fit.nc")
    updated, whole = sp.Counterfactual(sp.load(tmp_path)).update(panel.to_frame()[34:]), study(panel, 1, **options)
    for period in ("during", "after"):
        pd.testing.assert_frame_equal(updated.by_exposure(period=period), whole.by_exposure(period=period))
    assert updated.findings() == whole.findings() and updated.warnings == whole.warnings


def test_without_rings_the_network_changes_no_effect():
    panel = chain_panel()
    pd.testing.assert_frame_equal(study(panel, 0).effects(), study(panel.with_networks({}), 0).effects())


def test_too_many_hops_name_the_most_that_work():
    panel = chain_panel(undirected=True)
    with pytest.raises(sp.InputError, match=r"leaves 1 of the 2 needed. The largest that works is `exposure_hops=5`"):
        study(panel, 6)
    assert len(study(panel, 5).controls) == 2
    alone = sp.counterfactual(
        sp.SyntheticControl(exposure_hops=9, min_donors=0, samples=200), panel, treated="C", at=30
    )
    assert "No donor remains" in alone.warnings[0] and alone.by_exposure().loc["hop 9", "nodes"] == 0
    with pytest.raises(sp.InputError, match="the panel has none"):
        study(panel.with_networks({}), 1)
    with pytest.raises(sp.InputError, match="No edge leads from 'J'"):
        study(chain_panel(), 1, treated=["J"])


def test_the_next_ring_out_is_tested_and_the_remedy_clears_the_warning():
    panel = chain_panel()
    for hops in (0, 1):
        (warning,) = [each for each in study(panel, hops).warnings if "seems to have reached" in each]
        assert f"`exposure_hops={hops + 1}`" in warning
    assert not (result := study(panel, 2)).warnings
    assert any("power for a spillover of" in each for each in result.findings())
    assert any("would see only" in each for each in study(chain_panel(effects=[6], network=None), 0).findings())
    with_parents = sp.counterfactual(sp.SGDLM(parents=2, samples=200), panel, treated="C", at=30, seed=0)
    assert any("as a `SyntheticControl`" in each for each in with_parents.warnings)


def test_the_pooled_test_has_the_power_that_it_states():
    found = 0
    for seed in range(20):
        size = study(chain_panel(seed, [6]), 0).interference(pooled=True)["detectable"].item()
        found += study(chain_panel(seed, [6, size]), 0).interference(pooled=True)["suspect"].item()
    assert found >= 12  # which 20 tries at 80% miss once in a hundred times


def test_an_epidemics_spillover_is_flagged_and_none_is_where_there_is_none():
    flagged = [
        sum(
            analysed(epidemic(seed, ratio), samples=100).interference(pooled=True)["suspect"].item()
            for seed in range(6)
        )
        for ratio in (0.5, 1)
    ]
    assert flagged[0] >= 4 and flagged[1] <= 2


@pytest.mark.parametrize("shocks", ["walk", "sudden"])
def test_rings_cover_under_regional_shocks(shocks):
    tables = [errors(regional(seed, shocks, side=7), exposure_hops=1, samples=300) for seed in range(100, 110)]
    assert (sum(each["covers"].astype(int) for each in tables) >= 6).all()  # as 10 tries at 90% do, but for 1 in 600


def test_the_detectable_effects_include_the_neighbours():
    table = sp.detectable_effect(chain_panel(effects=[0], undirected=True), treated=["C"], rows=5, exposure_hops=1)
    assert list(table.index) == ["C", "direct", "hop 1"]
    assert 0 < table.loc["hop 1", "per_row"] < 1.5 and table.loc["C", "per_row"] == table.loc["direct", "per_row"]


def test_placebos_and_the_report_cover_the_rings(tmp_path):
    result = study(chain_panel(undirected=True, effects=[6, 3]), 1, until=36)
    assert list(result.placebos()["node"]) == ["C", *result.controls]
    page = sp.report(result, tmp_path / "page.html").read_text(encoding="utf-8")
    assert all(each in page for each in ("Effects by ring", "Event study", "The average effect per time step"))


def test_a_neighbour_that_is_treated_later_has_one_effect_in_the_table_and_in_words():
    result = study(chain_panel(), 1, treated=None, at={"C": 30, "D": 35})
    table = result.summary()
    assert table.loc["D", "rows"] == 5
    assert table.loc[["C", "D"], "mean"].sum() == pytest.approx(result.by_exposure().loc["direct", "sum"])
    assert any("raised D" in each and f"sum of {table.loc['D', 'mean']:.3g}" in each for each in result.findings())


def test_leads_and_placebos_keep_the_rings_of_a_network_that_changed():
    edges = [(*edge, 1, time) for time in (0, 30) for edge in CHAIN if time or "C" not in edge]
    dated, fixed = study(chain_panel(network=edges), 1), study(chain_panel(), 1)
    pd.testing.assert_frame_equal(dated.event_study(), fixed.event_study())


def test_a_pooled_test_that_cannot_run_says_why():
    frame = chain_panel().to_frame()
    frame.loc[30:, "E"] = np.nan
    unseen, at_the_end = study(sp.Panel(frame, network=CHAIN), 1), study(chain_panel(), 0, treated=["J"])
    for result, reason in ((unseen, "mostly observed"), (at_the_end, "no edge leads")):
        assert any("not tested together" in each and reason in each for each in result.findings())
        with pytest.raises(sp.InputError, match=reason):
            result.interference(pooled=True)


def test_a_series_may_share_its_name_with_a_row_of_the_power_table():
    frame = chain_panel(effects=[0]).to_frame().rename(columns={"C": "total", "D": "direct"})
    panel = sp.Panel(frame, network=list(pairwise(frame.columns)))
    table = sp.detectable_effect(panel, treated=["total", "direct"], rows=20, exposure_hops=1)
    assert list(table.index) == ["total (series)", "direct (series)", "total", "direct", "hop 1"]


def test_an_update_whose_edges_take_the_donors_is_refused_like_a_refit():
    panel, star = chain_panel(), [("C", node) for node in NAMES if node not in "CJ"]
    with pytest.raises(sp.InputError, match="leaves 1 of the 2 needed"):
        study(panel.head(34), 1).update(panel.to_frame()[34:], network=star)
