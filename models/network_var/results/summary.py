"""A fitted network VAR as a table and as words."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spillover.models.core import summaries
from spillover.models.parts.hyperparameters import MOVING

if TYPE_CHECKING:
    from spillover.models.network_var.results.posterior import NetworkPosterior

_CONVINCING = 0.9


def table(posterior: "NetworkPosterior", level: float) -> xr.Dataset:
    """The last row's coefficients, then the hyperparameters that are not by node."""
    last = posterior.smoothed_table(level, slice(-1, None)).isel(time=0)
    last = last.assign(probability_moves=("coefficient", posterior.probability_moves))
    parts = [summaries.as_parameters(last, "coefficient", posterior.labels["coefficient"])]
    for name, part in posterior.hyperparameter_tables(level).items():
        if MOVING in part.dims:
            names = [f"{name}[{each}]" for each in posterior.labels[MOVING]]
            parts.append(summaries.as_parameters(part, MOVING, names))
        else:
            parts.append(part.isel(time=-1, missing_dims="ignore").expand_dims(parameter=[name]))
    return xr.concat(parts, "parameter")


def findings(posterior: "NetworkPosterior", level: float) -> list[str]:
    names, design = posterior.labels["coefficient"], posterior.design
    paths = posterior.smoothed_table(level)
    averages = posterior.average_table(level)
    times = list(posterior.times.astype(str))
    # Where a verdict precedes these sentences, it alone says whether there is spillover and whether that changed.
    is_judged = posterior.model.adjustment(posterior.panel) is not None
    sentences = []
    for k in np.flatnonzero(design.is_network):
        path, average = paths.isel(coefficient=k), averages.isel(coefficient=k)
        sentences += _spillover(names[k], path, average, times, level, bool(design.is_logged[k]))
    if not design.is_network.any():
        sentences.append("This model has no network term, so it says nothing about spillover.")
    moves = np.where(design.is_network & is_judged, np.nan, posterior.probability_moves)
    verdicts = {
        "Changed over time": moves >= _CONVINCING,
        "Stayed constant, as far as the data show": moves <= 1 - _CONVINCING,
        "May or may not have changed": (moves > 1 - _CONVINCING) & (moves < _CONVINCING),
    }
    for verdict, chosen in verdicts.items():
        if chosen.any():
            listed = ", ".join(f"{names[k]} ({summaries.chance(moves[k])})" for k in np.flatnonzero(chosen))
            sentences.append(f"{verdict} (probability of change): {listed}.")
    return sentences


def _spillover(
    name: str, path: xr.Dataset, average: xr.Dataset, times: list[str], level: float, is_multiplier: bool
) -> list[str]:
    mean = path["mean"].to_numpy()
    changes = np.ptp(mean) > path["sd"].median()
    meaning = ", the count that each unit of the neighbours' mean adds," if is_multiplier else ""
    last = summaries.stated(path.isel(time=-1), level)
    if np.ptp(mean) <= 1e-6 * path["sd"].median():
        return [f"In this fit, {name}{meaning} is {last}."]
    sentences = [f"In this fit, {name}{meaning} averages {summaries.stated(average, level)}."]
    if changes:
        low, high = mean.argmin(), mean.argmax()
        sentences.append(
            f"It ranged from {mean[low]:.3g} in {times[low]} to {mean[high]:.3g} in {times[high]}, and ended at "
            f"{last} in {times[-1]}."
        )
    return sentences
