"""`Intervention`: an SGDLM together with which series were treated, and when."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields

import numpy as np

from spillover.data.errors import InputError, listing, require_choice
from spillover.data.panel import Panel
from spillover.data.time.calendar import labels_like, position_of
from spillover.data.transforms import SCALES
from spillover.models.core.posterior import Saved
from spillover.models.options import as_tuple
from spillover.models.parts.priors import is_positive
from spillover.models.sgdlm.counterfactual import AdaptingRun, InterventionPosterior
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, learn
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.sgdlm.setup import FEWEST_STEPS, selection_optimism
from spillover.models.sgdlm.three_filters import WIDENED, ThreeFilterPosterior
from spillover.models.synthetic_control.posterior import AveragedPosterior

MONITORS = ("baseline", "counterfactual")
_NO_EQUATIONS = "covariates", "recouple", "samples"  # options that spell out no equation
_MOST_NUMBERS = 2 * 10**8


@dataclass(frozen=True, kw_only=True, repr=False)
class Intervention(SGDLM):
    """What `spillover.counterfactual` fits. As a `Fit` it is the outcome-adaptive model."""

    at: str | Mapping[str, str] = field(default="", hash=False)
    controls: Sequence[str] | None = None
    treated: Sequence[str] | None = None
    intervention_discount: float = 0.5
    intervention_volatility_discount: float | None = None
    scale: str = "transformed"
    monitor: str = "baseline"
    ignore: Sequence[str] = ()
    wandering_level: bool = False

    def __post_init__(self) -> None:
        at = {str(name): str(time) for name, time in self.at.items()} if isinstance(self.at, Mapping) else str(self.at)
        object.__setattr__(self, "at", at)
        for name in ("controls", "treated", "ignore"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_tuple(value))
        super().__post_init__()
        require_choice("scale", self.scale, SCALES)
        require_choice("monitor", self.monitor, MONITORS)
        for value in (self.intervention_discount, self.intervention_volatility_discount):
            if value is not None and not (is_positive(value) and value <= 1):
                raise InputError(f"The discount at the intervention must lie in (0, 1], not {value!r}.")

    def _is_control(self, equations: Equations) -> np.ndarray:
        panel = equations.panel
        is_control = np.ones(equations.size, dtype=bool)
        named = self.at if isinstance(self.at, Mapping) else self.treated
        if named is None and self.controls is None:
            raise InputError("Say which series are the controls (--controls), or which were treated (--treated).")
        if named is not None:
            is_control[equations.positions(named, "The list of treated series")] = False
        if self.controls is not None:
            listed = np.isin(np.arange(equations.size), equations.positions(self.controls, "The list of controls"))
            if named is not None and (wrong := listed != is_control).any():
                raise InputError(
                    f"{listing(panel.nodes[wrong])} must be either treated or a control, not both or neither. "
                    "Correct the lists, or exclude the series."
                )
            is_control = listed
        if is_control.all() or not is_control.any():
            raise InputError("A counterfactual needs at least one control and one treated series. Correct the lists.")
        return is_control

    def starts(self, panel: Panel) -> np.ndarray:
        """Each series' first affected row; for a control, one past the last."""
        equations = Equations(self, panel)
        is_control = self._is_control(equations)
        starts = np.full(equations.size, len(panel.times))
        times = self.at if isinstance(self.at, Mapping) else dict.fromkeys(panel.nodes[~is_control], self.at)
        starts[equations.positions(times, "The intervention")] = [
            position_of(time, panel.times, "The intervention") for time in times.values()
        ]
        return starts

    def _spelled_out(self) -> list[str]:
        plain = SGDLM()
        names = [each.name for each in fields(plain) if each.name not in _NO_EQUATIONS]
        return [name for name in names if getattr(self, name) != getattr(plain, name)]

    def takes_all_controls(self, panel: Panel) -> bool:
        """Whether it has no parents, and nothing else that only an equation with selected parents could honour."""
        return self.parents is None and not panel.networks and (self.wandering_level or not self._spelled_out())

    def _require_feasible(self, panel: Panel, first: int, treated: np.ndarray) -> None:
        is_sparse = (~np.isnan(panel.values[:first])).sum(axis=0) < FEWEST_STEPS
        if first >= FEWEST_STEPS and is_sparse.any():
            raise InputError(
                f"{listing(panel.nodes[is_sparse])} has fewer than {FEWEST_STEPS} values before the first intervention, "
                "which is too few to learn from. Exclude it."
            )
        for time in self.ignore:
            position_of(time, panel.times[first:], "The row to ignore")
        if (len(panel.times) - first) * treated.sum() * self.samples > _MOST_NUMBERS:
            raise InputError(
                f"A counterfactual is limited to {_MOST_NUMBERS:,} values (rows x treated series x samples). "
                "Lower --samples."
            )

    def _is_averaged(self, panel: Panel) -> bool:
        return self.wandering_level or self.takes_all_controls(panel)

    def ranks(self, equations: Equations) -> np.ndarray:
        """Selection never makes a control the child of a treated series, which keeps all weights equal."""
        ranks = 1 * ~self._is_control(equations)
        if self.takes_all_controls(
            equations.panel
        ):  # then no effect rests on them, and without cycles they cost little
            return ranks * len(ranks) + np.arange(len(ranks))
        return ranks

    def widening(self, equations: Equations, starts: np.ndarray) -> np.ndarray:
        """(Q,) factors for the variances at the first intervention, since selected parents fit too well before it."""
        factors, treated = np.ones(len(starts)), np.flatnonzero(starts < len(equations.panel.times))
        if not self._is_averaged(equations.panel):
            factors[treated] = selection_optimism(equations, int(starts.min()), treated)
        return factors

    def run(self, equations: Equations, checkpoint: Checkpoint) -> AdaptingRun:
        return AdaptingRun(self, equations, checkpoint)

    def train(self, panel: Panel, rng: np.random.Generator) -> SGDLMPosterior:
        """From the rows before the first intervention, which may come after this panel."""
        equations = Equations(self, panel)
        times = list(self.at.values()) if isinstance(self.at, Mapping) else [self.at]
        first = labels_like(times, panel.times, "The intervention").min()
        earlier = Equations(self, panel.head(int((panel.times < first).sum())))
        rows = learn(earlier, len(earlier.panel.times), int(rng.integers(2**62)), None, self.ranks(equations))
        return SGDLMPosterior.of(earlier, rows)

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> InterventionPosterior:
        starts = self.starts(panel)
        first = int(starts.min())
        treated = starts < len(panel.times)
        self._require_feasible(panel, first, treated)
        equations = Equations(self, panel)
        earlier = learn(equations, first, int(rng.integers(2**62)), executor, self.ranks(equations))
        if self._is_averaged(panel):
            return AveragedPosterior.across(self, equations, earlier)
        factors = self.widening(equations, starts)
        earlier = earlier._replace(last=earlier.last.widened(factors))
        notes = []
        if factors.max() > 1:
            notes.append(f"{WIDENED} by up to {factors.max():.2f} times. This is an approximation.")
        if self.parents is None and not panel.networks:
            notes.append(
                f"The model sets {listing(self._spelled_out())}, so its parents were selected. Without that, equations "
                "on all the controls are averaged, whose intervals hold better on real data."
            )
        return ThreeFilterPosterior.across(self, equations, earlier).remarking(notes=notes)

    def restore(self, panel: Panel, saved: Saved) -> InterventionPosterior:
        # The options cannot tell: in format 1, a model without parents selected them.
        kind = AveragedPosterior if "averaged_fitted" in saved.arrays else ThreeFilterPosterior
        return kind.restore(self, panel, saved, **kind.own_fields(saved))
