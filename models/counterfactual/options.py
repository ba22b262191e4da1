"""What every model of an intervention is told: which series were treated, and when."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, require_choice
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.data.time.calendar import labels_like, position_of
from spillover.data.transforms import SCALES
from spillover.models.core.model import Model
from spillover.models.counterfactual.exposure import Exposure
from spillover.models.options import as_tuple
from spillover.models.parts.priors import is_positive

MONITORS = ("baseline", "counterfactual")


def _as_text(times: Any) -> str | dict[str, str]:
    if isinstance(times, Mapping | pd.Series):
        return {str(name): str(time) for name, time in times.items()}
    return str(times)


@dataclass(frozen=True, kw_only=True, repr=False)
class InterventionOptions(Model):
    """`spillover.counterfactual` sets and documents these."""

    at: str | Mapping[str, str] = field(default="", hash=False)
    until: str | Mapping[str, str] | None = field(default=None, hash=False)
    treatment: str | None = None  # the 0/1 column that `at` and `until` came from, which new data must agree with
    controls: Sequence[str] | None = None
    treated: Sequence[str] | None = None
    intervention_discount: float = 0.5
    intervention_volatility_discount: float | None = None
    scale: str = "transformed"
    monitor: str = "baseline"
    ignore: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", _as_text(self.at))
        object.__setattr__(self, "until", None if self.until is None else _as_text(self.until))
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

    @property
    def reach(self) -> int:
        """The number of hops within which nodes are taken as affected."""
        return 0

    def offsets(self, panel: Panel) -> np.ndarray:
        """(T, N) for the panel's original values, which are analysed per unit of these."""
        return np.ones(panel.original.shape)

    def regressors(self, covariates: list[str]) -> list[str]:
        """Those of the covariates that have no other role."""
        return covariates

    def is_treated(self, panel: Panel) -> np.ndarray:
        """(N,)"""

        def mask(names: Sequence[str] | Mapping[str, str], where: str) -> np.ndarray:
            return np.isin(np.arange(len(panel.nodes)), locate(as_names(names), panel.nodes, where, []))

        named = self.at if isinstance(self.at, Mapping) else self.treated
        masks = [] if named is None else [mask(named, "The list of treated series")]
        if isinstance(self.at, Mapping) and self.treated is not None:
            differs = masks[0] != mask(self.treated, "The list of treated series")
            if differs.any():
                raise InputError(
                    f"`at` and `treated` disagree on {listing(panel.nodes[differs])}. Give every treated series a "
                    "start in `at`, and drop `treated`."
                )
        if self.controls is not None:
            masks.append(~mask([name for name in self.controls if name not in panel.excluded], "The list of controls"))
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

    def treatment_starts(self, panel: Panel) -> np.ndarray:
        """(N,) each series' first treated time step; for any other, one past the panel's last."""
        is_treated = self.is_treated(panel)
        times = self.at if isinstance(self.at, Mapping) else dict.fromkeys(panel.nodes[is_treated], self.at)
        starts = np.full(len(panel.nodes), len(panel.times))
        what = "The intervention"
        positions = {time: position_of(time, panel.times, what) for time in dict.fromkeys(times.values())}
        starts[locate(as_names(times), panel.nodes, what, [])] = [positions[time] for time in times.values()]
        return starts

    def treatment_ends(self, panel: Panel) -> np.ndarray:
        """(N,) one past each series' last treated time step, or past the panel's last."""
        length, what = len(panel.times), "The end of the treatment"
        ends = np.full(len(panel.nodes), length)
        if self.until is None:
            return ends
        starts = self.treatment_starts(panel)
        named = (
            self.until if isinstance(self.until, Mapping) else dict.fromkeys(panel.nodes[starts < length], self.until)
        )
        inside = [
            each
            for each in dict.fromkeys(named.values())
            if labels_like([each], panel.times, what)[0] < panel.times[-1]
        ]
        positions = {time: position_of(time, panel.times, what) + 1 for time in inside}
        for node, time in zip(locate(as_names(named), panel.nodes, what, []), named.values(), strict=True):
            if starts[node] == length:
                raise InputError(f"`until` names '{panel.nodes[node]}', which is not treated. Remove it.")
            ends[node] = positions.get(time, length)
            if ends[node] <= starts[node]:
                raise InputError(
                    f"The treatment of '{panel.nodes[node]}' ends at {time}, before it starts. `until` takes the last "
                    "treated time."
                )
        return ends

    def exposure(self, panel: Panel) -> Exposure:
        return Exposure.of(panel, self.treatment_starts(panel), self.treatment_ends(panel))

    def starts(self, panel: Panel) -> np.ndarray:
        """(N,) each series' first treated or exposed time step; for a control, one past the panel's last."""
        return self.exposure(panel).starts(self.reach)

    def is_affected(self, panel: Panel) -> np.ndarray:
        """(N,) treated or exposed."""
        return self.starts(panel) < len(panel.times)

    def require_same_treatment(self, panel: Panel) -> None:
        """Refuse new data whose treatment column contradicts the starts and the ends."""
        if self.treatment is None or (given := panel._indicator(self.treatment)) is None:
            return
        given, steps = given[panel.transform.steps_lost :], np.arange(len(panel.times))[:, None]
        expected = (steps >= self.treatment_starts(panel)) & (steps < self.treatment_ends(panel))
        if len(changes := np.argwhere(~np.isnan(given) & (given != expected))):
            step, node = changes[0]
            raise InputError(
                f"In the new data, '{self.treatment}' changes for '{panel.nodes[node]}' at "
                f"{panel.times.astype(str)[step]}. An update keeps the design: run the counterfactual on all the data."
            )
