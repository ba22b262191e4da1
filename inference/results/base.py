"""What a `Fit` holds, its random streams, and the one place where arrays get their labels back."""

import warnings
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.errors import InputError, StatisticalWarning, listing, require_whole
from spillover.data.panel import Panel
from spillover.data.time.calendar import as_coordinate
from spillover.inference import screening
from spillover.inference.display.notebooks import Shown
from spillover.inference.results import extensions
from spillover.inference.results.estimation import Request
from spillover.inference.sampling import nuts
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Model
from spillover.models.core.posterior import (
    Posterior,
)


class Stage(IntEnum):
    """Each use of a fit has a random stream of its own, derived from the fit's seed and this number."""

    DRAWING = 1
    FORECASTING = 2
    UPDATING = 3
    PREDICTING = 4
    CHECKING = 5
    CROSS_CHECKING = 6
    ANALYSING = 7
    IMPUTING = 8
    JUDGING = 9
    SPLITTING = 10


@dataclass(frozen=True, eq=False, repr=False)
class FitBase(Shown):
    model: Model
    panel: Panel
    method: str
    seed: int
    draws: int
    seconds: float
    _posterior: Posterior
    _chains: nuts.Chains | None
    _extra_factors: tuple[str, ...] = ()  # the potentials and observed variables of an extension
    _request: Request | None = None  # files of formats 1 and 2 lack it

    @property
    def _is_extended(self) -> bool:
        """Whether its draws are from another model than `model`."""
        return self._posterior.has_extra_term or bool(self._extra_factors)

    def _require_unextended(self, action: str) -> None:
        if self._is_extended:
            raise InputError(
                f"A fit does not keep its extension, so it cannot be {action}: that would leave out "
                f"{listing(self._extra_factors) or 'the added term'}. Give a coefficient's prior in `priors` and a "
                "term as a covariate, or work on the PyMC model from build()."
            )

    @property
    def times(self) -> pd.Index:
        """The labels of the modelled time steps: the panel's, less those that only serve as lags."""
        return self._posterior.times

    @property
    def evidence(self) -> Evidence | None:
        """The log marginal likelihood on the transformed scale, with its `se`, `method` and `is_trusted`."""
        return self._posterior.evidence

    @property
    def log_evidence(self) -> float:
        """The value of `evidence`, or NaN if there is none."""
        return np.nan if self.evidence is None else self.evidence.value

    @property
    def diagnostics(self) -> Diagnostics | None:
        """`max_rhat`, `min_ess`, `divergences` and `refit_due` after NUTS; None after a filter."""
        return None if self._chains is None else self._chains.diagnostics

    @cached_property
    def _screened(self) -> screening.Remarks:
        return screening.remarks(self.model, self.panel)

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed, left out or approximated."""
        of_extension = [extensions.note_on(self._extra_factors)] if self._extra_factors else []
        return self.panel.notes + self._screened.notes + self._posterior.notes + of_extension

    @property
    def warnings(self) -> list[str]:
        """What may make the result unreliable, each with its remedy."""
        of_sampling = self.diagnostics.warnings() if self.diagnostics else []
        if of_sampling and self.model.sampling_remedy:
            of_sampling[-1] += f" {self.model.sampling_remedy}"
        return [*self.panel.warnings, *self._screened.warnings, *self._posterior.warnings, *of_sampling]

    def _announced(self) -> Self:
        for message in self._screened.omissions + self.warnings:
            warnings.warn(message, StatisticalWarning, stacklevel=3)
        return self

    def _rng(self, stage: Stage, seed: int | None = None) -> np.random.Generator:
        if seed is not None:
            require_whole("seed", seed, 0)
        return np.random.default_rng([self.seed if seed is None else seed, stage])

    def _labelled(self, arrays: xr.Dataset) -> xr.Dataset:
        labels = {"time": as_coordinate(self.times), "node": self.panel.nodes, **self._posterior.labels}
        labels = {dim: each for dim, each in labels.items() if arrays.sizes.get(dim) == len(each)}
        labels |= {dim: np.arange(arrays.sizes[dim]) for dim in ("chain", "draw") if dim in arrays.dims}
        return arrays.assign_coords({dim: np.asarray(each) for dim, each in labels.items()})

    def _as_frame(self, table: xr.Dataset) -> pd.DataFrame:
        if "entry" in table.dims:
            frame = pd.DataFrame({name: column.to_numpy() for name, column in table.items()})
        else:
            frame = table.to_dataframe(sorted(table.dims, key=lambda dim: dim != "time")).reset_index()
        labels = {"time": self.times, "node": self.panel.nodes, **self._posterior.labels}
        return frame.assign(**{name: pd.Index(each)[frame[name]] for name, each in labels.items() if name in frame})
