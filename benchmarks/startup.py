"""What a user waits for at the command line."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import verdict

_COMMAND = str(Path(sys.executable).with_name("spillover"))


def _seconds(*command, **options):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - started


def help_screen():
    ours = min(_seconds(_COMMAND, "--help") for _ in range(10))
    pandas = min(_seconds(sys.executable, "-c", "import pandas") for _ in range(10))
    yield f"spillover --help: {ours:.2f} s; import pandas: {pandas:.2f} s; target faster: {verdict(ours < pandas)}"


def demo():
    """`make demo` once installed, first with empty compilation caches."""
    for method, target in (("nuts", 20), ("filter", 5)):
        with tempfile.TemporaryDirectory() as caches:
            environment = os.environ | {
                "NUMBA_CACHE_DIR": caches,
                "PYTENSOR_FLAGS": f"base_compiledir={caches}",
            }
            first, second = (_seconds("make", "demo", f"OPTIONS=--method {method}", env=environment) for _ in range(2))
        yield f"{method}: first run {first:.1f} s, second {second:.1f} s; target {target} s: {verdict(second < target)}"
