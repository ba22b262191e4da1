"""A fitted network ARIMA."""

import numpy as np

from spillover.models import summaries
from spillover.models.arima.state_space import ArimaStateSpace
from spillover.models.nonlinear.posterior import NonlinearPosterior

_HARDLY_INVERTIBLE = 0.98


class ArimaPosterior(NonlinearPosterior):
    space: ArimaStateSpace

    def _cautions(self) -> list[str]:
        radius = self.space.radius(self.last.mean, "error")[0]
        if not radius > _HARDLY_INVERTIBLE:
            return []
        return [
            f"The moving average is hardly invertible (its radius is {radius:.2f}), so the errors cannot be recovered "
            "from the rows. Difference less, or drop past errors."
        ]

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of the differenced series."""
        return self.space.radius(self._last_draws(count, rng).states, "lag")

    def findings(self, level: float) -> list[str]:
        table = self.summary(level).to_dataframe().filter(like="network_", axis=0)
        return [f"In this fit, {name} is {summaries.stated(row, level)}." for name, row in table.iterrows()] or [
            "This model has no network term, so it says nothing about spillover."
        ]
