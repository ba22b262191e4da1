"""Machine code on disk, so that a function compiles once on a machine.

numba's own cache looks only at the file that defines a function, so a kernel would keep running the old code of
one that it calls. Here everything lives in a folder named after all the filters' sources, and an upgrade starts a
new one. Each entry is one file with a checksum, put in place by a rename: there is no index for two processes to
fight over, and a damaged entry is compiled again.
"""

import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

SYMBOL_PREFIX = "spillover."
# The kernel and the argument types behind each symbol that compiled code may call.
SYMBOLS: dict[str, tuple[Any, tuple[Any, ...]]] = {}

_UNUSED_FOR = 30 * 24 * 3600  # seconds, after which another version's folder is removed
_CHECKSUM_BYTES = 32  # the length of a SHA-256 digest


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]  # 96 bits: unique, and short enough for a path


def digest_of_sources(*folders: Path) -> str:
    return digest(*(path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py"))))


VERSION = digest(digest_of_sources(Path(__file__).parents[1]), sys.version, numba.__version__, llvmlite.__version__)


@cache
def folder() -> Path:
    """Where this version's code is kept. It may not exist yet."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen, "spillover") if chosen else user_cache_path("spillover", appauthor=False)
    path = root / "compiled" / VERSION
    with suppress(OSError):
        os.utime(path)
    return path


@cache
def is_writable() -> bool:
    """Make the folder if need be, and clear away those of versions that are no longer used."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder()).close()
    except OSError as error:
        _warn_unwritable(error.strerror)
        return False
    for other in folder().parent.iterdir():
        with suppress(OSError):
            if time.time() - other.stat().st_mtime > _UNUSED_FOR:
                shutil.rmtree(other)
    return True


@cache
def _warn_unwritable(reason: str | None) -> None:
    warnings.warn(
        f"Compiled code cannot be kept in {folder()} ({reason}), so the next run will compile it again. Set "
        "NUMBA_CACHE_DIR to a folder that can be written.",
        stacklevel=1,
    )


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return content if checksum == _checksum(path, content) else None


def _write(path: Path, content: bytes) -> None:
    partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
    try:
        partial.write_bytes(_checksum(path, content) + content)
        partial.replace(path)
    except OSError as error:
        # Windows refuses to replace an entry that another process has just written and is reading.
        if not (os.name == "nt" and partial.exists() and path.exists()):
            _warn_unwritable(error.strerror)
        with suppress(OSError):
            partial.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


class CodeCache(NullCache):
    """numba's interface to one function's cache. The `name` must determine what the function computes."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _path(self, argument_types: Any, context: Any) -> Path:
        processor = context.codegen().magic_tuple()
        return folder() / f"{self.name}-{digest(argument_types, processor, numba.config.BOUNDSCHECK)}"

    def load_overload(self, argument_types: Any, context: Any) -> CompileResult | None:
        content = _read(self._path(argument_types, context))
        if content is None:
            return None
        # numba would load its whole compiler here, which takes longer than most fits.
        rtsys.initialize(context)
        callees, code = pickle.loads(content)
        for kernel, types in callees:
            kernel.compile(types)
        return CompileResult._rebuild(context, *code)

    def save_overload(self, argument_types: Any, result: CompileResult) -> None:
        needs_this_process = result.library.has_dynamic_globals or result.lifted
        if needs_this_process or result.fndesc.modname not in sys.modules or not is_writable():
            return
        names = (function.name for function in result.library._final_module.functions)
        callees = [SYMBOLS[name] for name in names if name.startswith(SYMBOL_PREFIX)]
        _write(self._path(argument_types, result.target_context), serialize.dumps((callees, result._reduce())))
