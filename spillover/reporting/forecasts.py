"""What the terminal, the JSON summary and the HTML report say of a forecast."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from warnings import catch_warnings

import pandas as pd

from spillover.data.alignment.sums import Aggregates
from spillover.data.errors import StatisticalWarning, counted, listing
from spillover.data.io.titles import Titles
from spillover.inference.forecasting import Forecast
from spillover.inference.scenarios import CONDITIONING, UNUSUAL
from spillover.inference.wording.base import number
from spillover.reporting import trust
from spillover.reporting.digest import Digest, Plot, Table, as_text
from spillover.reporting.headlines import ESTIMATES, averaged, headline
from spillover.reporting.maps import atlas
from spillover.reporting.units import unit_of

_SOME = "Some nodes, large to small"
_AS_BEFORE = "The intervals assume that the series go on behaving as they have."
_SPELLED_OUT = 3  # given values, in a scenario's answer
_LISTED = 10  # series in a scenario's table
_LEAST_WIDTH = 1e-12  # of an interval, which is zero for a count that is nearly always zero


def _average(forecast: Forecast, level: float) -> pd.DataFrame:
    """The mean over the nodes that have a forecast, by variable and time."""
    variables, tables = forecast._variables, []
    for block in variables.blocks(forecast.values.shape[2]):
        table = averaged(forecast, block).summary(level=level)
        tables.append(table[["time", *ESTIMATES]].assign(time=forecast.times.astype(str)))
    return variables.joined(tables)


def _files(parts: list[Forecast], level: float, levels: Sequence[float] | None) -> dict[str, pd.DataFrame]:
    """Of the nodes, and then of any sums."""

    def joined(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables).sort_values("horizon", kind="stable", ignore_index=True)

    files = {"forecast": joined(each.summary(level=level) for each in parts)}
    if parts[0].nowcast:
        files["nowcast"] = joined(each.nowcast.summary(level=level) for each in parts if each.nowcast)
    if levels is not None:
        with catch_warnings(action="ignore", category=StatisticalWarning):  # the digest has them
            files["quantiles"] = joined(each.quantiles(levels) for each in parts)
    return files


def of_forecast(
    forecast: Forecast,
    name: str,
    level: float,
    levels: Sequence[float] | None = None,
    sums: Aggregates | None = None,
    notes: Sequence[str] = (),
    checked: bool = True,
) -> Digest:
    """With the quantiles at any `levels`, and the `sums` that were asked for."""
    count, horizon, nodes = forecast.values.shape
    parts = [forecast]
    if sums and (new := sums.apart_from(forecast.history.columns)).members:
        parts.append(forecast._summed(new, []))
    told = headline(forecast, sums, level)
    fit, panel = forecast._fit, forecast._anchor.panel
    scale = "" if panel.transform.is_identity else f" on the {forecast.scale} scale"
    unit, span = unit_of(panel, forecast.scale), counted(horizon, panel.calendar.noun(panel.times))
    of_quantiles = forecast._cautions_on_quantiles if levels is not None else []
    warnings = list(dict.fromkeys(forecast.warnings + trust.ranked_warnings(fit) + of_quantiles))
    digest = Digest(
        title=f"{name}: forecast",
        subtitle=f"{span} ahead for {counted(nodes // forecast._variables.count, 'node')}. Units: {unit}.",
        findings=told.findings,
        n_answers=told.n_answers,
        figures=told.figures | {_SOME: Plot(partial(forecast.plot, level=level), "forecast", unit)},
        table=Table(told.table, told.caption, "forecast_totals" if told.totals else "forecast"),
        trust=trust.of_result(trust.Answer.FORECAST, trust.checks_of(fit, checked), warnings),
        caveats=[_AS_BEFORE],
        method=f"{count:,} paths{scale}, simulated from {f'this model: {fit.model.describe()}' if fit else 'a fit'}.",
        titles=panel._titles,
        warnings=warnings,
        screening=forecast._screening,
        notes=list(dict.fromkeys([*parts[-1].notes, *notes, *told.notes])),
        facts={
            "name": name,
            "horizon": horizon,
            "draws": count,
            "scale": forecast.scale,
            "level": level,
            "explosion_probability": forecast.explosion_probability().max(),
            "average": _average(forecast, level).to_dict("records"),
            "totals": told.totals,
        },
        files=_files(parts, level, levels) | ({"forecast_totals": pd.DataFrame(told.totals)} if told.totals else {}),
        atlas=partial(atlas.of_forecast, forecast, level) if forecast._is_of_nodes else None,
    )
    return _with_scenario(digest, forecast, name, level) if forecast._scenario else digest


def with_hub(digest: Digest, table: pd.DataFrame, name: str) -> Digest:
    """With a hub's `table`, as the file of this `name`."""
    first, last = table.iloc[0], table.loc[table["horizon"].idxmax()]
    finding = (
        f"{name}.csv is for the round of {first['reference_date']}: {counted(table['location'].nunique(), 'location')} "
        f"at horizons {first['horizon']} to {last['horizon']}, which end on {first['target_end_date']} to "
        f"{last['target_end_date']}."
    )
    return replace(
        digest,
        findings=[*digest.findings, finding],
        notes=list(dict.fromkeys(digest.notes + table.attrs["notes"])),
        facts=digest.facts | {"hub_file": f"{name}.csv", "reference_date": first["reference_date"]},
        files=digest.files | {name: table},
    )


