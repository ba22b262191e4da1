"""Fitted spatial weights as a table and as words."""

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.data.panel import Panel
from spillover.models.core.posterior import EdgeWeights
from spillover.models.core.summaries import as_parameters, number
from spillover.models.spatial.forecast import Nowcasts
from spillover.models.spatial.options import SpatialOptions
from spillover.models.spatial.state_space import SpatialHyperparameters

CONFIDENT = 0.975
_MOST_TOLD = 4


def table(last: xr.Dataset, names: list[str], rho: float, values: SpatialHyperparameters) -> xr.Dataset:
    """The mean row sum, the hyperparameters, and then the other coefficients."""
    estimates = {"rho": rho, **values._asdict()}
    if not values.correlation:
        del estimates["correlation"]
    points = xr.Dataset({"mean": ("parameter", list(estimates.values()))}, {"parameter": list(estimates)})
    last = as_parameters(last, "coefficient", names)
    return xr.concat([last.isel(parameter=[0]), points, last.isel(parameter=slice(1, None))], "parameter")


def _ties(found: EdgeWeights, panel: Panel) -> str:
    size = len(panel.nodes)
    when = panel.times.astype(str)[-1]
    weights = np.zeros((size, size))
    weights[found.target, found.source] = found.mean[-1]
    both = weights + weights.T
    chances = np.full((size, size), np.nan)
    chances[found.target, found.source] = found.probability[-1]
    by_pair = np.fmax(chances, chances.T)[np.triu_indices(size, 1)]
    pairs = np.transpose(np.triu_indices(size, 1))[by_pair >= CONFIDENT]
    count = int((~np.isnan(by_pair)).sum())
    if not len(pairs):
        return f"In {when} no tie stands out, of {count:,} possible."
    strongest = sorted(pairs, key=lambda pair: -abs(both[*pair]))[:_MOST_TOLD]
    told = "; ".join(
        f"{panel.nodes[one]} and {panel.nodes[other]} ({both[one, other]:.2f})" for one, other in strongest
    )
    return (
        f"In {when}, {counted(len(pairs), 'tie')} of {count:,} stood out, at probability {CONFIDENT} or more. The "
        f"strongest, by the sum of both directions: {told}."
    )


def of_weights(model: SpatialOptions, panel: Panel, weights: EdgeWeights, paths: xr.Dataset, level: float) -> list[str]:
    times = panel.times.astype(str)[-paths.sizes["time"] :]

    def told(index: int) -> str:
        first, last = (paths.isel(time=t, coefficient=index).to_pandas() for t in (0, -1))
        return (
            f"{number(last['mean'])} in {times[-1]} ({level:.0%} interval {number(last['lower'])} to "
            f"{number(last['upper'])}), against {number(first['mean'])} in {times[0]}"
        )

    shares = [f"The share of '{name}' is {told(index)}." for index, name in enumerate(model.basis, 1)]
    return [*(shares or [_ties(weights, panel)]), f"A node's weights sum on average to {told(0)}."]


def of_nowcasts(observed: np.ndarray, nowcasts: Nowcasts) -> list[str]:
    late = slice(len(observed) // 2, None)
    if np.isnan(observed[late]).all():
        return []
    forecast, nowcast = (number(np.nanmean((observed - each)[late] ** 2)) for each in nowcasts[:2])
    return [
        f"Over the later half of the rows the mean squared error, on the modelled scale, is {forecast} for "
        f"forecasts, and {nowcast} for nowcasts, which also see the other series of the same row."
    ]
