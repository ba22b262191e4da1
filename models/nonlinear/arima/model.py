"""`NetworkARIMA`: constant coefficients on a node's own and its neighbours' lags and past errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spillover.data.errors import InputError, counted, require_whole
from spillover.data.panel import Panel
from spillover.models.core.model import Adjustment, Trainable
from spillover.models.core.posterior import Saved
from spillover.models.nonlinear.arima.differenced import DifferencedStateSpace
from spillover.models.nonlinear.arima.posterior import ArimaPosterior
from spillover.models.nonlinear.arima.state_space import ArimaStateSpace
from spillover.models.nonlinear.model import NonlinearModel
from spillover.models.nonlinear.state_space import NonlinearStateSpace

# Guards against mistyping.
_MOST_ORDER = 100
_MOST_NETWORK_DIFFERENCES = 10


@dataclass(frozen=True, kw_only=True, repr=False)
class NetworkARIMA(NonlinearModel):
    """Section 2.7.2 of Papamichalis, Ruane and Papamichalis (2025). For the series z, differenced d times::

        z_t = intercept + sum over h of (own_lag_h + network_lag_h W) z_{t-h}
                        + sum over k of (own_error_k + network_error_k W) e_{t-k} + e_t

    The likelihood is conditional on the first time steps, with earlier errors of zero.

    Parameters
    ----------
    order
        (p, d, q): the lags, the differences and the past errors.
    network_differences
        How often to take each series less its neighbours' mean too: z is then (I - W)^D times the above. What that
        removes, such as a trend that all share, gets an ARIMA of its own, so forecasts are still of the series.
    noise_sd
        Fix the sd of e.
    """

    methods = ("filter",)
    posterior = ArimaPosterior
    remedies = "Another `order` may help."

    order: Sequence[int] = (1, 0, 1)
    network_differences: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.shape(self.order) != (3,):
            raise InputError(f"order takes three whole numbers, as in (1, 0, 1), not {self.order!r}.")
        object.__setattr__(self, "order", tuple(self.order))
        for each in self.order:
            require_whole("Each of order", each, 0, _MOST_ORDER)
        require_whole("network_differences", self.network_differences, 0, _MOST_NETWORK_DIFFERENCES)

    def state_space(self, panel: Panel, level: np.ndarray, unit: float) -> ArimaStateSpace:
        lags, differences, errors = self.order
        plain = ArimaStateSpace(
            panel=panel, level=level, unit=unit, first_step=lags + differences, ma_order=errors, differences=differences
        )
        return DifferencedStateSpace.of(plain, self.network_differences) if self.network_differences else plain

    def _saved_state_space(self, panel: Panel, saved: Saved) -> NonlinearStateSpace:
        """The units of the network differences come from the data of the first fit."""
        n_steps = self.order[0] + self.order[1] + saved.arrays.sizes["first_fitted"]
        return super()._saved_state_space(panel.head(n_steps), saved).on(panel)

    def _unit(self, panel: Panel) -> float:
        return float(np.nanstd(np.diff(panel.values, max(self.order[1], 1), axis=0)))

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks and self.order[0] + self.order[2] + self.network_differences)

    def adjustment(self, panel: Panel) -> Adjustment | None:
        lags, differences, errors = self.order
        if not (panel.networks and lags + errors):
            return None
        return Adjustment({"lags": max(lags, 1), "covariates": ()}, panel.differenced(differences))

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        bare = replace(self, network_differences=0)
        return {"no network": (bare, panel.with_networks({}))} if self.uses_network(panel) else {}

    def describe(self) -> str:
        if self.network_differences:
            return f"Network ARIMA{self.order} after {counted(self.network_differences, 'network difference')}"
        return f"Network ARIMA{self.order}"
