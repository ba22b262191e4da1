"""Direct forecasts of several variables a node. Each has its own regressions, seasons and scales.

The copula takes its correlations from the errors at the same past origins, so the draws are joint across variables too.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.auto.direct.design import DirectDesign
from spillover.models.auto.direct.distribution import QuantilePredictive
from spillover.models.auto.direct.forecast import DirectForecasts
from spillover.models.selection.profiles import Season
from spillover.models.selection.scales import Scale


class DesignsByVariable(NamedTuple):
    parts: list[DirectDesign]

    @property
    def seasons(self) -> list[Season]:
        return list(dict.fromkeys(season for each in self.parts for season in each.seasons))

    @property
    def scales(self) -> list[Scale]:
        """One of each kind."""
        return list({scale.name: scale for each in self.parts for scale in each.scales}.values())

    def to_arrays(self) -> xr.Dataset:
        arrays = xr.Dataset({"direct_variables": len(self.parts)})
        for index, each in enumerate(self.parts):
            arrays = arrays.assign(each.to_arrays(f"variable{index}_"))
        return arrays

    @classmethod
    def restore(cls, arrays: xr.Dataset) -> "DesignsByVariable":
        count = int(arrays["direct_variables"])
        return cls([DirectDesign.restore(arrays, f"variable{index}_") for index in range(count)])


class ForecastsByVariable(DirectForecasts):
    def __init__(self, designs: DesignsByVariable, panel: Panel, longest: int | None = None) -> None:
        self.panel = panel
        self.longest = longest
        pairs = zip(designs.parts, panel._by_variable(), strict=True)
        self._parts = [DirectForecasts(design, own, longest) for design, own in pairs]

    def jumps(self) -> np.ndarray:
        return np.hstack([each.jumps() for each in self._parts])

    def log_densities(self, nodes: slice) -> np.ndarray:
        return np.hstack([each.log_densities(slice(None)) for each in self._parts])[:, nodes]

    def predictive(self, end: int, horizon: int) -> QuantilePredictive:
        found = [each.predictive(end, horizon) for each in self._parts]
        return found[0]._replace(
            quantiles=np.hstack([each.quantiles for each in found]),
            loadings=np.hstack([each.loadings for each in found]),
            floor=np.hstack([each.floor for each in found]),
            ceiling=np.hstack([each.ceiling for each in found]),
        )


type Designs = DirectDesign | DesignsByVariable


def direct_forecasts(designs: Designs, panel: Panel, longest: int | None) -> DirectForecasts:
    if isinstance(designs, DesignsByVariable):
        return ForecastsByVariable(designs, panel, longest)
    return DirectForecasts(designs, panel, longest)
