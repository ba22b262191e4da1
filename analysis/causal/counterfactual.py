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
from spillover.analysis.causal import events, interference_findings, placebos
from spillover.analysis.causal import findings as effect_findings
from spillover.analysis.causal.monitoring import MonitoredEffects
from spillover.analysis.causal.placebos import ControlRecord
from spillover.analysis.causal.pooling import PooledEffects
from spillover.analysis.causal.treatment import spells
from spillover.data.dialect import assuming
from spillover.data.errors import InputError, StatisticalWarning, counted, listing, require_choice
from spillover.data.panel import Panel
from spillover.inference.results.fit import Fit
from spillover.models.counterfactual.sgdlm import Intervention
from spillover.models.counterfactual.synthetic_control import SyntheticControl
from spillover.models.options import as_tuple
from spillover.models.sgdlm.model import SGDLM
from spillover.models.synthetic_control.design import are_counts, is_static

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMED = 3  # treated series that get a sentence and a plot; the tables have them all
_WARNING_LEVEL = 0.9  # of the placebos' intervals, so that a warning does not depend on the level asked for


def counterfactual(
    model: SyntheticControl | SGDLM,
    panel: Panel | Any,
    *,
    at: Any = None,
    controls: Sequence[str] | None = None,
    treated: Sequence[str] | None = None,
    until: Any = None,
    treatment: Any = None,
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
    until
        The last treated time step's label, or a mapping like that of `at`. Effects during and after are kept apart.
    treatment
        In place of those four: 1 where a series is under treatment, and 0 elsewhere. It is the name of a long panel's
        column or of a covariate, or a table or a file laid out like a panel.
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
    with assuming(treatment=treatment if isinstance(treatment, str) else None):
        panel = model.as_panel(panel)
    design = {"at": at, "until": until, "controls": controls, "treated": treated}
    if treatment is not None:
        design = _of_indicator(treatment, design, panel, options.get("covariates", model.covariates))
    elif at is None:
        raise InputError("Say when the intervention began (`at`), or give a 0/1 `treatment`.")
    study = kind.from_options(model.options() | options | design)
    fit = placebos.fitted(study, study.without_false_donors(panel), seed=seed, executor=executor, progress=progress)
    return Counterfactual(fit)._announced()


def _of_indicator(treatment: Any, design: dict[str, Any], panel: Panel, covariates: Any) -> dict[str, Any]:
    """The options that a `treatment` stands for."""
    if given := [f"`{name}`" for name, value in design.items() if value is not None]:
        raise InputError(f"`treatment` says who was treated, and when. Drop {' and '.join(given)}.")
    design = design | spells(treatment, panel)
    if not isinstance(treatment, str) or panel._indicator(treatment) is None:
        return design
    if treatment in panel.covariates:
        used = panel.covariates if covariates is None else as_tuple(covariates)
        design["covariates"] = [name for name in used if name != treatment]
    return design | {"treatment": treatment}


class Counterfactual(MonitoredEffects):
    """The result of `counterfactual`.

    Parameters
    ----------
    fit
        The outcome-adaptive model. ``Counterfactual(spillover.load(path))`` opens a saved one.
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._backdated: dict[int, PooledEffects] = {}  # by the number of leads

    def _leads(self, count: int, scale: str) -> events.Leads:
        if count not in self._backdated:
            self._backdated[count] = placebos.of_leads(self, count).run(self.fit.seed)
        return events.held_out(self, self._backdated[count], scale)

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
            *interference_findings.of_interference(self, level),
            *effect_findings.of_placebos(self._own_record(level), level),
            effect_findings.of_monitor(self.monitor()),
        ]

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the effects to be causal."""
        controls = f"The intervention did not affect the {counted(len(self.controls), 'control')}"
        if self._model.reach:
            controls += f", which are more than {counted(self._model.reach, 'hop')} from every treated node"
        return [
            *([f"{controls}: {listing(self.controls)}."] if len(self.controls) else []),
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
        if self._own_scale() != "original":
            notes.append(
                "The findings are of changes, not of levels, since a treated or exposed series is missing just before "
                "its start. Drop the differencing, or start a step earlier."
            )
        covariates = self._model.regressors(self._posterior.equations.covariate_names)
        if static := [name for name in covariates if is_static(self.fit.panel.covariates[name])]:
            notes.append(
                f"The covariate {listing(static)} never changes, so it played no part in the effects: each series' "
                "intercept takes its place, and donors are weighed by their earlier values. If it is an exposure, such "
                "as the population, name it as the `offset`."
            )
        if self._model.reach and len(excluded := self.fit.panel.excluded):
            notes.append(f"Paths through {listing(excluded)}, which the panel leaves out, do not count as exposure.")
        if len(idle := self._suspects[1]):
            notes.append(f"{listing(idle)} departed from what the other controls predict, but carried little weight.")
        return notes

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the result unreliable, each with its remedy."""
        found = [*self.fit.warnings, *interference_findings.spillover_onto_controls(self, _WARNING_LEVEL)]
        if len(suspects := self._suspects[0]):
            found.append(
                f"Some controls departed from their forecasts after the intervention: {listing(suspects)}. They may "
                "have been affected too, and they move the counterfactual. Treat them as treated, or exclude them."
            )
        found += effect_findings.too_many_misses(self._own_record(_WARNING_LEVEL), _WARNING_LEVEL)
        if self.fit.panel.transform.logs:
            found += effect_findings.wild_means(self.summary(scale=self._own_scale()))
        if self._posterior.placebos is None and are_counts(self.fit.panel) and self._own_scale() == "original":
            found += effect_findings.negative_counts(self.paths(scale="original"))
        return found

    def event_study(self, *, leads: int | None = None, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """The treated series' average effect, by the time since each one's own start.

        Before the start the effect should be zero. Those leads are held out: the analysis runs again with every start
        moved back. You are warned if their mean is clearly not zero.

        Parameters
        ----------
        leads
            How many; by default a quarter of the pre-period, up to 10.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``mean, lower, upper, nodes``, indexed by the time steps since the start, which is 0.
            ``attrs["average_effect"]`` has the average effect on the treated, the ``direct`` one of `by_exposure`.
        """
        scale, count = scale or self._model.scale, events.number_of_leads(self, leads)
        held_out = self._leads(count, scale) if count else None
        for message in effect_findings.pre_trend(held_out.average) if held_out else []:
            warnings.warn(message, StatisticalWarning, stacklevel=2)
        table = events.table(self, held_out, scale, level)
        direct = self.by_exposure(scale=scale, level=level).loc["direct"]
        table.attrs["average_effect"] = direct[["mean", "lower", "upper"]].to_dict()
        return table

    def plot(self, nodes: Sequence[str] | None = None, *, scale: str | None = None, level: float = 0.9) -> "Figure":
        """Draw the earlier fit, observed against counterfactual, and the cumulative effect. An average has the
        controls' placebos behind that.

        Parameters
        ----------
        nodes
            Treated or exposed series; by default the three clearest.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self._figure(nodes, scale or self._model.scale, level, self._own_record(level))

    def _clearest(self, scale: str) -> list[str]:
        return list(self.summary(scale=scale).index[: min(NAMED, len(self.treated))])

    def _figure(self, nodes: Sequence[str] | None, scale: str, level: float, record: ControlRecord | None) -> "Figure":
        if nodes is None:
            nodes = self._clearest(scale)
        nodes = [nodes] if isinstance(nodes, str) else list(nodes)
        for node in nodes:
            require_choice("treated series", node, self._nodes)
        is_of_levels = scale == "original" or not self.fit.panel.transform.steps_lost
        return plots.effects(
            self.fit.panel.to_frame(scale=scale)[nodes],
            self._fitted(scale),
            self.paths(scale=scale, level=level),
            self.effects(cumulative=True, scale=scale, level=level),
            pd.DataFrame(record.paths, self.times[: len(record.paths)]) if record and is_of_levels else pd.DataFrame(),
            level,
        )

    def _own_record(self, level: float) -> ControlRecord | None:
        """Of the placebos that the estimator ran itself, if it runs any."""
        own = self._posterior.placebos
        return None if own is None else ControlRecord.of_own(own, self.controls, level)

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
