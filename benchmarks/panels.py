"""`Auto` beside Chronos-2 and stored results on public panels, and beside hhh4 on sparse counts."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import spillover as sp
from benchmarks.common import peak_gigabytes, reference, verdict
from benchmarks.forecast_peers import DECILES
from spillover.inference.executors import executor_for

HOLIDAYS = {"chicago_brown_line": "US"}


class Case:
    """A folder with panel.csv, edges.csv, and a design.json that gives the origins, horizons and scored series."""

    def __init__(self, folder):
        self.folder = folder
        self.design = json.loads((folder / "design.json").read_text())
        self.panel = sp.read_panel(folder / "panel.csv", network=folder / "edges.csv")
        self.horizons = np.array(self.design["horizons"])
        self.ends = [self.design["first"] + self.design["stride"] * each for each in range(self.design["origins"])]
        self.scored = self.panel.nodes.get_indexer(self.design["scored"])

    def scores(self, deciles):
        """The scaled pinball loss and the 80% intervals' coverage by horizon, of (origin, horizon, node, decile)."""
        values = self.panel.values[:, self.scored]
        deciles = np.sort(deciles).clip(0 if np.nanmin(values) >= 0 else None, np.inf)
        deciles = deciles.round() if self.design["count"] else deciles
        errors = np.array([values[end + self.horizons - 1] for end in self.ends])[..., None] - deciles
        changes = np.array([np.nanmean(np.abs(np.diff(values[:end], axis=0)), axis=0) for end in self.ends])
        losses = (errors * (np.array(DECILES) - (errors < 0))).mean(axis=3) / changes[:, None]
        is_inside = np.ma.array((errors[..., 0] >= 0) & (errors[..., -1] <= 0), mask=np.isnan(losses))
        return np.nanmean(losses, axis=(0, 2)), is_inside.mean(axis=(0, 2))

    def of_auto(self, **options):
        """Fitted afresh at each origin. Also gives how often the interval of the observed nodes' total covers, and the
        CPU seconds."""
        sp.fit(sp.Auto(), self.panel.head(120), progress=False).forecast(2)  # loads the compiled kernels
        deciles, covers, started = [], [], time.process_time()
        for end in self.ends:
            fit = sp.fit(sp.Auto(**options), self.panel.head(end), seed=end, progress=False)
            draws = fit.forecast(int(self.horizons.max()), draws=1000).values[:, self.horizons - 1]
            deciles.append(np.moveaxis(np.quantile(draws[..., self.scored], DECILES, axis=0), 0, -1))
            observed = self.panel.values[end + self.horizons - 1]
            lower, upper = np.quantile(np.nansum(draws - observed, axis=2), [0.1, 0.9], axis=0)
            covers.append((lower <= 0) & (upper >= 0))
        return np.array(deciles), np.mean(covers, axis=0), time.process_time() - started

    def backtest_seconds(self):
        started = time.process_time()
        sp.backtest(sp.Auto(), self.panel, last=len(self.ends), horizons=self.horizons.tolist(), progress=False)
        return time.process_time() - started

    def of_chronos(self):
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "deciles.npy")
            command = [".venv-peers/bin/python", "-W", "ignore", "benchmarks/forecast_peers.py", self.folder, out]
            seconds = float(subprocess.check_output(command).split()[-1])
            return np.load(out), seconds


@threadpool_limits.wrap(1)  # as for the peers
def _compared(folder):
    case = Case(folder)
    deciles, totals, seconds = case.of_auto()
    loss, coverage = case.scores(deciles)
    row = {
        "loss": loss,
        "covers": coverage,
        "total covers": totals,
        "CPU": seconds,
        "backtest CPU": case.backtest_seconds(),
    }
    deciles, row["Chronos-2 CPU"] = case.of_chronos()
    row["over Chronos-2"] = loss / case.scores(deciles)[0]
    stored = pd.read_csv(folder / "peers.csv").pivot(index="horizon", columns="peer", values="score")
    row["over the stored Chronos-2"] = loss / stored["chronos2"].to_numpy()
    row["over the best stored"] = loss / stored.min(axis=1).to_numpy()
    if folder.name in HOLIDAYS:
        with_holidays = case.scores(case.of_auto(holidays=HOLIDAYS[folder.name])[0])[0]
        row["with holidays, to the stored Chronos-2"] = with_holidays / stored["chronos2"].to_numpy()
    return pd.DataFrame(row, pd.MultiIndex.from_product([[folder.name], ["shortest", "middle", "longest"]]))


def against_peers():
    folders = sorted(each for each in reference("../forecast").iterdir() if each.is_dir())
    with executor_for(2, None) as executor:
        table = pd.concat(executor.map(_compared, folders))
    yield from table.round(2).to_string().splitlines()
    ratios = table.filter(like="over ")
    yield f"geometric means: {np.exp(np.log(ratios).mean()).round(3).to_dict()}"
    yield f"80% intervals: {table.filter(like='covers').groupby(level=1, sort=False).mean().round(3).to_dict()}"
    costs = table[["CPU", "backtest CPU"]].div(table["Chronos-2 CPU"], axis=0)
    costs = np.exp(np.log(costs).mean())
    yield f"CPU over Chronos-2's: {costs.round(2).to_dict()}; target 1: {verdict(costs['CPU'] <= 1)}"


def scale():
    for nodes in (10, 1000, 10_000):  # the first loads the compiled kernels
        panel = sp.simulate_panel(sp.simulate_network(nodes, degree=4, seed=1), 100, seed=1).panel
        started = time.process_time()
        sp.backtest(sp.Auto(), panel, last=16, horizons=[1, 4], seed=1, progress=False)
        if nodes > 10:
            yield f"N = {nodes:,}: {time.process_time() - started:.1f} CPU s, peak {peak_gigabytes():.2f} GB"


def sparse_counts():
    if not shutil.which("Rscript"):
        yield "skipped: it needs R with the surveillance package (apt install r-cran-surveillance)"
        return
    for name, last, harmonics in (("measlesWeserEms", 40, 1), ("fluBYBW", 104, 3)):
        with tempfile.TemporaryDirectory() as scratch:
            command = ["Rscript", Path(__file__).with_name("hhh4_sparse.R"), name, str(last), str(harmonics), scratch]
            theirs = float(subprocess.check_output(command).split()[-1])
            counts, edges = pd.read_csv(Path(scratch, "counts.csv")), pd.read_csv(Path(scratch, "edges.csv"), dtype=str)
        panel = sp.Panel(counts.set_axis(pd.date_range("2001", periods=len(counts), freq="W")), network=edges)
        ours = sp.backtest(sp.Auto(), panel, last=last, seed=1, progress=False).scores()["log_score"].item()
        yield f"{name}, last {last}: Auto {ours:.4f}, hhh4 {theirs:.4f}"
