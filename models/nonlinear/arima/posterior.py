"""A fitted network ARIMA."""

import numpy as np

from spillover.models.core.findings import Finding, Interval, NoNetworkTerm, Spillover
from spillover.models.nonlinear.arima.state_space import ArimaStateSpace
from spillover.models.nonlinear.posterior import NonlinearPosterior

_HARDLY_INVERTIBLE = 0.98  # the spectral radius past which the assumed first errors matter for over 50 time steps


class ArimaPosterior(NonlinearPosterior):
    space: ArimaStateSpace

    def _own_warnings(self) -> list[str]:
        radius = self.space.radius(self.last.mean, "error")[0]
        if not radius > _HARDLY_INVERTIBLE:
            return []
        return [
            f"The moving average is hardly invertible (its radius is {radius:.2f}), so the errors cannot be recovered "
            "from the data. Difference less, or drop past errors."
        ]

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of the series differenced in time."""
        return self.space.radius(self._last_draws(count, rng).states, "lag")

    def findings(self, level: float) -> list[Finding]:
        table = self.summary(level).to_dataframe().filter(like="network_", axis=0)
        return [Spillover(str(name), Interval.of(row)) for name, row in table.iterrows()] or [NoNetworkTerm()]
