"""Fitted spatial weights as tables and as words."""

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.data.panel import Panel
from spillover.models import summaries
from spillover.models.base import Estimate, Weights
from spillover.models.spatial.learning import HYPERPARAMETERS
from spillover.models.spatial.options import Options
from spillover.models.summaries import number

_CONFIDENT, _MOST_TOLD = 0.975, 4


def _given(filtered: bool) -> str:
    return "filtered" if filtered else "smoothed"


def weights(estimate: Estimate, filtered: bool) -> Weights:
    found = Weights.of(estimate.state, f"{_given(filtered)}_weight", _CONFIDENT)
    place, edges = np.full((estimate.state.sizes["node"],) * 2, -1), np.arange(len(found.source))
    place[found.source, found.target] = edges
    reverse = place[found.target, found.source]
    is_mixed = any(name.startswith("share[") for name in estimate.labels["coefficient"])  # directions are then given
    return found if is_mixed else found._replace(reverse=np.where(reverse < 0, edges, reverse))


def _coefficients(estimate: Estimate, level: float, filtered: bool) -> xr.Dataset:
    state, given = estimate.state, _given(filtered)
    return summaries.of_moments(state[f"{given}_mean"], state[f"{given}_sd"], level)


def _rho(estimate: Estimate, filtered: bool) -> np.ndarray:
    return weights(estimate, filtered).received(estimate.state.sizes["node"]).max(axis=1)


def tables(estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
    state = estimate.state
    return {
        "coefficients": _coefficients(estimate, level, filtered),
        "rho": xr.Dataset({"rho": ("time", _rho(estimate, filtered))}),
        "nowcasts": summaries.of_moments(state["nowcast"], state["nowcast_sd"], level),
    }


def summary(estimate: Estimate, level: float) -> xr.Dataset:
    last = _coefficients(estimate, level, True).isel(time=-1).rename(coefficient="parameter")
    values = {"rho": _rho(estimate, True)[-1]} | {name: estimate.state[name].item() for name in HYPERPARAMETERS}
    values = {name: value for name, value in values.items() if value or name != "correlation"}
    points = xr.Dataset({"mean": ("parameter", list(values.values()))}, {"parameter": list(values)})
    last = last.assign_coords(parameter=estimate.labels["coefficient"])
    return xr.concat([last.isel(parameter=[0]), points, last.isel(parameter=slice(1, None))], "parameter")


def _ties(estimate: Estimate, panel: Panel) -> str:
    found, size, when = weights(estimate, True), len(panel.nodes), panel.times.astype(str)[-1]
    both, chance = np.zeros((size, size)), np.full((size, size), np.nan)
    both[found.target, found.source], chance[found.target, found.source] = found.mean[-1], found.probability[-1]
    both, chance = both + both.T, np.fmax(chance, chance.T)[np.triu_indices(size, 1)]
    pairs, count = np.transpose(np.triu_indices(size, 1))[chance >= _CONFIDENT], int((~np.isnan(chance)).sum())
    if not len(pairs):
        return f"In {when} no tie stands out, of {count:,} possible."
    strongest = sorted(pairs, key=lambda pair: -abs(both[*pair]))[:_MOST_TOLD]
    return (
        f"In {when}, {counted(len(pairs), 'tie')} of {count:,} stood out, at probability {_CONFIDENT} or more. The "
        "strongest, by the sum of both directions: "
        + "; ".join(f"{panel.nodes[one]} and {panel.nodes[other]} ({both[one, other]:.2f})" for one, other in strongest)
        + "."
    )


def findings(model: Options, estimate: Estimate, panel: Panel, level: float) -> list[str]:
    paths, times = _coefficients(estimate, level, False), panel.times.astype(str)[estimate.first_row :]

    def told(index: int) -> str:
        first, last = (paths.isel(time=t, coefficient=index).to_pandas() for t in (0, -1))
        return (
            f"{number(last['mean'])} in {times[-1]} ({level:.0%} interval {number(last['lower'])} to "
            f"{number(last['upper'])}), against {number(first['mean'])} in {times[0]}"
        )

    sentences = [f"The share of '{name}' is {told(index)}." for index, name in enumerate(model.basis, 1)]
    sentences = sentences or [_ties(estimate, panel)]
    sentences.append(f"A node's weights sum on average to {told(0)}.")
    observed, late = panel.values[estimate.first_row :], slice(len(times) // 2, None)
    if not np.isnan(observed[late]).all():
        forecast, nowcast = (
            number(np.nanmean((observed - estimate.state[name].to_numpy())[late] ** 2))
            for name in ("forecast", "nowcast")
        )
        sentences.append(
            f"Over the later half of the rows the mean squared error, on the modelled scale, is {forecast} for "
            f"forecasts, and {nowcast} for nowcasts, which also see the other series of the same row."
        )
    return sentences


def checks(estimate: Estimate) -> dict[str, str]:
    state, found = estimate.state, {}
    if "founders" in state:
        found["Smallest effective share of the particles"] = f"{state['effective_share'].min().item():.1%}"
        found["First particles with descendants, in effect"] = f"{state['founders'].item():,.0f}"
    if "bound" in state:
        found["Variational bound, first and last"] = " and ".join(
            f"{each:,.1f}" for each in state["bound"].to_numpy()[[0, -1]]
        )
    return found
