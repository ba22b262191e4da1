"""The generic function that words a finding, and the formats of numbers in sentences."""

from functools import singledispatch

import numpy as np

from spillover.models.core.findings import Finding, Interval

CONVINCING = 0.9  # the posterior probability from which a sentence states something without a hedge


@singledispatch
def sentences(finding: Finding, level: float, step: str) -> list[str]:
    """`level` is the intervals' probability, and `step` the calendar's word for a time step."""
    raise NotImplementedError(f"No module of inference.wording words a {type(finding).__name__}.")


def stated(estimate: Interval, level: float, digits: int = 3) -> str:
    mean, lower, upper = (f"{each:,.0f}" if 1000 <= abs(each) < 1e9 else f"{each:.{digits}g}" for each in estimate)
    return f"{mean} ({level:.0%} interval {lower} to {upper})"


def number(value: float) -> str:
    """Three significant digits, or a whole number in the thousands."""
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def chance(probability: float) -> str:
    return "above 0.99" if probability > 0.99 else "below 0.01" if probability < 0.01 else f"{probability:.2f}"
