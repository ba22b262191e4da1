"""A backtest's scores of totals and groups. Their draws are sums within each path, so their coverage tests the
dependence between the nodes, which no node's own score can."""

import pandas as pd
import xarray as xr

from spillover.data.errors import counted
from spillover.inference.wording.base import number

_TOLD = 4  # sums that each get a sentence; more are told together


def scores(sums: xr.Dataset) -> pd.DataFrame:
    """Over the outcomes that every model forecast."""
    error = sums["mean"] - sums["observed"]
    losses = {
        "mae": abs(error),
        "mse": error**2,
        "bias": error,
        "crps": sums["crps"],
        "coverage": (sums["lower"] <= sums["observed"]) & (sums["observed"] <= sums["upper"]),
        "wis": sums["wis"],
    }
    is_scored = error.notnull().all("model")
    table = xr.Dataset(losses).where(is_scored).mean("time").assign(forecasts=is_scored.sum("time"))
    return table.to_dataframe(["model", "horizon", "group"]).reset_index()


def findings(table: pd.DataFrame, level: float) -> list[str]:
    """At each horizon, on the model with the least CRPS."""
    sentences = []
    for horizon, rows in table.dropna(subset="crps").groupby("horizon"):
        best = rows.groupby("model", sort=False)["crps"].sum().idxmin()
        own = rows[rows["model"] == best]
        told = own if len(own) <= _TOLD else own[:1]
        parts = [
            f"for '{row.group}' an MAE of {number(row.mae)}, with {row.coverage:.0%} of "
            f"{counted(row.forecasts, 'outcome')} within the {level:.0%} intervals"
            for row in told.itertuples()
        ]
        if len(rest := own[len(told) :]):
            parts.append(f"for the {len(rest)} other sums a coverage of {rest['coverage'].mean():.0%}")
        does = "does best, with" if rows["model"].nunique() > 1 else "has"
        sentences.append(f"On the sums at horizon {horizon}, {best} {does} {'; '.join(parts)}.")
    return sentences
