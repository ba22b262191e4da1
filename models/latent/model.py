"""`LatentNetwork`: the options, joined to the network VAR that they extend."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spillover.data.panel import Panel
from spillover.models.base import Extension, SamplingPlan, Trainable
from spillover.models.latent import nuts
from spillover.models.latent.design import CandidateEdges
from spillover.models.latent.options import LatentOptions
from spillover.models.latent.posterior import LatentPosterior
from spillover.models.latent.pymc_model import as_extension
from spillover.models.network_var.model import NetworkVAR
from spillover.models.options import with_options_of
from spillover.models.posterior import Saved

if TYPE_CHECKING:
    import pymc as pm


@with_options_of(NetworkVAR)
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

    def pymc_model(self, panel: Panel, fast: bool) -> "pm.Model":
        rough, extend = as_extension(CandidateEdges(self, panel))
        return self.regression.pymc_model(rough, fast, extend)

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        return nuts.plan(CandidateEdges(self, panel), extend)

    def restore(self, panel: Panel, saved: Saved) -> LatentPosterior:
        return LatentPosterior.restore(self, panel, saved)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        edges = CandidateEdges(self, panel)
        found = self.regression.ablations(edges.with_weights(np.ones(len(edges))))
        return {name: each for name, each in found.items() if "no network" in name}

    def describe(self) -> str:
        return self.regression.describe().replace("network VAR", "latent-network VAR")
