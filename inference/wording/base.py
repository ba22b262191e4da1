"""The generic function that words a finding, and the formats of numbers in sentences."""

from functools import singledispatch

from spillover.models.core.findings import Finding, Interval

CONVINCING = 0.9  # the posterior probability from which a sentence states something without a hedge


@singledispatch
def sentences(finding: Finding, level: float, step: str) -> list[str]:
    """`level` is the intervals' probability, and `step` the calendar's word for a time step."""
    return [str(finding)]


def stated(estimate: Interval, level: float) -> str:
    return f"{estimate.mean:.3g} ({level:.0%} interval {estimate.lower:.3g} to {estimate.upper:.3g})"
