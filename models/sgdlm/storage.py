"""An SGDLM's filter as arrays, and back. The variables' names are part of the file format."""

import numpy as np
import xarray as xr

from spillover.filters.sgdlm.adaptation import CandidateParents
from spillover.filters.sgdlm.filter import State
from spillover.filters.sgdlm.normal_gamma import NormalGamma
from spillover.models.core.arrays import as_variables, from_variables, own_dims
from spillover.models.sgdlm.filter import Checkpoint, DiscountGrid, FilteredSteps, History
from spillover.models.sgdlm.setup import Setup

HISTORY_DIMS = {
    **dict.fromkeys(History._fields, ("time",)),
    **dict.fromkeys(("dof", "variance", "log_density", "rank"), ("time", "node")),
    **dict.fromkeys(("mean", "scale"), ("time", "node", "slot")),
    "parents": ("time", "node", "parent_slot"),
    "parent_scale": ("time", "node", "parent_slot", "parent_slot_2"),
}

_STATE = "parents", "recent", "uncertain"  # the fields of `State` that are saved beside its marginals


def of_checkpoint(checkpoint: Checkpoint) -> xr.Dataset:
    variables = as_variables(checkpoint.setup, None, "setup_") | as_variables(checkpoint.state.marginals, None, "last_")
    for name in _STATE:
        array = getattr(checkpoint.state, name)
        variables[f"last_{name}"] = own_dims(f"last_{name}", array), array
    if checkpoint.candidates:
        variables |= as_variables(checkpoint.candidates, None, "tracker_")
    variables["discounts"] = "discounts_0", np.array(checkpoint.discounts)
    return xr.Dataset(variables | {"seed": checkpoint.seed, "position": checkpoint.position})


def checkpoint_from(arrays: xr.Dataset) -> Checkpoint:
    parents, recent, uncertain = (arrays[f"last_{name}"].to_numpy() for name in _STATE)
    return Checkpoint(
        setup=from_variables(Setup, arrays, "setup_"),
        discounts=(float(arrays["discounts"][0]), float(arrays["discounts"][1])),
        seed=int(arrays["seed"]),
        state=State(from_variables(NormalGamma, arrays, "last_"), parents, recent, uncertain),
        position=int(arrays["position"]),
        candidates=from_variables(CandidateParents, arrays, "tracker_") if "tracker_age" in arrays else None,
    )


def of_steps(steps: FilteredSteps) -> xr.Dataset:
    variables = as_variables(steps.history, HISTORY_DIMS) | as_variables(steps.grid, ("grid", "grid_kind"), "grid_")
    return of_checkpoint(steps.last).assign(variables)


def steps_from(arrays: xr.Dataset) -> FilteredSteps:
    grid = from_variables(DiscountGrid, arrays, "grid_")
    return FilteredSteps(checkpoint_from(arrays), from_variables(History, arrays), grid)
