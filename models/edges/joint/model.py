"""`NodesAndEdges`: a network VAR whose network is modelled too, so that forecasts simulate it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import Posterior, Saved
from spillover.models.edges.joint.design import Pairs
from spillover.models.edges.joint.forecast import FittedEdges, JointForecaster
from spillover.models.edges.joint.posterior import FilteredJoint, SampledJoint
from spillover.models.edges.model import DynamicEdges
from spillover.models.network_var.filtering.rolling_origin import PlugInFilter
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.options import as_tuple, with_options_of
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES


@with_options_of(NetworkVAR)
@dataclass(frozen=True, kw_only=True, repr=False)
class NodesAndEdges(NetworkVAR):
    """A `NetworkVAR`, with its options, joined to `DynamicEdges` for the panel's changing network. With Gaussian edges
    and ``lags=0`` this is Theorem 3.5 of Papamichalis, Ruane and Papamichalis (2025).

    A row's edges come first, and then its nodes given them, so the two posteriors are independent. The edges' is
    always the filter's. The evidence is that of the nodes given the edges.

    Parameters
    ----------
    edges
        The model of the edges.
    edge_covariates
        Names of the panel's other networks, whose weights are regressors of the edges.
    feedback
        Let an edge depend on the last values of its two nodes.
    """

    takes_irregular_times = False

    edges: DynamicEdges = field(default_factory=DynamicEdges)
    edge_covariates: Sequence[str] = ()
    feedback: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "edge_covariates", as_tuple(self.edge_covariates))
        if not isinstance(self.edges, DynamicEdges) or EVOLUTIONS[self.edges.evolution].breaks:
            raise InputError("edges must be a DynamicEdges without breaks, such as DynamicEdges(family='poisson').")
        if self.stages is not None or self.copula == "network" or self.network_noise:
            raise InputError("Stages, the network copula and network_noise need a given network. Drop them.")
        if self.link == "additive" and FAMILIES[self.edges.family].is_continuous:
            raise InputError("Gaussian edges can be negative, which the additive link cannot take. Change one of them.")

    @property
    def side_networks(self) -> Sequence[str]:
        return self.edge_covariates

    def options(self) -> dict[str, Any]:
        return super().options() | {"edges": self.edges.options()}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return super().from_options(options | {"edges": DynamicEdges.from_options(options["edges"])})

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> FilteredJoint:
        nodes = super().filter(panel, method, rng, executor)
        assert isinstance(nodes, OnlinePosterior)
        return FilteredJoint.of(nodes, FittedEdges.fit(Pairs(self, panel), rng))

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster:
        nodes = super().train(panel, rng)
        assert isinstance(nodes, PlugInFilter)
        edges = FittedEdges.fit(Pairs(self, panel), rng)
        return JointForecaster(
            first_step=nodes.first_step, warnings=nodes.warnings + edges.warnings, nodes=nodes, edges=edges
        )

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        pairs = Pairs(self, panel)  # refused before the wait, if at all
        plan = super().plan(panel, extend)

        def finish(draws: Any, rng: np.random.Generator) -> SampledJoint:
            nodes = plan.finish(draws, rng)
            assert isinstance(nodes, NutsPosterior)
            return SampledJoint.of(nodes, FittedEdges.fit(pairs, rng), draws=nodes.draws)

        return plan._replace(finish=finish)

    def restore(self, panel: Panel, saved: Saved) -> Posterior:
        nodes = super().restore(panel, saved)
        assert isinstance(nodes, NetworkPosterior)
        edges = FittedEdges.restore(self, panel, saved.arrays)
        return (
            FilteredJoint.of(nodes, edges) if saved.draws is None else SampledJoint.of(nodes, edges, draws=saved.draws)
        )

    def describe(self) -> str:
        return f"{super().describe()}, joined to {FAMILIES[self.edges.family].title} edges"
