"""The marginal likelihood of a fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, runtime_checkable


class Correction(NamedTuple):
    """What an approximate log evidence is thought to lack, and how far off it may still be."""

    shift: float
    error: float


@runtime_checkable
class Approximates(Protocol):
    def evidence_correction(self) -> Correction:
        """For the rows first fitted. It may be costly, so a fit asks once and a backtest never."""


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood, its error, and how it was computed.

    `se` is the Monte Carlo standard error, together with the size of any approximation that docs/evidence.md lists.
    """

    value: float
    se: float
    method: str
    is_pseudo: bool = False  # then it is no density of the data, and cannot be set against one
    charge: float = 0.0  # taken off the value, for what was read from the data without a prior
    withheld: str = ""  # why it gives no Bayes factor, if what was read cannot be charged for
    learned_rows: int = 0  # of the panel at the first fit, which the charge is for; 0 until it is charged
    correction: float = 0.0  # added to the value, for what its approximation misses
    approximation_error: float = 0.0  # the part of `se` that is not the engine's Monte Carlo error

    @property
    def is_trusted(self) -> bool:
        """Past this error, the error itself is no longer known."""
        return self.se <= 0.5 and not self.withheld

    def plus(self, log_density: float) -> Self:
        return replace(self, value=self.value + log_density)

    def corrected(self, correction: Correction) -> Self:
        """With this correction in place of any earlier one."""
        shift, error = correction
        if (shift, error) == (self.correction, self.approximation_error):
            return self
        se = (max(self.se**2 - self.approximation_error**2, 0.0) + error**2) ** 0.5
        value = self.value + (shift - self.correction)
        return replace(self, value=value, se=se, correction=shift, approximation_error=error)

    def charged(self, charge: float, withheld: str, learned_rows: int) -> Self:
        """With this charge in place of any earlier one."""
        value = self.value + (self.charge - charge)
        return replace(self, value=value, charge=charge, withheld=withheld, learned_rows=learned_rows)
