"""What an intervention did: observed against counterfactual paths (Vrotsos and West 2024, sections 4 and 5)."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from spillover.analysis import plots
from spillover.analysis.causal import findings as effect_findings
from spillover.analysis.causal import placebos
from spillover.analysis.causal.monitoring import MonitoredEffects
from spillover.analysis.causal.placebos import ControlRecord
from spillover.data.errors import InputError, StatisticalWarning, counted, listing, require_choice
from spillover.data.panel import Panel
from spillover.models.counterfactual.sgdlm import Intervention
from spillover.models.counterfactual.synthetic_control import SyntheticControl
from spillover.models.sgdlm.model import SGDLM

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMED = 3  # treated series that get a sentence and a plot; the tables have them all
_WARNING_LEVEL = 0.9  # of the placebos' intervals, so that a warning does not depend on the level asked for


def counterfactual(
    model: SyntheticControl | SGDLM,
    panel: Panel | Any,
    *,
    at: Any,
    controls: Sequence[str] | None = None,
    treated: Sequence[str] | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> "Counterfactual":
    """What the treated series would have done without an intervention, given what the controls did.

    Nothing is learned from the treated series' values after the intervention.

    Parameters
    ----------
    model
        `SyntheticControl()`, or an `SGDLM` with `parents`, which is the model of Vrotsos and West. An `SGDLM` with none
        of its options set, and no network in the panel, gives the effects of `SyntheticControl()`.
    panel
        A `Panel`, or anything that makes one.
    at
        The first treated time step's label, or a mapping from each treated series to its own.
    controls, treated
        Name either; every other series is of the other kind.
    seed
        Makes the result repeatable. If there is none, one is drawn and kept.
    executor
        A `concurrent.futures.Executor` for the independent parts. The result is the same with any.
    progress
        Show a progress line in a notebook, or when standard error is a terminal.
    **options
        ``intervention_discount`` (0.5) and ``intervention_volatility_discount`` for the outcome-adaptive model, and the
        defaults of the result's methods: ``scale``, ``monitor`` and ``ignore``. ``wandering_level=True`` gives a model
        with parents the average's level, slope and noise.

    Returns
    -------
    Counterfactual
    """
    if not isinstance(model, SyntheticControl | SGDLM):
        raise InputError(f"A counterfactual needs a SyntheticControl or an SGDLM, not {type(model).__name__}.")
    kind = type(model) if isinstance(model, SyntheticControl) else Intervention
    if unknown := options.keys() - {each.name for each in fields(kind)}:
        raise InputError(f"A counterfactual by {type(model).__name__} has no option {listing(unknown)}. Drop it.")
    study = kind.from_options(model.options() | {"at": at, "controls": controls, "treated": treated} | options)
    fit = placebos.fitted(study, study.as_panel(panel), seed=seed, executor=executor, progress=progress)
    return Counterfactual(fit)._announced()


class Counterfactual(MonitoredEffects):
    """The result of `counterfactual`.

    Parameters
    ----------
    fit
        The outcome-adaptive model. ``Counterfactual(spillover.load(path))`` opens a saved one.
    """

    def _announced(self) -> "Counterfactual":
        for message in self.warnings[len(self.fit.warnings) :]:
            warnings.warn(message, StatisticalWarning, stacklevel=3)
        return self

    def findings(self, *, scale: str | None = None, level: float = 0.9) -> list[str]:
        """The result in plain words.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the original.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        list of str
            One finding each.
        """
        scale = self._own_scale(scale)
        return [
            *effect_findings.of_effects(self, scale, level, NAMED),
            *effect_findings.of_placebos(self._own_record(level), level),
            effect_findings.of_monitor(self.monitor()),
        ]

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the effects to be causal."""
        return [
            f"The intervention did not affect the {counted(len(self.controls), 'control')}: {listing(self.controls)}.",
            f"Nothing was affected before {self.times.astype(str)[0]}, not even in anticipation.",
            "Without it, the series would have kept their earlier relationships, drifting no faster than before.",
            "Nothing else befell the treated series alone in this time: any such event counts as part of the effect.",
        ]

    @property
    def notes(self) -> list[str]:
        """What was assumed, left out or approximated."""
        notes = list(self.fit.notes)
        if (self.effects(relative=True)["median"].isna() & self.effects()["median"].notna()).any():
            notes.append(
                "No percentage is given in the tables of relative effects where the counterfactual, on their scale, "
                "may be near or below zero."
            )
        if len(idle := self._suspects[1]):
            notes.append(f"{listing(idle)} departed from what the other controls predict, but carried little weight.")
        return notes

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the result unreliable, each with its remedy."""
        found = list(self.fit.warnings)
        if len(suspects := self._suspects[0]):
            found.append(
                f"Some controls departed from their forecasts after the intervention: {listing(suspects)}. They may "
                "have been affected too, and they move the counterfactual. Treat them as treated, or exclude them."
            )
        found += effect_findings.too_many_misses(self._own_record(_WARNING_LEVEL), _WARNING_LEVEL)
        if self.fit.panel.transform.logs:
            found += effect_findings.wild_means(self.summary(scale=self._own_scale()))
        return found

    def plot(self, nodes: Sequence[str] | None = None, *, scale: str | None = None, level: float = 0.9) -> "Figure":
        """Draw the earlier fit, observed against counterfactual, and the cumulative effect. An average has the
        controls' placebos behind that.

        Parameters
        ----------
        nodes
            Treated series; by default the three clearest.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._figure(nodes, scale or self._model.scale, level, self._own_record(level))

    def _figure(self, nodes: Sequence[str] | None, scale: str, level: float, record: ControlRecord | None) -> "Figure":
        if nodes is None:
            nodes = list(self.summary(scale=scale).index[:NAMED])
        nodes = [nodes] if isinstance(nodes, str) else list(nodes)
        for node in nodes:
            require_choice("treated series", node, self.treated)
        is_of_levels = scale == "original" or not self.fit.panel.transform.steps_lost
        return plots.effects(
            self.fit.panel.to_frame(scale=scale)[nodes],
            self._fitted(scale),
            self.paths(scale=scale, level=level),
            self.effects(cumulative=True, scale=scale, level=level),
            pd.DataFrame(record.paths if record and is_of_levels else None, self.times),
            level,
        )

    def _own_record(self, level: float) -> ControlRecord | None:
        """Of the placebos that the estimator ran itself, if it runs any."""
        own = self._posterior.placebos
        return None if own is None else ControlRecord.of_own(own, level)

    def placebos(self, *, at: Any = None, level: float = 0.9, executor: Executor | None = None) -> pd.DataFrame:
        """Run the same analysis where there should be no effect.

        In ``time``, the intervention is moved back, on the pre-period alone. Across ``series``, each control is
        treated too, in turn.

        Parameters
        ----------
        at
            The earlier start; by default back by the length of the post-period, or a third of the pre-period.
        level
            The probability that each central credible interval holds.
        executor
            A `concurrent.futures.Executor` for the independent parts. The result is the same with any.

        Returns
        -------
        pandas.DataFrame
            ``kind, node, at``, then the columns of `summary`.
        """
        studies = [placebos.in_time(self, at), *placebos.across_series(self)]
        tables = list((executor.map if executor else map)(partial(placebos.table, self.fit.seed, level), studies))
        if any(table["doubtful"].any() for table in tables):
            warnings.warn(
                "Some placebos, marked 'doubtful', had sampling trouble. Use more samples.",
                StatisticalWarning,
                stacklevel=2,
            )
        return pd.concat(tables, ignore_index=True)

    def update(self, rows: Any, **options: Any) -> "Counterfactual":
        """Take in new time steps. They can revise a synthetic control's earlier effects, but not an SGDLM's.

        Parameters
        ----------
        rows
            As for `Fit.update`.
        **options
            Passed to `Fit.update`.

        Returns
        -------
        Counterfactual
        """
        return Counterfactual(self.fit.update(rows, **options))._announced()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which ``Counterfactual(spillover.load(path))`` opens.

        Parameters
        ----------
        path
            A file that is there already is replaced.
        """
        self.fit.save(path)

    def __repr__(self) -> str:
        return "\n".join(["<Counterfactual>", *self.findings(), *(f"Warning: {each}" for each in self.warnings)])
