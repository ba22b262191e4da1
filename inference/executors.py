"""Many independent jobs: here, in local processes, or on a Dask cluster."""

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

import numpy as np

from spillover.data.errors import InputError, require_whole

_PATIENCE = 10  # seconds to wait for a scheduler or a worker, after which a wrong address is likelier than a slow one


def run_study[T](work: Callable[[int], T], count: int, *, seed: int = 0, executor: Executor | None = None) -> list[T]:
    """Repeat some work with independent seeds.

    Parameters
    ----------
    work
        A function of a seed.
    count
        The number of repetitions.
    seed
        From which their seeds follow.
    executor
        A `concurrent.futures.Executor` for the independent parts. The result is the same with any.

    Returns
    -------
    list
        The results, in the order of their seeds.

    Examples
    --------
    >>> len(sp.run_study(lambda seed: sp.simulate_network(10, seed=seed), 3))
    3
    """
    require_whole("count", count, 1)
    require_whole("seed", seed, 0)
    seeds = [int(each) for each in np.random.SeedSequence(seed).generate_state(count)]
    return list((executor.map if executor else map)(work, seeds))


@contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    require_whole("--jobs", jobs, 1)
    if scheduler is not None and jobs > 1:
        raise InputError("--jobs uses this machine and --scheduler a cluster. Choose one.")
    if scheduler is not None:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs > 1:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        # Windows can wait on no more than 61 processes.
        with ProcessPoolExecutor(min(jobs, 61) if os.name == "nt" else jobs, get_context("spawn")) as executor:
            yield executor
    else:
        yield None


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    """Dask gives the jobs of a worker that dies to the others."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install spillover[dask], here and on the workers.") from None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, or use --jobs."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise InputError(f"The scheduler at {address} has no workers. Start some with 'dask worker'.") from None
        yield client.get_executor(pure=False)


def require_memory(subject: str, size: int, remedy: str) -> None:
    """Refuse work on so many bytes if this process could never have them, before it has tried."""
    if sys.platform == "win32":  # which has neither measure
        return
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
    if size > (limit := physical if allowed == resource.RLIM_INFINITY else min(physical, allowed)):
        raise InputError(
            f"{subject} needs about {size / 2**30:,.1f} GB of memory, and this process is limited to "
            f"{limit / 2**30:,.1f} GB. {remedy}"
        )
