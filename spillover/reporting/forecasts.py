"""A forecast as a digest."""

import numpy as np
import pandas as pd

from spillover.data.errors import counted
from spillover.inference.forecasting import Forecast
from spillover.inference.result import Fit
from spillover.models.summaries import number
from spillover.reporting.digest import Digest, as_text


def of_forecast(forecast: Forecast, fit: Fit, name: str, level: float, quantiles: pd.DataFrame | None) -> Digest:
    count, horizon, nodes = forecast.values.shape
    total, labels = forecast.total(), forecast.times.astype(str)
    average = total.summary(level=level)[["mean", "median", "lower", "upper"]].set_axis(labels.rename("time")) / nodes
    last, latest = average.iloc[-1], total.history.iloc[-1, 0] / nodes
    finding = (
        f"The average node is forecast at {number(last['median'])} in {labels[-1]} ({level:.0%} interval "
        f"{number(last['lower'])} to {number(last['upper'])})"
        + ("." if np.isnan(latest) else f", against {number(latest)} in {fit.times.astype(str)[-1]}.")
    )
    scale = "" if fit.panel.transform.is_identity else f", on the {forecast.scale} scale"
    warnings = forecast.warnings + fit.warnings
    files = {"forecast": forecast.summary(level=level)}
    if quantiles is not None:
        files["quantiles"] = quantiles
    return Digest(
        title=f"{name}: forecast",
        subtitle=f"{counted(horizon, 'row')} ahead for {counted(nodes, 'node')}{scale}, "
        f"from {count:,} simulated paths.",
        findings=[*forecast.warnings[:1], finding],
        figures={
            "All nodes together": lambda: total.plot(level=level),
            "Some nodes, large to small": lambda: forecast.plot(level=level),
        },
        table=as_text(average),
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
        files=files,
    )
