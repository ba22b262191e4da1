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
from scipy.special import expit

from spillover.analysis import plots
from spillover.data.calendar import row_of
from spillover.data.errors import InputError, StatisticalWarning, counted, listing, require_choice, require_level
from spillover.data.panel import Panel
from spillover.data.transforms import SCALES
from spillover.inference import fitting
from spillover.inference.result import Fit
from spillover.models.options import as_tuple
from spillover.models.sgdlm.counterfactual import InterventionPosterior
from spillover.models.sgdlm.counterfactual_checks import departures
from spillover.models.sgdlm.diagnostics import LEAST_SHARE
from spillover.models.sgdlm.intervention import MONITORS, Intervention
from spillover.models.sgdlm.model import SGDLM
from spillover.models.summaries import number, sign

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERFERENCE_LEVEL = 0.01  # for all the controls together
_NEAR_ZERO = 0.005  # a percentage needs all but this share of the counterfactual above zero
_NAMED = 3
_VERDICTS = {
    1: "ended up above its counterfactual",
    -1: "ended up below its counterfactual",
    0: "shows no clear effect",
}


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

    Parents, discounts, default priors and the standardisation come from the rows before the intervention alone.

    Parameters
    ----------
    model
        An `SGDLM`.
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
        Show a progress line when standard error is a terminal.
    **options
        ``intervention_discount`` (0.5) and ``intervention_volatility_discount`` for the outcome-adaptive model, and the
        defaults of the result's methods: ``scale``, ``monitor`` and ``ignore``.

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


