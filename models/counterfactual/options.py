"""What every model of an intervention is told: which series were treated, and from when."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spillover.data.errors import InputError, listing, require_choice
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.data.time.calendar import position_of
from spillover.data.transforms import SCALES
from spillover.models.core.model import Model
from spillover.models.options import as_tuple
from spillover.models.parts.priors import is_positive

MONITORS = ("baseline", "counterfactual")


@dataclass(frozen=True, kw_only=True, repr=False)
class InterventionOptions(Model):
    """`spillover.counterfactual` sets and documents these."""

    at: str | Mapping[str, str] = field(default="", hash=False)
    controls: Sequence[str] | None = None
    treated: Sequence[str] | None = None
    intervention_discount: float = 0.5
    intervention_volatility_discount: float | None = None
    scale: str = "transformed"
    monitor: str = "baseline"
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        at = {str(name): str(time) for name, time in self.at.items()} if isinstance(self.at, Mapping) else str(self.at)
        object.__setattr__(self, "at", at)
        for name in ("controls", "treated", "ignore"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_tuple(value))
        require_choice("scale", self.scale, SCALES)
        require_choice("monitor", self.monitor, MONITORS)
        for value in (self.intervention_discount, self.intervention_volatility_discount):
            if value is not None and not (is_positive(value) and value <= 1):
                raise InputError(f"The discount at the intervention must lie in (0, 1], not {value!r}.")

    def for_placebo(self, estimator: Any, panel: Panel) -> "InterventionOptions":
        """The options under which a new fit uses the `estimator` that a saved fit of this model has."""
        return self

    def is_treated(self, panel: Panel) -> np.ndarray:
        """(N,)"""

        def mask(names: Sequence[str] | Mapping[str, str], where: str) -> np.ndarray:
            return np.isin(np.arange(len(panel.nodes)), locate(as_names(names), panel.nodes, where, []))

        named = self.at if isinstance(self.at, Mapping) else self.treated
        masks = [] if named is None else [mask(named, "The list of treated series")]
        if self.controls is not None:
            masks.append(~mask(self.controls, "The list of controls"))
        if not masks:
            raise InputError("Say which series are the `controls`, or which were `treated`.")
        if (wrong := masks[0] != masks[-1]).any():
            raise InputError(
                f"{listing(panel.nodes[wrong])} must be either treated or a control, not both or neither. "
                "Correct the lists, or exclude the series."
            )
        if masks[0].all() or not masks[0].any():
            raise InputError("A counterfactual needs at least one control and one treated series. Correct the lists.")
        return masks[0]

    def starts(self, panel: Panel) -> np.ndarray:
        """(N,) each series' first treated time step; for a control, one past the panel's last."""
        is_treated = self.is_treated(panel)
        times = self.at if isinstance(self.at, Mapping) else dict.fromkeys(panel.nodes[is_treated], self.at)
        starts = np.full(len(panel.nodes), len(panel.times))
        starts[locate(as_names(times), panel.nodes, "The intervention", [])] = [
            position_of(time, panel.times, "The intervention") for time in times.values()
        ]
        return starts
