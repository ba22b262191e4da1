"""A network coefficient in the user's units: what a series does when its neighbours move."""

from typing import NamedTuple

from spillover.models.core.findings import Interval

# By the scale of the data: the neighbours' change, the series' response, and its words for up and for down.
_PHRASES = {
    "none": ("are 1 higher", "is {}", "higher", "lower"),
    "log": ("are 1% higher", "is {}%", "higher", "lower"),
    "diff": ("rise by 1 more", "rises by {}", "more", "less"),
    "log-diff": ("grow 1 point faster", "grows {} points", "faster", "slower"),
    "standardized": ("are 1 sd higher", "is {} sd", "higher", "lower"),
    "counts": ("have 1% more (in counts plus one)", "expects {}%", "more", "fewer"),
    "binary": ("are all 1 instead of 0", "has log odds {}", "higher", "lower"),
}


class Response(NamedTuple):
    scale: str  # a key of the phrases
    lag: int
    network: str
    source: str = ""  # of several variables, the neighbours' that moves
    target: str = ""  # and the one that responds

    def told(self, estimate: Interval, level: float, step: str, evidence: str) -> str:
        is_plain = self.target and self.scale not in ("standardized", "counts", "binary")
        cause, effect, up, down = _PHRASES[
            "none" if is_plain else self.scale
        ]  # variables may differ in their transforms
        sign = 1 if estimate.mean > 0 else -1
        lower, upper = sorted((sign * estimate.lower, sign * estimate.upper))
        neighbours = "its neighbours" if self.network == "network" else f"its neighbours in '{self.network}'"
        when = f"the next {step}" if self.lag == 1 else f"{self.lag} {step}s later"
        cause += f" in {self.source}" if self.source else ""
        subject = f"a node's {self.target}" if self.target else "a series"
        return (
            f"When {neighbours} {cause}, {subject} {effect.format(f'{abs(estimate.mean):.2g}')} "
            f"{up if sign > 0 else down} {when} ({level:.0%} interval {lower:.2g} to {upper:.2g}; {evidence})."
        )
