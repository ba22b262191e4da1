"""What every posterior of a network VAR saves. The variables' names are part of the file format."""

from typing import Any

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters.gaussian.discounting import DiscountedSums
from spillover.models.core.arrays import Variables, by_name, from_variables
from spillover.models.core.posterior import Saved
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.scaling import Scaling
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import FilterState
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.hyperparameters import MOVING
from spillover.models.parts.noises import DiscountedVariances, Noise

BY_STEP = ("time", "coefficient")
COLUMNS = ("coefficient", "coefficient_2")
QUADRATIC = ("time", *COLUMNS)


def of_state(state: FilterState) -> Variables:
    variables: Variables = {}
    if state.discounted is not None:
        variables["value_cell_variance"] = ("time", "node"), state.discounted.variances
        variables["value_tally"] = ("tally_kind", "tally_entry"), np.array(state.discounted.sums)
        variables["value_next_noise_sd"] = "node", state.discounted.next_sd
    if state.break_share is not None:
        variables["value_break_share"] = ("time", MOVING), state.break_share
    return variables


def shared_fields(model: NetworkOptions, panel: Panel, saved: Saved, noise: Noise) -> dict[str, Any]:
    """The inverse of `NetworkPosterior.to_arrays`, as that class's arguments."""
    arrays = saved.arrays
    scaling = from_variables(Scaling, arrays, "scaling_")
    space = StateSpace(model, Observations.as_fitted(model, panel, scaling), noise)
    named = named_after("value_", arrays)
    discounted = None
    if noise.is_discounted:
        discounted = DiscountedVariances(
            named["cell_variance"], DiscountedSums(*named["tally"]), named["next_noise_sd"]
        )
    return {
        "model": model,
        "panel": panel,
        "labels": saved.labels,
        "first_step": space.start,
        "scaling": scaling,
        "noise": noise,
        "values": space.values_from(named, space.neutral_values),
        "state": FilterState(discounted, named.get("break_share")),
        "filtered": from_variables(Marginals, arrays, "filtered_"),
        "cells_used": arrays["cells_used"].to_numpy(),
        "probability_moves": arrays["probability_moves"].to_numpy(),
    }


def named_after(prefix: str, arrays: xr.Dataset) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): each for name, each in by_name(arrays).items() if name.startswith(prefix)}
