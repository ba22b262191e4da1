"""A backtest's scores of totals and groups. Their draws are sums within each path, so their coverage tests the
dependence between the nodes, which no node's own score can."""

import pandas as pd
import xarray as xr

from spillover.data.errors import counted
from spillover.inference.wording.base import number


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
    """At each horizon, on the model with the least CRPS: the first sum, which is any total, and the others together."""
    sentences = []
    for horizon, rows in table.dropna(subset="crps").groupby("horizon"):
        best = rows.groupby("model", sort=False)["crps"].sum().idxmin()
        own = rows[rows["model"] == best]
        first, rest = own.iloc[0], own[1:]
        does = "does best on the sums, with" if rows["model"].nunique() > 1 else "has"
        sentence = (
            f"At horizon {horizon}, {best} {does} an MAE of {number(first['mae'])} for '{first['group']}'; its "
            f"{level:.0%} intervals cover {first['coverage']:.0%} of {counted(first['forecasts'], 'outcome')}"
        )
        if len(rest):
            sentence += f", and {rest['coverage'].mean():.0%} for {counted(len(rest), 'other sum')}"
        sentences.append(f"{sentence}.")
    return sentences
