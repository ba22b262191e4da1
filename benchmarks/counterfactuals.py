"""The default counterfactual on real placebos, beside synthetic difference in differences, and on simulated panels."""

import json
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import nnls

import spillover as sp
from benchmarks.common import peak_gigabytes, reference
from spillover.inference.executors import executor_for
from tests.systems import factor_panel


def _simplex_weights(design, target, penalty):
    """Least squares with a free intercept and a ridge, over weights that are not negative and sum to one."""
    design, target = design - design.mean(axis=0), target - target.mean()
    size, count = np.abs(design).max(), design.shape[1]
    rows = np.vstack([design, penalty * np.eye(count), np.full(count, 1e4 * size)])
    return nnls(rows / size, np.concatenate([target, np.zeros(count), [1e4 * size]]) / size, maxiter=100 * count)[0]


def synthetic_did(values, unit, rows):
    """The mean effect per period, of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021)."""
    own, others = values[:, unit], np.delete(values, unit, axis=1)
    noise = np.diff(others[:-rows], axis=0).std(ddof=1)
    by_unit = _simplex_weights(others[:-rows], own[:-rows], rows**0.25 * noise * np.sqrt(len(values) - rows))
    by_time = _simplex_weights(others[:-rows].T, others[-rows:].mean(axis=0), 1e-6 * noise * np.sqrt(others.shape[1]))
    gaps = own - others @ by_unit
    return gaps[-rows:].mean() - by_time @ gaps[:-rows]


def _of_peer(frame, units, rows, is_relative):
    """Its interval is from the other units' placebos, as shares of their levels where sizes differ widely."""
    values = frame.to_numpy(dtype=float)
    sizes = values[-2 * rows : -rows].mean(axis=0) if is_relative else np.ones(values.shape[1])
    effects = np.array([synthetic_did(values, unit, rows) for unit in range(values.shape[1])])
    for unit in frame.columns.get_indexer(units):
        width = 1.645 * sizes[unit] * np.delete(effects / sizes, unit).std(ddof=1)
        yield effects[unit], effects[unit] - width, effects[unit] + width, False


def _of_ours(frame, units, rows):
    for unit in units:
        study = sp.counterfactual(sp.SGDLM(), frame, treated=[unit], at=frame.index[-rows], seed=1, progress=False)
        yield *(study.summary().iloc[0][["mean", "lower", "upper"]] / rows), bool(study.warnings)


def _scores(found, sizes):
    found = np.array(list(found), dtype=float)
    effect, lower, upper = found[:, :3].T / sizes
    interval_score = np.mean(upper - lower + 20 * (lower.clip(min=0) - upper.clip(max=0)))
    return np.sqrt(np.mean(effect**2)), interval_score, np.mean((lower <= 0) & (upper >= 0)), found[:, 3].mean()


