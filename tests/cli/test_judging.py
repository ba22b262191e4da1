"""`check`, `compare` and `backtest` on the command line, here and on a Dask cluster that loses a worker."""

import json
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import sleep

import pandas as pd
import pytest

import spillover as sp
from spillover.cli import main
from tests.panels import simulated

BACKTEST = "backtest auto net --last 8 --horizons 1,2 --draws 100 --baselines --refit-every 4 --seed 1"


def command(text, code=0):
    with pytest.raises(SystemExit, match=str(code)):
        main(text.split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, panel = tmp_path_factory.mktemp("judging"), simulated(8, 50, network_lag=0.5)
    panel.to_frame().to_csv(folder / "panel.csv")
    panel.networks["network"].to_frame().to_csv(folder / "edges.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        command("fit panel.csv --network edges.csv --auto --out auto")
        command("fit panel.csv --network edges.csv --method filter --out net --no-report")
        command("sgdlm panel.csv --parents 1 --out graph --no-report")
        command(f"{BACKTEST} --stress")
        yield folder


def header(path):
    return path.read_text().partition("\n")[0]


def test_each_writes_its_files(folder):
    command("check net")
    command("compare auto net graph")
    assert header(folder / "net/checks.csv").startswith("check,value,passed")
    assert header(folder / "comparison/comparison.csv").startswith(
        "model,log_evidence,log_evidence_se,probability,elpd,weight"
    )
    assert header(folder / "backtest/scores.csv").startswith(
        "model,horizon,mae,mse,log_score,joint_log_score,crps,coverage"
    )
    assert header(folder / "backtest/forecasts.csv").startswith(
        "model,origin,time,node,horizon,observed,mean,median,lower,upper"
    )
    assert pd.read_csv(folder / "backtest/forecasts.csv").notna().all(axis=None)
    assert "permute labels" in set(pd.read_csv(folder / "backtest/stress.csv")["network"])
    assert json.loads((folder / "net/summary.json").read_text())["model"] == "NetworkVAR"
    for page in ("net/checks.html", "comparison/comparison.html", "backtest/backtest.html", "auto/report.html"):
        assert "data:image/png" in (folder / page).read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("fit panel.csv --auto --family poisson", "cannot take --family"),
        ("compare net", "at least two"),
        ("compare net net", "given twice"),
        ("backtest net --horizons soon", "whole numbers"),
        ("backtest graph --stress", "none to stress"),
    ],
)
def test_bad_usage_is_explained(folder, capsys, text, message):
    command(text, 2)
    assert message in capsys.readouterr().err


def test_a_scheduler_that_does_not_answer_is_explained(folder, capsys, monkeypatch):
    monkeypatch.setattr("spillover.inference.executors._PATIENCE", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        command(f"backtest net --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}", 2)
    assert "No Dask scheduler answers" in capsys.readouterr().err


def test_a_cluster_that_loses_a_worker_gives_the_same_results(folder):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, ThreadPoolExecutor(1) as threads:
        processes = client.run(os.getpid)
        running = threads.submit(
            command, f"{BACKTEST} --scheduler {cluster.scheduler_address} --out remote --no-report"
        )
        while (
            not (busy := [worker for worker, tasks in client.processing().items() if tasks])
            or not cluster.scheduler.n_tasks > 3
        ):
            assert not running.done()
            sleep(0.02)
        os.kill(processes[busy[0]], signal.SIGKILL)
        running.result(timeout=300)
        assert processes[busy[0]] not in client.run(os.getpid).values()
        study = partial(sp.run_study, hex, 5, seed=1)
        assert study(executor=client.get_executor()) == study()
    for name in ("scores.csv", "forecasts.csv", "differences.csv"):
        assert (folder / "remote" / name).read_text() == (folder / "backtest" / name).read_text()


def test_the_files_of_checks_name_flags(folder):
    command("fit panel.csv --network edges.csv --method filter --noise-sd 5 --out wide --no-report")
    command("check wide --no-report")
    for name in ("checks.csv", "checks.json"):
        text = (folder / "wide" / name).read_text()
        assert "--noise" in text
        assert "`" not in text
