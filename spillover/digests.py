"""A result put into words and small tables once, for the terminal, the JSON summary and the report."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.data.errors import counted
from spillover.inference import plots
from spillover.inference.diagnostics import LEAST_ESS, MOST_RHAT
from spillover.inference.forecasting import Forecast
from spillover.inference.result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Digest:
    title: str
    subtitle: str
    findings: list[str]
    figures: dict[str, Callable[[], "Figure"]]  # by heading; drawn only for a report
    table: pd.DataFrame  # of text
    caption: str
    verdict: str
    warnings: list[str]
    notes: list[str]
    facts: dict[str, Any]
    files: dict[str, pd.DataFrame]
    checks: dict[str, str] = field(default_factory=dict)


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis=1, how="all").map(_number).reset_index().astype(str)


def _extent(fit: Fit) -> str:
    first, last = fit.times.astype(str)[[0, -1]]
    transform = fit.panel.transform
    steps = [transform.kind] * (transform.kind != "none") + ["standardised"] * (transform.centre is not None)
    scale = f" ({', '.join(steps)})" if steps else ""
    return f"{counted(len(fit.panel.nodes), 'node')}, {counted(len(fit.times), 'row')} from {first} to {last}{scale}"


def _checks(fit: Fit) -> tuple[str, dict[str, str]]:
    """A one-line verdict on the inference, and the figures behind it."""
    checks, verdict = {}, "The filter ran without trouble."
    if fit.evidence:
        checks["Log evidence"] = f"{fit.evidence.value:.2f} ± {fit.evidence.se:.2f}: {fit.evidence.method}"
        verdict += f" Log evidence {fit.evidence.value:.2f}."
    if found := fit.diagnostics:
        checks["Largest R-hat"] = f"{found.max_rhat:.3f} (should be below {MOST_RHAT})"
        checks["Fewest effective draws"] = f"{found.min_ess:,.0f} (should be at least {LEAST_ESS})"
        checks["Divergences"] = f"{found.divergences} (should be 0)"
        verdict = f"Converged: R-hat {found.max_rhat:.3f}, {found.min_ess:,.0f} effective draws, no divergences."
        if found.weight_share < 1:
            checks["Draws left effective by updates"] = f"{found.weight_share:.0%}"
            verdict += " No refit is due yet."
    checks |= {"Inference time": f"{fit.seconds:.2f} s", "Seed": str(fit.seed)}
    return "Do not rely on this fit as it stands: see the warnings." if fit.warnings else verdict, checks


def of_fit(fit: Fit, name: str, level: float, filtered: bool) -> Digest:
    summary, files = fit.summary(level=level), fit.tables(level=level, filtered=filtered)
    verdict, checks = _checks(fit)
    facts = {
        "name": name,
        "model": type(fit.model).__name__,
        "options": fit.model.options(),
        "method": fit.method,
        "seed": fit.seed,
        "nodes": len(fit.panel.nodes),
        "rows": len(fit.times),
        "last_time": fit.times.astype(str)[-1],
        "missing_cells": int(np.isnan(fit.panel.original).sum()),
        "log_evidence": fit.log_evidence,
        "log_evidence_se": fit.evidence and fit.evidence.se,
        "log_evidence_method": fit.evidence and fit.evidence.method,
        "seconds": fit.seconds,
        **({**asdict(fit.diagnostics), "refit_due": fit.diagnostics.refit_due} if fit.diagnostics else {}),
        "level": level,
        "parameters": summary.to_dict("index"),
    }
    given = "the rows up to each" if filtered else "all rows"
    return Digest(
        title=name,
        subtitle=f"{fit.model.describe()}, by {'NUTS' if fit.diagnostics else fit.method}. {_extent(fit)}.",
        findings=fit.findings(level=level),
        figures={
            f"Coefficients over time, given {given}": lambda: plots.paths(files["coefficients"], level),
            "The data": lambda: plots.spread(fit.panel.to_frame()),
        },
        table=_as_text(summary.rename(columns={"probability_moves": "P(moves)"})),
        caption=f"Values at the last row, with {level:.0%} intervals. state_sd is the size of a coefficient's step.",
        verdict=verdict,
        warnings=fit.warnings,
        notes=list(fit.notes),
        facts=facts,
        files=files,
        checks=checks,
    )


def of_forecast(forecast: Forecast, fit: Fit, name: str, level: float) -> Digest:
    count, horizon, nodes = forecast.values.shape
    total, labels = forecast.total(), forecast.times.astype(str)
    average = total.summary(level=level)[["mean", "median", "lower", "upper"]].set_axis(labels.rename("time")) / nodes
    last, latest = average.iloc[-1], total.history.iloc[-1, 0] / nodes
    finding = (
        f"The average node is forecast at {_number(last['median'])} in {labels[-1]} ({level:.0%} interval "
        f"{_number(last['lower'])} to {_number(last['upper'])})"
        + ("." if np.isnan(latest) else f", against {_number(latest)} in {fit.times.astype(str)[-1]}.")
    )
    warnings = fit.warnings + forecast.warnings
    return Digest(
        title=f"{name}: forecast",
        subtitle=f"{counted(horizon, 'row')} ahead for {counted(nodes, 'node')}, on the {forecast.scale} scale, "
        f"from {count:,} simulated paths.",
        findings=[finding],
        figures={
            "All nodes together": lambda: total.plot(level=level),
            "Some nodes, large to small": lambda: forecast.plot(level=level),
        },
        table=_as_text(average),
        caption="The average over all nodes. forecast.csv has every node.",
        verdict="Treat this forecast with care: see the warnings."
        if warnings
        else "The simulated paths give no cause for a warning.",
        warnings=warnings,
        notes=list(forecast.notes),
        facts={
            "name": name,
            "horizon": horizon,
            "draws": count,
            "scale": forecast.scale,
            "level": level,
            "explosion_probability": forecast.explosion_probability().max(),
            "average": average.reset_index().to_dict("records"),
        },
        files={"forecast": forecast.summary(level=level)},
    )
