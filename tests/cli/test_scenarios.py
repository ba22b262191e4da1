"""`forecast --given`, and `--variables`."""

import json

import pandas as pd

from tests import systems_of_variables as system
from tests.cli.commands import run


def test_a_scenario_is_set_beside_the_free_forecast(files, capsys):
    run("fit panel.csv --network edges.csv --method filter --no-report")
    (files / "assumed.csv").write_text("time,a\n40,1.5\n")
    run("forecast run --horizon 2 --given assumed.csv")
    table = pd.read_csv("run/scenario.csv")
    assert table.query("given")[["time", "node", "mean"]].to_numpy().tolist() == [[40, "a", 1.5]]
    pd.testing.assert_series_equal(table["mean"], pd.read_csv("run/forecast.csv")["mean"])
    assert 0 < json.loads((files / "run/forecast.json").read_text())["scenario_p"] <= 1
    assert "difference on average from 40 to 41" in (files / "run/forecast.html").read_text()
    run("forecast run --horizon 2")
    assert not (files / "run/scenario.csv").exists()
    (files / "assumed.csv").write_text("time,a\n45,1.5\n")
    run("forecast run --horizon 2 --given assumed.csv", "2")
    assert "assumed.csv has the time '45'" in capsys.readouterr().err


def test_every_command_takes_several_variables(files):
    table = system.simulate(6, 50)
    table.query("time < 48").to_csv("macro.csv", index=False)
    table.query("time >= 48").to_csv("later.csv", index=False)
    system.edges(6).to_csv("links.csv", index=False)
    run("fit macro.csv --network links.csv --variables gdp,prices --transform gdp=diff --method filter")
    for command in ("update run later.csv", "forecast run --quantiles", "impulse run --node n1:gdp", "analyze run"):
        run(command)
    run("backtest run --last 5 --horizons 1 --baselines")
    for name in ("run/impulse_aggregate", "backtest/scores"):
        assert list(pd.read_csv(f"{name}.csv")["variable"].unique()) == system.NAMES
    assert list(pd.read_csv("run/quantiles.csv")["target"].unique()) == system.NAMES
    assert "series of prices" in " ".join(json.loads((files / "run/forecast.json").read_text())["findings"])
    run("fit macro.csv --network links.csv --columns time,node,gdp+prices", "2")
