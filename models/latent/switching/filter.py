"""A switching network by filter, which is approximate.

1. The `pilot` estimates the edges, their hyperparameters and the regression from the data of the first fit.
2. Each slot is a hidden Markov chain. A forward filter (`filters.slots.online`) gives its state probabilities at each
   time step, taking a node's slots as independent and the slots' weights as known.
3. The edges expected before each time step form a network that uses no later switch. The network VAR's one-step
   densities under it give the evidence and the backtests.

An update continues step 2 over the new time steps, and then the regression's filter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import sparse

from spillover.data.panel import Panel
from spillover.filters.likelihoods.densities import Density
from spillover.filters.runtime.compiled import cores, in_threads
from spillover.filters.slots.online import follow
from spillover.filters.slots.state import Slots, Targets
from spillover.models.core.arrays import as_variables, from_variables
from spillover.models.core.evidence import Evidence
from spillover.models.core.learned import EdgeWeights
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import FilteredPosterior, Saved
from spillover.models.core.summaries import point_estimates
from spillover.models.latent.base import edge_variables
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.switching import posterior as shared
from spillover.models.latent.switching.design import EdgePrior, SlotDesign
from spillover.models.latent.switching.forecast import SlotDraws, drawn_states
from spillover.models.latent.switching.pilot import Pilot, targets_under
from spillover.models.latent.switching.posterior import SwitchingPosterior
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.results.extended import fields_around
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior
from spillover.models.network_var.results.posterior import NetworkPosterior

_NOTES = [
    "The filter's edges come from a short run of the sampler, and its coefficients take one draw of them as known, "
    "so the network's coefficient has too narrow an interval. Online, a node's slots are taken as independent. "
    "These are approximations; NUTS is exact.",
    "The evidence uses the edges expected before each time step, with the weights, the rates and the numbers of "
    "sources learned from all the data, which flatters it.",
    shared.ONE_NETWORK,
]


class SlotMarginals(NamedTuple):
    """What the filter carries from one time step to the next."""

    chances: np.ndarray  # (N, L, S)
    weights: np.ndarray  # (N, L)


class OnlineEdges(NamedTuple):
    last: SlotMarginals
    expected: sparse.csr_array  # (T, E) weights before each time step
    moments: tuple[np.ndarray, np.ndarray, np.ndarray]  # (T, E) mean, sd and probability after it


def _follow(
    design: SlotDesign, targets: Targets, density: Density, marginals: SlotMarginals, fresh: np.ndarray, rate: float
) -> OnlineEdges:
    chances = marginals.chances.copy()
    found = np.zeros((3, len(targets.slope), len(design)), dtype=np.float32)

    def of_chunk(nodes: np.ndarray) -> None:
        follow(density, targets, chances, marginals.weights, fresh, float(rate), nodes, found)

    in_threads(of_chunk, np.array_split(np.arange(design.nodes), cores()))
    expected, mean, probability = found
    sd = mean * np.sqrt((1 - probability) / np.maximum(probability, 1e-30))  # of whether the edge is there
    return OnlineEdges(marginals._replace(chances=chances), design.thinned(expected), (mean, sd, probability.copy()))


def _unknown_sources(chances: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Slots as often empty as under the (N, L, S) `chances`, but with any source. Slots that began alike would all
    chase the same one."""
    shares = fresh[:, None, 1:] / np.maximum(1 - fresh[:, None, :1], 1e-300)
    return np.concatenate([chances[..., :1], (1 - chances[..., :1]).clip(0) * shares], axis=2)


def _step_densities(regression: NetworkPosterior, panel: Panel, start: int) -> float:
    origins = regression.origins(panel, OriginRequest(start, in_sample=True), np.random.default_rng(0))
    counts = regression.modelled(panel)[start:].sum(axis=0)
    return sum(each.log_density for each in origins) + panel.transform.log_jacobian(counts)


