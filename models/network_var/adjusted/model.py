"""`adjusted`: a `NetworkVAR` whose unspecified options are selected automatically."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.core.model import Extension, SamplingPlan, Trainable
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import FilteredPosterior
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.selection import seasons
from spillover.models.selection.family import family_of
from spillover.models.selection.specification_tests import Survey

if TYPE_CHECKING:
    import pymc as pm

_IN_UNITS = "offset", "state_sd", "noise_sd", "prior_sd", "priors"  # options that refer to the values as they are


def adjusted(**options: Any) -> NetworkVAR:
    """The model that we recommend for estimating spillover.

    It is a `NetworkVAR` in which each node has its own level, lags, trend, season and response to common shocks, and
    in which neighbours' noise may be correlated, so that none of these can pass for spillover. The family, the noise,
    the season, the trend and the number of own lags are selected automatically; ``fit.model`` shows what was chosen.

    Parameters
    ----------
    **options
        `NetworkVAR`'s. Any that is given is not selected automatically.

    Returns
    -------
    NetworkVAR

    Examples
    --------
    >>> panel = sp.simulate_panel(sp.simulate_network(30, seed=1), 100, network_lag=0.3, seed=1).panel
    >>> fit = sp.fit(sp.adjusted(), panel, method="filter", seed=1)
    >>> fit.verdict().loc["network_lag1", "spillover"]
    'positive'
    """
    return AdjustedVAR(**options, given=tuple(options))


def _surveys(panel: Panel, is_count: bool) -> list[Survey]:
    """One for each variable. An empty one is refused later, by name."""
    parts = [each for each in panel._by_variable() if not np.isnan(each.values).all()]
    values = [np.log1p(each.values) if is_count else each.values for each in parts]
    return [Survey(each, values[v], values[:v] + values[v + 1 :]) for v, each in enumerate(parts)]


def _enough_for_all(selected: list[dict[str, Any]]) -> dict[str, Any]:
    """From the options that each variable needs, those that give every variable all the parts of any."""
    found = dict(max(selected, key=lambda each: (bool(each["season"]), each["harmonics"])))
    for name in ("trend", "factors", "network_noise"):
        if name in found:
            found[name] = max(each[name] for each in selected)
    found["volatile_shock"] = max((each["volatile_shock"] for each in selected), key=bool)
    for name in ("mean_lags", "own_lags"):
        found[name] = max((each[name] for each in selected), key=len)
    for name, richer in (("family", "student-t"), ("noise", "stochastic")):
        if any(each.get(name) == richer for each in selected):
            found[name] = richer
    followed = {each.get("noise_network") for each in selected if each.get("network_noise")}
    found.pop("noise_network", None)
    if len(followed) == 1 and None not in followed:
        found["noise_network"] = followed.pop()
    return found


@dataclass(frozen=True, kw_only=True, repr=False)
class AdjustedVAR(NetworkVAR):
    """Its other options are only placeholders until `selected_on` has seen a panel."""

    mean_lags: int | Sequence[int] = 1
    common_shock: bool = True
    node_effects: Sequence[str] = ("intercept", "own_lags", "mean_lags", "common_shock")
    within: bool = True
    given: Sequence[str] = ()

    def _check_combinations(self) -> None:
        """The other combinations are checked once the family is known."""
        if self.link == "additive" or not self.intercept:
            raise InputError(
                "The adjusted model needs its intercept, and cannot take the additive link. Drop that option."
            )

    def _check_spillover_forms(self) -> None:
        """Likewise."""

    def _given_options(self) -> dict[str, Any]:
        defaults = AdjustedVAR()
        names = [each.name for each in fields(NetworkVAR) if each.name != "given"]
        return {n: getattr(self, n) for n in names if n in self.given or getattr(self, n) != getattr(defaults, n)}

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        """Without wild values; and standardised if the series' units differ, unless an option is in those units."""
        panel = super().prepared(panel._resisting(), since)
        is_pinned = any(getattr(self, name) for name in _IN_UNITS) or self.noise == "given"
        if is_pinned or panel.transform.centre is not None or (since and panel.variables):
            return panel
        unlike = [
            each.nodes[[units.largest, units.smallest]] for each in panel._by_variable() if (units := each._units())
        ]
        if not (unlike and self._is_continuous_on(panel)):
            return panel
        largest, smallest = unlike[0]
        panel = panel._standardized()
        panel.input_notes = [
            *panel.input_notes,
            f"The series' sizes differ, from '{smallest}' to '{largest}', as if they had different units, so each was "
            "standardised. A `NetworkVAR` that is spelled out takes them as they are.",
        ]
        return panel

    def _is_continuous_on(self, panel: Panel) -> bool:
        return FAMILIES[self._family(panel, self._given_options())].is_continuous

    def selected_on(self, panel: Panel) -> NetworkVAR:
        if np.isnan(panel.values).all():
            raise InputError("Every value of the panel is missing. Check the file.")
        given = self._given_options()
        options: dict[str, Any] = {"common_shock": True, "within": True}
        family = self._family(panel, given)
        surveys = _surveys(panel, FAMILIES[family].is_count)
        options |= _enough_for_all([self._select(each, family, given) for each in surveys]) | given
        own_lags = options["own_lags"] = replace(self, own_lags=options["own_lags"]).orders("own_lags")
        if adds_exposure := self.node_effects == ("network_lag",):  # it joins those that are selected
            del options["node_effects"]
        elif "node_effects" in given and "factors" not in self.node_effects and "factors" not in given:
            options["factors"] = 0
        if "mean_lags" not in given:  # each lag holds common shocks, which the mean at that lag takes out
            options["mean_lags"] = sorted({*options["mean_lags"], *own_lags, *self.orders("network_lags")})
        present = {
            "intercept": self.intercept,
            "own_lags": own_lags,
            **{kind: options[kind] for kind in ("mean_lags", "factors", "trend", "season")},
            "network_lag": adds_exposure,
            "common_shock": options["common_shock"]
            and any(each.is_too_short or each.shows_loadings() for each in surveys),
        }
        options.setdefault("node_effects", [kind for kind, is_there in present.items() if is_there])
        # Beside the spillover, only what could be mistaken for a change in it may move.
        held = [kind for kind in ("mean_lags", "factors", "trend", "season") if options[kind]]
        if self.intercept and options["common_shock"] and not self.center:
            held.append("intercept")
        held += [f"own_lag{order}" for order in own_lags[1:]]
        if self._regressors(panel) or self.network_covariates:
            held.append("covariates")
        if self.modifiers:
            held.append("modifiers")
        options["static"] = list(dict.fromkeys([*held, *self.static]))
        return NetworkVAR(**options, given=tuple(given))

    @staticmethod
    def _family(panel: Panel, given: dict[str, Any]) -> str:
        family = given.get("family") or family_of(panel)
        if "family" not in given and any(given.get(name) for name in ("noise", "noise_sd", "network_noise")):
            family = "student-t"
        FAMILIES[family].validate(panel)
        return family

    def _select(self, survey: Survey, family: str, given: dict[str, Any]) -> dict[str, Any]:
        panel = survey.panel
        is_regular = not panel.calendar.is_irregular
        season, harmonics = self.season, self.harmonics
        if is_regular and "season" not in given:
            season, harmonics = seasons.season_in(survey.seasonal_series(), panel)
        elif season and "harmonics" not in given:
            harmonics = seasons.harmonics_in(survey.seasonal_series(), season)
        errors = None if survey.is_too_short else survey.errors(season, harmonics)
        longest = errors.own_order() if errors else 1
        is_volatile = errors and self.common_shock and survey.has_volatile_mean(season, harmonics)
        found: dict[str, Any] = {
            "family": family,
            "season": season,
            "harmonics": harmonics,
            "trend": bool(is_regular and errors and errors.has_trends()),
            "volatile_shock": "estimated" if is_volatile else False,
            "mean_lags": range(1, 1 + (survey.mean_order(season, harmonics) if errors else 1)),
            "factors": survey.factor_count(season, harmonics) if errors else 0,
            "own_lags": sorted({*self.orders("own_lags"), *range(1, longest + 1)}),
        }
        if not FAMILIES[family].is_continuous:
            return found | {"rate_lags": bool(self.offset and FAMILIES[family].is_count)}
        is_given = given.get("noise") == "given"
        if "family" not in given and (is_given or not (errors and errors.has_heavy_tails())):
            found["family"] = "gaussian"
        if "noise_sd" not in given:
            found["noise"] = "stochastic" if errors and errors.changes_in_size() else "node"
        followed = errors.followed_networks() if errors and not (is_given or self.has_spatial_lag) else []
        if len(followed) == 1 < len(panel.networks) and "network_noise" not in given:
            found["noise_network"] = followed[0]
        return found | {"network_noise": bool(followed or self.noise_network)}

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> FilteredPosterior:
        return self.selected_on(panel).filter(panel, method, rng, executor)

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster:
        return self.selected_on(panel).train(panel, rng)

    def pymc_model(self, panel: Panel, fast: bool, extend: Extension | None = None) -> "pm.Model":
        return self.selected_on(panel).pymc_model(panel, fast, extend)

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        return self.selected_on(panel).plan(panel, extend)

    def family_on(self, panel: Panel) -> Family:
        return self.selected_on(panel).family_on(panel)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return self.selected_on(panel).ablations(panel)

    def __repr__(self) -> str:
        return f"adjusted({', '.join(f'{name}={value!r}' for name, value in self._given_options().items())})"
