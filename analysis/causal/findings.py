"""An intervention's effects in words, and the warnings on them."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from spillover.analysis.causal.effects import Effects
from spillover.analysis.causal.placebos import ControlRecord
from spillover.data.errors import counted, listing
from spillover.data.transforms import Transform
from spillover.inference.wording.base import number
from spillover.models.core.summaries import sign

_VERDICTS = {
    1: "ended up above its counterfactual",
    -1: "ended up below its counterfactual",
    0: "shows no clear effect",
}
_UNITS = {"log": "logs", "diff": "changes", "log-diff": "growth rates"}
# Placebos draw a warning only if their false positives are both significant and many.
_SIGNIFICANCE = 0.01
_TOO_MANY = 2.0  # times the nominal rate
_NAMED_DONORS = 3  # the table of weights has the rest
_SKEWED = 0.25  # of an interval's width; a mean that is further from the median is led by a few draws


def units(transform: Transform, scale: str) -> str:
    """What is summed on this scale; empty for the user's own values."""
    kind = _UNITS.get(transform.kind, "") if scale != "original" else ""
    is_standardised = scale == "modelled" and transform.centre is not None
    return f"standardised {kind or 'values'}" if is_standardised else kind


def _effect(name: str, summed: pd.Series, span: str, count: int, unit: str, step: str, level: float) -> str:
    """From the effect `summed` over `count` time steps. A percentage is given only of the user's own values."""
    share = "" if unit or np.isnan(summed["relative"]) else f", or {summed['relative']:+.1%}"
    median, lower, upper = (number(summed[each] / count) for each in ("median", "lower", "upper"))
    return (
        f"{name} {_VERDICTS[sign(summed)]}: {span}, the effect {f'on its {unit} ' if unit else ''}averages {median} "
        f"per {step} ({level:.0%} interval {lower} to {upper}){share}, for a median sum of {number(summed['median'])}."
    )


def _clear_series(table: pd.DataFrame) -> str:
    is_clear = (table["lower"] > 0) | (table["upper"] < 0)
    if is_clear.all() or not is_clear.any():
        return f"The interval {'excludes' if is_clear.all() else 'includes'} zero for each treated series."
    clear, unclear = listing(table.index[is_clear]), listing(table.index[~is_clear])
    return f"The interval excludes zero for {clear}, and not for {unclear}."


def of_effects(study: Effects, scale: str, level: float, named: int) -> list[str]:
    """The clearest series, the total of all, and the first one's main donors."""
    panel, labels = study.fit.panel, study.times.astype(str)
    table = study.summary(scale=scale, level=level)
    unit, step = units(panel.transform, scale), panel.calendar.noun(panel.times)
    sentences = []
    for node, summed in table.head(named).iterrows():
        affected, count = labels[study._affected[:, study.treated.get_loc(node)]], int(summed["rows"])
        span = f"from {affected[0]} to {labels[-1]}"
        if count < len(affected):
            span = f"over the {count} observed of {counted(len(affected), step)} {span}"
        unknown = f"{node} was not observed after the intervention, so its effect is unknown."
        sentences.append(_effect(str(node), summed, span, count, unit, step, level) if count else unknown)
    if len(table) > 1 and (count := int(study._observed(scale).any(axis=1).sum())):
        total = study.total(scale=scale, level=level).iloc[-1]
        sentences.append(_effect("The total", total, f"over the {len(table)} treated series", count, unit, step, level))
        sentences.append(_clear_series(table[table["rows"] > 0]))
    weights = study.weights().loc[lambda each: each["node"] == table.index[0]]
    if weights["share"].notna().any():
        heaviest = ", ".join(f"{each.control} ({each.share:.0%})" for each in weights.head(_NAMED_DONORS).itertuples())
        sentences.append(f"Of {table.index[0]}'s {counted(len(weights), 'donor')}, the largest weights: {heaviest}.")
    return sentences


def of_monitor(monitor: pd.DataFrame) -> str:
    return (
        f"By {pd.Index(monitor['time']).astype(str)[-1]}, the probability that the treated series' regressions on "
        f"the others changed is {monitor['probability'].iloc[-1]:.2f}, from a prior of 0.5."
    )


def of_placebos(record: ControlRecord | None, level: float) -> list[str]:
    if record is None or (count := len(record.missed)) < 2:
        return []
    return [
        f"As a placebo, each of {count} controls was taken as treated: {record.missed.sum()} of the {level:.0%} "
        f"intervals excluded zero, where chance would give {(1 - level) * count:.1f}."
    ]


def too_many_misses(record: ControlRecord | None, level: float) -> list[str]:
    if record is None:
        return []
    missed, count, rate = record.missed.sum(), len(record.missed), 1 - level
    if missed <= _TOO_MANY * rate * count or bdtrc(missed - 1, count, rate) > _SIGNIFICANCE:
        return []
    remedy = "Exclude controls that are unlike the rest, or were affected"
    if not record.is_own:
        remedy = "Give no parents, or add a local level (`wandering_level=True`)"
    return [
        f"{missed} of {count} placebos found an effect that is not there, so on this panel the intervals are too "
        f"narrow. {remedy}."
    ]


def wild_means(table: pd.DataFrame) -> list[str]:
    """Of a `summary` on the original scale."""
    is_wild = (table["mean"] - table["median"]).abs() > _SKEWED * (table["upper"] - table["lower"])
    if not is_wild.any():
        return []
    return [
        f"A few counterfactual paths of {listing(table.index[is_wild])} blow up when the logs are undone, and spoil "
        "the mean effect. Use the median, or drop the transform and any parents."
    ]