@dataclass(frozen=True, eq=False, kw_only=True)
class FilteredSwitches(SwitchingPosterior, FilteredPosterior):
    regression: OnlinePosterior
    filtered_weights: EdgeWeights
    expected: sparse.csr_array  # as in `OnlineEdges`
    marginals: SlotMarginals
    prior: EdgePrior
    drawn: Slots  # the draw that the regression takes as known, over the first fit

    @classmethod
    def fit(cls, pilot: Pilot) -> Self:
        design, averages = pilot.design, pilot.averaged()
        pilot.fit_regression()
        regression = pilot.regression
        fresh = design.chances(averages.prior)
        first = SlotMarginals(_unknown_sources(averages.chances, fresh), averages.weights)
        online = _follow(design, pilot.targets, pilot.density, first, fresh, averages.prior.switch_rate)
        density = _step_densities(regression, design.with_network(online.expected, pilot.first_step), pilot.first_step)
        evidence = Evidence(density, 0.0, "one-step densities of the approximate filter of the edges")
        labels = regression.labels | design.labels()
        notes = pilot.notes + _NOTES + regression.notes + design.notes
        return cls(
            **fields_around(
                regression, model=design.model, panel=design.panel, labels=labels, notes=notes, evidence=evidence
            ),
            edge_weights=averages.edges,
            network=pilot.network,
            fresh_chances=fresh,
            filtered_weights=EdgeWeights.by_discovery_rate(design.source, design.target, *online.moments),
            expected=online.expected,
            marginals=SlotMarginals(averages.chances, averages.weights),
            prior=averages.prior,
            drawn=pilot.chain.slots,
        ).with_messages(warnings=design.warnings)

    def _onward(self, panel: Panel, rng: np.random.Generator) -> OnlineEdges:
        """Over the time steps that `panel` has gained. The coefficients there are filtered under the last network."""
        held = self.with_network(panel)
        regression = self.regression.filtered_on(held, rng)
        space = regression.state_space(held, start=len(self.panel.times))
        targets = targets_under(self.slot_design, regression, space, regression.filtered.mean[-space.length :])
        return _follow(self.slot_design, *targets, self.marginals, self.fresh_chances, self.prior.switch_rate)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        assert self.evidence and self.regression.evidence
        new = self._onward(panel, rng)
        network = sparse.vstack([self.network, new.expected], format="csr")
        design = SlotDesign(self.model, panel)
        regression = self.regression.advance(design.with_network(network, self.first_step), rng)
        assert regression.evidence
        return replace(
            self,
            panel=panel,
            regression=regression,
            warnings=regression.warnings + design.warnings,
            evidence=self.evidence.plus(regression.evidence.value - self.regression.evidence.value),
            edge_weights=shared.lengthened(self.edge_weights, *new.moments),
            network=network,
            filtered_weights=shared.lengthened(self.filtered_weights, *new.moments),
            expected=sparse.vstack([self.expected, new.expected], format="csr"),
            marginals=new.last,
        )

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        expected = self.expected
        if len(panel.times) > len(self.panel.times):
            expected = sparse.vstack([expected, self._onward(panel, rng).expected], format="csr")
        panel = SlotDesign(self.model, panel).with_network(expected, self.first_step)
        return self.regression.origins(panel, request, rng)

    def forecast_start(
        self, space: StateSpace, count: int, rng: np.random.Generator
    ) -> tuple[ForecastStart, SlotDraws, np.ndarray]:
        chances, weights = self.marginals
        shape = count, *weights.shape
        slots = np.broadcast_to(np.arange(weights.size).reshape(weights.shape), shape)
        states = drawn_states(chances.reshape(weights.size, -1), rng.random(shape), slots)
        sources = self.slot_design.source_of[np.arange(len(weights))[:, None], states]
        start = self.regression.forecast_start(space, count, rng)
        return start, SlotDraws(sources, np.broadcast_to(weights, shape)), np.asarray(self.prior.switch_rate)

    def slots_of(self, draws: xr.Dataset) -> Iterator[Slots]:
        """Held over the time steps that updates added."""
        later = len(self.times) - self.drawn.paths.shape[2]
        slots = self.drawn._replace(paths=np.pad(self.drawn.paths, ((0, 0), (0, 0), (0, later)), mode="edge"))
        return repeat(slots, draws.sizes["draw"])

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        design = self.slot_design
        held = xr.Dataset({"source_weights": (("node", "slot"), self.drawn.weights)})
        if design.slot_occupancy(1).is_free:
            held["slot_occupancy"] = "slot", np.full(design.slot_count, self.prior.occupancy)
        if design.parameters(1)["switch_rate"].is_free:
            held["switch_rate"] = self.prior.switch_rate
        if len(self.prior.edge_effect):
            held["edge_effect"] = "edge_covariate", self.prior.edge_effect
        return super().pymc_variables(draws, rng).assign(held.expand_dims(draw=draws.sizes["draw"]))

    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        return self.filtered_weights if filtered else self.edge_weights

    def summary(self, level: float) -> xr.Dataset:
        effects = zip(self.labels["edge_covariate"], self.prior.edge_effect, strict=True)
        named = {"occupancy": self.prior.occupancy, "switch_rate": self.prior.switch_rate}
        named |= {f"edge_effect[{name}]": value for name, value in effects}
        return xr.concat([super().summary(level), point_estimates(named)], "parameter")

    def to_arrays(self) -> xr.Dataset:
        assert self.regression.evidence
        own = edge_variables(self.filtered_weights, "online") | shared.sparse_variables(self.expected, "expected")
        own |= as_variables(self.marginals, None, "slot_") | as_variables(self.prior, None, "edge_prior_")
        own |= as_variables(self.drawn, None, "drawn_slot_")
        return super().to_arrays().assign(own).assign(regression_evidence=self.regression.evidence.value)

    @classmethod
    def restore(cls, model: LatentOptions, panel: Panel, saved: Saved) -> Self:
        design, arrays = SlotDesign(model, panel), saved.arrays
        evidence = Evidence(float(arrays["regression_evidence"]), 0.0, "given the network")
        return cls(
            **shared.saved_fields(design, saved, evidence=evidence),
            filtered_weights=shared.saved_edges(design, arrays, "online"),
            expected=shared.saved_sparse(design, arrays, "expected"),
            marginals=from_variables(SlotMarginals, arrays, "slot_"),
            prior=from_variables(EdgePrior, arrays, "edge_prior_"),
            drawn=from_variables(Slots, arrays, "drawn_slot_"),
        )
