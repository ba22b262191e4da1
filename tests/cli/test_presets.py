"""The flags of the smaller models."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command

import spillover as sp
from spillover.cli import app
from tests.cli.commands import run


@pytest.mark.parametrize(
    ("command", "written", "model"),
    [
        ("network panel.csv --model low-rank --rank 1 --lags 2", "weights.csv", sp.LowRankVAR(rank=1, lags=2)),
        ("fit panel.csv --network edges.csv --preset arima --order 1,0,1", "coefficients.csv", sp.NetworkARIMA()),
        (
            "fit panel.csv --network edges.csv --preset arima --network-differences 1",
            "coefficients.csv",
            sp.NetworkARIMA(network_differences=1),
        ),
        (
            "fit panel.csv --network moving.csv --groups groups.csv --edge-family bernoulli --edge-by-group intercept "
            "--propensities-against a,c --method filter",
            "edge_coefficients.csv",
            sp.NodesAndEdges(edges=sp.DynamicEdges(by_group="intercept", propensities_against=["a", "c"])),
        ),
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


def test_edges_take_communities_and_propensities(files):
    run("edges early.csv --groups groups.csv --propensities-against a,c --static propensities --no-report")
    run("update run late.csv --no-report")
    spreads = pd.read_csv("run/coefficients.csv").groupby("coefficient")["mean"].std()
    assert spreads["intercept[x -> y]"] > 1e-9 > spreads["target_propensity[b]"]


@pytest.mark.parametrize("flag", ["--network-differences 1", "--edge-by-group intercept", "--propensities-against a"])
def test_a_flag_without_its_model_is_refused(files, flag, capsys):
    run(f"fit panel.csv --network edges.csv {flag}", "2")
    assert "belong" in capsys.readouterr().err


def test_a_backtest_writes_the_gains_by_node_and_the_cost_of_carrying_the_network(files):
    run("fit panel.csv --network moving.csv --method filter --no-report")
    run("backtest run --baselines --future-network both --draws 50 --no-report")
    errors = pd.read_csv("backtest/scores.csv").set_index("model")
    cost = pd.read_csv("backtest/future_network.csv").query("model == 'run' and score == 'mse'")["difference"]
    assert cost.item() == pytest.approx(errors["mse"]["run"] - errors["mse"]["run, realized network"])
    chosen = "reference == 'no network' and score == 'mae'"
    gains = pd.read_csv("backtest/node_gains.csv").query(chosen)["gain"]
    assert gains.mean() == pytest.approx(errors["mae"]["no network"] - errors["mae"]["run"])
    assert pd.read_csv("backtest/gains.csv").query(chosen)["median"].item() == pytest.approx(gains.median())


def test_runs_write_their_spectra_and_norms(files):
    run("sgdlm panel.csv --parents edges.csv --out graph --no-report")
    structure = sp.Structure(sp.load("graph"))
    pd.testing.assert_frame_equal(pd.read_csv("graph/eigenvalues.csv"), structure.eigenvalues())
    for name, other in (("factor_covariance", "other_factor"), ("factor_noise_covariance", "node")):
        table = pd.read_csv(f"graph/{name}.csv").pivot(index="factor", columns=other, values="covariance")
        expected = structure.factor_covariance(with_noise=other == "node")
        assert_allclose(table[expected.columns], expected)
    run("sgdlm panel.csv --parents 0 --out graph --no-report")
    assert pd.read_csv("graph/factor_covariance.csv").empty
    run("network panel.csv --model spatial --no-report")
    squares = pd.read_csv("run/weights.csv").eval("square = mean ** 2").groupby("time")["square"].sum()
    assert_allclose(pd.read_csv("run/frobenius_norm.csv", index_col="time")["frobenius_norm"], squares**0.5, rtol=1e-5)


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
