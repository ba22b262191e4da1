"""`study`."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import spillover as sp
from spillover.analysis import study
from tests.cli.commands import run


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


def test_the_oracle_knows_the_network_of_each_row_ahead():
    trial = study.StudyCase(8, 55, "blocks", 1.0, "oracle", 0, 0)
    model, panel = sp.NetworkVAR(evolution="static"), study.simulated(trial)
    both = sp.backtest(model, panel, last=11, horizons=study.HORIZONS, future_network="both", draws=250, seed=0)
    errors = both.summary()["mse"]
    found = study.attempt(trial).query("model == 'static'")["mse"].tolist()
    assert found == pytest.approx(errors["model, realized network"].tolist())
    assert found != pytest.approx(errors["model"].tolist())
