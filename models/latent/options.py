"""The options that `LatentNetwork` adds to those of `NetworkVAR`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cached_property

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole, with_near_matches
from spillover.data.panel import Panel
from spillover.models.latent.switching.regression import GivenSwitches
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.options import NetworkOptions
from spillover.models.options import as_tuple
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.priors import is_positive

EDGE_PARAMETERS = ("logit_sd", "edge_drift_sd")
SWITCH_PARAMETERS = ("occupancy", "switch_rate")
_MOST_SOURCES = 20  # under switching, where the sampler's time and memory grow with the slots
_MISSPELT = 0.8  # the similarity from which a prior's name is taken as a mistyped one of the edges' own


@dataclass(frozen=True, kw_only=True, repr=False)
class LatentOptions(NetworkOptions):
    knots: int | str = 5
    sources: float = 3.0
    candidates: str | None = None
    edge_covariates: Sequence[str] = ()
    rank: int | None = None
    rewiring: str = "drift"
    adjust: bool = True
    undirected: bool = False

    takes_irregular_times = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "edge_covariates", as_tuple(self.edge_covariates))
        require_choice("rewiring", self.rewiring, ("drift", "switch"))
        if self.knots != "all":
            require_whole("knots, unless 'all',", self.knots, 1)
        if self.rank is not None:
            require_whole("rank", self.rank, 1)
        refusals = {
            f"sources is a node's typical number of sources, and must be above 1, not {self.sources!r}.":
                not (is_positive(self.sources) and self.sources > 1),
            "candidates names one of the panel's networks, as in candidates='network'. Give the edges to the panel.":
                not isinstance(self.candidates, str | None),
            "A latent network takes one hop only. Drop hops and stages.":
                self.hops > 1 or self.stages is not None,
            "A latent network takes neither a copula nor known totals. Drop them.":
                self.copula or self.totals,
            "A latent network takes no network_noise, and within only if its edges switch. Drop them.":
                self.network_noise or (self.within and not self.switches),
            "A contemporaneous lag, network_covariates, modifiers, a decay and the node effect 'network_lag' need a "
            "known network. Drop them, or use a NetworkVAR.":
                self.has_spatial_lag or self.network_covariates or self.modifiers or self.decay
                or "network_lag" in self.node_effects,
            "A latent network learns from the counts themselves. Drop rate_lags, or use a NetworkVAR.":
                self.rate_lags,
            "A latent network needs the log link for counts. Drop the link.":
                self.link == "additive",
            'Undirected links are ones that switch. Add `rewiring="switch"`, or drop `undirected`.':
                self.undirected and not self.switches,
            "A latent network is learned from its lags. Keep at least one network lag.":
                not self.orders("network_lags"),
        }  # fmt: skip
        refuse_any(refusals)
        if self.switches:
            self._check_switching()

    @property
    def named_networks(self) -> tuple[str, ...]:
        return (*self.edge_covariates, *filter(None, [self.candidates]))

    @property
    def switches(self) -> bool:
        return self.rewiring == "switch"

    def _check_switching(self) -> None:
        refusals = {
            "knots and rank shape the logits of a network that drifts. Drop them, or rewiring.":
                self.rank is not None or self.knots != LatentOptions.knots,
            "Edges that switch act at one lag. network_lags=2 means lags 1 and 2; for lag 2 alone, give (2,).":
                len(self.orders("network_lags")) > 1,
            "Edges that switch take neither groups' own coefficients nor a given noise covariance. Drop those.":
                self.by_group or self.noise == "given",
            f"A node whose edges switch has at most {_MOST_SOURCES} sources. Lower sources.":
                self.sources > _MOST_SOURCES,
        }  # fmt: skip
        refuse_any(refusals)

    def orders(self, option: str) -> list[int]:
        """Under switching, `lags` sets only the own lags."""
        if self.switches and option == "network_lags" and self.network_lags is None:
            return [1]
        return super().orders(option)

    def adjustment(self, panel: Panel) -> None:
        """Its network is not known."""

    @cached_property
    def regression(self) -> NetworkVAR:
        """The model given the network."""
        options = {option.name: getattr(self, option.name) for option in fields(NetworkOptions)}
        own = SWITCH_PARAMETERS if self.switches else EDGE_PARAMETERS
        options["priors"] = {name: prior for name, prior in self.priors.items() if name not in own}
        if misspelt := [name for name in options["priors"] if get_close_matches(name, own, cutoff=_MISSPELT)]:
            raise InputError(f"This model has no hyperparameter {with_near_matches(misspelt, own)}.")
        if self.switches:
            options["network_lags"] = self.orders("network_lags")
        if self.undirected:
            family = FAMILIES[self.family]
            copula = "network" if family.is_count and not self.zero_inflated else None
            options.update(network_noise=family.is_continuous, copula=copula)
            return NetworkVAR(**options)
        return (GivenSwitches if self.switches else NetworkVAR)(**options)
