"""`impulse` and `analyze`."""

import pandas as pd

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
