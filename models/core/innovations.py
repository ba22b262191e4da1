"""The one-step forecast errors of a filter with fixed hyperparameters. They tell an update when to refit."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Innovations(NamedTuple):
    """(T, N) each, over the modelled time steps; NaN where an observation is missing."""

    errors: np.ndarray  # one step ahead, net of the links' effects, and on one scale for all series
    lags: np.ndarray | None = None  # the regressors through which the links act, unless they are contemporaneous

    def of_series(self, chosen: slice) -> "Innovations":
        return Innovations(self.errors[:, chosen], None if self.lags is None else self.lags[:, chosen])


@runtime_checkable
class HoldsHyperparameters(Protocol):
    def innovations(self) -> Innovations | None:
        """None if the errors say nothing of its hyperparameters."""
