"""What a filter that holds its hyperparameters shows of its errors, so that an update can tell when they are stale."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np


class Innovations(NamedTuple):
    """(T, N) each, over the modelled rows; NaN where a cell is missing."""

    errors: np.ndarray  # one step ahead, net of the ties, and on one scale for all series
    lags: np.ndarray | None = None  # what the ties act through, unless they act within a row

    def of_series(self, chosen: slice) -> "Innovations":
        return Innovations(self.errors[:, chosen], None if self.lags is None else self.lags[:, chosen])


@runtime_checkable
class HoldsHyperparameters(Protocol):
    def innovations(self) -> Innovations | None:
        """None if they can say nothing of its hyperparameters."""
