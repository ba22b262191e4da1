"""Fixtures of the commands' tests."""

import pandas as pd
import pytest

import spillover as sp
from tests.cli.commands import NODES
from tests.panels import changing_network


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
