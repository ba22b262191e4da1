"""The options of `NetworkVAR` as plain values, and the combinations of them that make no sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole
from spillover.models.core.model import Model
from spillover.models.options import as_tuple, frozen
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.lag_priors import LAG_PRIORS
from spillover.models.parts.links import LINKS
from spillover.models.parts.noises import NOISES
from spillover.models.parts.observation.copula import COPULAS
from spillover.models.parts.priors import Prior, is_positive, priors_as_json, priors_from_json
from spillover.models.parts.terms.decay import DECAYS

# Each kind of node effect, and the term that it needs.
NODE_EFFECTS = {
    "intercept": "the intercept",
    "own_lag": "the first own lag",
    "own_lags": "own lags",
    "network_lag": "the first network lag",
    "mean_lags": "mean_lags",
    "factors": "factors",
    "trend": "a trend",
    "season": "a season",
    "common_shock": "a common shock",
}
MOST_COEFFICIENTS = 500  # the filter's cost grows with their cube
_LONGEST_PROFILE = 10_000  # time steps; a profile keeps sums for each phase and node
_SMALLEST = 1e-100  # of a scale, and its inverse the largest, so that squares and their ratios stay finite
_NAME_LISTS = ("covariates", "static", "by_group", "node_effects", "network_covariates", "given")


@dataclass(frozen=True, kw_only=True, repr=False)
class ValidOptions(Model):
    family: str = "gaussian"
    link: str = "log"
    evolution: str = "shrinkage"
    noise: str = "scalar"
    network_noise: bool = False
    noise_network: str | None = None
    intercept: bool = True
    lags: int | Sequence[int] = 1
    own_lags: int | Sequence[int] | None = None
    network_lags: int | Sequence[int] | None = None
    mean_lags: int | Sequence[int] = 0
    factors: int = 0
    hops: int = 1
    stages: Sequence[int] | None = None
    decay: str | None = None
    modifiers: Mapping[str, Sequence[str]] = field(default_factory=dict, hash=False)
    raw_lags: bool = False
    rate_lags: bool = False
    zero_inflated: bool = False
    copula: str | None = None
    totals: Mapping[str, str | None] = field(default_factory=dict, hash=False)
    total_sd: float = 0.0
    covariates: Sequence[str] | None = None
    network_covariates: Sequence[str] = ()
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
    volatile_shock: bool | str = False
    node_effects: Sequence[str] = ()
    within: bool = False
    static: Sequence[str] = ()
    by_group: Sequence[str] = ()
    center: bool = False
    state_sd: float | Mapping[str, float] | None = field(default=None, hash=False)
    noise_sd: float | None = None
    prior_sd: float | None = None
    shrinkage_shape: float = 0.2
    lag_prior: str | None = None
    tightness: float | None = None
    priors: Mapping[str, Prior | float] = field(default_factory=dict, hash=False)
    given: Sequence[str] = field(default=(), compare=False, repr=False)

    takes_irregular_times = True

    def __post_init__(self) -> None:
        if not isinstance(self.totals, Mapping):
            object.__setattr__(self, "totals", dict.fromkeys(as_tuple(self.totals)))
        if not isinstance(self.modifiers, Mapping):
            raise InputError("modifiers names the lags that each covariate scales, as in {'network': ['policy']}.")
        modifiers = {source: as_tuple(names) for source, names in self.modifiers.items()}
        object.__setattr__(self, "modifiers", {source: names for source, names in modifiers.items() if names})
        for name, value in vars(self).items():
            is_names = name in _NAME_LISTS and value is not None
            object.__setattr__(self, name, as_tuple(value) if is_names else frozen(value))
        self._check_values()
        self._check_combinations()
        self._check_spillover_forms()
        self._check_lag_prior()

    @property
    def profile_periods(self) -> Sequence[int]:
        return self.profiles if isinstance(self.profiles, Sequence) else [self.profiles]

    @property
    def has_spatial_lag(self) -> bool:
        return isinstance(self.network_lags, tuple) and 0 in self.network_lags

    def orders(self, option: str) -> list[int]:
        """The positive lags of ``"own_lags"``, ``"network_lags"`` or ``"mean_lags"``."""
        if option == "network_lags" and self.stages is not None:
            return [order for order, count in enumerate(self.stages, 1) if count]
        value = self.lags if getattr(self, option) is None else getattr(self, option)
        return sorted(set(value) - {0}) if isinstance(value, Sequence) else list(range(1, value + 1))

    def _check_values(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_choice("link", self.link, LINKS)
        require_choice("evolution", self.evolution, EVOLUTIONS)
        require_choice("noise", self.noise, NOISES)
        if self.volatile_shock not in (False, True, "estimated"):
            raise InputError(f'volatile_shock is True, False or "estimated", not {self.volatile_shock!r}.')
        for effect in self.node_effects:
            require_choice("node effect", effect, NODE_EFFECTS)
        for name in ("lags", "own_lags", "network_lags", "mean_lags"):
            if isinstance(value := getattr(self, name), tuple):
                for order in value:
                    require_whole(f"Each of {name}", order, int(name != "network_lags"))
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
        if self.decay is not None:
            require_choice("decay", self.decay, DECAYS)
        if self.copula is not None:
            require_choice("copula", self.copula, COPULAS)
        if not (self.total_sd == 0 or is_positive(self.total_sd)):
            raise InputError(f"total_sd must be a number from 0, not {self.total_sd!r}.")
        require_whole("harmonics", self.harmonics, 1, MOST_COEFFICIENTS)
        for name in ("season", "noise_sd", "prior_sd", "shrinkage_shape", "tightness"):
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
            "network_lag": 1 in self.orders("network_lags"),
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

    def _check_spillover_forms(self) -> None:
        family = FAMILIES[self.family]
        has_network_lags = bool(self.orders("network_lags"))
        refusals = {
            "A contemporaneous lag needs continuous data: counts that explain each other have no joint distribution. "
            "Drop lag 0, and use a network copula, or model the counts' logs.":
                self.has_spatial_lag and not family.is_continuous,
            "A contemporaneous lag and correlated errors explain the same dependence, and the data can hardly divide "
            "it between them. Keep lag 0, or network_noise or the given covariance.":
                self.has_spatial_lag and (self.network_noise or NOISES[self.noise].is_given),
            "Known totals are imposed on independent errors, which a contemporaneous lag rules out. Drop one of them.":
                self.has_spatial_lag and self.totals,
            "A contemporaneous lag needs fixed weights, and a decay learns them. Drop lag 0, or the decay.":
                self.has_spatial_lag and self.decay,
            "A decay weighs every distance already. Drop it, or hops and stages.":
                self.decay and (self.hops > 1 or self.stages is not None),
            "A decay shapes the network lags, and the model has none. Add one, or drop the decay.":
                self.decay and not has_network_lags,
            "Modifiers scale lags from 1 on, and the model has none of that kind. Add one, or drop its modifiers.":
                any(not self.orders("own_lags" if each == "own" else "network_lags") for each in self.modifiers),
            "rate_lags divides counts by their exposure. Give a count family and an offset, or drop it.":
                self.rate_lags and not (self.offset and family.is_count),
            "noise_network chooses the network for network_noise or a network copula. Add one of those, or drop it.":
                self.noise_network is not None and not (self.network_noise or self.copula == "network"),
        }  # fmt: skip
        refuse_any(refusals)

    def _check_lag_prior(self) -> None:
        if self.lag_prior is not None:
            require_choice("lag_prior", self.lag_prior, LAG_PRIORS)
        is_multiplier = self.link == "additive" or self.raw_lags or FAMILIES[self.family].is_bounded
        refusals = {
            "tightness belongs to the Minnesota prior. Choose that as the `lag_prior`, or drop it.":
                self.tightness is not None and self.lag_prior != "minnesota",
            "A `lag_prior` needs lags on the predictor's scale, which the additive link, raw lags and binary data "
            "lack. Give each coefficient its own prior, in `priors`.":
                self.lag_prior and is_multiplier,
            "The stationary prior cannot limit breaks or modifiers. Drop those, or give each coefficient its own "
            "prior, in `priors`.":
                self.lag_prior == "stationary" and (self.modifiers or EVOLUTIONS[self.evolution].breaks),
        }  # fmt: skip
        refuse_any(refusals)

    def options(self) -> dict[str, Any]:
        return super().options() | {"priors": priors_as_json(self.priors)}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return super().from_options(options | {"priors": priors_from_json(options["priors"])})
