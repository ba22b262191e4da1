"""Sampling a model that moves some variables by Markov steps of its own, with PyMC's NUTS for the rest.

This is Metropolis within Gibbs. Each iteration takes one NUTS step given the held variables, such as break indicators
or a network's edges, and then each of the model's steps given the rest.
"""

import threading
import timeit
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import count
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from spillover.filters.runtime.compiled import in_threads
from spillover.inference.sampling.density import FlatModel
from spillover.inference.sampling.graphs.function import GraphFunction
from spillover.inference.sampling.settings import SamplerSettings
from spillover.models.core.model import SamplingPlan

_SLOW_GRADIENT = 3e-4  # seconds; a faster gradient does not repay the threads' contention for the interpreter
_STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "reached_max_treedepth": "reached_max_treedepth",
    "step_size_bar": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

type Draw = tuple[dict[str, np.ndarray], dict[str, Any]]  # the kept variables, and the statistics
type _Iteration = tuple[Draw | None, list[Any]]  # None during the warm-up; and the chain's own steps


class Run(NamedTuple):
    """One chain so far."""

    draws: list[Draw]
    records: dict[str, Any]  # what the model's steps have kept for themselves


class _Conditional:
    """The log density given the held part of a chain's `point`, under the names that ``pm.NUTS`` looks for."""

    dtype = "float64"
    _raveled_inputs = True
    _extra_vars_shared: ClassVar[dict[str, Any]] = {}

    def __init__(self, log_density: GraphFunction, point: np.ndarray) -> None:
        self.log_density, self.point = log_density, point

    def _pytensor_function(self, moved: np.ndarray) -> tuple[float, np.ndarray]:
        return self.log_density(np.concatenate([moved, self.point[len(moved) :]]))


class Compound:
    """The chains are threads. They run the model's steps side by side. NUTS is Python but for its gradient, so unless
    that is slow they take turns at it."""

    def __init__(self, plan: SamplingPlan) -> None:
        self.plan = plan
        self.flat = FlatModel(plan.model, held=plan.held)
        first, *later = plan.own_steps
        # The kept variables come with what the first step is given, since they share much of their graph.
        self.given = [self.flat.function_of([*first.given, *(plan.model[name] for name in plan.keep)])]
        self.given += [self.flat.function_of(step.given) for step in later]
        self.lock, self.stopped = threading.Lock(), threading.Event()
        self.turn: Any = self.lock
        if self.flat.moved:
            self.gradient = self.flat.log_density_and_gradient()
            if min(timeit.repeat(lambda: self.gradient(self.flat.start), number=1)) > _SLOW_GRADIENT:
                self.turn = nullcontext()
        if any(step.needs_density for step in plan.own_steps):
            self.log_density = self.flat.log_density()

    def chains(
        self, streams: Sequence[np.random.Generator], settings: SamplerSettings, report: Callable[[float], None]
    ) -> Callable[[int], list[Run]]:
        """A function that carries one chain for each stream on to so many draws, and gives them all."""
        iterations = [self._chain(each, settings.tune, settings.target_accept) for each in streams]
        runs: list[list[Draw | None]] = [[] for _ in streams]

        def extend(wanted: int, chain: Iterator[_Iteration], run: list[Draw | None]) -> Run:
            advances: list[Any] = []
            while len(run) < wanted and not self.stopped.is_set():
                draw, advances = next(chain)
                run.append(draw)
                with self.lock:
                    report(sum(map(len, runs)) / (wanted * len(runs)))
            records: dict[str, Any] = {}
            for step, advance in zip(self.plan.own_steps, advances, strict=False):  # none, if stopped at once
                records |= step.records(advance)
            return Run([each for each in run if each], records)

        def first(draws: int) -> list[Run]:
            return in_threads(partial(extend, settings.tune + draws), iterations, runs, on_interrupt=self.stopped.set)

        return first

    def stacked(self, runs: list[Run]) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior, with the records along ``chain``, and the sample statistics."""

        def of_part(part: int) -> xr.Dataset:
            names = runs[0].draws[0][part]
            arrays = {name: np.array([[draw[part][name] for draw in run.draws] for run in runs]) for name in names}
            return self.flat.as_dataset(arrays)

        records = {
            name: ("chain", np.fromiter((run.records[name] for run in runs), object)) for name in runs[0].records
        }
        return of_part(0).assign(records), of_part(1)

    def _with(self, point: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        changed = point.copy()
        for name in values.keys() & self.flat.spans:
            changed[self.flat.spans[name]] = np.ravel(values[name])
        return changed

    def _moved(self, point: np.ndarray) -> dict[str, np.ndarray]:
        return {each.name: point[self.flat.spans[each.name]] for each in self.flat.moved}

    def _chain(self, rng: np.random.Generator, tune: int, target_accept: float) -> Iterator[_Iteration]:
        """Endless."""
        flat, point = self.flat, self.flat.start.copy()
        point[: flat.moved_size] += rng.uniform(-0.5, 0.5, flat.moved_size)
        advances = [step.begin(tune, rng) for step in self.plan.own_steps]
        kept, nuts = None, None
        if flat.moved:
            with self.lock:
                nuts = pm.NUTS(
                    flat.moved,
                    model=self.plan.model,
                    rng=rng.spawn(1)[0],
                    logp_dlogp_func=_Conditional(self.gradient, point),
                    initial_point=self._moved(point),
                    target_accept=target_accept,
                )

        def log_likelihood(values: dict[str, np.ndarray]) -> float:
            return float(self.log_density(self._with(point, values))[0])

        statistics: dict[str, Any] = {"diverging": False}
        for iteration in count():
            with self.turn:
                if nuts:
                    nuts.tune = iteration < tune
                    with np.errstate(over="ignore"):  # a step that overflows is reported as a divergence
                        moved, (reported,) = nuts.step(self._moved(point))
                    point[:] = self._with(point, moved)
                    statistics |= {new: reported[old] for old, new in _STATISTICS.items()}
            for index, (step, advance) in enumerate(zip(self.plan.own_steps, advances, strict=True)):
                with self.turn:
                    values = [np.array(each, order="C") for each in self.given[index](point)]
                if index == 0 and iteration >= tune:
                    kept = dict(zip(self.plan.keep, values[len(step.given) :], strict=True)), dict(statistics)
                moved = advance(values[: len(step.given)], log_likelihood if step.needs_density else None)
                statistics |= {name: value for name, value in moved.items() if name.endswith("acceptance")}
                point[:] = self._with(point, moved)
            yield kept, advances
