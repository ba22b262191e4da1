"""`LatentNetwork`: the options, joined to the network VAR that they extend."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.base import Estimate, Extension, Paths, Plan, Weights
from spillover.models.latent import results, sampling
from spillover.models.latent.edges import Edges
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var import simulation

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, kw_only=True, repr=False)
class LatentNetwork(LatentOptions):
    """A `NetworkVAR` whose network is learned (Papamichalis, Ruane and Papamichalis 2025, appendix B.1).

    Each row of W_t is a softmax of logits that follow random walks. It takes the options of `NetworkVAR`, but for
    `hops` and the additive link, and these.

    Parameters
    ----------
    knots
        The logits are linear between this many evenly spaced rows. 1 holds the network constant, and ``"all"``
        gives a step at every row.
    sources
        The sparsity prior: a node's typical number of effective sources.
    candidates
        The name of a network of the panel, whose edges are the only ones allowed.
    edge_covariates
        Names of networks of the panel whose weights, such as distances, shift the logits.
    rank
        Make the logits a product of this many factors for targets and for sources.
    """

    methods = ("nuts",)

    def build(self, panel: Panel, *, fast: bool = False) -> "pm.Model":
        rough, extend = sampling.as_extension(self, panel)
        return self.regression._build(rough, fast, extend)

    def plan(self, panel: Panel, extend: Extension | None) -> Plan:
        return sampling.plan(self, panel, extend)

    def propose(
        self, estimate: Estimate, draws: xr.Dataset, panel: Panel, rng: np.random.Generator
    ) -> tuple[xr.Dataset, np.ndarray]:
        return sampling.propose(self, estimate, draws, panel, rng)

    def with_draws(self, estimate: Estimate, draws: xr.Dataset, panel: Panel) -> Estimate:
        return sampling.conclude(self, estimate, draws, panel)

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        edges = Edges(self, panel)
        rough, networks = (
            sampling.with_last_weights(edges, estimate),
            partial(sampling.future_networks, edges, estimate),
        )
        return simulation.simulate(self.regression, estimate, rough, horizon, count, rng, networks, **options)

    def weights(self, estimate: Estimate) -> Weights:
        return results.weights(estimate)

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        if filtered:
            raise InputError("A latent network is learned from all the rows, so it has no filtered results.")
        return self.regression.tables(estimate, level, filtered)

    def summary(self, estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
        return xr.concat(
            [self.regression.summary(estimate, panel, level), *results.summary(estimate, level)], "parameter"
        )

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        return results.findings(estimate, panel) + self.regression.findings(estimate, panel, level)

    def describe(self) -> str:
        return self.regression.describe().replace("network VAR", "latent-network VAR")
