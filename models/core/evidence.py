"""The marginal likelihood of a fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, runtime_checkable

_LARGEST_TRUSTED_SE = 0.5  # of a log evidence; beyond it, the standard error is itself unreliable


class Correction(NamedTuple):
    """The estimated bias of an approximate log evidence, as a `shift` to add, and the error that remains."""

    shift: float
    error: float


@runtime_checkable
class Approximates(Protocol):
    def evidence_correction(self) -> Correction:
        """For the time steps first fitted. It may be costly, so a fit asks once and a backtest never."""


@dataclass(frozen=True)
class Evidence:
    """A log marginal likelihood, its error, and how it was computed.

    `se` is the Monte Carlo standard error, together with the size of any approximation that docs/evidence.md lists.
    """

    value: float
    se: float
    method: str
    is_pseudo: bool = False  # if so, it is not a density of the data, and cannot be compared with one
    charge: float = 0.0  # the complexity penalty for plug-in estimates, already subtracted from the value
    withheld: str = ""  # why it gives no Bayes factor, if no penalty can account for those estimates
    learned_rows: int = 0  # time steps at the first fit, to which the penalty refers; 0 until it is applied
    correction: float = 0.0  # already added to the value, for the bias of its approximation
    approximation_error: float = 0.0  # the part of `se` that is not the engine's Monte Carlo error

    @property
    def is_trusted(self) -> bool:
        """Whether it is precise and fair enough for a Bayes factor."""
        return self.se <= _LARGEST_TRUSTED_SE and not self.withheld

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
        """With this complexity penalty in place of any earlier one."""
        value = self.value + (self.charge - charge)
        return replace(self, value=value, charge=charge, withheld=withheld, learned_rows=learned_rows)
