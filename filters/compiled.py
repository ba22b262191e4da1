"""How the filters are compiled, spread over cores, and timed."""

import hashlib
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits

type Array = np.ndarray

# No fastmath: its results differ between a fresh and a cached compilation, and a seed must mean one thing.
# It is said outright, or a kernel would inherit it from the PyTensor function that first calls it, and be cached so.
_OPTIONS = {"cache": True, "fastmath": False, "error_model": "numpy", "nogil": True}


def kernel[F: Callable](function: F) -> F:
    return numba.njit(**_OPTIONS)(function)


def step[F: Callable](function: F) -> F:
    """A small kernel for the inside of a loop, where a call would cost more than the work."""
    return numba.njit(**_OPTIONS, forceinline=True)(function)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads[T](
    work: Callable[..., T], *arguments: Sequence, on_interrupt: Callable[[], None] = lambda: None
) -> list[T]:
    """`map`, on all cores, for work that releases the interpreter's lock. Threads cannot be interrupted, so long
    work needs `on_interrupt` to tell it to stop."""
    if len(arguments[0]) == 1:
        return list(map(work, *arguments))
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as threads:
        try:
            return list(threads.map(work, *arguments))
        except BaseException:
            on_interrupt()
            raise


def source_version() -> int:
    """Changes with any filter's source, for caches that embed compiled kernels."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return int(hashlib.sha256(sources).hexdigest()[:12], 16)


@dataclass
class Stopwatch:
    seconds: float = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Add the time spent in the block, less what numba spends compiling and loading kernels."""
        compiling: list[float] = []
        started = time.perf_counter()
        with event.install_timer("numba:compiler_lock", compiling.append):
            yield
        self.seconds += time.perf_counter() - started - sum(compiling)
