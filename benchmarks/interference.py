"""Effects on neighbours: planted in real panels, beside Cao and Dowd's estimator, and in simulated ones."""

import json
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.common import reference
from benchmarks.interference_designs import epidemic, planted, regional
from spillover.inference.executors import executor_for

_PEERS = Path(__file__).parents[1] / ".venv-scspill/bin/python"
_DIRECT = 4.0  # in units of the best stored peer's placebo RMSE


def analysed(trial, seed=1, **options):
    model, panel = sp.SyntheticControl(**options), sp.Panel(trial.frame, network=trial.edges)
    return sp.counterfactual(model, panel, treated=trial.treated, at=trial.at, seed=seed, progress=False)


def errors(trial, **options):
    """By ring. The total's truth has every node's effect, the donors' too."""
    study = analysed(trial, **options)
    table, hops = study.by_exposure(), study.summary().get("hop", pd.Series(0, study.treated))
    sums = trial.effects.sum()
    truth = np.append(sums.groupby(hops).sum(), sums.sum())
    size = table["nodes"] * len(trial.effects)
    found = {"error": (table["sum"] - truth) / size, "width": table["upper"] - table["lower"]}
    return pd.DataFrame(found | {"covers": (table["sum_lower"] <= truth) & (truth <= table["sum_upper"])})


def _scored(tables):
    by_ring = pd.concat(tables).astype(float).eval("square = error ** 2").groupby(level=0, sort=False).mean()
    return by_ring.eval("rmse = square ** 0.5").rename(columns={"error": "bias"})[["bias", "rmse", "width", "covers"]]


def _real_trials(back, repeats, direct=_DIRECT):
    """By panel with a map, in units of its best stored RMSE."""
    for folder in sorted(each.parent for each in reference("../placebo").glob("*/edges.csv")):
        frame, edges = pd.read_csv(folder / "panel.csv", index_col=0), pd.read_csv(folder / "edges.csv")
        steps = json.loads((folder / "design.json").read_text())["rows"]
        frame = frame[: len(frame) - back * steps // 2] / pd.read_csv(folder / "peers.csv")["rmse"].min()
        rng = np.random.default_rng(back)
        yield folder.name, [planted(frame, edges, rng, steps, direct) for _ in range(repeats)]


def _cao_dowd(trial):
    """It gives intervals for single time steps, and none for an average."""
    exposed = list(trial.effects.columns[trial.effects.iloc[0] > 0].drop(trial.treated))
    job = {"values": trial.frame.to_dict("list"), "treated": trial.treated, "exposed": exposed, "at": trial.at}
    script = Path(__file__).with_name("interference_peer.py")
    found = json.loads(subprocess.check_output([_PEERS, script], input=json.dumps(job), text=True))
    return {name: np.subtract(each, [_DIRECT, _DIRECT / 2]) for name, each in found.items()}


def real(repeats=30, with_peer=True):
    with executor_for(2, None) as executor:
        for back in range(2):
            tables = {}
            for name, trials in _real_trials(back, repeats):
                tables[name] = _scored(executor.map(partial(errors, exposure_hops=1), trials)).drop("total")
                theirs = list(executor.map(_cao_dowd, trials)) if with_peer and not back else [{}]
                for variant in theirs[0]:
                    squares = np.square([each[variant] for each in theirs])
                    tables[name][f"Cao-Dowd rmse, {variant}"] = np.sqrt(squares.mean(axis=0))
            table = pd.concat(tables)
            yield f"ending {back} half windows early"
            table = pd.concat([table, pd.concat({"all": table.groupby(level=1).mean()})])
            yield from table.round(2).to_string().splitlines()


def _checks(trial):
    study = analysed(trial, samples=1000)
    leads = study.event_study()
    leads = leads[leads.index < 0]
    return {
        "the pooled test warns": study.interference(pooled=True)["suspect"].item(),
        "leads cover zero": ((leads["lower"] <= 0) & (leads["upper"] >= 0)).mean(),
    }


def _warns(make, seed):
    return analysed(make(seed), samples=100).interference(pooled=True)["suspect"].item()


def checks(panels=40):
    """With no ring set aside."""
    with executor_for(2, None) as executor:
        for direct in (0.0, _DIRECT):
            for name, trials in _real_trials(0, 20, direct):
                rates = pd.DataFrame(executor.map(_checks, trials)).mean()
                yield f"{name}, direct effect {direct:g}: " + ", ".join(f"{k} {v:.0%}" for k, v in rates.items())
        worlds = {"epidemic": epidemic, "epidemic, no effect": partial(epidemic, ratio=1)}
        worlds |= {f"{each} regional shocks, no effect": partial(regional, shocks=each, direct=0) for each in _SHOCKS}
        for name, make in worlds.items():
            rate = np.mean(list(executor.map(partial(_warns, make), range(1, panels + 1))))
            yield f"{name}: the pooled test warns {rate:.0%}"


_SHOCKS = "walk", "lasting", "sudden"
_WORLDS = {
    "epidemic on 6 x 6, one ring": (epidemic, {"exposure_hops": 1}),
    "the same, two rings and no donor": (epidemic, {"exposure_hops": 2, "min_donors": 0}),
    "epidemic on 10 x 10, three rings": (partial(epidemic, side=10), {"exposure_hops": 3}),
} | {f"{each} regional shocks, one ring": (partial(regional, shocks=each), {"exposure_hops": 1}) for each in _SHOCKS}


def simulated(panels=40, worlds=_WORLDS):
    with executor_for(2, None) as executor:
        for name in worlds:
            make, options = _WORLDS[name]
            yield name
            tables = executor.map(partial(errors, samples=1000, **options), map(make, range(1, panels + 1)))
            yield from _scored(tables).round(2).to_string().splitlines()


def speed():
    """The same analysis without a network is the baseline."""

    def seconds(trial, hops):
        panel = sp.Panel(trial.frame, network=None if hops is None else trial.edges)
        started = time.process_time()
        model = sp.SyntheticControl(exposure_hops=hops or 0)
        sp.counterfactual(model, panel, treated=trial.treated, at=trial.at, seed=1, progress=False).by_exposure()
        return time.process_time() - started

    for name, trials in _real_trials(0, 5):
        seconds(trials[0], 0)  # loads the compiled kernels
        plain, *others = (sum(seconds(each, hops) for each in trials) / len(trials) for hops in (None, 0, 1, 2))
        yield f"{name}: {plain:.2f} s; with 0, 1 and 2 rings " + ", ".join(f"{each / plain:.1f}x" for each in others)
