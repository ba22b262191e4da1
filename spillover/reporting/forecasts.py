"""What the terminal, the JSON summary and the HTML report say of a forecast."""

from functools import partial

import numpy as np
import pandas as pd

from spillover.data.errors import counted
from spillover.inference.forecasting import Forecast
from spillover.inference.results.fit import Fit
from spillover.inference.wording.base import number
from spillover.reporting import atlas
from spillover.reporting.digest import Digest, as_text


def of_forecast(forecast: Forecast, fit: Fit | None, name: str, level: float, quantiles: pd.DataFrame | None) -> Digest:
    count, horizon, nodes = forecast.values.shape
    total, labels = forecast.total(), forecast.times.astype(str)
    averaged = int((~np.isnan(forecast.values).all(axis=(0, 1))).sum()) or nodes
    average = (
        total.summary(level=level)[["mean", "median", "lower", "upper"]].set_axis(labels.rename("time")) / averaged
    )
    last, latest = average.iloc[-1], total.history.iloc[-1, 0] / averaged
    finding = (
        f"The average node is forecast at {number(last['median'])} in {labels[-1]} ({level:.0%} interval "
        f"{number(last['lower'])} to {number(last['upper'])})"
        + ("." if np.isnan(latest) else f", against {number(latest)} in {forecast.history.index.astype(str)[-1]}.")
    )
    scale = "" if fit and fit.panel.transform.is_identity else f", on the {forecast.scale} scale"
    warnings = forecast.warnings + (fit.warnings if fit else [])
    files = {"forecast": forecast.summary(level=level)}
    if quantiles is not None:
        files["quantiles"] = quantiles
    return Digest(
        title=f"{name}: forecast",
        subtitle=f"{counted(horizon, 'step')} ahead for {counted(nodes, 'node')}{scale}, "
        f"from {count:,} simulated paths.",
        findings=[*forecast.warnings[:1], finding],
        figures={
            "All nodes together": lambda: total.plot(level=level),
            "Some nodes, large to small": lambda: forecast.plot(level=level),
        },
        table=as_text(average),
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
            "average": average.reset_index().to_dict("records"),
        },
        files=files,
        atlas=partial(atlas.of_forecast, forecast, fit, level),
    )
