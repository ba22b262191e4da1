"""A PyMC model's log density on a flat vector of unconstrained values, as samplers want it."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from spillover.data.errors import InputError
from spillover.inference.sampling.graphs.function import GraphFunction


class FlatModel:
    """A point holds the variables that NUTS moves, and then any that are `held`, which start at the given values.
    `near` has starting values for others, before their transforms."""

    def __init__(
        self,
        model: pm.Model,
        held: Mapping[str, np.ndarray] | None = None,
        near: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        held = held or {}
        self.model = model
        self.moved = [each for each in model.value_vars if each.name not in held]
        if discrete := [each.name for each in self.moved if each not in model.continuous_value_vars]:
            raise InputError(f"NUTS cannot sample the discrete variable {discrete[0]}. Integrate it out.")
        starts = make_initial_point_fn(model=model, overrides=dict(near or {}))(0) | dict(held)
        variables = [*self.moved, *(each for each in model.value_vars if each.name in held)]
        self._shapes = {each: starts[each.name].shape for each in variables}
        ends = np.cumsum([0, *(starts[each.name].size for each in variables)])
        self.spans = {each.name: slice(*span) for each, span in zip(variables, pairwise(ends), strict=True)}
        self.start = np.concatenate([[], *(starts[each.name].ravel() for each in variables)])
        self.moved_size = int(ends[len(self.moved)])

    def log_density_and_gradient(self) -> GraphFunction:
        return GraphFunction(self._shapes, [self.model.logp()], differentiated=len(self.moved))

    def log_density(self) -> GraphFunction:
        return GraphFunction(self._shapes, [self.model.logp()])

    def function_of(self, tensors: Sequence[Any]) -> GraphFunction:
        """Of any of the model's variables, or tensors made from them."""
        return GraphFunction(self._shapes, self.model.replace_rvs_by_values(list(tensors)))

    def as_dataset(self, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
        """(chain, draw, ...) arrays, with the model's dimensions and their labels."""
        variables = {}
        for name, array in draws.items():
            named = self.model.named_vars_to_dims.get(name, [None] * (array.ndim - 2))
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
            variables[name] = ("chain", "draw", *dims), array
        dataset = xr.Dataset(variables)
        labels = {dim: self.model.coords.get(dim) or range(size) for dim, size in dataset.sizes.items()}
        return dataset.assign_coords({dim: list(each) for dim, each in labels.items()})
