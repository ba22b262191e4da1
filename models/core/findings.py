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
    is_of_mean: bool = True  # of the neighbours, or else of their weighted sum


@dataclass(frozen=True)
class CrossEffect(Finding):
    """The effect of one of a node's variables on another, a time step later."""

    name: str
    estimate: Interval
    is_average: bool
    source: str
    target: str


@dataclass(frozen=True)
class SamePeriod(Finding):
    """The coefficient of a contemporaneous spatial lag."""

    name: str
    estimate: Interval
    is_average: bool


@dataclass(frozen=True)
class NeighboursCovariate(Finding):
    """A spatial Durbin coefficient."""

    name: str
    estimate: Interval
    covariate: str


@dataclass(frozen=True)
class Modification(Finding):
    """The coefficient by which a covariate scales the lag called `parent`."""

    name: str
    estimate: Interval
    covariate: str
    parent: str
    is_factor: bool  # whether its exponential multiplies the lag's coefficient, or else it adds to it


@dataclass(frozen=True)
class DistanceDecay(Finding):
    """The power at which the network's weights fall with the graph distance."""

    estimate: Interval
    farthest: int


@dataclass(frozen=True)
class PathRange(Finding):
    """The preceding coefficient's extreme posterior means and its last value, each with its time."""

    lowest: tuple[float, str]
    highest: tuple[float, str]
    last: tuple[Interval, str]


@dataclass(frozen=True)
class Drift(Finding):
    probabilities: dict[str, float]  # that each coefficient changed over time
