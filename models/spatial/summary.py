"""Fitted spatial weights as a table and as findings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from spillover.models.core.findings import Finding, Interval
from spillover.models.core.summaries import as_parameters, point_estimates
from spillover.models.spatial.forecast import Nowcasts
from spillover.models.spatial.state_space import SpatialHyperparameters


@dataclass(frozen=True)
class WeightChange(Finding):
    """A known network's share or the mean row sum, at the first and the last time step, each with its time."""

    network: str | None  # None for the mean row sum
    first: tuple[float, str]
    last: tuple[Interval, str]


@dataclass(frozen=True)
class NowcastErrors(Finding):
    """Mean squared errors over the later half of the panel."""

    forecast: float
    nowcast: float


def table(last: xr.Dataset, names: list[str], rho: float, values: SpatialHyperparameters) -> xr.Dataset:
    """The mean row sum, the hyperparameters, and then the other coefficients."""
    estimates = {"rho": rho, **values._asdict()}
    if not values.correlation:
        del estimates["correlation"]
    points, last = point_estimates(estimates), as_parameters(last, "coefficient", names)
    return xr.concat([last.isel(parameter=[0]), points, last.isel(parameter=slice(1, None))], "parameter")


def change(paths: xr.Dataset, index: int, network: str | None, times: pd.Index) -> WeightChange:
    first, last = (Interval.of(paths.isel(time=t, coefficient=index)) for t in (0, -1))
    return WeightChange(network, (first.mean, times[0]), (last, times[-1]))


def nowcast_errors(observed: np.ndarray, nowcasts: Nowcasts) -> list[NowcastErrors]:
    late = slice(len(observed) // 2, None)
    if np.isnan(observed[late]).all():
        return []
    return [NowcastErrors(*(np.nanmean((observed - each)[late] ** 2) for each in nowcasts[:2]))]
