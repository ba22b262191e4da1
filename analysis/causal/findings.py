"""An intervention's effects in words, and the reasons to doubt them."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from spillover.data.errors import counted, listing
from spillover.data.transforms import Transform
from spillover.models.core.summaries import number, sign

_VERDICTS = {
    1: "ended up above its counterfactual",
    -1: "ended up below its counterfactual",
    0: "shows no clear effect",
}
_UNITS = {"log": "logs", "diff": "changes", "log-diff": "growth rates"}
_UNLUCKY, _TOO_MANY = 0.01, 2.0  # a p-value, and a multiple of the placebos that should miss


def units(transform: Transform, scale: str) -> str:
    """What is summed on this scale; empty for the user's own values."""
    kind = _UNITS.get(transform.kind, "") if scale != "original" else ""
    is_standardised = scale == "modelled" and transform.centre is not None
    return f"standardised {kind or 'values'}" if is_standardised else kind


def effect(name: str, row: pd.Series, span: str, unit: str, level: float) -> str:
    """A percentage is given only of the user's own values."""
    share = "" if unit or np.isnan(row["relative"]) else f", or {row['relative']:+.1%}"
    return (
        f"{name} {_VERDICTS[sign(row)]}: summed {span}, the effect {f'on its {unit} ' if unit else ''}is "
        f"{number(row['median'])}{share} ({level:.0%} interval {number(row['lower'])} to {number(row['upper'])})."
    )


def weights(node: str, table: pd.DataFrame) -> list[str]:
    if table.empty or table["share"].isna().all():
        return []
    heaviest = ", ".join(f"{row.control} ({row.share:.0%})" for row in table.head(3).itertuples())
    return [f"Of {counted(len(table), 'control')} behind {node}'s counterfactual, the heaviest: {heaviest}."]


def placebos(missed: np.ndarray, level: float) -> str:
    return (
        f"With each of {counted(len(missed), 'control')} as treated in turn, {missed.sum()} of the {level:.0%} "
        f"intervals missed zero; chance would give {(1 - level) * len(missed):.1f}."
    )


def too_many_misses(missed: np.ndarray, level: float, is_averaged: bool) -> list[str]:
    count, rate = len(missed), 1 - level
    if missed.sum() <= _TOO_MANY * rate * count or bdtrc(missed.sum() - 1, count, rate) > _UNLUCKY:
        return []
    remedy = "Exclude controls that are unlike the rest, or were affected"
    if not is_averaged:
        remedy = "Give no parents, or let the level wander (--wandering-level)"
    return [
        f"{missed.sum()} of {count} placebos found an effect that is not there, so on this panel the intervals are too "
        f"narrow. {remedy}."
    ]


def wild_means(table: pd.DataFrame) -> list[str]:
    """Of a `summary` on the original scale."""
    is_wild = (table["mean"] - table["median"]).abs() > (table["upper"] - table["lower"]) / 4
    if not is_wild.any():
        return []
    return [
        f"A few counterfactual paths of {listing(table.index[is_wild])} blow up when the logs are undone, and spoil "
        "the mean effect. Use the median, or drop the transform and any parents."
    ]
