"""A progress line on standard error, when that is a terminal."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Reporter(Protocol):
    def __call__(self, stage: str, done: float | None = None) -> None: ...


@contextmanager
def progress_line(wanted: bool) -> Iterator[Reporter]:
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
