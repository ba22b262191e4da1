"""`impulse` and `analyze`."""

import pandas as pd
import pytest

from tests.cli.commands import NODES, run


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


def test_a_same_period_fit_gets_sized_shocks_and_its_covariates_impacts(files):
    frame = pd.read_csv("panel.csv", index_col=0)
    price = frame.sample(frac=1, random_state=0).set_axis(frame.index).rename_axis(index="time", columns="node")
    price.stack().rename("price").to_csv("price.csv")
    run("fit panel.csv --network edges.csv --covariates price.csv --network-lags 0,1 --method filter --no-report")
    run("analyze run --every 20 --discount 0.95")
    impacts = pd.read_csv("run/impacts.csv").set_index(["covariate", "horizon", "effect"])["mean"]["price"]
    assert impacts["short run"].drop("total").sum() == pytest.approx(impacts["short run", "total"])
    assert "Impacts of the covariates" in (files / "run/analysis.html").read_text()
    assert list(pd.read_csv("run/connectedness_table.csv")["target"]) == [*frame, "to others", "net"]
    run("impulse run --node a --size -2 --no-report")
    assert pd.read_csv("run/impulse_total.csv")["mean"][0] == pytest.approx(-2)
    run("impulse run --node a --size sd --generalized")
    assert "A generalised shock of one standard deviation" in (files / "run/impulse.html").read_text()
    run("impulse run --node a --size large", "2")


@pytest.mark.parametrize(
    "command",
    [
        "impulse run --node a --horizon 100000000",
        "impulse run --node a --draws 100000000",
        "analyze run --horizon 100000000",
        "forecast run --horizon 500000",
        "forecast run --draws 50000000",
        "backtest run --draws 20000000",
        "fit panel.csv --tune 1000000000",
        "study --replications 1000000000",
    ],
)
def test_a_huge_request_is_refused_by_its_limit(command, files, capsys, monkeypatch):
    run("fit panel.csv --network edges.csv --method filter --evolution static --no-report")
    monkeypatch.setattr("resource.getrlimit", lambda kind: (2 * 2**30, -1))
    run(command, code="2")
    assert "is limited to" in capsys.readouterr().err
