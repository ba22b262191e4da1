"""The fitted model of the edges, and the future networks that it gives the nodes' forecasts."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count as counting
from typing import NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import require_within
from spillover.data.panel import Panel
from spillover.models.core.arrays import under_prefix, with_prefix
from spillover.models.core.evidence import Evidence
from spillover.models.core.origins import Forecaster, Origin, OriginRequest
from spillover.models.core.posterior import Saved
from spillover.models.edges.joint.design import Pairs
from spillover.models.edges.joint.options import JointOptions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.rolling_origin import OriginFilter, PlugInFilter
from spillover.models.network_var.forecasting.simulator import Simulator, cap_for
from spillover.models.network_var.results.kalman_posterior import KalmanPosterior
from spillover.models.parts.past import Past, Spreader, spread_by_path

_PREFIX = "edge_"
_MOST_NUMBERS = 5 * 10**7  # draws x pairs, at each simulated time step: 0.4 GB


class FittedEdges(NamedTuple):
    pairs: Pairs
    posterior: KalmanPosterior

    @classmethod
    def fit(cls, pairs: Pairs, rng: np.random.Generator) -> "FittedEdges":
        return cls(pairs, KalmanPosterior.fit(StateSpace.of(pairs.model.edges, pairs.panel).for_filter(), rng))

    def pairs_of(self, nodes: Panel) -> Pairs:
        return Pairs(self.pairs.model, nodes, self.pairs.dyads.is_directed)

    def advance(self, nodes: Panel, rng: np.random.Generator) -> "FittedEdges":
        pairs = self.pairs_of(nodes)
        return FittedEdges(pairs, self.posterior.advance(pairs.panel, rng))

    @property
    def evidence(self) -> Evidence:
        assert self.posterior.evidence
        return self.posterior.evidence

    @property
    def warnings(self) -> list[str]:
        return [f"For the edges: {each}" for each in self.posterior.warnings]

    def to_arrays(self) -> xr.Dataset:
        rest = {
            "first_row": self.posterior.first_step,
            "labels": self.posterior.labels,
            "is_directed": self.pairs.dyads.is_directed,
            "evidence": [self.evidence.value, self.evidence.se, self.evidence.method],
            "warnings": self.posterior.warnings,
        }
        return with_prefix(self.posterior.to_arrays(), _PREFIX).assign_attrs(edges=json.dumps(rest))

    @classmethod
    def restore(cls, model: JointOptions, nodes: Panel, arrays: xr.Dataset) -> "FittedEdges":
        rest = json.loads(arrays.attrs["edges"])
        pairs = Pairs(model, nodes, rest["is_directed"])
        saved = Saved(under_prefix(arrays, _PREFIX), None, rest["labels"])
        posterior = KalmanPosterior.restore(model.edges, pairs.panel, saved)
        return cls(pairs, replace(posterior, evidence=Evidence(*rest["evidence"]), warnings=rest["warnings"]))


class NetworkSimulator:
    """Draws the networks that follow any time step of the `nodes`' panel."""

    def __init__(self, edges: FittedEdges, nodes: Panel) -> None:
        self.posterior = edges.posterior
        self.pairs = edges.pairs_of(nodes)

    @cached_property
    def _filter(self) -> OriginFilter:
        unused = np.random.default_rng(0)
        return OriginFilter(self.posterior.state_space(self.pairs.panel), self.posterior.values, unused)

    def future(self, end: int, past: Past, count: int, rng: np.random.Generator) -> Iterator[Spreader]:
        """Each path's networks from the time step `end` on. `past` is the nodes', which grows as they are simulated."""
        dyads = self.pairs.dyads
        limits = {"draws": (count, _MOST_NUMBERS // len(dyads.source))}
        require_within(f"Simulating {len(dyads.source):,} pairs of nodes", limits, "Take fewer `draws`.")
        space, timeline = self._filter.space, self._filter.timeline
        start = self._filter.start(end, self._filter.states(end, count, rng))
        simulator = Simulator(space, start.values, count, rng, cap_for(timeline.largest[end]))
        known = timeline.inputs[end - 1]
        own_past = timeline.past(end)
        position = start.position
        for t in counting(end):
            inputs = known._replace(position=t, covariates=known.covariates | self.pairs.feedback(past.last))
            position = space.states.moved(position, start.values, inputs.gap, rng)
            linear = space.linear_coefficients(position.states)
            values = simulator.step(own_past, inputs, linear, start.noise_sd(space, 1, rng)[0]).values
            own_past.push(values)
            yield partial(spread_by_path, *dyads.directed(values), self.pairs.network.normalize)


@dataclass(frozen=True, eq=False, kw_only=True)
class JointForecaster(Forecaster):
    nodes: PlugInFilter
    edges: FittedEdges

    @property
    def takes_realized_networks(self) -> bool:
        return True

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return self.nodes.origins(panel, request, rng, NetworkSimulator(self.edges, panel).future)

    def modelled(self, panel: Panel) -> np.ndarray:
        return self.nodes.modelled(panel)
