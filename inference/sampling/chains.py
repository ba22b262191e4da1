"""Chains of nutpie's NUTS that can be asked for more draws.

nutpie cannot resume a chain, so each is started for the most draws that may be wanted, and is paused once it has
enough. A chain has a seed of its own, so its first n draws are the same whenever it is paused, and wherever it runs.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spillover.filters.runtime import sampler_callbacks
from spillover.filters.runtime.compiled import cores
from spillover.inference.sampling.graphs.function import GraphFunction
from spillover.inference.sampling.settings import SamplerSettings

THROUGH_PYTHON = (
    "This version of nutpie has changed an interface that spillover uses, so each gradient was called through Python. "
    "The draws are as good, and took longer."
)
_POLL = 10  # milliseconds between looks at the chains; each overshoots by about that much work
_MANY_COORDINATES = 500  # from which a chain's approach to the posterior repays the start of a second sampler
_APPROACH = 30  # iterations of that
_APPROACH_DEPTH = 4  # its largest tree depth
_FLAT = 0.3  # a slope of the log density, where that of a standard normal is typically 0.7
_NUDGE = 0.5  # by which a coordinate with a smaller slope is moved downhill
_NUDGES = 4  # since each changes the other slopes a little
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
}

type _Initial = Callable[[int], np.ndarray]  # a chain's first point, from a seed


class Chain(NamedTuple):
    points: np.ndarray  # (draw, coordinate), unconstrained
    statistics: dict[str, np.ndarray]  # under ArviZ's names


def statistics_of(chains: Sequence[Chain]) -> xr.Dataset:
    arrays = {name: np.array([each.statistics[name] for each in chains]) for name in chains[0].statistics}
    labels = {"chain": range(len(chains)), "draw": range(len(chains[0].points))}
    return xr.Dataset({name: (("chain", "draw"), each) for name, each in arrays.items()}, labels)


def _compiled_target(log_density: GraphFunction, initial: _Initial) -> Any:
    """nutpie's own class for a PyMC model, which calls compiled code directly. It is not a public interface."""
    from nutpie.compile_pymc import CompiledPyMCModel

    size, (density, keeper) = log_density.size, sampler_callbacks.addresses()
    target = CompiledPyMCModel(
        dims={},
        compiled_logp_func=SimpleNamespace(address=density),
        compiled_expand_func=SimpleNamespace(address=keeper),
        initial_point_func=initial,
        shared_data={},
        shared_var_keys={},
        user_data=log_density.context,
        n_expanded=size,
        shape_info=(["point"], [slice(0, size)], [(size,)]),
        logp_func=log_density,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )
    target._make_model(np.zeros(size))
    return target


def _python_target(log_density: GraphFunction, initial: _Initial) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        log_density.size,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *seeds: lambda point: {"point": point},
        expanded_dtypes=[np.dtype(np.float64)],
        expanded_shapes=[(log_density.size,)],
        expanded_names=["point"],
        make_initial_point_fn=initial,
    )


class Target:
    """A log density as nutpie samples it. Each chain starts at its own random point about `start`."""

    def __init__(self, log_density: GraphFunction, start: np.ndarray) -> None:
        self._log_density = log_density
        self._start = start
        self._wrapped, self.notes = _compiled_target, []
        try:
            _compiled_target(log_density, self._jittered)
        except (ImportError, AttributeError, TypeError):
            self._wrapped, self.notes = _python_target, [THROUGH_PYTHON]

    def _jittered(self, seed: int) -> np.ndarray:
        return self._start + np.random.default_rng(seed).uniform(-1, 1, self._start.shape)

    def for_chain(self, seed: int) -> Any:
        """With many coordinates, the first iterations from a distant point all build the deepest tree, which can cost
        more than the rest of the warm-up. So shallow trees first take the chain to the posterior's bulk."""
        import nutpie

        target = self._wrapped(self._log_density, self._jittered)
        if self._log_density.size < _MANY_COORDINATES:
            return target
        options = {"chains": 1, "cores": 1, "draws": 1, "save_warmup": False, "progress_bar": False}
        trace = nutpie.sample(target, seed=seed + 1, tune=_APPROACH, maxdepth=_APPROACH_DEPTH, **options)
        point = self._off_the_flat(trace["posterior"]["point"].to_numpy()[0, 0])
        return self._wrapped(self._log_density, lambda _: point)

    def _off_the_flat(self, point: np.ndarray) -> np.ndarray:
        """nutpie's first mass matrix is the size of the gradient, so no entry of that should be near zero."""
        for _ in range(_NUDGES):
            gradient = self._log_density(point)[1]
            moved = point - _NUDGE * np.sign(gradient) * (np.abs(gradient) < _FLAT)
            value, gradient = self._log_density(moved)
            if np.isfinite(value) and np.isfinite(gradient).all():
                point = moved
        return point


