"""The options that `NodesAndEdges` adds to those of `NetworkVAR`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from spillover.data.errors import InputError
from spillover.models.edges.model import DynamicEdges
from spillover.models.network_var.model import NetworkVAR
from spillover.models.options import as_tuple
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES


@dataclass(frozen=True, kw_only=True, repr=False)
class JointOptions(NetworkVAR):
    against_variables = "the edges respond to one value a node"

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
        if self.has_spatial_lag or self.decay:
            raise InputError("A contemporaneous lag and a decay need a given network. Drop them.")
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
