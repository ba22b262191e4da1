"""Writing files whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spillover.data.errors import InputError


def _refusal(folder: Path, error: OSError) -> InputError:
    place = folder.parent if folder.name.startswith(".writing-") else folder
    return InputError(f"Cannot write to {place}: {error.strerror or error}. Choose another place.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder to write in. Its files move into `folder` only once all of them are complete."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir())
            for file in files:
                if (folder / file.name).is_dir():
                    raise IsADirectoryError(0, f"{file.name} is a folder")
                with file.open("r+b") as handle:
                    os.fsync(handle.fileno())
            _move(files, folder)
    except OSError as error:
        raise _refusal(folder, error) from error


def _move(files: list[Path], folder: Path) -> None:
    """An interrupt waits for the rest. The fit goes last, so that after a kill the same command can run again."""
    try:
        for file in sorted(files, key=lambda each: each.name == "fit.nc"):
            file.replace(folder / file.name)
    except KeyboardInterrupt:
        _move([file for file in files if file.exists()], folder)
        raise


def clear_leftovers(scratch: Path) -> None:
    """Remove the scratch folders that killed processes left beside this one. Only under the folder's lock."""
    for other in scratch.parent.glob(".writing-*"):
        if other.name != scratch.name:
            shutil.rmtree(other, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Wait until no other process is changing this run."""
    from filelock import FileLock

    lock = FileLock(folder.resolve() / ".lock", is_singleton=True)
    try:
        lock.acquire()
    except OSError as error:
        raise _refusal(folder, error) from error
    try:
        yield
    finally:
        lock.release()
