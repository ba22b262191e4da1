"""Means, sds and equal-tailed intervals, from draws or from Gaussian moments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

COLUMNS = ("mean", "sd", "lower", "upper")


class Marginals(NamedTuple):
    """Each quantity's posterior mean and sd, (T, K)."""

    mean: np.ndarray
    sd: np.ndarray

    def table(self, level: float, is_logged: np.ndarray | None = None) -> xr.Dataset:
        """By time and coefficient."""
        mean, sd = (xr.DataArray(each, dims=("time", "coefficient")) for each in self)
        return of_moments(mean, sd, level, None if is_logged is None else xr.DataArray(is_logged, dims="coefficient"))


def entries(**columns: np.ndarray) -> xr.Dataset:
    """A table that is not a full grid. A column named after a dimension holds positions along it."""
    return xr.Dataset({name: ("entry", values) for name, values in columns.items()})


def as_parameters(table: xr.Dataset, dim: str, names: Sequence[str]) -> xr.Dataset:
    """A table along `dim` as rows of a fit's summary."""
    return table.rename({dim: "parameter"}).assign_coords(parameter=list(names))


def point_estimates(named: Mapping[str, Any]) -> xr.Dataset:
    """Rows of a fit's summary that have only a mean."""
    return xr.Dataset({"mean": ("parameter", np.array(list(named.values())))}, {"parameter": list(named)})


def of_draws(draws: xr.DataArray, level: float, over: Sequence[str] = ("chain", "draw")) -> xr.Dataset:
    tails = draws.quantile([(1 - level) / 2, (1 + level) / 2], over, skipna=False).drop_vars("quantile")
    parts = draws.mean(over, skipna=False), draws.std(over, skipna=False), tails[0], tails[1]
    return xr.Dataset(dict(zip(COLUMNS, parts, strict=True)))


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """The mean, the lower and the upper end over the first axis, along a new first axis."""
    return np.array([draws.mean(axis=0), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)])


def of_moments(mean: xr.DataArray, sd: xr.DataArray, level: float, is_logged: xr.DataArray | None = None) -> xr.Dataset:
    """Where `is_logged`, the moments are those of the log, and the summary is that of the log-normal."""
    width = ndtri((1 + level) / 2) * sd
    normal = xr.Dataset(dict(zip(COLUMNS, (mean, sd, mean - width, mean + width), strict=True)))
    if is_logged is None:
        return normal
    logs = normal.where(is_logged, 0)
    centre = np.exp(logs["mean"] + logs["sd"] ** 2 / 2)
    log_normal = logs.map(np.exp).assign(mean=centre, sd=centre * np.sqrt(np.expm1(logs["sd"] ** 2)))
    return normal.where(~is_logged, log_normal)


def rate_ratios(table: xr.Dataset, is_logged: np.ndarray) -> dict[str, xr.DataArray]:
    """The factor on a count's mean for one unit of each regressor. Those that `is_logged` marks have none."""
    logs = table.where(xr.DataArray(~is_logged, dims="coefficient"))
    names = {"rate_ratio": "mean", "rate_ratio_lower": "lower", "rate_ratio_upper": "upper"}
    with np.errstate(over="ignore"):
        return {name: logs[column].copy(data=np.exp(logs[column].to_numpy())) for name, column in names.items()}


def sign(summary: Any) -> int:
    """0 if the interval holds zero."""
    return int(summary["lower"] > 0) - int(summary["upper"] < 0)


def long_run_factor(sizes: np.ndarray) -> np.ndarray:
    """The growth factor per step of (T, draw) sizes. They may oscillate, so it compares the maxima of the second
    quarter and the last."""
    _, early, _, late = (part.max(axis=0) for part in np.array_split(sizes, 4))
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(late), np.nan_to_num(late / early) ** (2 / len(sizes)), np.inf)
