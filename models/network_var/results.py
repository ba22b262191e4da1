"""A fitted network VAR as tables and as words."""

import numpy as np
import xarray as xr

from spillover.models import summaries
from spillover.models.base import Estimate
from spillover.models.evolutions import MOVING
from spillover.models.network_var import record

_CONVINCING = 0.9


def coefficients(estimate: Estimate, level: float, filtered: bool) -> xr.Dataset:
    if (drawn := record.draws_of(estimate)) is not None and not filtered:
        return summaries.of_draws(drawn["coefficients"], level)
    state, kind = estimate.state, "filtered" if filtered else "smoothed"
    return summaries.of_moments(state[f"{kind}_mean"], state[f"{kind}_sd"], level, state["is_logged"])


def _last(estimate: Estimate, level: float) -> xr.Dataset:
    drawn = record.draws_of(estimate)
    posterior = None if drawn is None else drawn[["coefficients"]].isel(time=[-1])
    latest = Estimate(0, estimate.labels, estimate.state.isel(time=[-1]), posterior)
    return coefficients(latest, level, filtered=False).isel(time=0)


def summary(estimate: Estimate, level: float) -> xr.Dataset:
    """The last row's coefficients, then the hyperparameters; a filter gives these as bare estimates."""
    last = _last(estimate, level).assign(probability_moves=estimate.state["probability_moves"])
    parts = [last.rename(coefficient="parameter").assign_coords(parameter=estimate.labels["coefficient"])]
    drawn, values = record.draws_of(estimate) or xr.Dataset(), record.as_draws(record.values_of(estimate), ())
    derived = {name: drawn[name][0, 0] for name in ("threshold", "breaks") if name in drawn}
    for name, value in (dict(values.drop_vars("break_share", errors="ignore")) | derived).items():
        if not set(value.dims) <= {MOVING, "time"}:
            continue
        table = summaries.of_draws(drawn[name], level) if name in drawn else xr.Dataset({"mean": value})
        if MOVING in value.dims:
            labels = [f"{name}[{each}]" for each in estimate.labels[MOVING]]
            parts.append(table.rename({MOVING: "parameter"}).assign_coords(parameter=labels))
        else:
            parts.append(table.isel(time=-1, missing_dims="ignore").expand_dims(parameter=[name]))
    return xr.concat(parts, "parameter")


def findings(estimate: Estimate, times: list[str], level: float) -> list[str]:
    names, table = estimate.labels["coefficient"], coefficients(estimate, level, filtered=False)
    moves = estimate.state["probability_moves"].to_numpy()
    network = np.flatnonzero(estimate.state["is_network"])
    sentences, average = [], _average(estimate, level)
    for k in network:
        path, is_logged = table.isel(coefficient=k), bool(estimate.state["is_logged"][k])
        sentences += _spillover(names[k], path, average.isel(coefficient=k), times, level, is_logged)
    if not len(network):
        sentences.append("This model has no network term, so it says nothing about spillover.")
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


def _average(estimate: Estimate, level: float) -> xr.Dataset:
    """Each coefficient's mean over the rows."""
    if (drawn := record.draws_of(estimate)) is None:
        return summaries.of_draws(estimate.state["average_draws"], level, over=["sample"])
    return summaries.of_draws(drawn["coefficients"].mean("time"), level)


def _spillover(
    name: str, path: xr.Dataset, average: xr.Dataset, times: list[str], level: float, is_multiplier: bool
) -> list[str]:
    mean = path["mean"].to_numpy()
    changes = np.ptp(mean) > path["sd"].median()
    if is_multiplier:
        verdict = "Each unit of the neighbours' mean count adds to a node's expected count"
    elif average["lower"] > 0 or average["upper"] < 0:
        verdict = f"Nodes {'follow' if average['lower'] > 0 else 'move against'} their neighbours"
    else:
        verdict = "There is no clear spillover from neighbours" + " on average" * bool(changes)
    if np.ptp(mean) <= 1e-6 * path["sd"].median():
        return [f"{verdict}: {name} is {summaries.stated(path.isel(time=-1), level)}."]
    sentences = [f"{verdict}: {name} averages {summaries.stated(average, level)}."]
    low, high = mean.argmin(), mean.argmax()
    course = (
        f"It ranged from {mean[low]:.3g} in {times[low]} to {mean[high]:.3g} in {times[high]}, and ended at "
        f"{summaries.stated(path.isel(time=-1), level)} in {times[-1]}."
    )
    return sentences + [course] * bool(changes)
