"""The network VAR given a switching network. Beside node effects, a source enters net of its own baseline.

Otherwise a switch of source would also shift the target's level and season, which its node effects have already fitted,
and no sampler could move the two at once.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models import gaps
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.past import Past, StepInputs, spread
from spillover.models.parts.terms.basic import Harmonic, Lag, Term, Trend
from spillover.models.parts.within import Baseline


@dataclass(frozen=True)
class NetLag(Lag):
    """The sources' lags, each less its own regression on the `timed` terms and, if it `is_net_of_mean`, on the panel's
    mean."""

    propagation_note = "The sources' baselines are held fixed."

    timed: tuple[Term, ...] = ()
    is_net_of_mean: bool = False
    is_centred: bool = True
    baseline: Baseline = field(default=Baseline(0.0, np.zeros((0, 1))), compare=False)

    @property
    def is_net(self) -> bool:
        return self.is_centred

    def _regressors(self, lag: np.ndarray, position: int) -> list[np.ndarray | float]:
        nothing = Past(1, (), log_lags=False, is_count=False)
        found = [term.column(nothing, StepInputs(position, {}, {})) for term in self.timed]
        return [*found, lag.mean(axis=-1, keepdims=True)] if self.is_net_of_mean else found

    def fitted_to(self, observed: np.ndarray) -> "NetLag":
        if not self.is_centred:
            return self
        filled = gaps.by_two_way_means(observed)
        columns = np.empty((len(observed), len(self.timed) + self.is_net_of_mean, observed.shape[1]))
        for position, lag in enumerate(filled):
            for column, values in zip(columns[position], self._regressors(lag, position), strict=True):
                column[:] = values
        if not columns.size:
            return replace(self, baseline=self.baseline._replace(intercepts=filled.mean(axis=0)))
        return replace(self, baseline=Baseline(*NodeRegressions(columns, ~np.isnan(observed)).coefficients(filled)))

    def net(self, past: Past, inputs: StepInputs) -> np.ndarray:
        lag = self.own(past)
        return lag - self.baseline(self._regressors(lag, inputs.position - self.order))

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return spread(inputs.networks["network"], self.net(past, inputs))


@dataclass(frozen=True, kw_only=True, repr=False)
class GivenSwitches(NetworkVAR):
    def _network_lags(self, panel: Panel) -> list[Lag]:
        if not panel.networks:
            return []
        order = self.orders("network_lags")[0]
        if not self.node_effects:
            return [NetLag("network", order=order, is_centred=False)]
        timed: list[Term] = [Trend()] if self.trend else []
        timed += Harmonic.of_season(self.season, self.harmonics) if self.season else []
        return [NetLag("network", order=order, timed=tuple(timed), is_net_of_mean=bool(self.orders("mean_lags")))]

    def term_sources(self, panel: Panel) -> list[str | None]:
        return [None]

    def adjustment(self, panel: Panel) -> None:
        """Its network is not known."""

    @property
    def has_many_constants(self) -> bool:
        return bool(self.node_effects)
