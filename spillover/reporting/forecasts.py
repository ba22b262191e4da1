"""What the terminal, the JSON summary and the HTML report say of a forecast."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.inference.forecasting import Forecast
from spillover.inference.results.fit import Fit
from spillover.inference.scenarios import CONDITIONING, UNUSUAL
from spillover.inference.wording.base import number
from spillover.reporting import atlas
from spillover.reporting.digest import Digest, as_text

_SOME = "Some nodes, large to small"
_LISTED = 10  # series in a scenario's table
_LEAST_WIDTH = 1e-12  # of an interval, which is zero for a count that is nearly always zero


def _average(total: Forecast, variable: str, nodes: int, level: float) -> tuple[pd.DataFrame, str]:
    """From the `total` of one variable over so many nodes: their average by time, and the finding on it."""
    labels = total.times.astype(str)
    average = total.summary(level=level)[["mean", "median", "lower", "upper"]].set_axis(labels.rename("time")) / nodes
    last, latest = average.iloc[-1], total.history.iloc[-1, 0] / nodes
    subject = f"The average node's {variable}" if variable else "The average node"
    finding = (
        f"{subject} is forecast at {number(last['median'])} in {labels[-1]} ({level:.0%} interval "
        f"{number(last['lower'])} to {number(last['upper'])})"
        + ("." if np.isnan(latest) else f", against {number(latest)} in {total.history.index.astype(str)[-1]}.")
    )
    return average.reset_index(), finding


def of_forecast(forecast: Forecast, fit: Fit | None, name: str, level: float, quantiles: pd.DataFrame | None) -> Digest:
    count, horizon, nodes = forecast.values.shape
    total, variables = forecast.total(), forecast._variables
    nodes //= variables.count
    counts = [int((~np.isnan(each).all(axis=(0, 1))).sum()) or nodes for each in variables.split(forecast.values)]
    parts = [
        _average(replace(total, values=total.values[..., at], history=total.history.iloc[:, at]), name, size, level)
        for (name, at), size in zip(variables.named_blocks(variables.count).items(), counts, strict=True)
    ]
    averaged, average = min(counts), variables.joined([table for table, _ in parts])
    scale = "" if fit and fit.panel.transform.is_identity else f", on the {forecast.scale} scale"
    warnings = forecast.warnings + (fit.warnings if fit else [])
    files = {"forecast": forecast.summary(level=level)}
    if quantiles is not None:
        files["quantiles"] = quantiles
    digest = Digest(
        title=f"{name}: forecast",
        subtitle=f"{counted(horizon, 'step')} ahead for {counted(nodes, 'node')}{scale}, "
        f"from {count:,} simulated paths.",
        findings=[*forecast.warnings[:1], *(finding for _, finding in parts)],
        figures={
            "All nodes together": lambda: total.plot(level=level),
            _SOME: lambda: forecast.plot(level=level),
        },
        table=as_text(average.set_index(list(average.columns[:-4]))),
        caption=f"The average over {'all' if averaged == nodes else f'the {averaged} forecast'} nodes. "
        "forecast.csv has every node.",
        verdict="Treat this forecast with care: see the warnings."
        if warnings
        else "The simulated paths give no cause for a warning.",
        warnings=warnings,
        screening=forecast._screening,
        notes=list(total.notes),
        facts={
            "name": name,
            "horizon": horizon,
            "draws": count,
            "scale": forecast.scale,
            "level": level,
            "explosion_probability": forecast.explosion_probability().max(),
            "average": average.to_dict("records"),
        },
        files=files,
        atlas=partial(atlas.of_forecast, forecast, fit, level),
    )
    return _with_scenario(digest, forecast, name, level) if forecast._scenario else digest


def _with_scenario(digest: Digest, forecast: Forecast, name: str, level: float) -> Digest:
    """Led by what the scenario changes."""
    assert forecast._scenario
    table, horizon = forecast.scenario(level=level), len(forecast.times)
    nodes = forecast.history.columns
    given = table[table["given"]]
    # A node's row is that of the horizon at which it moves most.
    free = table[~table["given"]].dropna(subset="difference")
    moves = (free["difference"] / (free["free_upper"] - free["free_lower"]).clip(lower=_LEAST_WIDTH)).abs()
    rows = free.loc[moves.sort_values(ascending=False, kind="stable").index].drop_duplicates("node").head(_LISTED)
    findings = [forecast._scenario.unusualness] if forecast.scenario_p >= UNUSUAL else forecast.warnings[:1]
    if len(given) and len(rows):
        first = rows.iloc[0]
        when = forecast.times.astype(str)[first["horizon"] - 1]
        findings.insert(
            0,
            f"Given {counted(len(given), 'value')} of {listing(given['node'].unique(), 3)}, the forecast that moves "
            f"most is that of {first['node']} in {when}: {number(first['mean'])}, "
            f"against {number(first['free_mean'])} without the scenario. That is {number(first['difference'])} "
            f"({level:.0%} interval {number(first['difference_lower'])} to {number(first['difference_upper'])}).",
        )
    shown = rows.assign(time=forecast.times.astype(str)[rows["horizon"] - 1]).set_index(["node", "time"])
    shown = shown[["mean", "free_mean", "difference", "difference_lower", "difference_upper"]]
    totals = {title: draw for title, draw in digest.figures.items() if title != _SOME}
    return replace(
        digest,
        title=f"{name}: scenario",
        findings=[*findings, *(each for each in digest.findings if each not in forecast.warnings), CONDITIONING],
        figures={"The series that move most": digest.figures[_SOME], **totals},
        table=as_text(shown.set_axis(["scenario", "free", "difference", "lower", "upper"], axis=1)),
        caption=f"The means that the scenario moves most for their uncertainty, with the {level:.0%} interval of the "
        f"outcome less the free forecast. scenario.csv has all {len(nodes):,} series at all {horizon} horizons.",
        notes=[each for each in digest.notes if each != CONDITIONING],
        facts=digest.facts | {"given": len(given), "scenario_p": forecast.scenario_p},
        files=digest.files | {"scenario": table},
    )
