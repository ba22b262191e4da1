"""A base for the posteriors of models that extend a network VAR."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core.findings import Finding
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import Paths, Posterior, Replicas
from spillover.models.core.propagation import Propagation
from spillover.models.core.spectra import growth_at
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.parts.families import Family


def fields_around(regression: NetworkPosterior, **changed: Any) -> dict[str, Any]:
    """Arguments of an `ExtendedPosterior`: those of its regression, unless they are `changed`."""
    inherited = {each.name: getattr(regression, each.name) for each in fields(Posterior)}
    return inherited | {"regression": regression} | changed


@dataclass(frozen=True, eq=False, kw_only=True)
class ExtendedPosterior(Posterior):
    """Whatever a subclass does not override is its regression's."""

    regression: NetworkPosterior

    @property
    def family(self) -> Family:
        return self.regression.family

    @property
    def link(self) -> str:
        return self.regression.link

    def draw(self, count: int, rng: np.random.Generator) -> xr.Dataset:
        return self.regression.draw(count, rng)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        return self.regression.simulate(panel, horizon, count, rng, **options)

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return self.regression.origins(panel, request, rng)

    def modelled(self, panel: Panel) -> np.ndarray:
        return self.regression.modelled(panel)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        return self.regression.tables(level, filtered)

    def average_table(self, level: float) -> xr.Dataset:
        return self.regression.average_table(level)

    def summary(self, level: float) -> xr.Dataset:
        return self.regression.summary(level)

    def findings(self, level: float) -> list[Finding]:
        return self.regression.findings(level)

    def to_arrays(self) -> xr.Dataset:
        return self.regression.to_arrays()

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        return self.regression.replicate(from_prior, count, rng)

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        return self.regression.propagation(count, rng)

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.family.is_bounded:
            return np.zeros(count)
        return growth_at(self.propagation(count, rng), len(self.panel.times) - 1)

    def prior_sensitivity(self) -> dict[str, float]:
        return self.regression.prior_sensitivity()
