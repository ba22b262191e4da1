"""A fitted undirected network, in two stages: the links from the scores, and then a network VAR given their mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.models.core.arrays import as_variables, from_variables
from spillover.models.core.findings import Finding
from spillover.models.core.learned import DISCOVERY_RATE, EdgeWeights, Rewiring, SelectedEdges, discovery_threshold
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import FilteredPosterior, Paths, SampledPosterior, Saved
from spillover.models.core.summaries import of_draws
from spillover.models.latent.base import DISAGREEMENT, disagreement
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.undirected.design import LinkDesign, LinkEstimates, Run
from spillover.models.network_var.results.extended import ExtendedPosterior, fields_around
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.network_var.sampling.nuts import NutsPosterior

_LONG_RUN = Run(chains=4, warm_up=100, draws=250)  # beside NUTS
_SHORT_RUN = Run(chains=2, warm_up=30, draws=70)  # beside the filter
_SHORTEST_RUN = Run(chains=1, warm_up=4, draws=4)  # for a large network's placebo
_LARGE = 300  # nodes, past which one chain will do, since their many links steady the hyperparameters
_LARGE_WARM_UP = 12  # iterations of that chain
_NODE_DRAWS = 30_000  # its draws times the nodes
_MOST_DOUBTED = 0.1  # the share of the selected links that some chain may find less likely than not
_TWO_STAGES = (
    "The links are learned from each series' standardised innovations. The coefficients, forecasts and checks then "
    "take their mean as known, so the network's coefficients are too large in size and too sure. This is an "
    "approximation."
)


def _unsettled(links: LinkEstimates, design: LinkDesign) -> list[str]:
    """Chains will differ on links that are in doubt. What matters is whether they agree on those that are selected."""
    by_chain = links.probability.max(axis=1)
    overall = by_chain.mean(axis=0)
    is_selected = overall >= discovery_threshold(overall, DISCOVERY_RATE)
    doubted = int((by_chain[:, is_selected].min(axis=0) < 0.5).sum())
    if doubted <= max(_MOST_DOUBTED * is_selected.sum(), 1):
        return []
    remedy = "List the plausible pairs in `candidates`" if design.model.candidates is None else "List fewer candidates"
    return [
        f"One chain or another leaves out {doubted} of the {is_selected.sum()} selected links, so their probabilities "
        f"are rough. {remedy}; series that move alike are hard to tell apart."
    ]


def quick_links(design: LinkDesign, rng: np.random.Generator) -> LinkEstimates:
    single = Run(1, _LARGE_WARM_UP, min(_NODE_DRAWS // design.nodes, _SHORT_RUN.draws))
    return design.sampled(single if design.nodes > _LARGE else _SHORT_RUN, rng)


def placebo_links(design: LinkDesign, rng: np.random.Generator) -> LinkEstimates:
    """Spurious links show in the first sweeps."""
    return design.sampled(_SHORTEST_RUN if design.nodes > _LARGE else _SHORT_RUN, rng)


def reference_links(design: LinkDesign) -> LinkEstimates:
    """Every process that builds the PyMC model must find the same."""
    return design.sampled(_SHORT_RUN if design.nodes > _LARGE else _LONG_RUN, np.random.default_rng(0))


@dataclass(frozen=True, eq=False, kw_only=True)
class UndirectedPosterior(ExtendedPosterior):
    model: LatentOptions
    links: LinkEstimates

    @classmethod
    def around(cls, design: LinkDesign, links: LinkEstimates, regression: NetworkPosterior, **own: Any) -> Self:
        warnings = [*regression.warnings, *_unsettled(links, design)]
        messages = {"notes": [_TWO_STAGES, *design.notes, *regression.notes], "warnings": warnings}
        return cls(**fields_around(regression, model=design.model, panel=design.panel, **messages), links=links, **own)

    @cached_property
    def _design(self) -> LinkDesign:
        return LinkDesign(self.model, self.panel)

    @cached_property
    def _edges(self) -> EdgeWeights:
        return self._design.edge_weights(self.links, self.first_step, len(self.panel.times))

    def _with_network(self, panel: Panel) -> Panel:
        return self._design.with_network(self.links, panel)

    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        if filtered:
            raise InputError("Undirected links are learned from all the data, and have no filtered results.")
        return self._edges

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        return super().simulate(self._with_network(panel), horizon, count, rng, **options)

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return super().origins(self._with_network(panel), request, rng)

    def modelled(self, panel: Panel) -> np.ndarray:
        return super().modelled(self._with_network(panel))

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return self.regression.pymc_variables(draws, rng)

    def summary(self, level: float) -> xr.Dataset:
        draws = xr.DataArray(self.links.draws, dims=("chain", "draw", "parameter"))
        own = of_draws(draws, level).assign_coords(parameter=self._design.parameter_names)
        return xr.concat([super().summary(level), own], "parameter")

    def findings(self, level: float) -> list[Finding]:
        selected = SelectedEdges.of(self._edges, self.panel._titled, "presence")
        if not selected.n_selected:
            return [selected]
        changes = [Rewiring.of_switches(self._edges, self.panel._titled, self.times)] * (len(self.links.bounds) > 2)
        return [selected, *changes]  # the regression's network coefficient is no estimate of spillover

    def diagnostics(self) -> dict[str, str]:
        figure, _ = disagreement(self.links.probability.mean(axis=1))
        own = {f"Links on which the chains differ by over {DISAGREEMENT} in probability": figure}
        return super().diagnostics() | (own if len(self.links.probability) > 1 else {})

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(as_variables(self.links, None, "link_"))

    @classmethod
    def _saved_fields(cls, model: LatentOptions, panel: Panel, saved: Saved) -> dict[str, Any]:
        links = from_variables(LinkEstimates, saved.arrays, "link_")
        regression = model.regression.restore(LinkDesign(model, panel).with_network(links, panel), saved)
        assert isinstance(regression, NetworkPosterior)
        return fields_around(regression, model=model, panel=panel, links=links)


@dataclass(frozen=True, eq=False, kw_only=True)
class FilteredLinks(UndirectedPosterior, FilteredPosterior):
    seed: int

    @classmethod
    def fit(cls, design: LinkDesign, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        links = quick_links(design, rng)
        regression = design.model.regression.filter(design.with_network(links, design.panel), "filter", rng, None)
        assert isinstance(regression, NetworkPosterior)
        return cls.around(design, links, regression, seed=seed)

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        """New data change the scores and the periods, so all is learned again."""
        return self.fit(LinkDesign(self.model, panel), self.seed)

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(link_seed=self.seed)

    @classmethod
    def restore(cls, model: LatentOptions, panel: Panel, saved: Saved) -> Self:
        return cls(**cls._saved_fields(model, panel, saved), seed=int(saved.arrays["link_seed"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledLinks(UndirectedPosterior, SampledPosterior):
    regression: NutsPosterior

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        return self.regression.propose(draws, self._with_network(panel), rng)

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        regression = self.regression.with_draws(draws, self._with_network(panel))
        found = self.around(LinkDesign(self.model, panel), self.links, regression, draws=regression.draws)
        return found.with_messages(notes=["The links are those of the first fit; `revise` learns them again."])

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        return self.regression.step_densities(draws, hidden)

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        return self.regression.log_prior(draws)

    @classmethod
    def restore(cls, model: LatentOptions, panel: Panel, saved: Saved) -> Self:
        found = cls._saved_fields(model, panel, saved)
        return cls(**found, draws=found["regression"].draws)


def plan(design: LinkDesign, extend: Extension | None) -> SamplingPlan:
    watch = Stopwatch()
    with watch.running():
        links = reference_links(design)
    given = design.model.regression.plan(design.with_network(links, design.panel), extend)

    def finish(draws: xr.Dataset, rng: np.random.Generator) -> SampledLinks:
        regression = given.finish(draws, rng)
        assert isinstance(regression, NutsPosterior)
        return SampledLinks.around(design, links, regression, draws=regression.draws)

    return given._replace(finish=finish, seconds=given.seconds + watch.seconds)
