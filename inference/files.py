"""Writing files whole or not at all."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from spillover.data.errors import InputError


def _refusal(folder: Path, error: OSError) -> InputError:
    place = folder.parent if folder.name.startswith(".writing-") else folder
    return InputError(
        f"Cannot write to {place}: {error.strerror or error}. Close any program that has its files open, or choose "
        "another place."
    )


@contextmanager
def staged(folder: Path, leaving: Mapping[str, Path] | None = None) -> Iterator[Path]:
    """A scratch folder to write in. Its files move into `folder` once all are complete, and all or none.

    At that moment the folder's files that are `leaving` go to their new paths, in one new folder.
    """
    # Not tempfile's: on Windows its folders are private, and files keep that when they are moved out.
    scratch = folder / f".writing-{os.urandom(6).hex()}"
    try:
        scratch.mkdir(parents=True)
        yield scratch
        files = sorted(scratch.iterdir(), key=lambda each: (each.name == "fit.nc", each.name))
        for file in files:
            if (folder / file.name).is_dir():
                raise IsADirectoryError(0, f"{file.name} is a folder")
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
        store = _kept(files, folder, scratch / ".earlier")
        with _set_aside(folder, leaving or {}, {file.name for file in files}):
            _move(files, folder, store)
    except OSError as error:
        raise _refusal(folder, error) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _kept(files: list[Path], folder: Path, store: Path) -> Path:
    """The `store`, with the earlier versions of all but the last file, which is never taken back."""
    store.mkdir()
    for earlier in (folder / file.name for file in files[:-1] if (folder / file.name).exists()):
        _duplicate(earlier, store / earlier.name)
    return store


def _duplicate(file: Path, copy: Path) -> None:
    try:
        # Windows would refuse to delete the link while the file is open.
        (shutil.copy2 if os.name == "nt" else os.link)(file, copy)
    except OSError:  # not every file system has links
        shutil.copy2(file, copy)


@contextmanager
def _set_aside(folder: Path, leaving: Mapping[str, Path], arriving: set[str]) -> Iterator[None]:
    """Files that are about to be replaced are copied, so that the folder is never without them. An error undoes it."""
    places = {path.parent for path in leaving.values()}
    for place in places:
        place.mkdir()
    try:
        for name, path in leaving.items():
            (_duplicate if name in arriving else Path.replace)(folder / name, path)
        yield
    except (OSError, InputError):
        for name, path in leaving.items():
            if name in arriving:
                path.unlink(missing_ok=True)
            elif path.exists():
                path.replace(folder / name)
        for place in places:
            with suppress(OSError):
                place.rmdir()
        raise


def _move(files: list[Path], folder: Path, store: Path) -> None:
    """An interrupt waits for the rest. The fit goes last, so that after a kill the same command can run again."""
    try:
        for file in (each for each in files if each.exists()):
            file.replace(folder / file.name)
    except KeyboardInterrupt:
        _move(files, folder, store)
        raise
    except OSError as error:
        for name in (each.name for each in files if not each.exists()):
            if (store / name).exists():
                (store / name).replace(folder / name)
            else:
                (folder / name).unlink()
        raise InputError(
            f"Cannot replace {folder / file.name}: {error.strerror or error}. Close any program that has it open, such "
            "as Excel, and run the command again. Nothing was changed."
        ) from error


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
