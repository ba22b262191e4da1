"""A progress line: on standard error when that is a terminal, and below the cell in a notebook."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

from spillover.inference.display.notebooks import is_in_kernel

_SOONEST = 0.3  # seconds between two updates in a notebook, since each is a message to the browser


class Reporter(Protocol):
    def __call__(self, stage: str, done: float | None = None) -> None: ...


@contextmanager
def _in_notebook() -> Iterator[Reporter]:
    """Plain text that replaces itself, so that no widget extension is needed."""
    from IPython.display import display

    line, started = display({"text/plain": "Starting"}, raw=True, display_id=True), time.monotonic()
    last = "", started

    def report(stage: str, done: float | None = None) -> None:
        nonlocal last
        if (now := time.monotonic()) - last[1] > _SOONEST or stage != last[0]:
            last = stage, now
            line.update(
                {"text/plain": f"{stage}{'' if done is None else f': {done:.0%}'} ({now - started:.0f} s)"}, raw=True
            )

    try:
        yield report
    finally:
        line.update({"text/plain": ""}, raw=True)


def progress_line(wanted: bool) -> AbstractContextManager[Reporter]:
    return _in_notebook() if wanted and is_in_kernel() else _on_terminal(wanted)


@contextmanager
def _on_terminal(wanted: bool) -> Iterator[Reporter]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn()
    if not (wanted and console.is_terminal):
        yield lambda stage, done=None: None
        return
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as line:
        task = line.add_task("Starting", total=None)

        def report(stage: str, done: float | None = None) -> None:
            line.update(task, description=stage, total=None if done is None else 1.001, completed=done)

        yield report
