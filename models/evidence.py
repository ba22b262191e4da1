"""The marginal likelihood of a fit."""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood, its Monte Carlo standard error, and how it was computed."""

    value: float
    se: float
    method: str
    is_pseudo: bool = False  # then it is no density of the data, and cannot be set against one
    charge: float = 0.0  # taken off the value, for what was read from the data without a prior

    @property
    def is_trusted(self) -> bool:
        """Past this error, the error itself is no longer known."""
        return self.se <= 0.5

    def plus(self, log_density: float) -> Self:
        return replace(self, value=self.value + log_density)