def _assumed(given: pd.DataFrame, forecast: Forecast, titles: Titles) -> str:
    names = given["node"].map(titles)
    if len(given) > _SPELLED_OUT:
        return f"{counted(len(given), 'value')} of {listing(names.unique(), _SPELLED_OUT)}"
    times = forecast.times.astype(str)[given["horizon"] - 1]
    values = zip(names, given["mean"], times, strict=True)
    return " and ".join(f"{name} at {number(value)} in {time}" for name, value, time in values)


def _with_scenario(digest: Digest, forecast: Forecast, name: str, level: float) -> Digest:
    """Led by what the scenario changes."""
    assert forecast._scenario
    table = forecast.scenario(level=level)
    given = table[table["given"]]
    # A node's row is that of the horizon at which it moves most.
    free = table[~table["given"]].dropna(subset="difference")
    moves = (free["difference"] / (free["free_upper"] - free["free_lower"]).clip(lower=_LEAST_WIDTH)).abs()
    rows = free.loc[moves.sort_values(ascending=False, kind="stable").index].drop_duplicates("node").head(_LISTED)
    findings = [forecast._scenario.unusualness] * (forecast.scenario_p >= UNUSUAL)
    if len(given) and len(rows):
        first = rows.iloc[0]
        when = forecast.times.astype(str)[first["horizon"] - 1]
        findings.insert(
            0,
            f"Given {_assumed(given, forecast, digest.titles)}, the forecast that moves "
            f"most is that of {digest.titles(first['node'])} in {when}: {number(first['mean'])}, "
            f"against {number(first['free_mean'])} without the scenario. That is {number(first['difference'])} "
            f"({level:.0%} interval {number(first['difference_lower'])} to {number(first['difference_upper'])}).",
        )
    shown = rows.assign(time=forecast.times.astype(str)[rows["horizon"] - 1]).set_index(["node", "time"])
    shown = shown[["mean", "free_mean", "difference", "difference_lower", "difference_upper"]]
    totals = {title: draw for title, draw in digest.figures.items() if title != _SOME}
    return replace(
        digest,
        title=f"{name}: scenario",
        findings=[*findings, *digest.findings, CONDITIONING],
        n_answers=1,
        caveats=[CONDITIONING],
        figures={"The series that move most": digest.figures[_SOME]._replace(file="scenario"), **totals},
        table=Table(
            as_text(shown.set_axis(["scenario", "free", "difference", "lower", "upper"], axis=1), digest.titles),
            f"The means that the scenario moves most for their uncertainty, with the {level:.0%} interval of the "
            "outcome less the free forecast.",
            "scenario",
        ),
        facts=digest.facts | {"given": len(given), "scenario_p": forecast.scenario_p},
        files=digest.files | {"scenario": table},
    )