class Counterfactual:
    """The result of `counterfactual`. Each row's counterfactual is given the controls up to that row.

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
                level = level[ancestors] + values if transform.rows_lost else values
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
            effect = seen - imagined
            if relative:
                effect = effect / np.where((imagined <= 0).mean(axis=0) < _NEAR_ZERO, np.abs(imagined), np.nan)
            positive = np.where(np.isnan(effect[0]), np.nan, (effect > 0).mean(axis=0))
            rows.append(
                _interval(effect, level) | {"median": np.median(effect, axis=0), "probability_positive": positive}
            )
        return self._table(rows)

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
        tables = self.fit.tables(level=level)
        both = {"outcome-adaptive": tables["coefficients"], "counterfactual": tables["counterfactual_coefficients"]}
        return pd.concat([table.assign(model=name) for name, table in both.items()], ignore_index=True)

    def _log_ratios(self, values: np.ndarray, against: str | None, ignore: Sequence[Any] | None) -> np.ndarray:
        require_choice("monitor", against := against or self._model.monitor, MONITORS)
        ratios = values[:, 0] - values[:, 1 + MONITORS.index(against)]
        for time in self._model.ignore if ignore is None else as_tuple(ignore):
            ratios[row_of(time, self.times, "The row to ignore")] = 0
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
        """Test whether each control kept to its one-step forecasts.

        With five controls or more, each is judged against the typical one, since trends can make all of them err. A
        change that all controls share can go unseen.

        Returns
        -------
        pandas.DataFrame
            ``node, shift, p_value, suspect``. ``shift`` is the sum of a control's errors since the intervention, as a
            standard normal. The p-values are adjusted for the number of controls.
        """
        shift, p_value = departures(self._rows.control_rank[:, ~self._is_treated])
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

    def findings(self, *, scale: str | None = None, level: float = 0.9) -> list[str]:
        """The result in plain words.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        list of str
            One finding each.
        """
        table, sentences, last = self.summary(scale=scale, level=level), [], self.times.astype(str)[-1]
        for node, row in table.head(_NAMED).iterrows():
            affected = self.times.astype(str)[self._affected[:, self.treated.get_loc(node)]]
            if not row["rows"]:
                sentences.append(f"{node} was not observed after the intervention, so its effect is unknown.")
                continue
            some = (
                f" over the {row['rows']:.0f} observed of {len(affected)} rows" if row["rows"] < len(affected) else ""
            )
            verdict = _VERDICTS[sign(row)]
            share = "" if np.isnan(row["relative"]) else f", or {row['relative']:+.1%}"
            sentences.append(
                f"{node} {verdict}: summed{some} from {affected[0]} to {last}, "
                f"the effect is {number(row['median'])}{share} "
                f"({level:.0%} interval {number(row['lower'])} to {number(row['upper'])})."
            )
        if len(table) > 1:
            cells = self.effects(scale=scale, level=level)
            clear, rows = (((each["lower"] > 0) | (each["upper"] < 0)).sum() for each in (table, cells))
            sentences.append(
                f"The summed effect is clear of zero for {clear} of {len(table)} treated series, "
                f"and a row's own in {rows} of {counted(len(cells), 'cell')}."
            )
        probability = self.monitor()["probability"].iloc[-1]
        return [
            *sentences,
            f"By {last}, the probability that the treated series' relationships changed is {probability:.2f}.",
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
        return notes

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, each with its remedy."""
        found, check = list(self.fit.warnings), self.interference()
        if check["suspect"].any():
            found.append(
                f"Some controls departed from their forecasts after the intervention: "
                f"{listing(check['node'][check['suspect']])}. "
                "They may have been affected too. Treat them as treated, or exclude them. If the series wander apart "
                "anyway, model their changes (--transform diff or log-diff)."
            )
        return found

    @property
    def effective_share(self) -> float:
        """The smallest effective share of the counterfactual's samples in any row."""
        return float(self._posterior.counterfactual.effective_share[-len(self.times) :].min())

    def plot(self, nodes: Sequence[str] | None = None, *, scale: str | None = None, level: float = 0.9) -> "Figure":
        """Draw observed against counterfactual, and the cumulative effect.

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
        if nodes is None:
            nodes = list(self.summary(scale=scale).index[:_NAMED])
        nodes = [nodes] if isinstance(nodes, str) else list(nodes)
        for node in nodes:
            require_choice("treated series", node, self.treated)
        history = self.fit.panel.to_frame(scale=scale or self._model.scale)[nodes]
        return plots.effects(
            history,
            self.paths(scale=scale, level=level),
            self.effects(cumulative=True, scale=scale, level=level),
            level,
        )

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
        panel, labels = self.fit.panel, self.fit.panel.times.astype(str)
        model = replace(self._model, controls=None, treated=None, ignore=())
        back = max(min(len(self.times), self._first // 3), 1)
        early = self._first - back if at is None else row_of(at, panel.times[: self._first], "The placebo")
        real = dict(zip(self.treated, labels[self._first + self._affected.argmax(axis=0)], strict=True))
        studies = [("time", replace(model, at=dict.fromkeys(real, labels[early])), panel.head(self._first), list(real))]
        if len(self.controls) > 1:
            studies += [
                ("series", replace(model, at=real | {node: labels[self._first]}), panel, [node])
                for node in self.controls
            ]
        tables = list((executor.map if executor else map)(partial(_placebo, self.fit.seed, level), studies))
        if any(table["doubtful"].any() for table in tables):
            warnings.warn(
                "Some placebos, marked 'doubtful', had sampling trouble. Use more samples.",
                StatisticalWarning,
                stacklevel=2,
            )
        return pd.concat(tables, ignore_index=True)

    def update(self, rows: Any, **options: Any) -> "Counterfactual":
        """Take in new rows. Earlier rows' results stay as they were.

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


def _interval(draws: np.ndarray, level: float, centre: str = "mean") -> dict[str, np.ndarray]:
    require_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {centre: getattr(np, centre)(draws, axis=0), "lower": lower, "upper": upper}


def _placebo(seed: int, level: float, study: tuple[str, Intervention, Panel, list[str]]) -> pd.DataFrame:
    kind, model, panel, nodes = study
    assert isinstance(model.at, Mapping)
    try:
        with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
            result = counterfactual(model, panel, at=model.at, seed=seed, progress=False)
    except InputError as error:
        raise InputError(
            f"The placebo in {kind}, at {model.at[nodes[0]]}, cannot run, so drop the placebos: {error}"
        ) from error
    table = result.summary(level=level).loc[nodes].reset_index().assign(doubtful=result.effective_share < LEAST_SHARE)
    table.insert(0, "kind", kind)
    table.insert(2, "at", model.at[nodes[0]])
    return table
