"""`LowRankVAR`: a time-varying VAR whose coefficients are a sum of a few outer products."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, counted, require_whole
from spillover.data.panel import Panel
from spillover.models.core.learned import ADD_OWN_LAG
from spillover.models.core.model import Extension, SamplingPlan, Trainable
from spillover.models.core.posterior import Saved
from spillover.models.nonlinear.low_rank import pymc_model
from spillover.models.nonlinear.low_rank.nuts import SampledLowRankPosterior
from spillover.models.nonlinear.low_rank.posterior import LowRankPosterior
from spillover.models.nonlinear.low_rank.state_space import LowRankStateSpace
from spillover.models.nonlinear.model import NonlinearModel
from spillover.models.nonlinear.posterior import NonlinearPosterior
from spillover.models.parts.priors import is_positive

if TYPE_CHECKING:
    import pymc as pm

_DRAWS = 1000  # per chain, as is usual for NUTS
_TARGET_ACCEPT = 0.9  # above the usual 0.8, since a product of factors has a curved posterior


@dataclass(frozen=True, kw_only=True, repr=False)
class LowRankVAR(NonlinearModel):
    """Theorem 3.6 of Papamichalis, Ruane and Papamichalis (2025), about each series' mean::

        y_t = sum over r of u_rt v_rt' (sum over l of c_lrt y_{t-l}) + noise

    The factors are random walks. Only their product is identified, and only that is reported and diagnosed.

    Parameters
    ----------
    rank, lags
        The number of outer products, and of lags.
    own_lag
        Add a moving coefficient on each series' last value, which a low rank cannot express.
    state_sd, noise_sd
        Fix a factor's innovation sd, as a share of its prior sd, or the sd of the noise.
    knots
        NUTS takes the walks as linear between this many time steps, or moves at ``"all"``, as the filter does.
    """

    methods = ("filter", "nuts")
    posterior = LowRankPosterior
    remedies = "Another `rank` may help."

    rank: int = 2
    lags: int = 1
    own_lag: bool = False
    state_sd: float | None = None
    knots: int | str = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole("rank", self.rank, 1)
        require_whole("lags", self.lags, 1)
        require_whole("knots, unless 'all',", 2 if self.knots == "all" else self.knots, 2)
        if not (self.state_sd in (None, 0) or is_positive(self.state_sd)):
            raise InputError(f"state_sd must be a number from 0, not {self.state_sd!r}.")

    def state_space(self, panel: Panel, level: np.ndarray, unit: float) -> LowRankStateSpace:
        options: dict[str, Any] = {"rank": self.rank, "own_lag": self.own_lag, "knots": self.knots}
        return LowRankStateSpace(panel=panel, level=level, unit=unit, first_step=self.lags, **options)

    def against_false_links(self, panel: Panel) -> str:
        return super().against_false_links(panel) if self.own_lag else ADD_OWN_LAG

    def _pilot(self, panel: Panel) -> NonlinearPosterior:
        return self.filter(panel, "filter", np.random.default_rng(0), None)

    def pymc_model(self, panel: Panel, fast: bool) -> "pm.Model":
        pilot = self._pilot(panel)
        return pymc_model.build(pilot, self._parameters(pilot.space), self.knots, flat=False)

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        if extend is not None:
            raise InputError("A LowRankVAR takes no extension. Work on the PyMC model from build().")
        pilot = self._pilot(panel)
        parameters = self._parameters(pilot.space)

        def finish(draws: xr.Dataset, rng: np.random.Generator) -> SampledLowRankPosterior:
            draws = draws.drop_vars(["knot", "slot"], errors="ignore")
            return SampledLowRankPosterior.around(pilot, draws, len(pilot.times))

        return SamplingPlan(
            model=pymc_model.build(pilot, parameters, self.knots, flat=True),
            keep=["factors", *(each.name for each in parameters if each.is_free)],
            finish=finish,
            labels=pilot.labels,
            draws=_DRAWS,
            target_accept=_TARGET_ACCEPT,
            unidentified=("factors",),
        )

    def restore(self, panel: Panel, saved: Saved) -> NonlinearPosterior:
        if saved.draws is None:
            return super().restore(panel, saved)
        space = self._saved_state_space(panel, saved)
        sampled_rows = int(saved.arrays["sampled_rows"])
        return SampledLowRankPosterior.restore(self, space, saved, draws=saved.draws, sampled_rows=sampled_rows)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return {"static": (replace(self, state_sd=0.0), panel)}

    def describe(self) -> str:
        return f"Time-varying VAR of rank {self.rank} with {counted(self.lags, 'lag')}"
