"""`Auto`: the pool as a model like any other."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.models.auto.blend import PoolForecaster, chosen_pool
from spillover.models.auto.design import Grid
from spillover.models.auto.direct.holidays import as_holidays
from spillover.models.auto.filter import FIRST_STEP, Pool
from spillover.models.auto.posterior import PoolPosterior
from spillover.models.core.model import Adjustment, Model, Trainable
from spillover.models.core.penalties import RUNNING_MEANS, PlugIns
from spillover.models.core.posterior import Saved
from spillover.models.options import as_tuple
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.selection.family import family_of
from spillover.models.selection.variables import on_one_scale


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(Model):
    """No modelling choices: it selects the family and the seasons automatically, and pools a set of `NetworkVAR`
    filters with a direct regression for each horizon, weighted by their past scores at that horizon.

    Parameters
    ----------
    covariates, offset
        As for `NetworkVAR`.
    holidays
        A country's code, such as ``"US"`` or ``"DE-BY"``, or a list of dates, past and future. The days round each
        count too.
    """

    methods = ("filter",)
    has_options = False
    takes_any_units = True
    against_variables = ""
    remedies = "A backtest shows whether it matters to the forecasts."

    covariates: Sequence[str] | None = None
    offset: str | None = None
    holidays: str | Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if self.covariates is not None:
            object.__setattr__(self, "covariates", as_tuple(self.covariates))
        if self.holidays is not None:
            object.__setattr__(self, "holidays", as_holidays(self.holidays))

    @property
    def _shared(self) -> dict[str, Any]:
        """The options that the network VARs take."""
        return {"covariates": self.covariates, "offset": self.offset}

    def _pool(self, panel: Panel) -> Pool:
        return chosen_pool(Grid(panel, self._shared, None if self.holidays is None else as_holidays(self.holidays)))

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        panel = super().prepared(panel if since else panel._resisting(), since)
        is_scaled = panel.variables and not (since or self.offset) and self.family_on(panel).is_continuous
        return on_one_scale(panel) if is_scaled else panel

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> PoolPosterior:
        return PoolPosterior.of(self, self._pool(panel), rng, executor)

    def train(self, panel: Panel, rng: np.random.Generator) -> PoolForecaster:
        return PoolForecaster(first_step=FIRST_STEP, candidates=self._pool(panel).candidates)

    def restore(self, panel: Panel, saved: Saved) -> PoolPosterior:
        return PoolPosterior.restore(self, panel, saved)

    def plug_ins(self, panel: Panel) -> PlugIns:
        return PlugIns(own_lags=[1], withheld="" if panel.transform.centre is None else RUNNING_MEANS)

    def family_on(self, panel: Panel) -> Family:
        return FAMILIES[family_of(panel)]

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks)

    def adjustment(self, panel: Panel) -> Adjustment | None:
        return Adjustment(self._shared, panel) if panel.networks else None

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return {"no network": (self, panel.with_networks({}))} if panel.networks else {}

    def with_covariate(self, name: str) -> Self:
        return self if self.covariates is None else replace(self, covariates=(*self.covariates, name))

    def describe(self) -> str:
        return "Automatic pool of network VARs and direct forecasts"
