"""What a user's extension adds to the model's density. A fit keeps its draws and not its code, so whatever runs the
model again would leave that out."""

from dataclasses import dataclass, field
from typing import Any

from spillover.data.errors import listing
from spillover.models.core.model import Extension


@dataclass(frozen=True, eq=False)
class WatchedExtension:
    """Records the potentials and the observed variables that `extend` adds. A deterministic, or a free variable on
    which none of those depends, leaves the posterior of the rest as it was."""

    extend: Extension
    factors: set[str] = field(default_factory=set)

    def __call__(self, model: Any) -> Any:
        before = set(model.named_vars)
        term = self.extend(model)
        self.factors.update({each.name for each in model.potentials + model.observed_RVs} - before)
        return term


def note_on(factors: tuple[str, ...]) -> str:
    return (
        f"The extension adds {listing(factors)} to the model's density. The draws and the forecasts include that. "
        "The checks, the filtered coefficients, probability_moves and the verdict come from filters, which do not."
    )
