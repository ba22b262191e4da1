"""What is already in an output folder, and what must leave it before a command writes there.

A hidden ledger records each file that a command wrote: its checksum, the result that it is part of, and the panel.
Only an untouched file of the same kind of result, on the same data, is simply replaced. Anything else that is in the
way, or that would be stale beside the new files, is moved to a folder of its own. Other files are left alone.
"""

import hashlib
import json
import os
from collections.abc import Collection
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spillover.data.errors import listing
from spillover.data.panel import Panel

LEDGER = ".written.json"
RUN = "run"  # the result that a fit's files are part of

# What versions without a ledger wrote: each summary and page, and the tables.
_PAGES = "forecast impulse analysis checks comparison backtest power"
_TABLES = """
    aggregate aggregate_remainder breaks by_exposure checks coefficients communities comparison components
    components_by_node components_by_time confidence_set connectedness connectedness_by_node connectedness_table
    control_weights counterfactual counterfactual_coefficients cumulative_effects cumulative_relative_effects
    differences discounts discoveries edge_changes edge_coefficients effects eigenvalues event_study evidence
    factor_covariance factor_noise_covariance factors forecast forecasts frobenius_norm future_network gains impacts
    impulse impulse_aggregate impulse_bounds impulse_total influence interference learned_edges mean_difference
    missing monitor monitor_shares node_coefficients node_effects node_gains noise nowcasts parents placebos pool
    pooled_interference power quantiles rates relative_effects rho robustness running_evidence scores sensitivity
    series_evidence stability total_effect verdict weights
"""
_UNRECORDED = {
    *("fit.nc", "summary.json", "report.html"),
    *(f"{name}.{suffix}" for name in _PAGES.split() for suffix in ("json", "html")),
    *(f"{name}.csv" for name in _TABLES.split()),
}


class Entry(NamedTuple):
    """What a file was written for."""

    result: str  # `RUN`, or a name such as "forecast"
    kind: str = ""  # of a run: its model, and whether it is a counterfactual
    steps: int = 0  # the panel's length
    data: str = ""  # and its fingerprint
    checksum: str = ""

    def is_of(self, panel: Panel | None) -> bool:
        """Whether that was this panel, or this panel before it grew."""
        return self.data == fingerprint(panel, self.steps)


def fingerprint(panel: Panel | None, steps: int) -> str:
    if panel is None:
        return ""
    labels = json.dumps([list(panel.nodes), list(panel.original_times[:steps].astype(str))])
    values = panel.original[:steps]
    return hashlib.sha256(labels.encode() + np.where(np.isnan(values), np.inf, values).tobytes()).hexdigest()


def _checksum(file: Path) -> str:
    with file.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def _read_ledger(folder: Path, present: set[str], inputs: Collection[str]) -> dict[str, Entry]:
    try:
        listed = json.loads((folder / LEDGER).read_text(encoding="utf-8"))
        return {name: Entry(*each) for name, each in listed.items() if name in present}
    except (OSError, ValueError, TypeError, AttributeError):
        if not {"fit.nc", "summary.json"} <= present:
            return {}
    given = {Path(word.rpartition("=")[2]).resolve() for word in inputs}
    return {name: Entry(RUN) for name in present & _UNRECORDED if (folder / name).resolve() not in given}


def _keeping_place(folder: Path) -> Path:
    """A new folder beside this one; or within it, if it is the working directory or has a disk of its own."""
    folder = folder.resolve()
    is_free = os.access(folder.parent, os.W_OK) and not folder.is_mount() and not Path.cwd().is_relative_to(folder)
    stem = f"{folder}-replaced" if is_free else str(folder / "replaced")
    return next(path for number in count(1) if not os.path.lexists(path := Path(f"{stem}-{number}")))


class Clearance:
    """The plan for writing the files `names`, which are the `entry` for this `panel`. Only under the folder's lock."""

    def __init__(
        self, folder: Path, names: set[str], entry: Entry, panel: Panel | None, inputs: Collection[str]
    ) -> None:
        present = {file.name for file in folder.iterdir() if file.is_file()}
        self._folder = folder
        self._entry = entry
        self._ledger = _read_ledger(folder, present, inputs)
        is_same = {each: each.is_of(panel) for each in {each._replace(checksum="") for each in self._ledger.values()}}

        def is_replaceable(name: str) -> bool:
            old = self._ledger.get(name, Entry(""))
            is_alike = (old.result, old.kind) == (entry.result, entry.kind) and is_same[old._replace(checksum="")]
            return is_alike and old.checksum == _checksum(folder / name)

        stale = {name for name, old in self._ledger.items() if entry.result in (RUN, old.result)} - names
        in_the_way = {name for name in names & present if not is_replaceable(name)}
        if "fit.nc" in in_the_way:  # a run is kept whole
            in_the_way = names & present
        self.leaving = sorted(stale | in_the_way)
        self.staying = self._ledger.keys() - self.leaving
        self._names = names
        self.destination = _keeping_place(folder)
        fit = self._ledger.get("fit.nc", Entry(RUN))._replace(checksum="")
        self._is_misplaced = entry.result != RUN and panel is not None and bool(fit.data) and not is_same[fit]

    @property
    def notes(self) -> list[str]:
        place = os.path.relpath(self.destination, self._folder.resolve())
        place = os.path.normpath(self._folder / place) if not self._folder.is_symlink() else str(self.destination)
        notes = [f"The fit in {self._folder} is of other data than this result."] * self._is_misplaced
        if "fit.nc" in self.leaving:
            notes.append(f"The run that was in {self._folder} is kept in {place}.")
        elif self.leaving:
            notes.append(f"Moved to {place}, as no part of this result: {listing(self.leaving, len(self.leaving))}.")
        return notes

    def untouched(self, names: Collection[str]) -> list[str]:
        """Those of these recorded files that are as they were written."""
        return [name for name in names if self._ledger[name].checksum == _checksum(self._folder / name)]

    def record(self, scratch: Path) -> None:
        """Add the new ledger to the files that are ready in `scratch`."""
        ledger = {name: each for name, each in self._ledger.items() if name not in self.leaving}
        for file in scratch.iterdir():
            entry = self._entry if file.name in self._names else ledger[file.name]  # or else a page with a new menu
            ledger[file.name] = entry._replace(checksum=_checksum(file))
        (scratch / LEDGER).write_text(json.dumps(ledger, sort_keys=True), encoding="utf-8")
