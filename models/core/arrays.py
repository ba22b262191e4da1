"""Conversions between named tuples of arrays, the variables of a saved fit, and posterior draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

type Dims = tuple[str, ...]
type Variables = dict[str, Any]  # as xr.Dataset takes them


def own_dims(name: str, array: np.ndarray) -> Dims:
    """Dimensions that no other variable shares."""
    return tuple(f"{name}_{axis}" for axis in range(np.ndim(array)))


def as_variables(record: NamedTuple, dims: Dims | Mapping[str, Dims] | None, prefix: str = "") -> Variables:
    """Each field that is not None, under its name after the `prefix`.

    `dims` maps a field to its dimensions, or is one tuple of which each field takes as many as it has. If it is
    None, each gets its `own_dims`.
    """
    variables = {}
    for name, array in record._asdict().items():
        if array is None:
            continue
        if dims is None:
            own = own_dims(prefix + name, array)
        else:
            own = dims.get(name, ()) if isinstance(dims, Mapping) else dims[: np.ndim(array)]
        variables[prefix + name] = own, array
    return variables


def from_variables[R: NamedTuple](kind: type[R], arrays: xr.Dataset, prefix: str = "") -> R:
    """The inverse of `as_variables`. A field that was left out takes its default."""
    make: Any = kind
    return make(**{name: arrays[prefix + name].to_numpy() for name in kind._fields if prefix + name in arrays})


def with_prefix(arrays: xr.Dataset, prefix: str) -> xr.Dataset:
    """With the prefix on its variables and dimensions, so that it can share a file with another of its kind."""
    return arrays.rename({name: f"{prefix}{name}" for name in (*arrays.dims, *arrays)})


def under_prefix(arrays: xr.Dataset, prefix: str) -> xr.Dataset:
    """The inverse of `with_prefix`."""
    own = arrays[[name for name in arrays if str(name).startswith(prefix)]]
    return own.rename({name: str(name).removeprefix(prefix) for name in (*own.dims, *own)})


def concatenated[R: NamedTuple](first: R, second: R) -> R:
    """The two records joined along each field's first axis."""
    pairs = zip(first, second, strict=True)
    return first._make(None if early is None else np.concatenate([early, late]) for early, late in pairs)


def by_name(draws: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): array.to_numpy() for name, array in draws.items()}


def count_of(draws: xr.Dataset) -> int:
    return draws.sizes["chain"] * draws.sizes["draw"]


def flattened(draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Each variable's draws of all chains along one first axis."""
    return {name: array.reshape(-1, *array.shape[2:]) for name, array in by_name(draws).items()}


def as_one_chain(draws: xr.Dataset) -> xr.Dataset:
    """As `flattened`, but as a dataset with one dimension ``draw``."""
    return xr.Dataset({name: (draws[name].dims[1:], each) for name, each in flattened(draws).items()})


def shuffled(total: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of `count` of `total` draws, in random order. None repeats until all have been taken."""
    return np.resize(rng.permutation(total), count)


def some_draws(draws: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
    """A random subset of `count` draws, in their original order, along one dimension."""
    chosen = np.sort(shuffled(count_of(draws), count, rng))
    return as_one_chain(draws).isel(draw=chosen)
