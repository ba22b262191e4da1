"""`NetworkVAR`: the options, joined to the engines that serve them."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from spillover.data.errors import refuse_any
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.models.core.model import Extension, SamplingPlan, Trainable
from spillover.models.core.origins import Forecaster
from spillover.models.core.posterior import FilteredPosterior, Posterior, Saved
from spillover.models.network_var import ablation
from spillover.models.network_var.changepoints.nuts import BreakingNutsPosterior
from spillover.models.network_var.changepoints.posterior import MixturePosterior
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.results.kalman_posterior import KalmanPosterior
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.noises import NOISES
from spillover.models.selection.variables import on_one_scale

if TYPE_CHECKING:
    import pymc as pm


class Engines(NamedTuple):
    """The posteriors that the filter and NUTS make. Each class can also fit and restore itself."""

    filter: type[KalmanPosterior] | type[MixturePosterior]
    nuts: type[NutsPosterior]

    @classmethod
    def of(cls, design: Design) -> "Engines":
        """The one place that chooses the engines for breaks or for Gaussian innovations."""
        if design.evolution.breaks:
            return cls(MixturePosterior, BreakingNutsPosterior)
        return cls(KalmanPosterior, NutsPosterior)


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkVAR(NetworkOptions):
    """The network time-varying VAR of Papamichalis, Ruane and Papamichalis (2025), eq. 10::

        g(E y_t) = intercept_t + network_lag1_t W_t f(y_{t-1}) + own_lag1_t f(y_{t-1}) + ...

    Parameters
    ----------
    family
        ``"gaussian"``, ``"student-t"``, ``"poisson"``, ``"negative-binomial"`` or ``"bernoulli"``.
    link
        For counts: ``"log"``, with f = log1p, or ``"additive"``, a sum of positive terms.
    evolution
        ``"shrinkage"``, ``"random-walk"``, ``"mean-reverting"``, ``"static"``, or with breaks
        ``"threshold"``, ``"lagged-threshold"`` or ``"mixture"``.
    noise
        For continuous data: ``"scalar"``, ``"node"``, ``"stochastic"``, or the panel's ``"given"`` covariance.
    network_noise, noise_network
        For continuous data: correlate the contemporaneous errors along the networks, e = rho W e + noise; and the name
        of the one network that they, or a network copula, follow. By default they follow all.
    intercept
        Whether there is one.
    lags, own_lags, network_lags
        An order, or the lags themselves, such as ``(1, 12)``. The last two override the first; 0 drops them. For
        continuous data, ``network_lags=(0, 1)`` adds the contemporaneous spatial lag.
    mean_lags
        The same for the mean over all nodes, which is a proxy for common factors.
    factors
        The number of principal components beyond that mean, to add at each network lag.
    hops
        Powers of W to include at each network lag.
    stages
        Instead, for each lag, the number of neighbour stages: stage r is the nodes exactly r steps away.
    decay
        ``"power-law"`` lets the network lags reach 5 edges, with weights that fall as a learned power of the distance.
    modifiers
        Covariates of the receiving node that scale its lags, as in ``{"network": ["policy"], "own": ["policy"]}``. A
        key may also be one network's name.
    raw_lags
        Under the log link, take the counts themselves as lags, as the paper does.
    rate_lags
        For counts with an `offset`, take the lags per unit of exposure.
    zero_inflated, copula
        For counts: a share of unreported zeros; or ``"exchangeable"`` or ``"network"`` contemporaneous dependence.
    totals, total_sd
        Covariates that are known sums over the nodes, each mapped to None or to a covariate with the nodes'
        weights; and the sd of their error.
    covariates, offset
        The panel's covariates to use (all by default), and one that is an exposure.
    network_covariates
        Covariates whose values at the neighbours also enter, as spatial Durbin terms.
    season, harmonics
        A period in time steps, and the number of sine and cosine pairs.
    trend
        Add a linear trend.
    node_level, memory, common_shock
        Add each node's long-run level, an exponentially weighted mean of its older lags, or a shock that all nodes
        share for one time step.
    levels, damped_trend
        Add each node's exponentially weighted means at three speeds, or such a mean of its changes.
    profiles
        Periods in time steps, such as ``(24, 168)``. Each adds every node's own seasonal profile, and the panel's.
    volatile_shock
        Let the common shock's sd follow the recent changes in the panel's mean. With ``"estimated"``, its first value
        and its floor come from the data.
    node_effects
        Pooled deviations by node. Any of ``"intercept"``, ``"own_lag"`` (the first), ``"own_lags"``,
        ``"network_lag"`` (the first), ``"mean_lags"``, ``"factors"``, ``"trend"``, ``"season"``, and
        ``"common_shock"`` for its loading.
    within
        Take each lag net of its node's level, trend, season and response to the mean, so that it cannot act as a proxy
        for them.
    static, by_group
        Terms to hold constant, and terms that differ by the panel's groups: coefficient names, ``"own"``,
        ``"network"``, ``"lag"``, ``"mean_lags"``, ``"factors"``, ``"memory"``, ``"level"``, ``"levels"``,
        ``"profiles"``, ``"covariates"``, ``"modifiers"``, ``"trend"``, ``"season"`` or ``"all"``.
    center
        Let slopes drift about the regressors' means, which suits data far from zero. By default the
        coefficients as written drift independently.
    state_sd, noise_sd, prior_sd
        Fix the sd of a coefficient's innovations (one number, or one by name), of the noise, or of the
        initial coefficients, in the data's units.
    shrinkage_shape
        The double gamma's shape; smaller shrinks harder.
    lag_prior, tightness
        A prior for all the lags: ``"stationary"``, under which explosive dynamics are rare, or ``"minnesota"``; and
        the latter's sd for the first own lag, by default 0.2.
    priors
        A `Prior`, or a number to fix it, for any hyperparameter by name; and a normal `Prior` for any coefficient's
        initial value, as in ``{"network_lag1": Prior("normal", mean=0, sd=0.1)}``.
    given
        The options that were given to `adjusted`, which sets this. The verdict keeps them, and selects the others.
    """

    methods = ("nuts", "filter")
    against_variables = ""

    def require_suited(self, panel: Panel) -> None:
        super().require_suited(panel)
        refusals = {
            "A contemporaneous lag has one coefficient for all series, so it cannot serve several variables. Drop lag "
            "0; `network_noise=True` correlates neighbours within a time step.": self.has_spatial_lag,
            "A decay has one power for all series, so it cannot serve several variables. Use `hops`.": self.decay,
            "Known totals would add unlike variables together. Drop them, or fit one variable.": self.totals,
        }
        refuse_any(refusals if panel.variables else {})

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        """Several continuous variables are put on one scale, unless an offset or a covariance is in their own units."""
        panel = super().prepared(panel, since)
        is_pinned = self.offset or self.noise == "given"
        if panel.variables and not is_pinned and self._is_continuous_on(panel):
            return on_one_scale(panel)
        return panel

    def _is_continuous_on(self, panel: Panel) -> bool:
        return FAMILIES[self.family].is_continuous

    def selected_on(self, panel: Panel) -> "NetworkVAR":
        """Several variables cannot share one noise variance, so each series gets its own."""
        is_shared = self.noise == "scalar" and self.noise_sd is None and "noise" not in self.given
        if panel.variables and is_shared and FAMILIES[self.family].is_continuous:
            self.require_suited(panel)
            return replace(self, noise="node")
        return self

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> FilteredPosterior:
        space = StateSpace.of(self, panel).for_filter()
        return Engines.of(space.design).filter.fit(space, rng)

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster:
        space = StateSpace.of(self.selected_on(panel), panel).for_filter()
        return Engines.of(space.design).filter.train(space, rng)

    def pymc_model(self, panel: Panel, fast: bool, extend: Extension | None = None) -> "pm.Model":
        space = StateSpace.of(self.selected_on(panel), panel)
        return Engines.of(space.design).nuts.form(space, fast, extend).model

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        design = Design(self, panel)
        design.require_samplable(is_integrated=design.can_integrate_path and extend is None)
        watch = Stopwatch()
        with watch.running():
            space = StateSpace.of(self, panel)
        plan = Engines.of(space.design).nuts.plan(space, extend)
        return plan._replace(seconds=plan.seconds + watch.seconds)

    def restore(self, panel: Panel, saved: Saved) -> Posterior:
        engines = Engines.of(Design(self, panel))
        return (engines.filter if saved.draws is None else engines.nuts).restore(self, panel, saved)

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks and (self.orders("network_lags") or self.has_spatial_lag or self.network_covariates))

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return ablation.ablations(self, panel)

    def with_covariate(self, name: str) -> Self:
        covariates = None if self.covariates is None else (*self.covariates, name)
        # A state_sd that is given by name has no entry for it.
        static = (*self.static, name) if isinstance(self.state_sd, Mapping) else self.static
        return replace(self, covariates=covariates, static=static)

    def describe(self) -> str:
        family = FAMILIES[self.family]
        link = replace(self.make_link(), raw_lags=False).name
        detail = NOISES[self.noise].title if family.is_continuous else f"the {link} link"
        if self.network_noise:
            detail += ", correlated along the network"
        if self.has_spatial_lag:
            detail += ", and a contemporaneous lag"
        kind = "network VAR, adjusted for each node's own behaviour," if self.within else "network VAR"
        return f"{family.title} {kind} with {EVOLUTIONS[self.evolution].title} and {detail}"