def _panel(back, folder):
    """`back` is how many half windows before the panel's end the placebo's ends."""
    design = json.loads((folder / "design.json").read_text())
    rows, units = design["rows"], design["units"]
    frame = pd.read_csv(folder / "panel.csv", index_col=0)
    frame = frame[: len(frame) - back * rows // 2]
    sizes = frame[units][-2 * rows : -rows].mean().to_numpy() / 100 if design["percent"] else 1
    rmse, interval_score, covers, warned = _scores(_of_ours(frame, units, rows), sizes)
    theirs = _scores(_of_peer(frame, units, rows, design["percent"]), sizes)
    row = {"covers": covers, "warned": warned, "SDID covers": theirs[2]}
    row |= {"RMSE over SDID": rmse / theirs[0], "interval score over SDID": interval_score / theirs[1]}
    if not back:
        stored = pd.read_csv(folder / "peers.csv")
        row["RMSE over the best stored"] = rmse / stored["rmse"].min()
        row["interval score over the best stored"] = interval_score / stored["interval_score"].min()
    return pd.Series(row, name=folder.name)


def real():
    folders = sorted(each for each in reference("../placebo").iterdir() if each.is_dir())
    with executor_for(2, None) as executor:
        for back in range(3):
            table = pd.DataFrame(executor.map(partial(_panel, back), folders))
            ratios = np.exp(np.log(table.filter(like="over ")).mean())
            table.loc["all"] = ratios.combine_first(table.mean())
            yield f"ending {back} half windows early"
            yield from table.round(3).to_string().splitlines()


def _walks(seed, controls):
    return pd.DataFrame(100 + np.random.default_rng(seed).normal(size=(50, controls + 1)).cumsum(axis=0))


def _trending_pair(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(100 + rng.normal(0.5, 1, (60, 1)).cumsum(axis=0) + rng.normal(0, 0.5, (60, 2)))


def _five_with_shared_shocks(seed):
    """Beside what they share with the controls, the treated share noise and a random walk."""
    frame, rng = factor_panel(seed, controls=24, before=40, trending=True), np.random.default_rng([seed, 1])
    frame.iloc[:, :5] += 0.4 * rng.normal(size=(50, 1)) + 0.2 * rng.normal(size=(50, 1)).cumsum(axis=0)
    return frame


WORLDS = {
    "factors, 5 controls, 60 periods before": (partial(factor_panel, controls=5, before=60), 1),
    "factors, 50 controls, 20 periods before": (factor_panel, 1),
    "the same, trending": (partial(factor_panel, trending=True), 1),
    "independent random walks, 10 controls": (partial(_walks, controls=10), 1),
    "independent random walks, 1 control": (partial(_walks, controls=1), 1),
    "a shared trend, 1 control": (_trending_pair, 1),
    "the total of five with shared shocks": (_five_with_shared_shocks, 5),
}


def _simulated(world, model, seed):
    make, count = WORLDS[world]
    frame = make(1000 + seed)
    frame.iloc[-10:, :count] += 2.0
    treated = [str(name) for name in frame.columns[:count]]
    study = sp.counterfactual(model, frame, treated=treated, at=len(frame) - 10, seed=seed, progress=False)
    cells, total = study.effects(), study.total().iloc[-1]
    return {
        "per period": ((cells["lower"] < 2) & (cells["upper"] > 2)).mean(),
        "the sum": total["lower"] < 20 * count < total["upper"],
        "error": total["mean"] / 10 / count - 2,
        "suspect": study.interference()["suspect"].any(),
    }


def simulated(panels=200):
    """An effect of 2 per period is planted in the last ten."""
    with executor_for(2, None) as executor:
        cases = [(world, sp.SGDLM(samples=1000)) for world in WORLDS]
        cases += [(world, sp.SGDLM(parents=3, samples=1000)) for world in list(WORLDS)[:1]]
        for world, model in cases:
            table = pd.DataFrame(executor.map(partial(_simulated, world, model), range(panels)))
            yield (
                f"{world}{', 3 parents' if model.parents else ''}: covers per period {table['per period'].mean():.0%}, "
                f"the sum {table['the sum'].mean():.0%}; "
                f"bias {table['error'].mean():+.2f} ± {table['error'].sem():.2f}; "
                f"a control suspected in {table['suspect'].mean():.1%}"
            )


def _timed(controls, rows, parents):
    def seconds(controls, rows):
        frame = factor_panel(0, controls=controls, before=rows - rows // 10, after=rows // 10, trending=True)
        started = time.perf_counter()
        sp.counterfactual(sp.SGDLM(parents=parents), frame, treated="treated", at=rows - rows // 10, seed=1)
        return time.perf_counter() - started

    seconds(5, 30)  # loads the compiled kernels
    return min(seconds(controls, rows) for _ in range(1 if controls > 100 else 3)), peak_gigabytes()


def speed():
    """Three selected parents are the baseline."""
    for controls, rows in ((50, 30), (50, 100), (500, 1000)):
        for parents in (None, 3) if controls <= 100 else (None,):
            command = [sys.executable, "-W", "ignore", "-m", __name__, json.dumps([controls, rows, parents])]
            seconds, memory = json.loads(subprocess.check_output(command))
            name = "three parents" if parents else "the average"
            yield f"{controls} controls, {rows:,} periods, {name}: {seconds:.2f} s, peak {memory:.2f} GB"


if __name__ == "__main__":
    print(json.dumps(_timed(*json.loads(sys.argv[1]))))
