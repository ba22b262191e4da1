"""A fitted network ARIMA."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.models.core import summaries
from spillover.models.core.model import Model
from spillover.models.core.origins import Origin, OriginRequest, Simulated
from spillover.models.core.posterior import Paths, Replicas
from spillover.models.nonlinear.arima.state_space import ArimaStateSpace
from spillover.models.nonlinear.filter import PathMode
from spillover.models.nonlinear.posterior import NonlinearPosterior
from spillover.models.nonlinear.state_space import NonlinearStateSpace

_HARDLY_INVERTIBLE = 0.98


class ArimaPosterior(NonlinearPosterior):
    """The filter's densities and draws are of the space's cells. Here they become those of the series."""

    space: ArimaStateSpace

    @classmethod
    def of(cls, model: Model, space: NonlinearStateSpace, mode: PathMode) -> Self:
        found = super().of(model, space, mode)
        assert found.evidence
        rows = int(found.modelled(found.panel).any(axis=1).sum())
        return replace(found, evidence=found.evidence.plus(rows * found.space.log_jacobian))

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        paths = super().simulate(panel, horizon, count, rng, **options)
        return paths._replace(values=self.space.series(paths.values))

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        def roll(origin: Origin, horizon: int, count: int, rng: np.random.Generator) -> Iterator[Simulated]:
            return (self.space.series_row(row, self.mode.values.noise_sd) for row in origin.roll(horizon, count, rng))

        is_scored = self.modelled(panel)
        if request.hidden is not None:
            request = request._replace(hidden=(hidden := self.space.hiding(request.hidden)))
            is_scored = is_scored & ~hidden
        for row, origin in enumerate(super().origins(panel, request, rng), max(request.start, self.first_step)):
            yield Origin(partial(roll, origin), origin.log_density + self.space.log_jacobian * is_scored[row].any())

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        one_step, free, drawn = super().replicate(from_prior, count, rng)
        return Replicas(self.space.series(one_step), self.space.series(free), drawn)

    def _cautions(self) -> list[str]:
        radius = self.space.radius(self.last.mean, "error")[0]
        if not radius > _HARDLY_INVERTIBLE:
            return []
        return [
            f"The moving average is hardly invertible (its radius is {radius:.2f}), so the errors cannot be recovered "
            "from the rows. Difference less, or drop past errors."
        ]

    def growth(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of the series differenced in time."""
        return self.space.radius(self._last_draws(count, rng).states, "lag")

    def findings(self, level: float) -> list[str]:
        table = self.summary(level).to_dataframe().filter(like="network_", axis=0)
        return [f"In this fit, {name} is {summaries.stated(row, level)}." for name, row in table.iterrows()] or [
            "This model has no network term, so it says nothing about spillover."
        ]
