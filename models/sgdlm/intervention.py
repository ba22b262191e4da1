"""An SGDLM across an intervention (Vrotsos and West 2024, section 4): three filters that share the earlier rows.

counterfactual (CFM)   treats the treated series as missing from the intervention on
outcome adaptive (OAM) sees them, with a lower discount for one row so that it can adapt
baseline               sees them, and expects nothing
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from spillover.data.calendar import row_of
from spillover.data.errors import InputError, listing, require_choice
from spillover.data.panel import Panel
from spillover.data.transforms import SCALES
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm.beliefs import Evolution
from spillover.filters.sgdlm.system import design
from spillover.models.base import Estimate, as_tuple
from spillover.models.priors import is_positive
from spillover.models.sgdlm import cautions, fitting, results
from spillover.models.sgdlm.equations import Equations
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.run import Run
from spillover.models.sgdlm.setup import FEWEST_ROWS, selection_optimism

MONITORS = ("baseline", "counterfactual")
_MOST_NUMBERS = 2 * 10**8
_WIDENED = "Selected parents fit the earlier rows too well, so cross-validation widened the treated series' variances,"
_DIMS = {
    "paths": ("sample", "treated"),
    "mean_difference": ("sample", "treated"),
    "ancestors": ("sample",),
    "densities": ("reading", "node"),
    "evidences": ("reading",),
    "control_rank": ("node",),
}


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

    def starts(self, panel: Panel) -> np.ndarray:
        """Each series' first affected row; for a control, one past the last."""
        equations, never = Equations(self, panel), len(panel.times)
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
        starts = np.full(equations.size, never)
        times = self.at if isinstance(self.at, Mapping) else dict.fromkeys(panel.nodes[~is_control], self.at)
        starts[equations.positions(times, "The intervention")] = [
            row_of(time, panel.times, "The intervention") for time in times.values()
        ]
        return starts

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        starts = self.starts(panel)
        treated = starts < len(panel.times)
        if (
            starts.min() >= FEWEST_ROWS
            and (sparse := (~np.isnan(panel.values[: starts.min()])).sum(axis=0) < FEWEST_ROWS).any()
        ):
            raise InputError(
                f"{listing(panel.nodes[sparse])} has fewer than {FEWEST_ROWS} values before the first intervention, "
                "which is too few to learn from. Exclude it."
            )
        for time in self.ignore:
            row_of(time, panel.times[starts.min() :], "The row to ignore")
        if (len(panel.times) - starts.min()) * treated.sum() * self.samples > _MOST_NUMBERS:
            raise InputError(
                f"A counterfactual is limited to {_MOST_NUMBERS:,} values (rows x treated series x samples). "
                "Lower --samples."
            )
        # Selection never makes a control the child of a treated series, which keeps all weights equal.
        before, grid = fitting.train(
            Equations(self, panel), starts.min(), int(rng.integers(2**62)), executor, (~treated, treated)
        )
        factors = np.ones(len(treated))
        factors[treated] = selection_optimism(before.equations, starts.min(), np.flatnonzero(treated))
        mean, scale, dof, variance = before.state.beliefs
        before.state = before.state._replace(
            beliefs=ng.Beliefs(mean, scale * factors[:, None, None], dof, variance * factors)
        )
        estimate = self._across(before, before.history(), grid, starts)
        widened = f"{_WIDENED} by up to {factors.max():.2f} times. This is an approximation."
        return replace(estimate, notes=estimate.notes + [widened] * bool(factors.max() > 1))

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        """The rows since the intervention are filtered again, with the same random numbers."""
        state = estimate.state
        saved = state[[name for name in state if str(name).startswith("before_")]]
        before = Run.resume(
            Equations(self, panel), saved.rename({name: str(name).removeprefix("before_") for name in saved})
        )
        history = state[
            [name for name in state if state[name].dims[:1] == ("time",) and not str(name).startswith("cfm_")]
        ]
        grid = state[["grid_discounts", "grid_evidence"]]
        advanced = self._across(
            before, history.isel(time=slice(before.position - estimate.first_row)), grid, self.starts(panel)
        )
        return replace(advanced, notes=advanced.notes + [note for note in estimate.notes if note.startswith(_WIDENED)])

    def _lowered(self, run: Run, series: np.ndarray) -> Evolution:
        usual = run.usual_evolution
        discount = np.full(series.sum(), self.intervention_discount)
        inflation = np.maximum(
            ng.inflation(run.equations.width, run.setup.parents.shape[1], discount, discount), usual.inflation[series]
        )
        volatility = np.minimum(usual.volatility_discount[series], self.intervention_volatility_discount or 1)
        return ng.put(usual, series, Evolution(usual.transition[series], inflation, volatility))

    def _across(self, before: Run, earlier: xr.Dataset, grid: xr.Dataset, starts: np.ndarray) -> Estimate:
        panel = before.equations.panel
        cfm, oam, baseline = before.branch(), before.branch(), before.branch()
        treated, rows = np.flatnonzero(starts < len(panel.times)), []
        for position in range(before.position, len(panel.times)):
            hidden, expecting = starts <= position, cfm.prior()
            # The counterfactual's own density at the outcomes: its coefficients, with the observed lags.
            surprised = cfm.update(baseline.state._replace(beliefs=expecting.beliefs))[1]
            adapting = oam.prior(self._lowered(oam, starts == position))
            exogenous = oam.exogenous(panel.times[[position]])[0]
            steps = oam.advance(adapting), baseline.advance(), surprised
            imagined = cfm.advance(expecting, hidden)
            assert imagined.imputed is not None
            values = panel.values[position] - before.setup.centre
            seen = design(oam.equations.lags, adapting.parents, exogenous, adapting.recent.mean(axis=0), values)[
                treated
            ]
            fitted = np.full((self.samples, len(values)), np.nan)
            fitted[:, hidden | np.isnan(values)] = imagined.imputed.fitted
            adapted = np.vecdot(
                seen, ng.draw(ng.take(oam.state.beliefs, treated), self.samples, oam.rng(2)).coefficients
            )
            rows.append(
                {
                    "paths": (imagined.imputed.values + before.setup.centre)[:, treated],
                    "mean_difference": adapted - fitted[:, treated],
                    "ancestors": imagined.imputed.ancestors.astype(np.int32),
                    "densities": [step.log_density for step in steps],
                    "evidences": [step.log_evidence for step in steps],
                    "control_rank": imagined.rank,
                }
            )
        estimate = fitting.estimate_of(oam, xr.concat([earlier, oam.history()], "time"), grid)
        imagined_history, saved = xr.concat([earlier, cfm.history()], "time"), before.to_arrays()
        state = estimate.state.assign(
            {name: (("after", *dims), np.array([row[name] for row in rows])) for name, dims in _DIMS.items()}
        )
        state = state.assign(
            {f"cfm_{name}": imagined_history[name] for name in ("mean", "scale", "dof", "effective_share")}
        )
        state = state.assign(
            {
                f"before_{name}": ([f"before_{dim}" for dim in array.dims], array.to_numpy())
                for name, array in saved.items()
            }
        )
        warnings = fitting.sampling_warnings(
            cfm.history(), list(panel.times[before.position :].astype(str)), self.recouple
        )
        warnings = estimate.warnings + warnings + cautions.few_ancestors(state["ancestors"].to_numpy())
        warnings += cautions.unlinked(before, treated) + cautions.persistent_errors(earlier, treated, panel)
        warnings = list(dict.fromkeys(warnings))
        return replace(estimate, state=state.assign(starts=("node", starts)), warnings=warnings)

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        imagined = estimate.state.assign({name: estimate.state[f"cfm_{name}"] for name in ("mean", "scale", "dof")})
        return super().tables(estimate, level, filtered) | {
            "counterfactual_coefficients": results.coefficients(estimate, imagined, level)
        }

    def imagined(self, estimate: Estimate) -> xr.Dataset:
        return estimate.state[[*_DIMS, "starts", "cfm_effective_share"]]
