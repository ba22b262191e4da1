"""What a command leaves behind: its files, and its summary on the terminal."""

import json
import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from spillover.cli.flags import with_flags
from spillover.cli.folders import RUN, Clearance, Entry, fingerprint
from spillover.data.errors import InputError, require_level
from spillover.data.panel import Panel
from spillover.inference.files import clear_leftovers, locked, staged
from spillover.inference.results.fit import Fit
from spillover.models.counterfactual.posterior import InterventionPosterior
from spillover.reporting import counterfactuals, fits, site
from spillover.reporting.digest import Digest

_MOST_TERMINAL_ROWS = 24  # of a table, about a screenful


@dataclass
class Output:
    """Made before the work starts, so that a bad setting is found before the wait."""

    folder: Path
    arguments: list[str]
    level: float
    as_json: bool
    quiet: bool
    report: bool
    runs: Sequence[Path] = ()  # that the result is made from
    panel: Panel | None = None  # that the result is of, once it is announced
    continued: Panel | None = None  # that an update started from, and may have revised

    def __post_init__(self) -> None:
        require_level(self.level)
        existing = next(path for path in (self.folder.absolute(), *self.folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(
                f"Cannot write to {self.folder}: {existing} is not a writable folder. Choose another --out."
            )

    def announce(self, panel: Panel) -> None:
        """Before the work, so that a misread file is seen at once."""
        self.panel = panel
        if not (self.as_json or self.quiet):
            print(f"Read {panel.describe()}.", flush=True)

    def write_run(self, fit: Fit, filtered: bool = False, placebos: pd.DataFrame | None = None, every: int = 1) -> None:
        digest = fits.of_run(fit, self.folder.resolve().name, self.level, filtered, every, checked=self.report)
        digest = digest if placebos is None else counterfactuals.with_placebos(digest, placebos)
        kind = type(fit.model).__name__ + " counterfactual" * isinstance(fit._posterior, InterventionPosterior)
        self.panel = fit.panel
        self._publish(digest, Entry(RUN, kind), "summary.json", "report.html", fit)

    def write(self, digest: Digest, name: str) -> None:
        """What is made from runs. Its summary and its page take this `name`, so that they can stand beside a run's."""
        self._publish(digest, Entry(name), f"{name}.json", f"{name}.html")

    def _publish(self, digest: Digest, entry: Entry, summary: str, page: str, fit: Fit | None = None) -> None:
        digest = _with_flags(digest)
        atlas, of_maps = digest.atlas() if digest.atlas and self.report else None, _of_maps(entry)
        if atlas:
            atlas.notes = list(map(with_flags, atlas.notes))
            digest = replace(digest, files=digest.files | {of_maps: atlas.table()})
        names = {
            summary,
            *(f"{name}.csv" for name in digest.files),
            *[page] * self.report,
            *["fit.nc"] * (fit is not None),
        }
        steps = 0 if self.panel is None else len(self.panel.original)
        entry = entry._replace(steps=steps, data=fingerprint(self.panel, steps))
        with locked(self.folder):
            plan = Clearance(self.folder, names, entry, self.continued or self.panel, self.arguments)
            digest = replace(digest, notes=[*digest.notes, *plan.notes])
            with staged(self.folder, {name: plan.destination / name for name in plan.leaving}) as scratch:
                if fit is not None:
                    clear_leftovers(scratch)
                    fit.save(scratch / "fit.nc")
                self._write(scratch, digest, summary)
                pages = {name for name in plan.staying | names if name.endswith(".html")}
                if self.report:
                    from spillover.reporting.html import Site, render

                    beside = Site(self._command, site.menu(pages, page), self._elsewhere(), digest.files, of_maps)
                    (scratch / page).write_text(render(digest, atlas, beside), encoding="utf-8")
                self._relink(scratch, pages, plan.untouched(pages - names))
                plan.record(scratch)
        self._print(digest, sorted(names))

    def _write(self, scratch: Path, digest: Digest, summary: str) -> None:
        for name, table in digest.files.items():
            write_csv(table, scratch / f"{name}.csv")
        (scratch / summary).write_text(self._json(digest) + "\n", encoding="utf-8")

    def _relink(self, scratch: Path, pages: set[str], earlier: list[str]) -> None:
        for name in earlier:
            old = (self.folder / name).read_text(encoding="utf-8")
            if (new := site.with_menu(old, pages, name)) != old:
                (scratch / name).write_text(new, encoding="utf-8")

    def _elsewhere(self) -> list[tuple[str, str]]:
        """The name and the relative address of each run's report, if it is in another folder."""
        here, found = self.folder.resolve(), []
        for folder in ((run if run.is_dir() else run.parent).resolve() for run in self.runs):
            if folder != here and folder.drive == here.drive and (folder / "report.html").is_file():
                found.append((folder.name, quote(Path(os.path.relpath(folder / "report.html", here)).as_posix())))
        return found

    @property
    def _command(self) -> str:
        return shlex.join(["spillover", *self.arguments])

    def _json(self, digest: Digest) -> str:
        words = {"findings": digest.findings, "warnings": digest.warnings, "notes": digest.notes}
        return json.dumps(_plain(digest.facts | words | {"command": self._command}), indent=2, allow_nan=False)

    def _print(self, digest: Digest, written: list[str]) -> None:
        """In the page's order."""
        if self.as_json:
            print(self._json(digest))
        if self.as_json or self.quiet:
            return _warn(digest.warnings)
        console = _console()
        console.print(digest.subtitle, end="\n\n")
        console.print("\n".join(digest.answers), style="bold", end="\n\n")
        console.print(" ".join([digest.trust.sentence, *digest.caveats]))
        _warn(digest.warnings)
        for failure in digest.trust.failures:
            console.print(f"Failed {failure}")
        if digest.further_findings:
            console.print("\n" + "\n".join(digest.further_findings))
        for table in filter(None, (digest.table, digest.parameters)):
            console.print(_as_table(table.cells), soft_wrap=False)
            console.print(table.caption, style="dim")
        console.print()
        for line in [
            *(f"Assumes: {each}" for each in digest.assumptions),
            *filter(None, [digest.method]),
            *(f"Note: {note}" for note in digest.further_notes),
        ]:
            console.print(line)
        console.print(f"Wrote {', '.join(written)} to {self.folder}")


def _of_maps(entry: Entry) -> str:
    return "maps" if entry.result == RUN else f"{entry.result}_maps"


def _warn(warnings: Sequence[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _with_flags(digest: Digest) -> Digest:
    messages = "findings", "warnings", "notes", "caveats"
    changed: dict[str, Any] = {name: list(map(with_flags, getattr(digest, name))) for name in messages}
    changed["trust"] = digest.trust._replace(failures=tuple(map(with_flags, digest.trust.failures)))
    if digest.screening is not None:
        changed["screening"] = digest.screening.assign(remedy=digest.screening["remedy"].map(with_flags))
    return replace(digest, **changed)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=not sys.stdout.isatty())


def show_reading(extent: str, cells: pd.DataFrame, notes: list[str], warnings: Sequence[str] = ()) -> None:
    console = _console()
    console.print(f"Read {extent}.", style="bold")
    shown = cells.map(lambda each: "" if pd.isna(each) else f"{each:.10g}" if isinstance(each, float) else str(each))
    console.print(_as_table(shown.rename(columns=str)), soft_wrap=False)
    for note in notes:
        console.print(f"Note: {note}")
    _warn(warnings)


def _as_table(frame: pd.DataFrame) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(frame.columns):
        table.add_column(column, justify="right" if index else "left", overflow="fold")
    for row in frame.head(_MOST_TERMINAL_ROWS).itertuples(index=False):
        table.add_row(*row)
    if len(frame) > _MOST_TERMINAL_ROWS:
        table.add_row(f"and {len(frame) - _MOST_TERMINAL_ROWS} more")
    return table


def _plain(value: Any) -> Any:
    """JSON has no NaN and no NumPy types."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """A name that a spreadsheet would run as a formula gets a leading apostrophe."""
    guarded = {}
    for column in table.select_dtypes(include=["object", "string"]):
        codes, text = pd.factorize(table[column].astype(str), use_na_sentinel=False)
        risky = text.str.match(r"[=+\-@\t\r]") & ~text.str.fullmatch(r"[+-]?\d+(\.\d*)?")
        if risky.any():
            guarded[column] = text.where(~risky, "'" + text).take(codes)
    table.assign(**guarded).to_csv(path, index=False, lineterminator="\n")
