"""`NodesAndEdges`: a network VAR whose network is modelled too, so that forecasts simulate it."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from spillover.data.panel import Panel
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import Posterior, Saved
from spillover.models.edges.joint.design import Pairs
from spillover.models.edges.joint.forecast import FittedEdges, JointForecaster
from spillover.models.edges.joint.options import JointOptions
from spillover.models.edges.joint.posterior import FilteredJoint, SampledJoint
from spillover.models.network_var.filtering.rolling_origin import PlugInFilter
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.options import with_options_of
from spillover.models.parts.families import FAMILIES


@with_options_of(NetworkVAR)
@dataclass(frozen=True, kw_only=True, repr=False)
class NodesAndEdges(JointOptions):
    """A `NetworkVAR`, with its options, joined to `DynamicEdges` for the panel's changing network. With Gaussian edges
    and ``lags=0`` this is Theorem 3.5 of Papamichalis, Ruane and Papamichalis (2025).

    At each time step the edges come first, then the nodes given them, so the posteriors are independent. The edges' is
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
        if saved.draws is None:
            return FilteredJoint.of(nodes, edges)
        return SampledJoint.of(nodes, edges, draws=saved.draws)

    def describe(self) -> str:
        return f"{super().describe()}, joined to {FAMILIES[self.edges.family].title} edges"
