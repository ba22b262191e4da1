"""The commands that follow a shock, those of the smaller models, and the study."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import spillover as sp
from spillover.analysis import study
from spillover.cli import main
from tests.panels import changing_network

NODES = list("abcde")


def run(command, code="0"):
    with pytest.raises(SystemExit, match=code):
        main(command.split())


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edges = changing_network(NODES, range(40))
    edges.to_csv("moving.csv", index=False)
    edges.query("time < 38").to_csv("early.csv", index=False)
    edges.query("time >= 38").to_csv("late.csv", index=False)
    edges.drop(columns="time").drop_duplicates()[:9].to_csv("edges.csv", index=False)
    pd.DataFrame({"node": NODES, "group": list("xxyyy")}).to_csv("groups.csv", index=False)
    for name, family in (("panel", "gaussian"), ("counts", "poisson")):
        frame = sp.simulate_panel(sp.Network(edges), 40, family=family, seed=1).panel.to_frame()
        frame.to_csv(f"{name}.csv")
    frame.sum(axis=1).rename("sum").to_csv("sums.csv")
    frame.mask((frame.index == 20)[:, None] & (frame.columns < "c")).to_csv("gaps.csv")
    return tmp_path


def test_impulse_and_analyze_write_their_files(files):
    run("fit panel.csv --network edges.csv --method filter --no-report")
    run("impulse run --node a --horizon 3 --cut b")
    run("analyze run --groups groups.csv --network moving.csv --every 10")
    impulse = pd.read_csv("run/impulse.csv")
    assert list(impulse.columns) == ["horizon", "node", "hop", "mean", "lower", "upper"]
    assert impulse.query("horizon == 0").set_index("node")["mean"].to_dict() == dict.fromkeys(NODES, 0) | {"a": 1}
    assert len(pd.read_csv("run/aggregate.csv")) == 4 * len(pd.read_csv("run/sensitivity.csv")) == 16
    assert "Connectedness" in (files / "run/analysis.html").read_text()
    assert (files / "run/impulse.html").exists()
    run("impulse run --node nowhere", "2")


@pytest.mark.parametrize(
    ("command", "written", "model"),
    [
        ("network panel.csv --model low-rank --rank 1 --lags 2", "weights.csv", sp.LowRankVAR(rank=1, lags=2)),
        ("fit panel.csv --network edges.csv --preset arima --order 1,0,1", "coefficients.csv", sp.NetworkARIMA()),
        ("fit panel.csv --network edges.csv --preset gnar --stages 2 --method filter", "fit.nc", sp.gnar(1, 2)),
        (
            "fit counts.csv --preset pnar --copula exchangeable --method filter",
            "fit.nc",
            sp.pnar(copula="exchangeable"),
        ),
        ("fit gaps.csv --covariates sums.csv --totals sum --method filter", "missing.csv", sp.NetworkVAR(totals="sum")),
        (
            "fit panel.csv --network moving.csv --edge-family bernoulli --method filter",
            "edge_coefficients.csv",
            sp.NodesAndEdges(),
        ),
    ],
)
def test_each_model_has_its_flags(files, command, written, model):
    run(f"{command} --no-report")
    run("forecast run --horizon 2 --no-report")
    assert (files / "run" / written).exists()
    assert sp.load("run").model == model


def test_edges_are_fitted_and_updated_from_edge_lists(files):
    run("edges early.csv --edge-covariates edges.csv --no-report")
    run("update run late.csv --no-report")
    assert sp.load("run").panel.values.sum() == len(pd.read_csv("moving.csv"))


def test_the_study_resumes_and_gives_one_result_on_any_executor(tmp_path, monkeypatch):
    grid = {"nodes": [8], "rows": [50], "graphs": ["blocks"], "multipliers": [1], "observed": ["oracle", "permuted"]}
    with ThreadPoolExecutor(1) as executor:
        whole = sp.simulation_study(tmp_path / "whole", replications=2, executor=executor, **grid)
    attempt, tried = study.attempt, []

    def interrupted_once(trial):
        tried.append(trial)
        if len(tried) == 3:
            raise KeyboardInterrupt
        return attempt(trial)

    monkeypatch.setattr(study, "attempt", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sp.simulation_study(tmp_path / "cut", replications=2, **grid)
    flags = "--nodes 8 --rows 50 --graphs blocks --multipliers 1 --observed oracle,permuted --replications 2"
    run(f"study {flags} --out {tmp_path / 'cut'}")
    assert len(tried) == 5
    resumed = pd.read_csv(tmp_path / "cut/study_scores.csv")
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))
