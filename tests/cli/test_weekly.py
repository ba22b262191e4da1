"""A hub's week on the command line, and the forecast's headline."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.commands import run
from tests.weekly import REGIONS, STATES, admissions, assert_valid, submitted

FIT = "--method filter --evolution static --seed 1 --no-report"


def write(frame, name):
    frame.melt(var_name="location", ignore_index=False).to_csv(name)


def summary():
    return json.loads(Path("run/forecast.json").read_text())


def test_a_hub_reads_two_weeks_of_submissions(files, capsys):
    first = admissions(nation=True)
    second = pd.concat([first, first[-1:].shift(7, freq="D")])
    second.iloc[-2, [0, -1]] += 9
    second.iloc[-9, [1, -1]] += 1
    write(first, "first.csv")
    write(second, "second.csv")
    pd.DataFrame({"region": REGIONS.values(), "fips": STATES}).to_csv("regions.csv", index=False)
    hub = "--hub 'wk inc flu hosp' --totals --groups regions.csv --model-id team-model --no-report"
    run(f"fit first.csv --transform log --incomplete 1 {FIT}")
    run(f"forecast run {hub} --reference-date 2024-11-23 --quantiles --samples 100")
    table = submitted(files / "run/2024-11-23-team-model.csv", files / "hub")
    assert_valid(table)
    assert len(table) == 9 * 5 * (23 + 100) and set(table["model_id"]) == {"team-model"}
    lowest = table.query("horizon == -1").groupby("location")["value"].min()
    assert (lowest[first.columns] >= first.iloc[-1]).all()
    assert set(pd.read_csv("run/nowcast.csv", dtype=str)["node"]) == set(table["location"])
    assert summary()["findings"][0].startswith("The total over 6 nodes, 'US', is forecast at")

    run("update run second.csv --no-report", "2")
    assert "pass --revise" in capsys.readouterr().err
    run("update run second.csv --revise --no-report")
    assert "changed 4 earlier values of 3 series" in capsys.readouterr().out
    run(f"forecast run {hub}")
    run(f"fit second.csv --transform log --incomplete 1 {FIT} --out fresh")
    run(f"forecast fresh {hub}")
    updated, fresh = (files / each / "2024-11-30-team-model.csv" for each in ("run", "fresh"))
    assert updated.read_text() == fresh.read_text()
    run("backtest run --last 3 --totals --groups regions.csv --draws 50 --no-report")
    assert list(pd.read_csv("backtest/total_scores.csv")["group"]) == ["US", "north", "south"]


def test_sums_need_no_hub_and_transformed_quantiles_warn(files, capsys):
    write(admissions(), "weekly.csv")
    run(f"fit weekly.csv --transform log {FIT}")
    run("forecast run --totals --no-report")
    means = pd.read_csv("run/forecast.csv", dtype={"node": str}).set_index("node")["mean"]
    assert means["total"] == pytest.approx(means[STATES].sum()) and means["total"] > 100
    run("forecast run --quantiles --no-report")
    assert "quantiles are on the transformed scale" in capsys.readouterr().err
    assert summary()["totals"][0]["mean"] == pytest.approx(means["total"])
    for flags, message in {
        "--totals --scale transformed": "only on the original scale",
        "--samples 5": "only go with --hub",
        "--hub x --model-id ../x": "--model-id is TEAM-MODEL",
        "--hub x --reference-date 2024-11-30 --horizon 1": "--horizon 5",
    }.items():
        run(f"forecast run {flags} --no-report", "2")
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["speeds", "prices", "sales"])
def test_only_series_that_add_up_are_told_as_a_total(kind, files):
    noise, sizes = np.random.default_rng(0).normal(size=(120, 8)), np.geomspace(5, 900, 8)
    values = {
        "speeds": 60 + noise,
        "prices": sizes * np.exp(0.01 * noise.cumsum(axis=0)),
        "sales": sizes * np.exp(0.1 * noise),
    }
    pd.DataFrame(values[kind], columns=list("abcdefgh")).rename_axis("time").to_csv("series.csv")
    run(f"fit series.csv --transform log {FIT}")
    run("forecast run --scale original --draws 200 --no-report")
    assert summary()["findings"][0].startswith("The total over 8 nodes" if kind == "sales" else "By 120, ")
