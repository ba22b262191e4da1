"""From a CSV to 400 effective draws, as a whole process with warm caches, against a hand-written PyMC script."""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.common import COMMAND, chicago, process_seconds, ratio, simulated, written

_ENOUGH = 400
_DRAWS = (250, 500, 1000, 2000, 4000, 8000, 16000)


def _until_enough(command, summary):
    """Each side takes the fewest draws that serve, and is not charged for the attempts before. The first of all
    fills its caches."""
    process_seconds(*command, "--draws", "20")
    for draws in _DRAWS:
        seconds = process_seconds(*command, "--draws", str(draws))
        found = json.loads(summary.read_text())
        if found["min_ess"] >= _ENOUGH:
            break
    told = f"{draws:,} draws a chain, {found['min_ess']:,.0f} effective, {found['divergences']} divergences"
    return seconds, f"{seconds:.1f} s ({told})"


def _race(panel, family, target):
    from benchmarks.peers import CHAINS

    with tempfile.TemporaryDirectory() as scratch:
        shared, summary = [*written(panel, scratch), "--family", family], Path(scratch, "summary.json")
        options = "--chains", str(CHAINS), "--seed", "1", "--no-report", "--out", scratch
        ours, told = _until_enough([COMMAND, "fit", *shared, *options], summary)
        yield f"spillover: {told}"
        theirs, told = _until_enough([sys.executable, "-m", "benchmarks.by_hand", *shared, "--out", summary], summary)
        yield f"hand-written PyMC: {told}"
    yield ratio(theirs / ours, target)


def gaussian():
    yield from _race(simulated(500), "gaussian", 5)


def counts(family):
    yield from _race(chicago(), family, 20)
