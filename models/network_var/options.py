"""The parts that the options of `NetworkVAR` ask for: its terms, its link and its observation model."""

from collections.abc import Sequence
from dataclasses import dataclass

from spillover.data.errors import InputError, listing, require_choice, with_near_matches
from spillover.data.panel import Panel
from spillover.filters.numerics.determinants import spectral_radius
from spillover.models.core.model import Adjustment
from spillover.models.network_var.validation import ValidOptions
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.parts.lag_priors import LAG_PRIORS, LagPrior
from spillover.models.parts.links import LINKS, Link
from spillover.models.parts.noises import NOISES
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.copula import ExchangeableCopula, NetworkCopula
from spillover.models.parts.observation.given_covariance import GivenCovariance
from spillover.models.parts.observation.network_noise import NetworkNoise
from spillover.models.parts.observation.spatial_lag import SpatialLagObservations
from spillover.models.parts.observation.totals import KnownTotals
from spillover.models.parts.observation.zero_inflation import ZeroInflation
from spillover.models.parts.terms.baselines import DampedTrend, ProfileMove, SmoothedLevel
from spillover.models.parts.terms.basic import (
    FactorLag,
    Harmonic,
    Intercept,
    Lag,
    MeanLag,
    NodeTerm,
    Regressor,
    Term,
    Trend,
)
from spillover.models.parts.terms.cross import CrossLag, Source, VariableMeanLag
from spillover.models.parts.terms.decay import DecayingLag, PowerLaw
from spillover.models.parts.terms.memories import COMMON_SHOCKS, Level, Memory
from spillover.models.parts.terms.spatial import Modifier, NetworkRegressor, SpatialLag
from spillover.models.parts.within import LagTransform, WithinTransform

# The options of the adjusted model that its verdict keeps if the user gave them.
_ADJUSTING = {
    "family",
    "noise",
    "network_noise",
    "noise_network",
    "own_lags",
    "mean_lags",
    "factors",
    "trend",
    "season",
}
_ADJUSTING |= {"harmonics", "common_shock", "volatile_shock", "node_effects", "within", "rate_lags"}


