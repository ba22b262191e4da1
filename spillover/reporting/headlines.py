"""A forecast's headline: the total where the series add up, and otherwise the series that move most."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.alignment.sums import TOTAL, Aggregates, adds_up, grouped, sums_in, total_of
from spillover.data.errors import counted
from spillover.inference.forecasting import Forecast
from spillover.inference.wording.base import number
from spillover.reporting.digest import Figures, Plot, as_text
from spillover.reporting.units import unit_of

ESTIMATES = ["mean", "median", "lower", "upper"]
_MOVERS = 3  # series in the table at each end, of those that rise and those that fall most


class Headline(NamedTuple):
    findings: list[str]
    n_answers: int
    table: pd.DataFrame  # of text
    caption: str
    figures: Figures
    notes: list[str]
    totals: list[dict[str, Any]]  # the rows of the sums' summary


def _rows(forecast: Forecast, level: float) -> pd.DataFrame:
    table = forecast.summary(level=level)
    return table.assign(time=forecast.times.astype(str).repeat(forecast.history.shape[1]))


def _estimate(row: pd.Series, level: float) -> str:
    interval = f"{level:.0%} interval {number(row['lower'])} to {number(row['upper'])}"
    return f"{number(row['median'])} in {row['time']} ({interval})"


def _first_and_last(rows: pd.DataFrame, history: pd.Series, level: float) -> str:
    """From one series' rows."""
    seen, ends = history.dropna(), rows.iloc[[0, -1]].drop_duplicates("time")
    against = f", against {number(seen.iloc[-1])} in {seen.index[-1:].astype(str)[0]}" if len(seen) else ""
    return f"is forecast at {' and '.join(_estimate(row, level) for _, row in ends.iterrows())}{against}."


def _of_total(summed: Forecast, name: str, subject: str, reported: float, level: float) -> list[str]:
    def own(forecast: Forecast) -> pd.DataFrame:
        return _rows(forecast, level).loc[lambda rows: rows["node"] == name]

    findings = [f"{subject} {_first_and_last(own(summed), summed.history[name], level)}"]
    if summed.nowcast:
        so_far = "" if np.isnan(reported) else f", of which {number(reported)} is reported so far"
        findings.append(f"It is nowcast at {_estimate(own(summed.nowcast).iloc[-1], level)}{so_far}.")
    return findings


def averaged(forecast: Forecast, series: slice) -> Forecast:
    """The mean over those of these series that have a forecast."""
    block = forecast.values[..., series]
    is_forecast = ~np.isnan(block).all(axis=(0, 1))
    kept = is_forecast | ~is_forecast.any()
    history = forecast.history.iloc[:, series].iloc[:, kept].mean(axis=1, skipna=False).to_frame("mean")
    return replace(forecast, values=block[..., kept].mean(axis=2, keepdims=True), history=history)


def _of_movers(forecast: Forecast, subject: str, level: float) -> tuple[list[str], pd.DataFrame]:
    """At the last horizon, against each series' latest value, in units of its interval's width."""
    rows = _rows(forecast, level)[-forecast.history.shape[1] :].assign(
        latest=forecast.history.ffill().iloc[-1].to_numpy()
    )
    change = rows["median"] - rows["latest"]
    rows["move"] = (change / (rows["upper"] - rows["lower"])).where(change != 0, 0)
    rows = rows.dropna(subset="move").sort_values("move", ascending=False, kind="stable")
    if not len(rows):
        return [], rows
    findings = [
        f"By {rows['time'].iloc[0]}, {(rows['move'] > 0).sum():,} of {counted(len(rows), 'series')}{subject} are "
        f"forecast above their latest value, and {(rows['move'] < 0).sum():,} below. Their medians run from "
        f"{number(rows['median'].min())} to {number(rows['median'].max())}."
    ]
    for word, sign, row in (("rise", 1, rows.iloc[0]), ("fall", -1, rows.iloc[-1])):
        if sign * row["move"] > 0:
            findings.append(
                f"The clearest {word} is in {forecast._anchor.panel._titles(row['node'])}, "
                f"from {number(row['latest'])} to {_estimate(row, level)}."
            )
    return findings, rows if len(rows) <= 2 * _MOVERS else pd.concat([rows[:_MOVERS], rows[-_MOVERS:]])


