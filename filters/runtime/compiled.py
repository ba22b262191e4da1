"""How the filters are compiled, spread over cores, and timed."""

import copy
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from llvmlite.binding import add_symbol
from numba.core import event
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from threadpoolctl import threadpool_limits

from spillover.filters.runtime import cache

type Array = np.ndarray

# Each option is set explicitly, or a function would inherit it from the first that calls it, and be cached so.
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNEL_OPTIONS: dict[str, Any] = {"nogil": True, "forceinline": False, "_nrt": True}


class CachedFunction(CPUDispatcher):
    """A compiled function, cached until any file of the filters changes, or its `version` if it lives elsewhere."""

    def __init__(self, function: Callable, version: str = "", **options: Any) -> None:
        super().__init__(function, targetoptions=_OPTIONS | options)
        self.name = f"{function.__module__.removeprefix('spillover.filters.')}.{function.__qualname__}"
        self._cache = cache.CodeCache(self.name + version)

    def get_call_template(self, args: Sequence[Any], kws: dict[str, Any]) -> Any:
        """numba would compile a call for the literal 0 that a counter starts from, and then again for any number."""
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def __reduce__(self) -> str:
        return self.__qualname__


class _Kernel(CachedFunction):
    def add_overload(self, result: Any) -> None:
        """Let callers reach this code by a name. numba would copy it into each, and optimise it there again."""
        super().add_overload(result)
        argument_types = tuple(result.signature.args)
        declaration = copy.copy(result.fndesc)
        declaration.mangled_name = f"{cache.SYMBOL_PREFIX}{self.name}.{cache.digest(argument_types)}"
        add_symbol(declaration.mangled_name, result.library.get_pointer_to_function(result.fndesc.mangled_name))
        cache.SYMBOLS[declaration.mangled_name] = self, argument_types
        self.targetctx.remove_user_function(result.entry_point)
        self.targetctx.insert_user_function(result.entry_point, declaration)

    def load(self, *examples: Any) -> None:
        """Compile it for arguments like these, without running it."""
        self.compile(tuple(map(self.typeof_pyval, examples)))


class _Step(CachedFunction):
    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


def kernel[F: Callable](function: F) -> F:
    """Compile on first use. It runs without the interpreter's lock, and other kernels can call it."""
    # With fastmath, the helpers that numba shares among kernels would round by the order in which they were loaded.
    return cast(F, _Kernel(function, **_KERNEL_OPTIONS, fastmath=False))


def reduction[F: Callable](function: F) -> F:
    """A kernel that may add up in any order, and so runs in vector registers. It must call nothing."""
    return cast(F, _Kernel(function, **_KERNEL_OPTIONS, fastmath={"reassoc", "contract"}))


def step[F: Callable](function: F) -> F:
    """For the inside of a loop, where a call would cost more than the work: it is compiled into the kernels that
    use it, and cannot make arrays. Called from Python, it runs as Python."""
    return cast(F, _Step(function, no_cpython_wrapper=True, forceinline=True, _nrt=False, fastmath={"contract"}))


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


@dataclass
class Stopwatch:
    seconds: float = 0.0

    def add(self, seconds: float) -> None:
        self.seconds += seconds

    @contextmanager
    def running(self) -> Iterator[None]:
        """Add the time spent in the block, less what numba spends compiling and loading kernels."""
        compiling: list[float] = []
        started = time.perf_counter()
        with event.install_timer("numba:compiler_lock", compiling.append):
            yield
        self.seconds += time.perf_counter() - started - sum(compiling)
