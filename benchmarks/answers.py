"""From a CSV to 400 effective draws, as a whole process with warm caches, against a hand-written PyMC script."""

import json
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from benchmarks.common import COMMAND, chicago, process_seconds, ratio, simulated, written

_ENOUGH = 400
_PATIENCE = 400  # seconds
_DRAWS = (250, 500, 1000, 2000, 4000, 8000, 16000)


def _until_enough(command, summary, patience=None):
    """Each side takes the fewest draws that serve, and is not charged for the attempts before. The first of all
    fills its caches. An attempt is stopped after `patience` seconds, which then bound the time from below."""
    with suppress(subprocess.TimeoutExpired):
        process_seconds(*command, "--draws", "20", timeout=patience)
    for draws in _DRAWS:
        try:
            seconds = process_seconds(*command, "--draws", str(draws), timeout=patience)
        except subprocess.TimeoutExpired:
            return patience, f"stopped after {patience} s, short of {draws:,} draws a chain; the ratio is a lower bound"
        found = json.loads(summary.read_text())
        if found["min_ess"] >= _ENOUGH:
            break
    told = f"{draws:,} draws a chain, {found['min_ess']:,.0f} effective, {found['divergences']} divergences"
    return seconds, f"{seconds:.1f} s ({told})"


def _race(panel, family, target):
    from benchmarks.peers import CHAINS

    with tempfile.TemporaryDirectory() as scratch:
        shared = [*written(panel, scratch), "--family", family]
        summary = Path(scratch, "summary.json")
        options = "--chains", str(CHAINS), "--seed", "1", "--no-report", "--out", scratch
        ours, told = _until_enough([COMMAND, "fit", *shared, *options], summary)
        yield f"spillover: {told}"
        by_hand = [sys.executable, "-m", "benchmarks.by_hand", *shared, "--out", summary]
        theirs, told = _until_enough(by_hand, summary, _PATIENCE)
        yield f"hand-written PyMC: {told}"
    yield ratio(theirs / ours, target)


def gaussian():
    yield from _race(simulated(500), "gaussian", 5)


def counts(family):
    yield from _race(chicago(), family, 20)
