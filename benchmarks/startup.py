"""What a user waits for at the command line. Each figure is of whole processes."""

import json
import os
import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.common import COMMAND, process_seconds, simulated, verdict, written

_REPEATS = 5
_IMPORTS = {"nuts": "import pymc, nutpie", "filter": "import pandas, xarray, numba, scipy.sparse"}


def help_screen():
    ours = min(process_seconds(COMMAND, "--help") for _ in range(10))
    pandas = min(process_seconds(sys.executable, "-c", "import pandas") for _ in range(10))
    yield f"spillover --help: {ours:.2f} s; import pandas: {pandas:.2f} s; target faster: {verdict(ours < pandas)}"


def overhead(method, target):
    """A warm fit's wall time less its inference, against importing what it cannot do without. Every fit has a panel
    of a size that no earlier one had. Fits and imports take turns, and the medians count."""
    waits, imports = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for repeat in range(1 + _REPEATS):
            files = written(simulated(40 + repeat, 70 + 3 * repeat), scratch)
            wall = process_seconds(COMMAND, "fit", *files, "--method", method, "--no-report", "--out", scratch)
            waits.append(wall - json.loads(Path(scratch, "summary.json").read_text())["seconds"])
            imports.append(process_seconds(sys.executable, "-c", _IMPORTS[method]))
    ours, baseline = (statistics.median(each[1:]) for each in (waits, imports))  # the first fills the cache
    yield f"fit --no-report, less its inference: {ours:.2f} s; {_IMPORTS[method]}: {baseline:.2f} s"
    yield f"ratio {ours / baseline:.2f}x; target at most {target}x: {verdict(ours <= target * baseline)}"


def demo():
    """`make demo` once installed, first with empty compilation caches."""
    for method, target in (("nuts", 20), ("filter", 5)):
        with tempfile.TemporaryDirectory() as caches:
            environment = os.environ | {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
            command = "make", "demo", f"OPTIONS=--method {method}"
            first, second = (process_seconds(*command, env=environment) for _ in range(2))
        yield f"{method}: first run {first:.1f} s, second {second:.1f} s; target {target} s: {verdict(second < target)}"