class _Running:
    def __init__(self, target: Any, seed: int, settings: SamplerSettings) -> None:
        self.done = 0  # iterations, with the warm-up
        self._sampler: Any = None
        self._arguments = target, seed, settings
        self._is_active = False
        self._whole: Any = None  # the trace once it has ended, which nutpie hands over only once

    def _on_progress(self, chains: list[Any]) -> None:
        self.done = chains[0].finished_draws

    def set_active(self, is_active: bool) -> None:
        import nutpie

        if self._sampler is None and is_active:
            target, seed, settings = self._arguments
            options = {"progress_bar": False, "progress_callback": self._on_progress, "progress_rate": _POLL}
            options |= settings._replace(chains=1)._asdict()
            self._sampler = nutpie.sample(target, seed=seed, cores=1, save_warmup=False, blocking=False, **options)
        elif is_active != self._is_active and not self.is_finished:
            with suppress(RuntimeError):  # it finished just now
                (self._sampler.resume if is_active else self._sampler.pause)()
        self._is_active = is_active

    @property
    def is_finished(self) -> bool:
        try:
            return self._whole is not None or (self._sampler is not None and self._sampler.is_finished)
        except TimeoutError:  # which is how nutpie says that it is not
            return False

    def _trace(self, draws: int) -> Any:
        """With at least so many draws. A chain that stopped with an error raises it here."""
        while self._whole is None and draws < self._arguments[2].draws and not self.is_finished:
            trace = self._sampler.inspect()
            if not trace["sample_stats"]["logp"].isnull().any() and trace["sample_stats"].sizes["draw"] >= draws:
                return trace
            time.sleep(_POLL / 1000)  # its last draw was counted, and is not yet stored
        if self._whole is None:
            self.set_active(True)
            self._whole = self._sampler.wait()
        return self._whole

    def first(self, draws: int) -> Chain:
        trace = self._trace(draws)
        statistics = {new: trace["sample_stats"][old].to_numpy()[0, :draws] for old, new in _STATISTICS.items()}
        return Chain(trace["posterior"]["point"].to_numpy()[0, :draws], statistics)

    def stop(self) -> None:
        """A chain that ran on would call code whose data have been freed."""
        if self._sampler is not None:
            with suppress(RuntimeError, ValueError):  # it has ended already
                self._sampler.cancel()


@contextmanager
def running(
    target: Target, seeds: Sequence[int], settings: SamplerSettings, report: Callable[[float], None]
) -> Iterator[Callable[[int], list[Chain]]]:
    """A function that gives the chains' first so many draws, up to `settings.draws`. Up to two chains share a core,
    so that none idles while the slowest finishes."""
    with ThreadPoolExecutor(cores()) as threads:
        started = zip(threads.map(target.for_chain, seeds), seeds, strict=True)
        chains = [_Running(own, seed, settings) for own, seed in started]

    def first(draws: int) -> list[Chain]:
        wanted = settings.tune + draws
        while unfinished := [each for each in chains if each.done < wanted and not each.is_finished]:
            for each in chains:
                each.set_active(each in unfinished[: 2 * cores()])
            report(sum(min(each.done, wanted) for each in chains) / (wanted * len(chains)))
            time.sleep(_POLL / 1000)
        for each in chains:
            each.set_active(False)
        return [each.first(draws) for each in chains]

    with ExitStack() as stack:
        for each in chains:
            stack.callback(each.stop)
        yield first
