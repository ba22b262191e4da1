"""What an intervention did: observed against counterfactual paths (Vrotsos and West 2024, sections 4 and 5)."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, ndtr

from spillover.analysis import plots
from spillover.analysis.causal import findings as effect_findings
from spillover.analysis.causal import placebos
from spillover.analysis.causal.placebos import ControlRecord, Placebo
from spillover.data.errors import InputError, StatisticalWarning, counted, listing, require_choice, require_level
from spillover.data.panel import Panel
from spillover.data.time.calendar import position_of
from spillover.data.transforms import SCALES
from spillover.inference import fitting
from spillover.inference.display.notebooks import Shown
from spillover.inference.result import Fit
from spillover.models.options import as_tuple
from spillover.models.sgdlm.counterfactual import InterventionPosterior
from spillover.models.sgdlm.intervention import MONITORS, Intervention
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.setup import DEFAULT_PARENTS
from spillover.models.synthetic_control.posterior import AveragedPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERFERENCE_LEVEL = 0.01  # for all the controls together
_NEAR_ZERO = 0.005  # a percentage needs all but this share of the counterfactual above zero
_NAMED = 3
_MATERIAL = 0.1  # of an interval's half width; a suspect control that moves the effect by less is only noted


class _Outcome(NamedTuple):
    """One row's treated series, on one scale: (treated,) observed and (sample, treated) counterfactual."""

    observed: np.ndarray
    imagined: np.ndarray


