"""What is selected for the direct forecasts at the first fit, and kept in updates: the seasons and the scales."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.auto.direct.holidays import HolidayPhases, Holidays
from spillover.models.auto.direct.profiles import Phases, changes_net_of
from spillover.models.core.arrays import own_dims
from spillover.models.selection import profiles, scales
from spillover.models.selection.profiles import Season
from spillover.models.selection.scales import SCALES, Scale


class DirectDesign(NamedTuple):
    seasons: list[Season]  # the strongest first
    is_seasonal: bool  # whether that one explains some of the first differences
    scales: list[Scale]
    is_count: bool
    covariates: list[str]
    offset: str | None
    holidays: Holidays | None = None

    @classmethod
    def of(
        cls,
        panel: Panel,
        is_count: bool,
        smooth_period: float | None,
        covariates: list[str],
        offset: str | None,
        holidays: Holidays | None = None,
    ) -> "DirectDesign":
        if holidays:
            HolidayPhases.of(holidays, panel.times)  # so that a calendar that does not suit them fails the fit
        values = panel.transform.unstandardize(panel.values)
        left = strongest_first(panel, is_count, smooth_period)
        return cls(
            seasons=list(left),
            is_seasonal=min(left.values(), default=1) < 1,
            scales=scales.candidates(values, is_count),
            is_count=is_count,
            covariates=covariates,
            offset=offset,
            holidays=holidays,
        )

    def to_arrays(self, prefix: str = "") -> xr.Dataset:
        described = self._asdict() | {"scales": [each.name for each in self.scales]}
        constants = {f"{prefix}{each.name}_constants": each.constants for each in self.scales}
        arrays = {name: (own_dims(name, each), each) for name, each in constants.items()}
        return xr.Dataset({f"{prefix}direct": json.dumps(described)} | arrays)

    @classmethod
    def restore(cls, arrays: xr.Dataset, prefix: str = "") -> "DirectDesign":
        described = json.loads(arrays[f"{prefix}direct"].item())
        described.pop("has_floor", None)  # format 2 has it; the panel now gives the support
        described["seasons"] = [Season(*each) for each in described["seasons"]]
        described["scales"] = [
            SCALES[name](arrays[f"{prefix}{name}_constants"].to_numpy()) for name in described["scales"]
        ]
        return cls(**described)


def _unexplained(values: np.ndarray, phases: Phases | None) -> float:
    """The share of the later half's absolute changes that a season's profile leaves unexplained."""
    plain, net = (
        np.nansum(np.abs(changes_net_of(values, each))[len(values) // 2 :], axis=0) for each in (None, phases)
    )
    return float(np.mean(np.divide(net, plain, out=np.ones(len(plain)), where=plain > 0)))


def strongest_first(panel: Panel, is_count: bool, smooth_period: float | None) -> dict[Season, float]:
    """The panel's seasons, with what each leaves unexplained."""
    values = np.log1p(panel.values) if is_count else panel.values
    left = {
        season: _unexplained(values, Phases(season, season.previous(panel.times)))
        for season in profiles.candidates(panel, smooth_period)
    }
    return dict(sorted(left.items(), key=lambda item: item[1]))
