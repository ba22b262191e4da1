"""Draws that are computed when they are first read, as the variables of an opened file are."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing


class _Deferred(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, compute: Callable[[], np.ndarray]) -> None:
        self.shape = shape
        self.dtype = dtype
        self._compute = compute

    def _values(self) -> np.ndarray:
        return self._compute().reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        return indexing.apply_indexer(indexing.NumpyIndexingAdapter(self._values()), key)

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> Any:
        return _Deferred, (self.shape, self.dtype, partial(np.asarray, self._values()))


def _variable(like: xr.DataArray, first: dict[str, int], compute: Callable[[], np.ndarray]) -> xr.Variable:
    """A lazy variable like `like`, with the dimensions `first` in place of its first one."""
    array: Any = indexing.LazilyIndexedArray(_Deferred((*first.values(), *like.shape[1:]), like.dtype, compute))
    return xr.Variable((*first, *like.dims[1:]), indexing.CopyOnWriteArray(array))


def deferred(example: xr.Dataset, count: int, compute: Callable[[], xr.Dataset]) -> xr.Dataset:
    """The `count` draws that `compute` gives, whose variables are like the `example`'s."""
    compute = cache(compute)

    def read(name: Hashable) -> np.ndarray:
        return compute()[name].to_numpy()

    return xr.Dataset({name: _variable(like, {"draw": count}, partial(read, name)) for name, like in example.items()})


def deferred_from(function: Callable[[xr.Dataset], xr.Dataset], draws: xr.Dataset) -> xr.Dataset:
    """`function(draws)`, which must give one draw for each that it takes."""
    return deferred(function(draws.isel(draw=[0])), draws.sizes["draw"], lambda: function(draws))


def by_chain(draws: xr.Dataset, chains: int) -> xr.Dataset:
    """The draws split into equal chains, without reading them."""
    first = {"chain": chains, "draw": draws.sizes.get("draw", 0) // chains}
    return xr.Dataset({name: _variable(each, first, each.to_numpy) for name, each in draws.items()})
