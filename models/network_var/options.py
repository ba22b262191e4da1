"""The options of `NetworkVAR`: the terms that they ask for, and the combinations of them that make no sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole
from spillover.data.panel import Panel
from spillover.models.core.model import Adjustment, Model
from spillover.models.options import as_tuple, frozen
from spillover.models.parts.baselines import DampedTrend, ProfileMove, SmoothedLevel
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.parts.links import LINKS, Link
from spillover.models.parts.noises import NOISES
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.copula import COPULAS
from spillover.models.parts.observation.given_covariance import GivenCovariance
from spillover.models.parts.observation.network_noise import NetworkNoise
from spillover.models.parts.observation.totals import KnownTotals
from spillover.models.parts.observation.zero_inflation import ZeroInflation
from spillover.models.parts.priors import Prior, is_positive
from spillover.models.parts.terms import (
    CommonShock,
    FactorLag,
    Harmonic,
    Intercept,
    Lag,
    Level,
    MeanLag,
    Memory,
    NodeTerm,
    Regressor,
    Term,
    Trend,
    VolatileShock,
)
from spillover.models.parts.within import LagTransform, WithinTransform

# Each kind of node effect, and the term that it needs.
NODE_EFFECTS = {
    "intercept": "the intercept",
    "own_lag": "the first own lag",
    "own_lags": "own lags",
    "mean_lags": "mean_lags",
    "factors": "factors",
    "trend": "a trend",
    "season": "a season",
    "common_shock": "a common shock",
}
MOST_COEFFICIENTS = 500  # the filter's cost grows with their cube
_LONGEST_PROFILE = 10_000  # time steps; a profile keeps sums for each phase and node
_SMALLEST = 1e-100  # of a scale, and its inverse the largest, so that squares and their ratios stay finite
_NAME_LISTS = ("covariates", "static", "by_group", "node_effects")


def staged(network: str, stage: int) -> str:
    """The name of the network that links the nodes exactly `stage` edges apart."""
    return network if stage == 1 else f"{network}_stage{stage}"


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkOptions(Model):
    family: str = "gaussian"
    link: str = "log"
    evolution: str = "shrinkage"
    noise: str = "scalar"
    network_noise: bool = False
    intercept: bool = True
    lags: int | Sequence[int] = 1
    own_lags: int | Sequence[int] | None = None
    network_lags: int | Sequence[int] | None = None
    mean_lags: int | Sequence[int] = 0
    factors: int = 0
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
    trend: bool = False
    node_level: bool = False
    memory: bool = False
    levels: bool = False
    damped_trend: bool = False
    profiles: int | Sequence[int] = ()
    common_shock: bool = False
    volatile_shock: bool = False
    node_effects: Sequence[str] = ()
    within: bool = False
    static: Sequence[str] = ()
    by_group: Sequence[str] = ()
    center: bool = False
    state_sd: float | Mapping[str, float] | None = field(default=None, hash=False)
    noise_sd: float | None = None
    prior_sd: float | None = None
    shrinkage_shape: float = 0.2
    priors: Mapping[str, Prior | float] = field(default_factory=dict, hash=False)

    takes_irregular_times = True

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
        chosen += [MeanLag(None, order=order) for order in self.orders("mean_lags")]
        chosen += [
            FactorLag(None, order=order, number=number)
            for order in self.orders("network_lags") or [1]
            for number in range(1, self.factors + 1)
        ]
        if self.memory:
            chosen += [Memory(source) for source in self.term_sources(panel)]
        if self.levels:
            chosen += SmoothedLevel.at_each_speed()
        if self.damped_trend:
            chosen.append(DampedTrend(None))
        for period in self.profile_periods:
            chosen += ProfileMove.of_season(period, len(panel.nodes))
        if self.node_level:
            chosen += [Level(source) for source in self.term_sources(panel)]
        chosen += [Regressor(name) for name in self._regressors(panel)]
        if self.trend:
            chosen.append(Trend())
        if self.season:
            chosen += Harmonic.of_season(self.season, self.harmonics)
        if self.common_shock:
            chosen.append(VolatileShock() if self.volatile_shock else CommonShock())
        return chosen

    @property
    def profile_periods(self) -> Sequence[int]:
        return self.profiles if isinstance(self.profiles, Sequence) else [self.profiles]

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

    def adjustment(self, panel: Panel) -> Adjustment | None:
        if not self._networks(panel):
            return None
        kept = ["hops", "stages", "offset", "memory"]
        # A part that is switched on stays. One that is off may only be a default, and so is selected automatically.
        kept += [name for name in ("season", "trend", "factors", "zero_inflated") if getattr(self, name)]
        if self.harmonics > 1:
            kept.append("harmonics")
        has_plain_offset = self.offset and self.family_on(panel).is_continuous  # it may not be an exposure
        if self.within or self.zero_inflated or has_plain_offset:
            kept.append("family")
        options = {name: getattr(self, name) for name in kept}
        options["lags"] = self.orders("own_lags") or 1
        options["network_lags"] = None if self.stages else self.orders("network_lags")
        options["covariates"] = self._regressors(panel)
        split = [term for term in self.terms(panel) if term.selectors & {*self.by_group} or "all" in self.by_group]
        options["by_group"] = [term.name for term in split if isinstance(term, NodeTerm) and term.is_feedback]
        return Adjustment(options, panel.with_networks({name: panel.networks[name] for name in self._networks(panel)}))

    def make_link(self) -> Link:
        return LINKS[self.link](FAMILIES[self.family], self.raw_lags)

    def make_lag_transform(self) -> LagTransform:
        return WithinTransform() if self.within else LagTransform()

    def make_observation_model(self, panel: Panel) -> ObservationModel:
        """`_check_combinations` leaves at most one of these options set."""
        family = FAMILIES[self.family]
        if self.zero_inflated:
            return ZeroInflation(family, panel)
        if self.copula:
            return COPULAS[self.copula](family, panel)
        if self.network_noise:
            return NetworkNoise(family, panel)
        if self.totals:
            return KnownTotals(family, panel, self.totals, self.total_sd)
        if NOISES[self.noise].is_given:
            return GivenCovariance(family, panel)
        return ObservationModel(family, panel)

    @property
    def has_many_constants(self) -> bool:
        """Whether NUTS keeps the constant coefficients out of the path's transport."""
        return self.within

    @property
    def side_networks(self) -> Sequence[str]:
        """Networks of the panel that get no terms."""
        return ()

    def orders(self, option: str) -> list[int]:
        """The lags of ``"own_lags"``, ``"network_lags"`` or ``"mean_lags"``."""
        if option == "network_lags" and self.stages is not None:
            return [order for order, count in enumerate(self.stages, 1) if count]
        value = self.lags if getattr(self, option) is None else getattr(self, option)
        return sorted(set(value)) if isinstance(value, Sequence) else list(range(1, value + 1))

    def _check_values(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_choice("link", self.link, LINKS)
        require_choice("evolution", self.evolution, EVOLUTIONS)
        require_choice("noise", self.noise, NOISES)
        for effect in self.node_effects:
            require_choice("node effect", effect, NODE_EFFECTS)
        for name in ("lags", "own_lags", "network_lags", "mean_lags"):
            if isinstance(value := getattr(self, name), tuple):
                for order in value:
                    require_whole(f"Each of {name}", order, 1)
            elif value is not None or name in ("lags", "mean_lags"):
                require_whole(name, value, 0, MOST_COEFFICIENTS)
        for period in self.profile_periods:
            require_whole("Each of profiles", period, 2, _LONGEST_PROFILE)
        require_whole("factors", self.factors, 0, MOST_COEFFICIENTS)
        require_whole("hops", self.hops, 1, MOST_COEFFICIENTS)
        if not isinstance(self.stages, tuple | None):
            raise InputError(f"stages takes a number for each lag, as in (2, 1), not {self.stages!r}.")
        for count in self.stages or ():
            require_whole("Each of stages", count, 0, MOST_COEFFICIENTS)
        if self.copula is not None:
            require_choice("copula", self.copula, COPULAS)
        if not (self.total_sd == 0 or is_positive(self.total_sd)):
            raise InputError(f"total_sd must be a number from 0, not {self.total_sd!r}.")
        require_whole("harmonics", self.harmonics, 1, MOST_COEFFICIENTS)
        for name in ("season", "noise_sd", "prior_sd", "shrinkage_shape"):
            if (value := getattr(self, name)) is not None and not (
                is_positive(value) and _SMALLEST < value < 1 / _SMALLEST
            ):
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
        has_term = {
            "intercept": self.intercept,
            "own_lag": 1 in self.orders("own_lags"),
            "own_lags": self.orders("own_lags"),
            "mean_lags": self.orders("mean_lags"),
            "factors": self.factors,
            "trend": self.trend,
            "season": self.season,
            "common_shock": self.common_shock,
        }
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
            f"noise_sd fixes one variance for all observations, but the noise is '{self.noise}'. Drop one of the two.":
                self.noise_sd is not None and self.noise != "scalar",
            "A hyperparameter is set both by its own option and in priors. Keep one.":
                any(getattr(self, name) is not None and name in self.priors for name in ("state_sd", "noise_sd")),
            **{
                f"The node effect '{kind}' needs {NODE_EFFECTS[kind]} to vary about. Keep that, or drop the effect.":
                    not has_term[kind]
                for kind in self.node_effects
            },
            "volatile_shock scales the common shock, under any link but the additive. Add common_shock, or drop it.":
                self.volatile_shock and (additive or not self.common_shock),
            "A factor acts through each node's own loading on it. Add the node effect 'factors', or drop them.":
                self.factors and "factors" not in self.node_effects,
            "Lags that are net of each node's level need node intercepts. Add that node effect, or drop within.":
                self.within and "intercept" not in self.node_effects,
            "The additive link sums positive terms, so it takes no mean_lags, factors or within. Use the log link.":
                additive and (self.within or self.factors or self.orders("mean_lags")),
            "Noise along the network needs continuous data, and neither a given covariance nor known totals. For "
            "counts, use a network copula.":
                self.network_noise and (not family.is_continuous or NOISES[self.noise].is_given or self.totals),
            "Under the lagged threshold only drift can set off a break, so state_sd cannot be 0. Drop it.":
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
            f"A season of {self.season} time steps cannot carry {self.harmonics} harmonics: the period must be at "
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
