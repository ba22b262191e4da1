"""The flags of the smaller models."""

import pandas as pd
import pytest
from typer.main import get_command

import spillover as sp
from spillover.cli import app
from tests.cli.commands import run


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


def test_a_help_panel_does_not_decide_what_reaches_the_model(files, monkeypatch):
    command = get_command(app)
    for parameter in command.commands["fit"].params:
        monkeypatch.setattr(parameter, "rich_help_panel", "Model" if parameter.name == "seed" else "Elsewhere")
    line = "fit panel.csv --method filter --lags 2 --seed 1 --no-report"
    command.main(line.split(), standalone_mode=False, obj=[])
    assert sp.load("run").model == sp.NetworkVAR(lags=2)


def test_the_low_rank_model_takes_any_number_of_knots(files):
    run("network panel.csv --model low-rank --rank 1 --knots 5 --no-report")
    assert sp.load("run").model.knots == 5
