"""The options of `NetworkVAR`: the terms that they ask for, and the combinations of them that make no sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole
from spillover.data.panel import Panel
from spillover.models.base import Model
from spillover.models.network_var import summary
from spillover.models.options import as_tuple, frozen
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.parts.noises import NOISES
from spillover.models.parts.priors import Prior, is_positive
from spillover.models.parts.terms import CommonShock, Harmonic, Intercept, Lag, Level, Memory, Regressor, Term

if TYPE_CHECKING:
    from spillover.models.network_var.posterior import NetworkPosterior

NODE_EFFECTS = ("intercept", "own_lag")
MOST_COEFFICIENTS = 500
_NAME_LISTS = ("covariates", "static", "by_group", "node_effects")


def staged(network: str, stage: int) -> str:
    """The name of the network that links the nodes exactly so many steps apart."""
    return network if stage == 1 else f"{network}_stage{stage}"


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkOptions(Model):
    family: str = "gaussian"
    link: str = "log"
    evolution: str = "shrinkage"
    noise: str = "scalar"
    intercept: bool = True
    lags: int | Sequence[int] = 1
    own_lags: int | Sequence[int] | None = None
    network_lags: int | Sequence[int] | None = None
    hops: int = 1
    stages: Sequence[int] | None = None
    raw_lags: bool = False
    zero_inflated: bool = False
    copula: str | None = None
    totals: Mapping[str, str | None] = field(default_factory=dict, hash=False)
    total_sd: float = 0.0
    covariates: Sequence[str] | None = None
    offset: str | None = None
    season: float | None = None
    harmonics: int = 1
    node_level: bool = False
    memory: bool = False
    common_shock: bool = False
    node_effects: Sequence[str] = ()
    static: Sequence[str] = ()
    by_group: Sequence[str] = ()
    center: bool = False
    state_sd: float | Mapping[str, float] | None = field(default=None, hash=False)
    noise_sd: float | None = None
    prior_sd: float | None = None
    shrinkage_shape: float = 0.2
    priors: Mapping[str, Prior | float] = field(default_factory=dict, hash=False)

    takes_irregular_rows = True

    def __post_init__(self) -> None:
        if not isinstance(self.totals, Mapping):
            object.__setattr__(self, "totals", dict.fromkeys(as_tuple(self.totals)))
        for name, value in vars(self).items():
            is_names = name in _NAME_LISTS and value is not None
            object.__setattr__(self, name, as_tuple(value) if is_names else frozen(value))
        self._check_values()
        self._check_combinations()

    def terms(self, panel: Panel) -> list[Term]:
        """In the order of the coefficients."""
        chosen: list[Term] = []
        if self.intercept:
            chosen.append(Intercept())
        chosen += self._network_lags(panel)
        chosen += [Lag(None, order=order) for order in self.orders("own_lags")]
        if self.memory:
            chosen += [Memory(source) for source in self.term_sources(panel)]
        if self.node_level:
            chosen += [Level(source) for source in self.term_sources(panel)]
        chosen += [Regressor(name) for name in self._regressors(panel)]
        if self.season:
            chosen += Harmonic.of_season(self.season, self.harmonics)
        if self.common_shock:
            chosen.append(CommonShock())
        return chosen

    def term_sources(self, panel: Panel) -> list[str | None]:
        """Whose past a `NodeTerm` can draw on: the neighbours' in each network, then with None a node's own."""
        return [*self._networks(panel), None]

    def _networks(self, panel: Panel) -> list[str]:
        return [name for name in panel.networks if name not in self.side_networks and self.orders("network_lags")]

    def _network_lags(self, panel: Panel) -> list[Lag]:
        return [
            Lag(staged(network, stage), hops, order)
            for order in self.orders("network_lags")
            for network in self._networks(panel)
            for stage in range(1, 1 + (self.stages[order - 1] if self.stages else 1))
            for hops in range(1, self.hops + 1)
        ]

    def _regressors(self, panel: Panel) -> Sequence[str]:
        if self.covariates is not None:
            return self.covariates
        taken = (self.offset, *self.totals, *self.totals.values())
        return [name for name in panel.covariates if name not in taken]

    def family_on(self, panel: Panel) -> Family:
        return FAMILIES[self.family]

    def interpret(self, posterior: "NetworkPosterior", level: float) -> list[str]:
        """What the coefficients mean, in words."""
        return summary.findings(posterior, level)

    @property
    def side_networks(self) -> Sequence[str]:
        """Networks of the panel that get no terms."""
        return ()

    def orders(self, option: str) -> list[int]:
        """The lags of ``"own_lags"`` or ``"network_lags"``."""
        if option == "network_lags" and self.stages is not None:
            return [order for order, count in enumerate(self.stages, 1) if count]
        value = self.lags if getattr(self, option) is None else getattr(self, option)
        return sorted(set(value)) if isinstance(value, Sequence) else list(range(1, value + 1))

    def _check_values(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_choice("link", self.link, ("log", "additive"))
        require_choice("evolution", self.evolution, EVOLUTIONS)
        require_choice("noise", self.noise, NOISES)
        for effect in self.node_effects:
            require_choice("node effect", effect, NODE_EFFECTS)
        for name in ("lags", "own_lags", "network_lags"):
            if isinstance(value := getattr(self, name), tuple):
                for order in value:
                    require_whole(f"Each of {name}", order, 1)
            elif value is not None or name == "lags":
                require_whole(name, value, 0, MOST_COEFFICIENTS)
        require_whole("hops", self.hops, 1, MOST_COEFFICIENTS)
        if not isinstance(self.stages, tuple | None):
            raise InputError(f"stages takes a number for each lag, as in (2, 1), not {self.stages!r}.")
        for count in self.stages or ():
            require_whole("Each of stages", count, 0, MOST_COEFFICIENTS)
        if self.copula is not None:
            require_choice("copula", self.copula, ("exchangeable", "network"))
        if not (self.total_sd == 0 or is_positive(self.total_sd)):
            raise InputError(f"total_sd must be a number from 0, not {self.total_sd!r}.")
        require_whole("harmonics", self.harmonics, 1, MOST_COEFFICIENTS)
        for name in ("season", "noise_sd", "prior_sd", "shrinkage_shape"):
            if (value := getattr(self, name)) is not None and not (is_positive(value) and 1e-100 < value < 1e100):
                raise InputError(f"{name} must be a positive number from 1e-100 to 1e100, not {value!r}.")
        for sd in self.state_sd.values() if isinstance(self.state_sd, Mapping) else [self.state_sd]:
            if sd is not None and not (np.ndim(sd) == 0 and (sd == 0 or is_positive(sd))):
                raise InputError(f"state_sd must be a number from 0, or one for each name, not {sd!r}.")
        for name, prior in self.priors.items():
            if not (isinstance(prior, Prior) or (np.ndim(prior) == 0 and is_positive(prior))):
                raise InputError(f"The prior of {name} must be a Prior, or a positive number that fixes it.")

    def _check_combinations(self) -> None:
        family = FAMILIES[self.family]
        additive = self.link == "additive"
        refusals = {
            "The additive link is for counts. Choose the Poisson or negative-binomial family, or drop the link.":
                additive and not family.is_count,
            "The additive link needs the intercept, to keep the mean above zero. Keep it, or use the log link.":
                additive and not self.intercept,
            "Lags are raw already, except for counts under the log link. Drop raw_lags.":
                self.raw_lags and (additive or not family.is_count),
            f"The {family.title} family has no noise variance to set. Drop the noise options; for "
            "overdispersed counts, use the negative-binomial family.":
                not family.is_continuous and (self.noise != "scalar" or self.noise_sd is not None),
            "A given noise covariance needs the Gaussian family. Change the family or the noise.":
                NOISES[self.noise].is_given and not family.is_gaussian,
            f"noise_sd fixes one variance for all cells, but the noise is '{self.noise}'. Drop one of the two.":
                self.noise_sd is not None and self.noise != "scalar",
            "A hyperparameter is set both by its own option and in priors. Keep one.":
                any(getattr(self, name) is not None and name in self.priors for name in ("state_sd", "noise_sd")),
            "Node intercepts vary about the intercept. Keep the intercept, or drop that node effect.":
                "intercept" in self.node_effects and not self.intercept,
            "Node own lags vary about the first own lag. Keep that lag, or drop that node effect.":
                "own_lag" in self.node_effects and 1 not in self.orders("own_lags"),
            "Under the lagged threshold only a small step can set off a break, so state_sd cannot be 0. Drop it.":
                self.evolution == "lagged-threshold"
                and 0 in (self.state_sd.values() if isinstance(self.state_sd, Mapping) else [self.state_sd]),
            "Zero inflation and copulas are for counts. Choose the Poisson or negative-binomial family, or drop them.":
                (self.zero_inflated or self.copula) and not family.is_count,
            "A copula cannot be estimated through unreported zeros. Drop one of the two.":
                self.zero_inflated and self.copula,
            "stages sets the network's lags and their reach. Drop it, or hops and network_lags.":
                self.stages is not None and (self.hops > 1 or self.network_lags is not None),
            "Known totals need the Gaussian family with one noise variance and no node effects. Drop them, or those.":
                self.totals and (not family.is_gaussian or self.noise != "scalar" or self.node_effects),
            "total_sd belongs to known totals. Name them, or drop it.":
                self.total_sd and not self.totals,
            "Harmonics belong to a season. Give its period, or drop harmonics.":
                self.season is None and self.harmonics > 1,
            f"A season of {self.season} rows cannot carry {self.harmonics} harmonics: the period must be at "
            "least twice their number.":
                self.season is not None and self.season < 2 * self.harmonics,
        }  # fmt: skip
        refuse_any(refusals)

    def options(self) -> dict[str, Any]:
        priors = {
            name: {"kind": prior.kind, **prior.arguments} if isinstance(prior, Prior) else prior
            for name, prior in self.priors.items()
        }
        return super().options() | {"priors": priors}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        priors = {name: Prior(**each) if isinstance(each, dict) else each for name, each in options["priors"].items()}
        return super().from_options(options | {"priors": priors})
