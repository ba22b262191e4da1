"""Chains, `Auto`'s candidates, placebos and specifications run on an executor, and give the serial result."""

import os
import pickle
import signal
from concurrent.futures import Executor, ThreadPoolExecutor
from time import sleep

import pandas as pd
import pytest
import xarray as xr

import spillover as sp
from tests.cli.test_judging import command
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


class Pickling(Executor):
    """It shares no object with its jobs, as a pool of processes would not, and counts them."""

    jobs = 0

    def map(self, work, items):
        for item in items:
            self.jobs += 1
            function, argument = pickle.loads(pickle.dumps((work, item)))
            yield pickle.loads(pickle.dumps(function(argument)))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_candidates_placebos_and_specifications_are_jobs(family):
    panel, executor = simulated(8, 50, network_lag=0.5, family=family), Pickling()
    here, there = (sp.fit(sp.Auto(), panel, seed=1, executor=each) for each in (None, executor))
    assert executor.jobs == there.tables()["pool"]["candidate"].nunique()
    assert there.log_evidence == here.log_evidence
    pd.testing.assert_frame_equal(there.tables()["pool"], here.tables()["pool"], check_exact=True)

    executor.jobs = 0
    pd.testing.assert_frame_equal(there.verdict(executor=executor), here.verdict(), check_exact=True)
    table = there.robustness(executor=executor)
    pd.testing.assert_frame_equal(table, here.robustness(), check_exact=True)
    assert executor.jobs == 1 + 8 + len(table) - 1  # the shifts, 199 permutations by 25, and each specification once


def test_a_fit_on_a_cluster_that_loses_a_worker_is_the_same(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.chdir(tmp_path)
    panel = simulated(8, 50, network_lag=0.5)
    panel.to_frame().to_csv("panel.csv")
    panel.networks["network"].to_frame().to_csv("edges.csv", index=False)
    shared = "fit panel.csv --network edges.csv --seed 1 --no-report"
    runs = {"auto": f"{shared} --auto", "nuts": f"{shared} --chains 2 --draws 50 --tune 50"}
    for name, text in runs.items():
        command(f"{text} --out {name}")

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client, ThreadPoolExecutor(1) as threads:
        processes = client.run(os.getpid)
        running = threads.map(
            command,
            [f"{text} --out remote_{name} --scheduler {cluster.scheduler_address}" for name, text in runs.items()],
        )
        for _ in range(6000):
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                break
            sleep(0.02)
        os.kill(processes[busy[0]], signal.SIGKILL)
        list(running)
        assert processes[busy[0]] not in client.run(os.getpid).values()
        ran = " ".join(cluster.scheduler.task_prefixes)
        assert all(job in ran for job in ("assessed", "chain", "call", "attempted"))

    for name in runs:
        for table in ("coefficients.csv", "verdict.csv", "robustness.csv"):
            assert (tmp_path / f"remote_{name}" / table).read_text() == (tmp_path / name / table).read_text()
    xr.testing.assert_equal(*(sp.load(f"{name}/fit.nc").idata.posterior for name in ("nuts", "remote_nuts")))
