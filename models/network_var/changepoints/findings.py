"""Typed findings on breaks. `inference.wording.breaks` puts each into a sentence."""

from dataclasses import dataclass
from typing import NamedTuple

from spillover.models.core.findings import Finding, Interval


class Subject(NamedTuple):
    """The coefficient that breaks."""

    name: str
    is_centred: bool  # then it is the prediction at the regressors' means that breaks, and not the intercept itself


@dataclass(frozen=True)
class Break(Finding):
    subject: Subject
    before: float
    after: float
    size: Interval  # of the change, in the direction of its mean
    span: tuple[str, str]  # the first and the last time at which it may have come
    likeliest: str
    probability: float  # of a break within the span
    is_tentative: bool


@dataclass(frozen=True)
class SmallerBreaks(Finding):
    """Those beyond the largest few, which are reported one by one."""

    subject: Subject
    count: int


@dataclass(frozen=True)
class NoDatedBreak(Finding):
    probabilities: dict[Subject, float]  # of a break at any time
