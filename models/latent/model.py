"""`LatentNetwork`: the options, joined to the network VAR that they extend."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.base import Estimate, Extension, Forecaster, Paths, Plan, Replicas, Weights
from spillover.models.latent import networks, results, sampling
from spillover.models.latent.edges import Edges
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var import replicas, simulation
from spillover.models.network_var.propagation import NetworkPropagation
from spillover.models.origins import Origin, Pass
from spillover.models.propagation import Propagation, require_room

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
        rough, future = sampling.with_last_weights(edges, estimate), partial(networks.future, edges, estimate)
        return simulation.simulate(self.regression, estimate, rough, horizon, count, rng, future, **options)

    def family_on(self, panel: Panel, estimate: Estimate | None = None) -> str:
        return self.family

    def _at_means(self, estimate: Estimate, panel: Panel) -> Panel:
        """With the weights' posterior means as its network. Any later rows keep the last of them."""
        return Edges(self, panel).with_weights(estimate.state["weight_mean"].to_numpy(), estimate.first_row)

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        return self.regression.origins(estimate, self._at_means(estimate, panel), wanted, rng)

    def simpler(self, panel: Panel) -> dict[str, tuple[Forecaster, Panel]]:
        edges = Edges(self, panel)
        found = self.regression.simpler(edges.with_weights(np.ones(len(edges))))
        return {name: each for name, each in found.items() if "no network" in name}

    def modelled(self, estimate: Estimate, panel: Panel) -> np.ndarray:
        return self.regression.modelled(estimate, self._at_means(estimate, panel))

    def replicate(
        self, estimate: Estimate, panel: Panel, prior: bool, count: int, rng: np.random.Generator
    ) -> Replicas:
        edges, rows = Edges(self, panel), estimate.state.sizes["time"]
        if prior:
            drawn, knots = replicas.prior_draws(self.build(panel), count, rng), edges.knots(rows)
            logits = drawn["logits"].rename(knot="prior_knot")
            drawn = drawn.drop_vars("logits").assign(log_weights=logits.copy(data=edges.normalised(logits.to_numpy())))
        else:
            drawn, knots = (
                self.regression.draw(estimate, panel, count, rng),
                edges.knots(rows, int(estimate.state["sampled_rows"])),
            )
        problem = self.regression._problem(estimate, self._at_means(estimate, panel))
        return replicas.both(problem, estimate, drawn, rng, partial(networks.between_knots, edges, drawn, knots))

    def propagation(self, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> Propagation:
        require_room(count, len(panel.nodes))
        edges, drawn = Edges(self, panel), self.regression.draw(estimate, panel, count, rng)
        knots = edges.knots(estimate.state.sizes["time"], int(estimate.state["sampled_rows"]))
        problem = self.regression._problem(estimate, self._at_means(estimate, panel))
        draws = {str(name): each.to_numpy() for name, each in drawn.items()}
        return NetworkPropagation(
            problem, estimate, draws, partial(networks.matrices, edges, draws["log_weights"], knots)
        )

    def sensitivity(self, estimate: Estimate, panel: Panel) -> dict[str, float]:
        return self.regression.sensitivity(estimate, self._at_means(estimate, panel))

    def weights(self, estimate: Estimate, filtered: bool = False) -> Weights:
        if filtered:
            raise InputError("A latent network is sampled given all rows, so it has no filtered weights.")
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
