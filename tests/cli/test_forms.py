"""The forms of spillover from the command line."""

import json

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from benchmarks.spillover_designs import decaying_panel, grid
from tests.cli.commands import run

FIT = "fit panel.csv --network edges.csv --covariates nodes.csv --evolution static --method filter --seed 1 --out run"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel = decaying_panel(grid(3, 4), 60, 1, counts=True)
    panel.to_frame().rename_axis("time").to_csv("panel.csv")
    panel.networks["network"].to_frame()[["source", "target"]].to_csv("edges.csv", index=False)
    by_node = {"node": panel.nodes, "size": np.linspace(1, 2, 12), "policy": np.arange(12) % 2}
    pd.DataFrame(by_node).to_csv("nodes.csv", index=False)
    return tmp_path / "run"


def test_an_endemic_epidemic_model_writes_its_components(folder):
    terms = "--decay power-law --modifiers network=policy --node-effects network_lag --offset size --rate-lags"
    run(f"{FIT} --family poisson --link additive {terms}")
    fit = sp.load(folder)
    assert {"decay", "network_lag1:policy", "node_network_lag_sd"} <= set(fit.summary().index)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "components.csv"), fit.components().reset_index())
    assert len(pd.read_csv(folder / "components_by_node.csv")) == 12 * 3
    assert len(pd.read_csv(folder / "components_by_time.csv")) == 59 * 3
    assert list(pd.read_csv(folder / "node_coefficients.csv")) == [
        "node",
        "coefficient",
        "mean",
        "sd",
        "lower",
        "upper",
    ]
    assert "Endemic and epidemic components" in (folder / "report.html").read_text()


def test_a_spatial_durbin_model_names_flags_in_its_notes(folder):
    run(f"{FIT} --network-lags 0,1 --regressors policy --network-covariates policy --no-report")
    summary = json.loads((folder / "summary.json").read_text())
    names = set(sp.load(folder).summary().index)
    assert {"network_lag0", "network_policy", "policy"} <= names
    assert "size" not in names
    assert any("--network-noise" in each for each in summary["notes"])


@pytest.mark.parametrize(("flags", "reason"), [("--modifiers policy", "network=policy"), ("--rate-lags", "offset")])
def test_a_wrong_flag_is_refused(flags, reason, capsys):
    run(f"{FIT} {flags}", "2")
    assert reason in capsys.readouterr().err
