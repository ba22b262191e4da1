"""Typed findings: what a posterior found, as numbers and names. `inference.wording` puts each into a sentence."""

from dataclasses import dataclass
from typing import Any, NamedTuple


class Interval(NamedTuple):
    """A posterior mean with its central credible interval."""

    mean: float
    lower: float
    upper: float

    @classmethod
    def of(cls, summary: Any) -> "Interval":
        """From anything with these three columns."""
        return cls(*(float(summary[name]) for name in cls._fields))


@dataclass(frozen=True)
class Finding:
    """The base of all findings."""


@dataclass(frozen=True)
class NoNetworkTerm(Finding):
    """The model has no network coefficient."""


@dataclass(frozen=True)
class Spillover(Finding):
    """A network coefficient."""

    name: str
    estimate: Interval
    is_average: bool = False  # over time, of a coefficient that moves
    is_rate: bool = False  # it multiplies the neighbours' counts, as under the additive link


@dataclass(frozen=True)
class PathRange(Finding):
    """The preceding coefficient's extreme posterior means and its last value, each with its time."""

    lowest: tuple[float, str]
    highest: tuple[float, str]
    last: tuple[Interval, str]


@dataclass(frozen=True)
class Drift(Finding):
    probabilities: dict[str, float]  # that each coefficient changed over time