def staged(network: str, stage: int) -> str:
    """The name of the network that links the nodes exactly `stage` edges apart."""
    return network if stage == 1 else f"{network}_stage{stage}"


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkOptions(ValidOptions):
    def terms(self, panel: Panel) -> list[Term]:
        """In the order of the coefficients."""
        chosen: list[Term] = []
        if self.intercept:
            chosen.append(Intercept())
        if self.has_spatial_lag:
            chosen.append(self._spatial_lag(panel))
        lags = [*self._network_lags(panel), *(Lag(None, order=order) for order in self.orders("own_lags"))]
        lags += CrossLag.beside(lags, panel._variables)
        chosen += [*lags, *self._modifiers(lags, panel)]
        for order in self.orders("mean_lags"):
            means = [VariableMeanLag(None, order=order, read=each) for each in Source.each_of(panel._variables)]
            chosen += means or [MeanLag(None, order=order)]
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
            chosen += ProfileMove.of_season(period, len(panel._sites))
        if self.node_level:
            chosen += [Level(source) for source in self.term_sources(panel)]
        chosen += [Regressor(name) for name in self._regressors(panel)]
        chosen += [
            NetworkRegressor(name, network)
            for name in self.network_covariates
            for network in self._required_networks(panel, "network_covariates")
        ]
        if self.trend:
            chosen.append(Trend())
        if self.season:
            chosen += Harmonic.of_season(self.season, self.harmonics)
        if self.common_shock:
            chosen.append(COMMON_SHOCKS[self.volatile_shock]())
        return chosen

    def term_sources(self, panel: Panel) -> list[str | None]:
        """Whose past a `NodeTerm` can draw on: the neighbours' in each network, then with None a node's own."""
        return [*self._networks(panel), None]

    def _networks(self, panel: Panel) -> list[str]:
        return [name for name in panel.networks if name not in self.side_networks and self.orders("network_lags")]

    def _required_networks(self, panel: Panel, purpose: str) -> list[str]:
        if names := [name for name in panel.networks if name not in self.side_networks]:
            return names
        raise InputError(f"The panel has no network, which {purpose} would need. Give one (`network`), or drop that.")

    def _spatial_lag(self, panel: Panel) -> SpatialLag:
        name, *others = self._required_networks(panel, "a contemporaneous lag")
        if others:
            raise InputError(
                f"A contemporaneous lag takes one network, and the panel has {listing(panel.networks)}. Keep one, or "
                "add their weights up; or let the errors follow them all (`network_noise=True`)."
            )
        network = panel.networks[name]
        return SpatialLag(name, radius=1.0 if network.normalize else max(map(spectral_radius, network.weights)))

    def _modifiers(self, lags: list[Lag], panel: Panel) -> list[Modifier]:
        sources = {"own"}.union(*({"network", each.network} for each in lags if each.network))
        if unknown := [source for source in self.modifiers if source not in sources]:
            raise InputError(
                f"modifiers names no lag of this model: {with_near_matches(unknown, sources)}. Choose from "
                f"{listing(sorted(sources))}{'' if panel.networks else ', or give a network'}."
            )
        stages = range(1, 1 + max(self.stages or [1]))
        named = {source: {source, *(staged(source, stage) for stage in stages)} for source in self.modifiers}
        pairs = ((lag, source) for lag in lags for source in self.modifiers if named[source] & lag.selectors)
        return list(dict.fromkeys(Modifier(lag, name) for lag, source in pairs for name in self.modifiers[source]))

    def _network_lags(self, panel: Panel) -> list[Lag]:
        if self.decay:
            by_source = not self.make_link().is_linear
            names = self._required_networks(panel, "a distance decay")
            weights = {name: PowerLaw(panel.networks[name], by_source) for name in names}
            orders = self.orders("network_lags")
            return [DecayingLag(name, order=order, weights=weights[name]) for order in orders for name in names]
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
        kept = ["hops", "stages", "offset", "memory", "network_covariates"]
        # A part that is switched on stays. One that is off may only be a default, and so is selected automatically.
        kept += [name for name in ("season", "trend", "factors", "zero_inflated") if getattr(self, name)]
        if self.harmonics > 1:
            kept.append("harmonics")
        has_plain_offset = self.offset and self.family_on(panel).is_continuous  # it may not be an exposure
        if self.within or self.zero_inflated or has_plain_offset:
            kept.append("family")
        kept += [name for name in self.given if name in _ADJUSTING]
        options = {name: getattr(self, name) for name in kept}
        options["lags"] = self.orders("own_lags") or 1
        options["network_lags"] = None if self.stages else self.orders("network_lags")
        options["covariates"] = self._regressors(panel)
        split = [term for term in self.terms(panel) if term.selectors & {*self.by_group} or "all" in self.by_group]
        options["by_group"] = [term.name for term in split if isinstance(term, NodeTerm) and term.is_feedback]
        networks = {name: panel.networks[name] for name in self._networks(panel)}
        is_comparable = not (self.has_spatial_lag or self.modifiers or self.decay)
        return Adjustment(options, panel.with_networks(networks), is_comparable)

    def make_link(self) -> Link:
        return LINKS[self.link](FAMILIES[self.family], self.raw_lags)

    def make_lag_prior(self) -> LagPrior:
        return LAG_PRIORS[self.lag_prior](self.tightness) if self.lag_prior else LagPrior()

    def make_lag_transform(self) -> LagTransform:
        return WithinTransform() if self.within else LagTransform()

    def make_observation_model(self, panel: Panel) -> ObservationModel:
        """`_check_combinations` leaves at most one of these options set."""
        family = FAMILIES[self.family]
        if self.zero_inflated:
            return ZeroInflation(family, panel)
        if self.copula == "network":
            return NetworkCopula(family, panel, self._noise_networks(panel, "a network copula"))
        if self.copula:
            return ExchangeableCopula(family, panel)
        if self.network_noise:
            return NetworkNoise(family, panel, self._noise_networks(panel, "`network_noise`"))
        if self.has_spatial_lag:
            return SpatialLagObservations(family, panel, self._spatial_lag(panel))
        if self.totals:
            return KnownTotals(family, panel, self.totals, self.total_sd)
        if NOISES[self.noise].is_given:
            return GivenCovariance(family, panel)
        return ObservationModel(family, panel)

    def _noise_networks(self, panel: Panel, purpose: str) -> list[str]:
        names = self._required_networks(panel, purpose)
        if self.noise_network is None:
            return names
        require_choice("noise_network", self.noise_network, names)
        return [self.noise_network]

    @property
    def has_many_constants(self) -> bool:
        """Whether NUTS keeps the constant coefficients out of the path's transport."""
        return self.within

    @property
    def side_networks(self) -> Sequence[str]:
        """Networks of the panel that get no terms."""
        return ()
