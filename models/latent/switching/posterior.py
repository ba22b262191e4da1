"""What both fits of a switching network have: the edges by row, and a network VAR given one network."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from spillover.data.errors import counted
from spillover.data.panel import Panel
from spillover.filters.slots.state import Slots
from spillover.models.core.lazy import deferred_from
from spillover.models.core.posterior import DISCOVERY_RATE, EdgeWeights, Paths
from spillover.models.core.propagation import Propagation
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.switching import paths
from spillover.models.latent.switching.design import SlotDesign
from spillover.models.latent.switching.forecast import SlotDraws, switching
from spillover.models.latent.switching.pilot import reference_pilot
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting import forecast
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.results.extended import ExtendedPosterior

_MOMENTS = ("mean", "sd", "probability")
_MOST_TOLD = 4
_SWINGING = (
    "But the network's coefficient swings between signs, so these edges may only be noise that neighbours share within "
    "a row. Trust those that remain with it held constant (evolution='static', --evolution static)."
)
ONE_NETWORK = "Checks, predictive draws and shocks take the network as known, at its estimate."


def edge_variables(edges: EdgeWeights, prefix: str) -> dict[str, Any]:
    return {f"{prefix}_{name}": (("time", "edge"), getattr(edges, name)) for name in _MOMENTS}


def saved_edges(design: SlotDesign, arrays: xr.Dataset, prefix: str) -> EdgeWeights:
    moments = (arrays[f"{prefix}_{name}"].to_numpy() for name in _MOMENTS)
    return EdgeWeights.by_discovery_rate(design.source, design.target, *moments)


def sparse_variables(weights: sparse.csr_array, prefix: str) -> dict[str, Any]:
    entries, starts = f"{prefix}_entry", f"{prefix}_start"
    parts = {"data": entries, "indices": entries, "indptr": starts}
    return {f"{prefix}_{name}": (dim, getattr(weights, name)) for name, dim in parts.items()}


def saved_sparse(design: SlotDesign, arrays: xr.Dataset, prefix: str) -> sparse.csr_array:
    data, indices, starts = (arrays[f"{prefix}_{name}"].to_numpy() for name in ("data", "indices", "indptr"))
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, len(design)))


def lengthened(edges: EdgeWeights, *moments: np.ndarray) -> EdgeWeights:
    """With more rows of each of the mean, the sd and the probability."""
    longer = (
        np.vstack([getattr(edges, name), each], dtype=np.float32) for name, each in zip(_MOMENTS, moments, strict=True)
    )
    return EdgeWeights.by_discovery_rate(edges.source, edges.target, *longer)


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchingPosterior(ExtendedPosterior):
    model: LatentOptions
    edge_weights: EdgeWeights
    network: sparse.csr_array  # (T, E) the regression's
    fresh_chances: np.ndarray  # (N, S), at the hyperparameters' means

    @abstractmethod
    def forecast_start(
        self, space: StateSpace, count: int, rng: np.random.Generator
    ) -> tuple[ForecastStart, SlotDraws, np.ndarray]:
        """Joint draws of the regression and of the slots at the last row, and their switching rates."""

    @cached_property
    def slot_design(self) -> SlotDesign:
        return SlotDesign(self.model, self.panel)

    def with_network(self, panel: Panel) -> Panel:
        return SlotDesign(self.model, panel).with_network(self.network, self.first_step)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        self.regression.require_no_extra_term("forecast")
        space = self.regression.state_space(self.with_network(panel))
        start, draws, rates = self.forecast_start(space, count, rng)
        networks = partial(switching, self.slot_design, draws, self.fresh_chances, rates)
        return forecast.with_diagnostics(forecast.onward(space, start, horizon, rng, networks, **options))

    @abstractmethod
    def slots_of(self, draws: xr.Dataset) -> Iterator[Slots]:
        """Those that go with each of these draws."""

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        def of_slots(draws: xr.Dataset) -> xr.Dataset:
            return paths.pymc_variables(self.slot_design, self.slots_of(draws), len(self.times))

        found = self.regression.pymc_variables(draws, rng, lambda: reference_pilot(self.slot_design).regression.panel)
        return found.assign(deferred_from(of_slots, draws))

    def modelled(self, panel: Panel) -> np.ndarray:
        return super().modelled(self.with_network(panel))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        found = super().propagation(count, rng)
        return replace(found, notes=(*found.notes, "The network is taken as known, at its estimate."))

    def findings(self, level: float) -> list[str]:
        edges, nodes, times = self.edge_weights, self.panel.nodes, self.times.astype(str)

        def name(edge: int) -> str:
            return f"{nodes[edges.source[edge]]} -> {nodes[edges.target[edge]]}"

        clear = np.flatnonzero(edges.probability.max(axis=0) >= edges.threshold)
        if not len(clear):
            return [f"No edge stands out: the data single out none of the {len(edges.source):,} candidates."]
        means = edges.mean[:, clear].mean(axis=0)
        strongest = ", ".join(f"{name(clear[each])} ({means[each]:.2f})" for each in np.argsort(-means)[:_MOST_TOLD])
        sentences = [
            f"{counted(len(clear), 'edge')} of {len(edges.source):,} candidates stood out at some time, at a "
            f"false-discovery rate of {DISCOVERY_RATE:.0%}. The strongest, by mean weight: {strongest}."
        ]
        changes = sorted(edges.changes(), key=lambda each: each.latest - each.earliest)
        told = [
            f"{name(each.edge)} {'appeared' if each.appeared else 'went'} in {times[each.position]}"
            for each in changes[:_MOST_TOLD]
        ]
        rewiring = f"The network rewired, with {counted(len(changes), 'change')}. The best dated: {', '.join(told)}."
        sentences.append(rewiring if changes else "No edge clearly appeared or went.")
        return sentences + [_SWINGING] * self._swings() + super().findings(level)

    def _swings(self) -> bool:
        """Whether the network's coefficient varies by more than its average."""
        position = next(k for k, name in enumerate(self.labels["coefficient"]) if name.startswith("network_lag"))
        path = self.regression.smoothed_table(0.9)["mean"].to_numpy()[:, position]
        return bool(path.std() > abs(path.mean()))

    def to_arrays(self) -> xr.Dataset:
        own = edge_variables(self.edge_weights, "weight") | sparse_variables(self.network, "network")
        return super().to_arrays().assign(own).assign(fresh_chances=(("node", "slot_state"), self.fresh_chances))