def counterfactual(
    model: SGDLM,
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

    Nothing is learned from the treated series' rows after the intervention.

    Parameters
    ----------
    model
        An `SGDLM`. With none of its options set, and no network in the panel, equations on all the controls are
        averaged. Given `parents`, it is the model of Vrotsos and West.
    panel
        A `Panel`, or anything that makes one.
    at
        The first affected row's label, or a mapping from each treated series to its own.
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
    if not isinstance(model, SGDLM):
        raise InputError(f"A counterfactual needs an SGDLM, not {type(model).__name__}.")
    panel = panel if isinstance(panel, Panel) else Panel(panel)
    study = Intervention.from_options(model.options() | {"at": at, "controls": controls, "treated": treated} | options)
    panel = panel.standardized_on(study.starts(panel).min())
    return Counterfactual(fitting.fit(study, panel, seed=seed, executor=executor, progress=progress))._announced()


class Counterfactual(Shown):
    """The result of `counterfactual`.

    Parameters
    ----------
    fit
        The outcome-adaptive model. ``Counterfactual(spillover.load(path))`` opens a saved one.
    """

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit._posterior, InterventionPosterior):
            raise InputError("This fit has no intervention. Make one with counterfactual().")
        self.fit = fit
        self._posterior = fit._posterior
        self._model = fit._posterior.model
        self._rows = fit._posterior.affected
        starts, panel = fit._posterior.starts, fit.panel
        self._is_averaged = isinstance(fit._posterior, AveragedPosterior)
        self._first = int(starts.min())
        self._is_treated = starts < len(panel.times)
        self.treated = panel.nodes[self._is_treated]
        self.controls = panel.nodes[~self._is_treated]
        self.times = panel.times[self._first :]
        self._affected = np.arange(self._first, len(panel.times))[:, None] >= starts[self._is_treated]

    def _announced(self) -> "Counterfactual":
        for message in self.warnings[len(self.fit.warnings) :]:
            warnings.warn(message, StatisticalWarning, stacklevel=3)
        return self

    def _outcomes(self, scale: str | None, cumulative: bool) -> Iterator[_Outcome]:
        """Levels and sums are built along each path, following it through every resampling."""
        require_choice("scale", scale := scale or self._model.scale, SCALES)
        panel, chosen = self.fit.panel, self._is_treated
        transform = panel.transform.of_nodes(chosen)
        observed = panel.to_frame(scale=scale).to_numpy()[-len(self.times) :, chosen]
        known = panel.original[-len(self.times) - 1 :, chosen]
        known = np.log(known) if transform.logs else known
        level = np.tile(known[0], (self._model.samples, 1))
        total = _Outcome(np.zeros(len(self.treated)), np.zeros(level.shape))
        summed = np.zeros(len(self.treated), dtype=bool)
        paths, lineage = self._rows.paths, self._rows.ancestors
        for row, (seen, ancestors, affected) in enumerate(zip(observed, lineage, self._affected, strict=True)):
            values = paths[row] if scale == "modelled" else transform.unstandardize(paths[row])
            if scale == "original":
                level = level[ancestors] + values if transform.steps_lost else values
                level = np.where(affected | np.isnan(known[row + 1]), level, known[row + 1])
                if (lost := affected & np.isnan(level[0])).any():
                    raise InputError(
                        f"{listing(self.treated[lost])} is missing just before the intervention, so there is "
                        "no level to add its changes to. Use the transformed scale, or start a row earlier."
                    )
                with np.errstate(over="ignore"):
                    values = np.exp(level) if transform.logs else level
            counts = affected & ~np.isnan(seen)
            total = _Outcome(
                total.observed + np.where(counts, seen, 0), total.imagined[ancestors] + np.where(counts, values, 0)
            )
            summed = summed | counts
            yield (
                total._replace(observed=np.where(summed, total.observed, np.nan))
                if cumulative
                else _Outcome(seen, values)
            )

    def _table(self, rows: list[dict[str, np.ndarray]]) -> pd.DataFrame:
        row, node = np.nonzero(self._affected)
        columns = {name: np.array([each[name] for each in rows])[row, node] for name in rows[0]}
        return pd.DataFrame({"time": self.times[row], "node": self.treated[node], **columns})

    @cached_property
    def draws(self) -> xr.DataArray:
        """Whole counterfactual paths by draw, time and treated node, on the scale given to `counterfactual`."""
        return self._posterior.labelled_paths(np.array([each.imagined for each in self._outcomes(None, False)]))

    def paths(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each affected cell beside its counterfactual.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, observed, median, lower, upper``.
        """
        return self._table(
            [
                {"observed": seen, **_interval(imagined, level, "median")}
                for seen, imagined in self._outcomes(scale, False)
            ]
        )

    def effects(
        self, *, cumulative: bool = False, relative: bool = False, scale: str | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """Observed less counterfactual, row by row.

        Parameters
        ----------
        cumulative
            Sum the observed rows so far.
        relative
            As a fraction of the counterfactual; NaN where that may be near or below zero.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, mean, lower, upper, median, probability_positive``.
        """
        rows = []
        if relative and self.fit.panel.transform.kind == "log":  # a fraction of a logarithm would mean nothing
            scale = "original"
        for seen, imagined in self._outcomes(scale, cumulative):
            rows.append(_effect(_as_fraction(seen - imagined, imagined) if relative else seen - imagined, level))
        return self._table(rows)

    def total(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """The cumulative effect, summed over the treated series within each draw, so as to allow for shared shocks.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, mean, lower, upper, median, probability_positive, relative``.
        """
        rows = []
        for seen, imagined in self._outcomes(scale, True):
            imagined = imagined.sum(axis=1)
            effect = np.nansum(seen) - imagined + (np.nan if np.isnan(seen).all() else 0)
            rows.append(_effect(effect, level) | {"relative": np.median(_as_fraction(effect, imagined))})
        return pd.DataFrame(rows, self.times.rename("time")).astype(float).reset_index()

    def mean_difference(self, *, level: float = 0.9) -> pd.DataFrame:
        """F'theta under the outcome-adaptive model less under the counterfactual one: the effect without its noise.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            One row an affected cell.
        """
        spread = self.fit.panel.transform.of_nodes(self._is_treated).spread
        return self._table(
            [_interval(draws * (1 if spread is None else spread), level) for draws in self._rows.mean_difference]
        )

    def coefficients(self, *, level: float = 0.9) -> pd.DataFrame:
        """The filtered coefficients of both models.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            With a column ``model``: ``outcome-adaptive`` or ``counterfactual``.
        """
        require_level(level)
        both = zip(("outcome-adaptive", "counterfactual"), self._posterior.both_coefficients(level), strict=True)
        return pd.concat([self.fit._as_frame(table).assign(model=name) for name, table in both], ignore_index=True)

    def weights(self, *, level: float = 0.9) -> pd.DataFrame:
        """Which controls carry each treated series' counterfactual, just before its start.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``node, control, mean, lower, upper, share``, the heaviest first. ``mean`` is the coefficient. ``share`` is
            its size times that of the control's changes, as a fraction of all of them.
        """
        require_level(level)
        panel, table = self.fit.panel, self._posterior.both_coefficients(level)[1].to_dataframe()
        table["control"] = table["coefficient"] - len(self._posterior.equations.names)
        is_last = table["time"] + self._posterior.first_step + 1 == self._posterior.starts[table["node"]]
        is_wanted = self._is_treated[table["node"]] & table["control"].isin(np.flatnonzero(~self._is_treated))
        table = table[is_last & is_wanted]
        changes = panel.to_frame(scale="transformed" if self._is_averaged else "modelled")[: self._first]
        changes = changes if panel.transform.steps_lost else changes.diff()
        sizes = table["mean"].abs() * np.sqrt((changes**2).mean()).to_numpy()[table["control"]]
        table = table.assign(share=sizes / sizes.groupby(table["node"]).transform("sum"))
        table = table.sort_values(["node", "share"], ascending=[True, False], kind="stable")
        named = table.assign(node=panel.nodes[table["node"]], control=panel.nodes[table["control"]])
        return named[["node", "control", "mean", "lower", "upper", "share"]].reset_index(drop=True)

    def _log_ratios(self, values: np.ndarray, against: str | None, ignore: Sequence[Any] | None) -> np.ndarray:
        require_choice("monitor", against := against or self._model.monitor, MONITORS)
        ratios = values[:, 0] - values[:, 1 + MONITORS.index(against)]
        for time in self._model.ignore if ignore is None else as_tuple(ignore):
            ratios[position_of(time, self.times, "The row to ignore")] = 0
        return ratios

    def monitor(self, *, against: str | None = None, ignore: Sequence[Any] | None = None) -> pd.DataFrame:
        """The running probability of the outcome-adaptive model, from even odds.

        Parameters
        ----------
        against
            ``"baseline"``, the same filter without the lower discount, or ``"counterfactual"``, that model's own
            density at the outcomes.
        ignore
            Labels of rows that count for neither model.

        Returns
        -------
        pandas.DataFrame
            ``time, probability, log_bayes_factor``.
        """
        total = self._log_ratios(self._rows.evidences, against, ignore).cumsum()
        return pd.DataFrame({"time": self.times, "probability": expit(total), "log_bayes_factor": total})

    def monitor_shares(self, *, against: str | None = None, ignore: Sequence[Any] | None = None) -> pd.DataFrame:
        """Each series' part of each row's log Bayes factor.

        Parameters
        ----------
        against, ignore
            As for `monitor`.

        Returns
        -------
        pandas.DataFrame
            The entry with no node is the rest: the determinant's part, and that of missing cells.
        """
        shares = self._log_ratios(self._rows.densities, against, ignore)
        shares = np.column_stack(
            [shares, self._log_ratios(self._rows.evidences, against, ignore) - np.nansum(shares, axis=1)]
        )
        nodes = np.tile([*self.fit.panel.nodes, ""], len(self.times))
        return pd.DataFrame(
            {"time": self.times.repeat(shares.shape[1]), "node": nodes, "log_bayes_factor": shares.ravel()}
        )

    def interference(self) -> pd.DataFrame:
        """Test whether each control kept to what the others predict of it. A change that all share goes unseen.

        Returns
        -------
        pandas.DataFrame
            ``node, shift, p_value, suspect``. ``shift`` is the sum of a control's errors since the intervention, as a
            standard normal. The p-values are adjusted for the number of controls.
        """
        shift = self._posterior.control_placebos.scores
        p_value = np.minimum(2 * ndtr(-np.abs(shift)) * len(shift), 1)
        return pd.DataFrame(
            {"node": self.controls, "shift": shift, "p_value": p_value, "suspect": p_value < _INTERFERENCE_LEVEL}
        )

    def _observed(self, scale: str | None) -> np.ndarray:
        frame = self.fit.panel.to_frame(scale=scale or self._model.scale)
        return self._affected & frame.notna().to_numpy()[-len(self.times) :, self._is_treated]

    def summary(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each treated series' effect, summed over its observed rows and as a fraction.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            The clearest effect first.
        """
        last: dict[str, Any] = {"scale": scale, "level": level, "cumulative": True}
        total, share = (
            self.effects(relative=flag, **last).tail(len(self.treated)).set_index("node") for flag in (False, True)
        )
        table = total[["mean", "median", "lower", "upper", "probability_positive"]].assign(
            relative=share["median"], rows=self._observed(scale).sum(axis=0)
        )
        return table.iloc[
            np.argsort(-(table["median"] / (table["upper"] - table["lower"])).abs().to_numpy(), kind="stable")
        ]

    def _own_scale(self, scale: str | None = None) -> str:
        """By default the user's units, unless some series has no level to add its changes to."""
        if scale is not None or not self.fit.panel.transform.steps_lost:
            return scale or "original"
        try:
            for _ in self._outcomes("original", False):
                pass
        except InputError:
            return "transformed"
        return "original"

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
        scale, labels = self._own_scale(scale), self.times.astype(str)
        table, unit = self.summary(scale=scale, level=level), effect_findings.units(self.fit.panel.transform, scale)
        sentences = []
        for node, row in table.head(_NAMED).iterrows():
            affected = labels[self._affected[:, self.treated.get_loc(node)]]
            span = f"from {affected[0]} to {labels[-1]}"
            if row["rows"] < len(affected):
                span = f"over the {row['rows']:.0f} observed of {len(affected)} rows {span}"
            unknown = f"{node} was not observed after the intervention, so its effect is unknown."
            sentences.append(effect_findings.effect(str(node), row, span, unit, level) if row["rows"] else unknown)
        if len(table) > 1 and table["rows"].any():
            cells, total = self.effects(scale=scale, level=level), self.total(scale=scale, level=level).iloc[-1]
            clear, rows = (((each["lower"] > 0) | (each["upper"] < 0)).sum() for each in (table, cells))
            sentences += [
                effect_findings.effect("The total", total, f"over the {len(table)} treated series", unit, level),
                f"The summed effect is clear of zero for {clear} of {len(table)} treated series, "
                f"and a row's own in {rows} of {counted(len(cells), 'cell')}.",
            ]
        weights = self.weights()
        sentences += effect_findings.weights(table.index[0], weights[weights["node"] == table.index[0]])
        if self._is_averaged and len(missed := self._control_record(level).missed) > 1:
            sentences.append(effect_findings.placebos(missed, level))
        probability = self.monitor()["probability"].iloc[-1]
        return [
            *sentences,
            f"By {labels[-1]}, the probability that the treated series' relationships changed is {probability:.2f}.",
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
            notes.append("No percentage is given where the counterfactual may be near or below zero.")
        if len(idle := self._suspects[1]):
            notes.append(f"{listing(idle)} departed from what the other controls predict, but carried little weight.")
        return notes

    @cached_property
    def _suspects(self) -> tuple[pd.Index, pd.Index]:
        """The controls that departed from their forecasts: those that carry enough weight to matter, and the rest."""
        is_suspect = self.interference()["suspect"].to_numpy()
        suspects = self.controls[is_suspect]
        if suspects.empty:
            return suspects, suspects
        if self._is_averaged:
            weights = self.weights().pivot(index="node", columns="control", values="mean")
            weights = weights.reindex(index=self.treated, columns=suspects).to_numpy()
            bias = weights * self._posterior.control_placebos.effects[is_suspect]
            running = np.array([each.imagined for each in self._outcomes("transformed", True)])
            sums = running.sum(axis=0) if self.fit.panel.transform.steps_lost else running[-1]  # of levels, as theirs
            half_widths = np.ptp(np.quantile(sums, [0.05, 0.95], axis=0), axis=0) / 2
            matters = (np.abs(bias) > _MATERIAL * half_widths[:, None]).any(axis=0)
        else:
            parents = self._posterior.before.state.parents
            is_child = np.isin(parents, np.flatnonzero(self._is_treated)).any(axis=1)
            sources = np.hstack([parents, self._posterior.equations.lags.series])[self._is_treated]
            matters = (is_child | np.isin(np.arange(len(parents)), sources))[~self._is_treated][is_suspect]
        return suspects[matters], suspects[~matters]

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, each with its remedy."""
        found = list(self.fit.warnings)
        if len(suspects := self._suspects[0]):
            found.append(
                f"Some controls departed from their forecasts after the intervention: {listing(suspects)}. They may "
                "have been affected too, and they move the counterfactual. Treat them as treated, or exclude them."
            )
        if self._is_averaged:
            found += effect_findings.too_many_misses(self._control_record(0.9).missed, 0.9, True)
        if self.fit.panel.transform.logs:
            found += effect_findings.wild_means(self.summary(scale=self._own_scale()))
        return found

    @property
    def effective_share(self) -> float:
        """The smallest effective share of the counterfactual's samples in any row."""
        return self._posterior.effective_share

    def _fitted(self, scale: str) -> pd.DataFrame:
        """The treated series' one-step forecasts before their starts."""
        panel, values = self.fit.panel, self._posterior.fitted()
        transform = panel.transform.of_nodes(self._is_treated)
        values = values if scale == "modelled" else transform.unstandardize(values)
        if scale == "original":
            known = panel.original[:, self._is_treated]
            if transform.steps_lost:
                values = values + (np.log(known) if transform.logs else known)[:-1]
            values = np.exp(values) if transform.logs else values
        return pd.DataFrame(values, panel.times, self.treated)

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
        record = self._control_record(level) if self._is_averaged else None
        return self._figure(nodes, scale or self._model.scale, level, record)

    def _figure(self, nodes: Sequence[str] | None, scale: str, level: float, record: ControlRecord | None) -> "Figure":
        if nodes is None:
            nodes = list(self.summary(scale=scale).index[:_NAMED])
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

    def _control_record(self, level: float) -> ControlRecord:
        """An average has made its placebos already. Any other model must be run again for each."""
        if isinstance(self._posterior, AveragedPosterior):
            return ControlRecord.of_average(self._posterior.placebos, level)
        return ControlRecord.by_rerunning(self._across_series(), len(self.times), self.fit.seed, level)

    def _as_placebo(self, at: Mapping[str, str]) -> Intervention:
        model = replace(self._model, at=at, controls=None, treated=None, ignore=())
        is_older = model.takes_all_controls(self.fit.panel) and not self._is_averaged  # saved in format 1
        return replace(model, parents=DEFAULT_PARENTS) if is_older else model

    def _across_series(self) -> list[Placebo]:
        labels = self.times.astype(str)
        real = dict(zip(self.treated, labels[self._affected.argmax(axis=0)], strict=True))
        chosen = self.controls if len(self.controls) > 1 else []
        return [
            Placebo("series", self._as_placebo(real | {node: labels[0]}), self.fit.panel, [node]) for node in chosen
        ]

    def placebos(self, *, at: Any = None, level: float = 0.9, executor: Executor | None = None) -> pd.DataFrame:
        """Run the same analysis where there should be no effect.

        In ``time``, the intervention is moved back, on the earlier rows alone. Across ``series``, each control is
        treated too, in turn.

        Parameters
        ----------
        at
            The earlier start; by default back by as many rows as follow the intervention, or a third of those before.
        level
            The probability that each central credible interval holds.
        executor
            A `concurrent.futures.Executor` for the independent parts. The result is the same with any.

        Returns
        -------
        pandas.DataFrame
            ``kind, node, at``, then the columns of `summary`.
        """
        panel = self.fit.panel
        back = max(min(len(self.times), self._first // 3), 1)
        early = self._first - back if at is None else position_of(at, panel.times[: self._first], "The placebo")
        moved = self._as_placebo(dict.fromkeys(self.treated, panel.times.astype(str)[early]))
        studies = [Placebo("time", moved, panel.head(self._first), list(self.treated)), *self._across_series()]
        tables = list((executor.map if executor else map)(partial(placebos.table, self.fit.seed, level), studies))
        if any(table["doubtful"].any() for table in tables):
            warnings.warn(
                "Some placebos, marked 'doubtful', had sampling trouble. Use more samples.",
                StatisticalWarning,
                stacklevel=2,
            )
        return pd.concat(tables, ignore_index=True)

    def update(self, rows: Any, **options: Any) -> "Counterfactual":
        """Take in new rows. They can revise an average's weights; under parents, earlier results stay as they were.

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


def _as_fraction(effect: np.ndarray, imagined: np.ndarray) -> np.ndarray:
    return effect / np.where((imagined <= 0).mean(axis=0) < _NEAR_ZERO, np.abs(imagined), np.nan)


def _effect(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    positive = np.where(np.isnan(draws[0]), np.nan, (draws > 0).mean(axis=0))
    return _interval(draws, level) | {"median": np.median(draws, axis=0), "probability_positive": positive}


def _interval(draws: np.ndarray, level: float, centre: str = "mean") -> dict[str, np.ndarray]:
    require_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {centre: getattr(np, centre)(draws, axis=0), "lower": lower, "upper": upper}
