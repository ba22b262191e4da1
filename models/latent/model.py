"""`LatentNetwork`: the options, joined to the network VAR that they extend."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.core.learned import EdgeWeights
from spillover.models.core.model import Extension, SamplingPlan, Trainable
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import Posterior, Saved
from spillover.models.latent import nuts
from spillover.models.latent.design import CandidateEdges
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.posterior import LatentPosterior
from spillover.models.latent.pymc_model import as_extension
from spillover.models.latent.switching import nuts as switching_nuts
from spillover.models.latent.switching.adjustment import adjusted_options
from spillover.models.latent.switching.design import SlotDesign
from spillover.models.latent.switching.filter import FilteredSwitches
from spillover.models.latent.switching.nuts import SampledSwitches
from spillover.models.latent.switching.pilot import Pilot
from spillover.models.latent.undirected import posterior as undirected
from spillover.models.latent.undirected.design import LinkDesign
from spillover.models.latent.undirected.posterior import FilteredLinks, SampledLinks
from spillover.models.network_var.model import NetworkVAR
from spillover.models.options import with_options_of

if TYPE_CHECKING:
    import pymc as pm


@with_options_of(NetworkVAR)
@dataclass(frozen=True, kw_only=True, repr=False)
class LatentNetwork(LatentOptions):
    """A `NetworkVAR` whose network is learned (Papamichalis, Ruane and Papamichalis 2025, appendix B.1).

    It takes the options of `NetworkVAR`, but for `hops` and the additive link, and these.

    Parameters
    ----------
    rewiring
        ``"switch"``: each node has a few sources, which switch now and then; by NUTS or by filter. ``"drift"``: each
        row of W is a softmax of logits that follow random walks; by NUTS, for a dozen nodes or so.
    undirected
        Under switching, learn links that run both ways and also carry same-step dependence. It is the better choice
        for recovering a map.
    adjust
        Under switching, take whatever is not given of the node effects, the season and the common shock from
        `adjusted`, so that these do not pass for edges. It also adds the edge covariates ``"comovement"`` and
        ``"reciprocity"``, which are computed from the data.
    knots
        Under drift, the logits are linear between this many evenly spaced time steps. 1 holds the network constant,
        and ``"all"`` puts a knot at every time step.
    sources
        The sparsity prior: a node's typical number of effective sources. Under switching it has two slots
        more.
    candidates
        The name of a network of the panel, whose edges are the only ones allowed.
    edge_covariates
        Names of networks of the panel whose weights, such as distances, shift the log odds of an edge.
    rank
        Under drift, make the logits a product of this many factors for targets and for sources.
    """

    methods = ("nuts",)

    def selected_on(self, panel: Panel) -> Self:
        if not (self.switches and self.adjust):
            return self
        return replace(self, adjust=False, **adjusted_options(self, panel))

    def resolve_method(self, method: str | None) -> tuple[Self, str]:
        if method == "filter" and not self.switches:
            raise InputError('A network that drifts has no filter. Let it switch (`rewiring="switch"`).')
        return (self, method) if method == "filter" else super().resolve_method(method)

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Posterior:
        if self.undirected:
            return FilteredLinks.fit(LinkDesign(self.selected_on(panel), panel), int(rng.integers(2**31)))
        return FilteredSwitches.fit(Pilot(SlotDesign(self.selected_on(panel), panel), rng))

    def network_alone(self, panel: Panel, rng: np.random.Generator) -> EdgeWeights | None:
        if not self.undirected:
            return None
        design = LinkDesign(self.selected_on(panel), panel)
        return design.edge_weights(undirected.placebo_links(design, rng), 0, len(panel.times))

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster | None:
        return self.filter(panel, "filter", rng, None) if self.switches else None

    def pymc_model(self, panel: Panel, fast: bool) -> "pm.Model":
        if not self.switches:
            pilot, extend = as_extension(CandidateEdges(self, panel), is_plain=not fast)
            return self.regression.pymc_model(pilot, fast, extend)
        if self.undirected:
            design = LinkDesign(self.selected_on(panel), panel)
            return design.model.regression.pymc_model(
                design.with_network(undirected.reference_links(design), panel), fast
            )
        if fast:
            raise InputError("Edges that switch have no fast form that PyMC alone can sample. Drop fast.")
        return switching_nuts.generative_model(SlotDesign(self.selected_on(panel), panel))

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        if self.undirected:
            return undirected.plan(LinkDesign(self.selected_on(panel), panel), extend)
        if self.switches:
            return switching_nuts.plan(SlotDesign(self.selected_on(panel), panel), extend)
        return nuts.plan(CandidateEdges(self, panel), extend)

    def restore(self, panel: Panel, saved: Saved) -> Posterior:
        if not self.switches:
            return LatentPosterior.restore(self, panel, saved)
        if self.undirected:
            return (FilteredLinks if saved.draws is None else SampledLinks).restore(self, panel, saved)
        return (FilteredSwitches if saved.draws is None else SampledSwitches).restore(self, panel, saved)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        if self.switches:
            regression = self.selected_on(panel).regression
            held = [name for name in regression.static if not name.startswith("network")]
            bare = replace(regression, network_noise=False, copula=None, static=held)
            return {"no network": (bare, panel.with_networks({}))}
        edges = CandidateEdges(self, panel)
        found = self.regression.ablations(edges.with_weights(np.ones(len(edges))))
        return {name: each for name, each in found.items() if "no network" in name}

    def describe(self) -> str:
        kind = "VAR on a switching latent network" if self.switches else "latent-network VAR"
        kind = "VAR on an undirected latent network" if self.undirected else kind
        return self.regression.describe().replace("network VAR", kind)

    def against_false_links(self, panel: Panel) -> str:
        if self.undirected:
            return "Give any `season` or `covariates` that the series follow, and trust only the likeliest links."
        switching = "" if self.switches else '`rewiring="switch"` and '
        return f"Use {switching}`undirected=True`, which first removes each series' own behaviour."

    @property
    def sampling_remedy(self) -> str:
        return "" if self.switches else 'Or let the edges switch (`rewiring="switch"`), and filter.'
