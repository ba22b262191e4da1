"""The findings on a network VAR's network coefficients."""

import numpy as np
import pandas as pd
import xarray as xr

from spillover.models.core.findings import Finding, Interval, PathRange, Spillover

_CONSTANT = 1e-6  # a path whose range is below this share of its sd is constant but for rounding


def of_path(name: str, path: xr.Dataset, average: xr.Dataset, times: pd.Index, is_rate: bool) -> list[Finding]:
    """The range of a path is reported only if it exceeds the path's typical posterior sd."""
    mean, sd, labels = path["mean"].to_numpy(), float(path["sd"].median()), times.astype(str)
    last = Interval.of(path.isel(time=-1))
    if np.ptp(mean) <= _CONSTANT * sd:
        return [Spillover(name, last, is_rate=is_rate)]
    found: list[Finding] = [Spillover(name, Interval.of(average), is_average=True, is_rate=is_rate)]
    if np.ptp(mean) > sd:
        lowest, highest = ((mean[t], labels[t]) for t in (mean.argmin(), mean.argmax()))
        found.append(PathRange(lowest, highest, (last, labels[-1])))
    return found
