"""Backtests on public data, against published figures and against hhh4."""

import shutil
import subprocess
import time
from functools import cache
from pathlib import Path

import spillover as sp
from benchmarks.common import ratio, reference, verdict

# The folder, the series, the edges, the targets, the best peer's log score, and our aim.
TARGETS = {
    "Chicago": ("chicago_burglary", "counts", "edges", 12, -1.156, -1.155),
    "chickenpox": ("hungary_chickenpox", "counts", "edges", 52, -4.061, -3.96),
    "GDP growth": ("gvar", "log_real_gdp", "trade_weights_static", 40, 3.243, 3.47),
    "wind": ("uk_wind", "log_wind_speed", "edges", 100, -0.289, -0.11),
}
TABLE_5 = {
    "network": (0.825, -684.5),
    "no network": (0.826, -687.8),
    "static": (0.834, -687.8),
    "static, no network": (0.829, -689.1),
    "spatial effects": (0.843, -697.1),
    "AR(1)": (0.839, -692.3),
}


def _files(name):
    folder, *stems = TARGETS[name][:3]
    return [reference(folder) / f"{stem}.csv" for stem in stems]


@cache
def real_panel(name):
    series, edges = _files(name)
    return sp.read_panel(series, network=edges, transform="diff" if name == "GDP growth" else "none")


def _backtest(model, name, **options):
    return sp.backtest(model, real_panel(name), last=TARGETS[name][3], seed=1, progress=False, **options)


def auto():
    for name, (*_, peer, target) in TARGETS.items():
        result = _backtest(sp.Auto(), name)
        row = result.scores().iloc[0]
        yield (
            f"{name}: {row['log_score']:.4f} against {peer}; target {target}: {verdict(row['log_score'] >= target)}. "
            f"Coverage {row['coverage']:.1%}, {result.seconds:.1f} s"
        )
    mae = _backtest(sp.Auto(), "Chicago", horizons=8).scores()["mae"].item()
    yield f"Chicago at h = 8: MAE {mae:.3f}; target 0.865: {verdict(mae < 0.865)}"


def table_5():
    model = sp.NetworkVAR(family="poisson", raw_lags=True, state_sd=1e-3**0.5)
    for window in (None, 12):
        for row in (
            _backtest({"network": model}, "Chicago", baselines=True, window=window, draws=1000).scores().itertuples()
        ):
            yield (
                f"{row.model}, window {window}: MAE {row.mae:.3f}, log score {552 * row.log_score:.1f}; "
                f"published {TABLE_5[row.model]}"
            )
    for row in (
        sp.stress_test(model, real_panel("Chicago"), last=12, draws=1000, seed=1, progress=False)
        .differences()
        .itertuples()
    ):
        yield f"{row.model}: gains {552 * row.difference:+.2f} ({552 * row.lower:+.2f} to {552 * row.upper:+.2f})"


def against_hhh4():
    """In CPU seconds, since hhh4 uses one core."""
    if not shutil.which("Rscript"):
        yield "skipped: it needs R with the surveillance package (apt install r-cran-surveillance)"
        return
    script = Path(__file__).with_name("hhh4.R")
    seconds, score = map(
        float, subprocess.check_output(["Rscript", script, *_files("Chicago"), "12", "12"]).split()[-2:]
    )
    yield f"hhh4: {seconds:.0f} s, log score {score:.4f}"
    one = sp.NetworkVAR(
        family="negative-binomial",
        node_level=True,
        memory=True,
        season=12,
        common_shock=True,
        static=("season", "memory", "level"),
    )
    for name, model, target in (("one specification", one, 200), ("auto", sp.Auto(), 30)):
        _backtest(model, "Chicago")  # loads the compiled kernels
        started = time.process_time()
        score = _backtest(model, "Chicago").scores()["log_score"].item()
        spent = time.process_time() - started
        yield f"{name}: {spent:.2f} s, log score {score:.4f}; {ratio(seconds / spent, target)}"
