"""A model's options as values that cannot change once they have been validated."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel


class FrozenDict(dict):
    """A dict that refuses every change."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("A model's options cannot be changed. Make a new model, for instance by dataclasses.replace.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return type(self), (dict(self),)


def frozen(value: Any) -> Any:
    """A deep copy with tuples for sequences and `FrozenDict` for mappings."""
    if isinstance(value, Mapping):
        return FrozenDict({str(key): frozen(each) for key, each in value.items()})
    is_sequence = hasattr(value, "__len__") and not isinstance(value, str) and np.shape(value) != ()
    return tuple(map(frozen, value)) if is_sequence else value


def as_tuple(names: Any) -> tuple[str, ...]:
    """One name or several."""
    return tuple(map(str, names)) if np.iterable(names) and not isinstance(names, str) else (str(names),)


def named_network(panel: Panel, name: str) -> Network:
    """The panel's network that an option names, which must not change over time."""
    if name not in panel.networks:
        raise InputError(
            f"The panel has no network {with_near_matches([name], panel.networks)}. It has "
            f"{listing(panel.networks) or 'none'}; give it to the panel, as in network={{'{name}': edges}}."
        )
    if len(panel.networks[name].matrices) > 1:
        raise InputError(f"The network '{name}' changes over time, and here it must not. Give one time's edges.")
    return panel.networks[name]


def require_covariates(panel: Panel, names: Iterable[str], times: pd.Index, purpose: str, *, whole: bool) -> None:
    """Each time step needs some value of each covariate, or if `whole`, a value for every node."""
    for name in names:
        missing = np.isnan(panel.covariates[name].at(times))
        if (unknown := missing.any(axis=1) if whole else missing.all(axis=1)).any():
            raise InputError(
                f"{purpose} of {counted(len(times), 'time step')} needs "
                f"{counted(len(times), 'future value')} of the covariate '{name}', and {unknown.sum()} are "
                f"missing or incomplete: {listing(times[unknown].astype(str))}. Give them with `covariates`."
            )


def with_options_of[M: type](parent: type) -> Callable[[M], M]:
    """Complete a model's docstring with the entries of `parent`'s Parameters, so that `help` explains them all."""
    heading = "\n\nParameters\n----------\n"

    def complete(model: M) -> M:
        prose, _, own = inspect.cleandoc(model.__doc__ or "").partition(heading)
        inherited = re.split(r"\n(?=\S)", inspect.cleandoc(parent.__doc__ or "").partition(heading)[2])
        described = own.splitlines()
        added = [entry for entry in inherited if entry.partition("\n")[0] not in described]
        model.__doc__ = prose + heading + "\n".join([*described, *added])
        return model

    return complete
