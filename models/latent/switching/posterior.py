"""What the filtered and the sampled fit of a switching network share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from spillover.data.panel import Panel
from spillover.filters.slots.state import Slots
from spillover.models.core.findings import Finding
from spillover.models.core.lazy import deferred_from
from spillover.models.core.learned import EdgeWeights, Rewiring, SelectedEdges
from spillover.models.core.posterior import Saved
from spillover.models.core.propagation import Propagation
from spillover.models.latent.base import MOMENTS, JointDraws, LearnedPosterior, saved_moments
from spillover.models.latent.switching import paths
from spillover.models.latent.switching.design import SlotDesign
from spillover.models.latent.switching.forecast import SlotDraws
from spillover.models.latent.switching.pilot import reference_pilot
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.results.extended import fields_around
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.parts.past import Spreader

ONE_NETWORK = "Checks, predictive draws and shocks take the network as known, at its estimate."


@dataclass(frozen=True)
class AlternatingSign(Finding):
    """The network's coefficient varies over time by more than its average."""


def saved_edges(design: SlotDesign, arrays: xr.Dataset, prefix: str) -> EdgeWeights:
    return EdgeWeights.by_discovery_rate(design.source, design.target, *saved_moments(arrays, prefix))


def sparse_variables(weights: sparse.csr_array, prefix: str) -> dict[str, Any]:
    entries, starts = f"{prefix}_entry", f"{prefix}_start"
    parts = {"data": entries, "indices": entries, "indptr": starts}
    return {f"{prefix}_{name}": (dim, getattr(weights, name)) for name, dim in parts.items()}


def saved_sparse(design: SlotDesign, arrays: xr.Dataset, prefix: str) -> sparse.csr_array:
    data, indices, starts = (arrays[f"{prefix}_{name}"].to_numpy() for name in ("data", "indices", "indptr"))
    return sparse.csr_array((data, indices, starts), shape=(len(starts) - 1, len(design)))


def saved_fields(design: SlotDesign, saved: Saved, **of_regression: Any) -> dict[str, Any]:
    """The arguments of a `SwitchingPosterior`, from a file."""
    model, panel, arrays = design.model, design.panel, saved.arrays
    network = saved_sparse(design, arrays, "network")
    regression = model.regression.restore(design.with_network(network, len(panel.times) - network.shape[0]), saved)
    assert isinstance(regression, NetworkPosterior)
    own = {"edge_weights": saved_edges(design, arrays, "weight"), "fresh_chances": arrays["fresh_chances"].to_numpy()}
    return fields_around(replace(regression, **of_regression), model=model, panel=panel, network=network, **own)


def lengthened(edges: EdgeWeights, *moments: np.ndarray) -> EdgeWeights:
    """With more time steps of each of the mean, the sd and the probability."""
    pairs = zip(MOMENTS, moments, strict=True)
    longer = (np.vstack([getattr(edges, name), each], dtype=np.float32) for name, each in pairs)
    return EdgeWeights.by_discovery_rate(edges.source, edges.target, *longer)


@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchingPosterior(LearnedPosterior):
    network: sparse.csr_array  # (T, E) the regression's
    fresh_chances: np.ndarray  # (N, S), probabilities of a fresh draw, at the hyperparameters' means

    @abstractmethod
    def forecast_start(
        self, space: StateSpace, count: int, rng: np.random.Generator
    ) -> tuple[ForecastStart, SlotDraws, np.ndarray]:
        """Joint draws of the regression and of the slots at the last time step, and their switching rates."""

    @cached_property
    def slot_design(self) -> SlotDesign:
        return SlotDesign(self.model, self.panel)

    def with_network(self, panel: Panel) -> Panel:
        return SlotDesign(self.model, panel).with_network(self.network, self.first_step)

    def joint_draws(self, panel: Panel, count: int, rng: np.random.Generator) -> JointDraws:
        space = self.regression.state_space(self.with_network(panel))
        start, last, rates = self.forecast_start(space, count, rng)

        def switching(draws: SlotDraws) -> Iterator[Spreader]:
            while True:
                yield draws.spread
                draws = draws.switched(self.slot_design, self.fresh_chances, rates, rng)

        return JointDraws(space, start, switching(last))

    @abstractmethod
    def slots_of(self, draws: xr.Dataset) -> Iterator[Slots]:
        """Those that go with each of these draws."""

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        def of_slots(draws: xr.Dataset) -> xr.Dataset:
            return paths.pymc_variables(self.slot_design, self.slots_of(draws), len(self.times))

        found = self.regression.pymc_variables(draws, rng, lambda: reference_pilot(self.slot_design).regression.panel)
        return found.assign(deferred_from(of_slots, draws))

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        found = super().propagation(count, rng)
        return replace(found, notes=(*found.notes, "The network is taken as known, at its estimate."))

    def findings(self, level: float) -> list[Finding]:
        selected = SelectedEdges.of(self.edge_weights, self.panel._titled, "presence")
        if not selected.n_selected:
            return [selected]
        position = next(k for k, name in enumerate(self.labels["coefficient"]) if name.startswith("network_lag"))
        path = self.regression.smoothed_table(level)["mean"].to_numpy()[:, position]
        caution = [AlternatingSign()] if path.std() > abs(path.mean()) else []
        rewiring = Rewiring.of_switches(self.edge_weights, self.panel._titled, self.times)
        return [selected, rewiring, *caution, *super().findings(level)]

    def to_arrays(self) -> xr.Dataset:
        own = sparse_variables(self.network, "network")
        return super().to_arrays().assign(own).assign(fresh_chances=(("node", "slot_state"), self.fresh_chances))
