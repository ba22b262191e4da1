"""Sampling a model that moves some variables by a step of its own, with PyMC's NUTS for the rest."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spillover.data.errors import InputError
from spillover.filters.compiled import in_threads
from spillover.models.base import Plan

_STATISTICS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "reached_max_treedepth": "reached_max_treedepth",
    "step_size_bar": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class Compound:
    """The chains are threads. They share PyTensor's functions under a lock, and run the model's step side by side."""

    def __init__(self, plan: Plan) -> None:
        assert plan.own_step
        self.plan, self.own, model = plan, plan.own_step, plan.model
        self.start = model.initial_point(0) | self.own.start
        self.others = [each for each in model.value_vars if each.name not in self.own.start]
        if discrete := [each.name for each in self.others if each not in model.continuous_value_vars]:
            raise InputError(f"NUTS cannot sample the discrete variable {discrete[0]}. Integrate it out.")
        outputs = model.replace_rvs_by_values([*self.own.rows, *(model[name] for name in plan.keep)])
        self.evaluate = self._compiled(outputs)
        self.log_density = None if self.own.rows_are_exact else self._compiled(model.logp())
        if self.others:
            self.gradient = model.logp_dlogp_function(self.others, ravel_inputs=True, initial_point=self.start)
            self.gradient.trust_input = True
        self.lock, self.stopped = threading.Lock(), threading.Event()

    def _compiled(self, outputs: Any) -> Callable[[dict[str, np.ndarray]], Any]:
        inputs = self.plan.model.value_vars
        function = pm.compile(inputs, outputs, on_unused_input="ignore")
        return lambda point: function(*(point[each.name] for each in inputs))

    def sample(
        self, rng: np.random.Generator, report: Callable[[float], None], chains: int, **settings: Any
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """The posterior and the sample statistics."""
        done = iter(np.linspace(0, 1, chains * (settings["tune"] + settings["draws"])))
        runs = in_threads(
            lambda stream: self._chain(stream, lambda: report(next(done)), **settings),
            rng.spawn(chains),
            on_interrupt=self.stopped.set,
        )
        dims = self.plan.model.named_vars_to_dims

        def stacked(part: int) -> xr.Dataset:
            arrays = {name: np.array([[draw[part][name] for draw in run] for run in runs]) for name in runs[0][0][part]}
            return xr.Dataset(
                {
                    name: (("chain", "draw", *dims.get(name, [f"{name}_dim_{k}" for k in range(each.ndim - 2)])), each)
                    for name, each in arrays.items()
                }
            )

        return stacked(0), stacked(1)

    def _chain(
        self, rng: np.random.Generator, tick: Callable[[], None], tune: int, draws: int, target_accept: float
    ) -> list[tuple[dict[str, np.ndarray], dict[str, Any]]]:
        point = self.start | {
            each.name: np.asarray(self.start[each.name] + rng.uniform(-0.5, 0.5, self.start[each.name].shape))
            for each in self.others
        }
        advance, kept, nuts = self.own.begin(tune, rng), [], None
        if self.others:
            options = {"logp_dlogp_func": self.gradient, "initial_point": point, "target_accept": target_accept}
            with self.lock:
                nuts = pm.NUTS(self.others, model=self.plan.model, rng=rng.spawn(1)[0], **options)

        def log_likelihood(values: dict[str, np.ndarray]) -> float:
            assert self.log_density
            with self.lock:
                return float(self.log_density(point | values))

        statistics: dict[str, Any] = {"diverging": False}
        for iteration in range(tune + draws):
            if self.stopped.is_set():
                break
            with self.lock:
                tick()
                if nuts:
                    nuts.tune = iteration < tune
                    with np.errstate(over="ignore"):  # a step that overflows is reported as a divergence
                        point, (reported,) = nuts.step(point)
                    statistics |= {new: reported[old] for old, new in _STATISTICS.items()}
                information, potential, *values = self.evaluate(point)
            if iteration >= tune:
                kept.append((dict(zip(self.plan.keep, map(np.array, values), strict=True)), dict(statistics)))
            rows = np.array(information, order="C"), np.array(potential, order="C")
            moved = advance(rows, None if self.own.rows_are_exact else log_likelihood)
            statistics["break_acceptance"] = moved.pop("acceptance")
            point = point | {name: np.asarray(moved[name], dtype=np.float64) for name in self.own.start}
        return kept