def _of_sums(forecast: Forecast, level: float) -> Headline:
    """A forecast that is itself of totals or groups."""
    rows = _rows(forecast, level)
    findings = [
        f"'{name}' {_first_and_last(rows[rows['node'] == name], forecast.history[name], level)}"
        for name in forecast.history.columns[:_MOVERS]
    ]
    table = as_text(rows.set_index(["node", "time"])[ESTIMATES])
    return Headline(findings, len(findings), table, "Sums over the nodes.", {}, [], [])


def headline(forecast: Forecast, asked: Aggregates | None, level: float) -> Headline:
    """Sums that were `asked` for show that the series add up."""
    if not forecast._is_of_nodes:
        return _of_sums(forecast, level)
    panel, variables, notes = forecast._anchor.panel, forecast._variables, list[str]()
    is_asked = bool(asked and asked.members)
    additive = [is_asked or adds_up(each) for each in panel._screening.parts]
    findings, tables, captions, figures, totals = [], [], [], dict[str, Any](), []
    further: list[str] = []
    if any(additive):
        whole = grouped(None, total_of(panel), panel.nodes, list(sums_in(panel)), panel.excluded, variables, [])
        sums = Aggregates(
            whole.names[additive], [each for each, adds in zip(whole.members, additive, strict=True) if adds]
        )
        if asked and is_asked:
            is_whole = [any(np.array_equal(each, own) for own in asked.members) for each in sums.members]
            sums = asked if all(is_whole) else Aggregates(sums.names.append(asked.names), sums.members + asked.members)
        summed = forecast._on_original_scale()._summed(sums, [])
        notes = summed.notes
        for variable, members, adds in zip(variables.names or [""], whole.members, additive, strict=True):
            if adds:
                name = next(name for name, each in zip(*sums, strict=True) if np.array_equal(each, members))
                called = "" if variable or name == TOTAL else f", '{name}',"
                subject = f"The total{f' of {variable}' * bool(variable)} over {counted(len(members), 'node')}{called}"
                is_known = ~np.isnan(so_far := panel._pending[-1:, members])
                findings += _of_total(
                    summed, name, subject, so_far[is_known].sum() if is_known.any() else np.nan, level
                )
        rows = pd.concat([_rows(each, level) for each in (summed.nowcast, summed) if each])
        tables.append(rows.iloc[np.argsort(sums.names.get_indexer(rows["node"]), kind="stable")])
        totals = rows.to_dict("records")
        captions.append("Sums over the nodes" + ("." if forecast._anchor.is_original else ", on the original scale."))
        figures["All nodes together"] = Plot(
            lambda: summed.plot(level=level), "forecast_totals", unit_of(panel, "original")
        )
    for (variable, block), adds in zip(variables.named_blocks(forecast.values.shape[2]).items(), additive, strict=True):
        if not adds:
            own = replace(forecast, values=forecast.values[..., block], history=forecast.history.iloc[:, block])
            of, mean = f" of {variable}" * bool(variable), averaged(forecast, block)
            sentences, rows = _of_movers(own, of, level)
            subject = f"The series{of} look like rates or prices, so no total is given. Their mean"
            findings += [
                *sentences[:1],
                f"{subject} {_first_and_last(_rows(mean, level), mean.history['mean'], level)}",
            ]
            further += sentences[1:]
            tables.append(rows)
    if not all(additive):
        captions.append("The series that move most for their uncertainty.")
    table = pd.concat(tables).set_index(["node", "time"]).filter(["latest"] * (not any(additive)) + ESTIMATES)
    return Headline(
        findings + further, len(findings), as_text(table, panel._titles), " ".join(captions), figures, notes, totals
    )
