"""German reunification, as in section 5 of Vrotsos and West (2024), on this project's reconstruction of their graph."""

from dataclasses import replace

import pytest
from numpy.testing import assert_allclose

import spillover as sp

CONTROLS = ["Australia", "New Zealand"]


@pytest.fixture(scope="module")
def germany(mirror):
    data = sp.example("germany")
    model = sp.SGDLM(
        parents=data.tables["parents"],
        lagged=CONTROLS,
        discount=0.95,
        volatility_discount=0.95,
        prior_mean={"intercept": 0.05},
        prior_variance={"intercept": 0.0025, "lags": 0.1, "parents": 0.1},
        prior_dof=4,
        prior_noise_variance=0.0004,
    )
    return model, data.panel(transform="log-diff", exclude=["Greece"])


@pytest.mark.parametrize(("recouple", "tolerance"), [("exact", 0.005), ("auto", 0.005), ("sampling", 0.4)])
def test_evidence(germany, recouple, tolerance):
    model, panel = germany
    fit = sp.fit(replace(model, recouple=recouple), panel, seed=1)
    assert fit.tables()["evidence"].query("time <= 1990")["log_evidence"].sum() == pytest.approx(1074.71, abs=tolerance)
    assert fit.log_evidence == pytest.approx(1597.12, abs=tolerance)


def test_factors_and_parental_sets(germany):
    structure = sp.Structure(sp.fit(*germany))
    assert structure.factor_count() == 9
    expected = [
        ["West Germany"],
        ["France"],
        ["Australia"],
        ["Belgium", "Norway"],
        ["Austria", "USA", "Netherlands", "Portugal"],
    ]
    assert set(map(frozenset, structure.parental_sets())) == set(map(frozenset, expected))
    assert set(structure.moral_graph()["West Germany"]) == {"Austria", "USA", "Netherlands", "Denmark", "UK"}


def test_the_best_discounts_the_monitor_and_west_germanys_counterfactual(germany):
    model, panel = germany
    study = sp.counterfactual(
        replace(model, discount="auto", volatility_discount="auto"), panel, controls=CONTROLS, at=1991, seed=1
    )
    grid = study.fit.tables()["discounts"]
    assert len(grid) == 16
    assert list(grid.loc[grid["log_evidence"].idxmax()]) == pytest.approx([0.95, 0.95, 1074.71], abs=0.005)
    assert_allclose(
        study.monitor().set_index("time")["probability"][[1991, 1992, 1993, 2003]], [0.20, 0.42, 0.86, 0.94], atol=0.005
    )
    paths = (
        study.paths().set_index(["node", "time"]).loc["West Germany"].loc[[1991, 1993], ["lower", "median", "upper"]]
    )
    assert_allclose(paths, [[0.022, 0.055, 0.088], [0.035, 0.067, 0.102]], atol=0.003)
    assert study.effective_share > 0.9
