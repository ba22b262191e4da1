"""An intervention's effects in words, and the warnings on them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from spillover.analysis.causal.outcomes import Sums, described
from spillover.analysis.causal.placebos import ControlRecord
from spillover.analysis.causal.pooling import PooledEffects
from spillover.data.errors import counted, listing
from spillover.data.transforms import Transform
from spillover.inference.wording.base import number
from spillover.models.core.summaries import sign

_VERDICTS = {1: "The intervention raised", -1: "The intervention lowered", 0: "There is no clear effect on"}
_UNITS = {"log": "logs", "diff": "changes", "log-diff": "growth rates"}
# Placebos draw a warning only if their false positives are both significant and many.
_SIGNIFICANCE = 0.01
_TOO_MANY = 2.0  # times the nominal rate
_NAMED_DONORS = 3  # the table of weights has the rest
_NAMED_MISSES = 10  # placebos; the summary's JSON has them all
_SKEWED = 0.25  # of an interval's width; a mean that is further from the median is led by a few draws


def units(transform: Transform, scale: str) -> str:
    """What is summed on this scale; empty for the user's own values."""
    kind = _UNITS.get(transform.kind, "") if scale != "original" else ""
    is_standardised = scale == "modelled" and transform.centre is not None
    return f"standardised {kind or 'values'}" if is_standardised else kind


def _is_wild(table: pd.DataFrame) -> pd.Series:
    return (table["mean"] - table["median"]).abs() > _SKEWED * (table["upper"] - table["lower"])


class _Wording(NamedTuple):
    unit: str  # as `units` gives it
    step: str
    level: float

    def described(self, sums: Sums) -> pd.DataFrame:
        table = pd.DataFrame(described(sums.effects, self.level) | {"count": sums.counts, "nodes": sums.nodes})
        return table.assign(relative=sums.relative)

    def effect(self, row: pd.Series, is_wild: bool) -> str:
        """A percentage is given only of the user's own values. A mean that a few draws lead gives way to the median."""
        centre = row["median" if is_wild else "mean"]
        average, lower, upper = (number(each / row["count"]) for each in (centre, row["lower"], row["upper"]))
        share = "" if self.unit or np.isnan(row["relative"]) else f", or {row['relative']:+.1%}"
        return (
            f"the effect {f'on {self.unit} ' if self.unit else ''}averages {average} per "
            f"{'series and ' if row['nodes'] > 1 else ''}{self.step} ({self.level:.0%} interval {lower} to {upper})"
            f"{share}, for a {'median ' if is_wild else ''}sum of {number(centre)} "
            f"({number(row['lower'])} to {number(row['upper'])})."
        )

    def sentence(self, subject: str, span: str, sums: Sums, group: int) -> str:
        table = self.described(sums)
        row = table.iloc[group]
        if not row["count"]:
            return f"The effect on {subject} is unknown: {span}, nothing was observed."
        return f"{_VERDICTS[sign(row)]} {subject}: {span}, {self.effect(row, _is_wild(table).iloc[group])}"


def _span(study: PooledEffects, chosen: np.ndarray, observed: int) -> str:
    """Of the (time, series) observations that are `chosen`."""
    labels = study.times.astype(str)[chosen.any(axis=1)]
    span = f"in {labels[0]}" if len(labels) == 1 else f"from {labels[0]} to {labels[-1]}"
    if len(np.unique(chosen[:, chosen.any(axis=0)], axis=1).T) > 1:
        span += ", each over its own time"
    return (
        f"{span}, where {observed:,} of {chosen.sum():,} values were observed" if 0 < observed < chosen.sum() else span
    )


def _of_rings(study: PooledEffects, wording: _Wording, scale: str, period: str) -> list[str]:
    """The average effect on the treated, on each ring, and on all. After the treatment, only the first and the last."""
    sums, chosen, reach = study._by_ring(scale, period), study._in_period(period), study._model.reach
    groups = {hop: chosen & (study._hops == hop) for hop in range(reach + 1 if period == "during" else 1)}
    groups |= {reach + 1: chosen} if reach else {}
    found = []
    for group, own in groups.items():
        if not len(names := study._nodes[own.any(axis=0)].map(study.fit.panel._titles)):
            continue
        subject = str(names[0]) if len(names) == 1 else f"the {len(names):,} treated series"
        if len(names) == 2:
            subject = f"{names[0]} and {names[1]}, taken together"
        if group > reach:
            subject = f"the {len(names):,} treated and exposed series together"
        elif group:
            subject = f"{names[0] if len(names) == 1 else f'the {len(names):,} series'} {counted(group, 'hop')} away"
        span = _span(study, own, sums.counts[group])
        found.append(wording.sentence(subject, span if period == "during" else f"after it ended, {span}", sums, group))
    return found


def _clear_series(table: pd.DataFrame) -> str:
    is_clear = (table["lower"] > 0) | (table["upper"] < 0)
    if is_clear.all() or not is_clear.any():
        return f"The interval {'excludes' if is_clear.all() else 'includes'} zero for each treated series."
    clear, unclear = listing(table.index[is_clear]), listing(table.index[~is_clear])
    return f"The interval excludes zero for {clear}, and not for {unclear}."


def of_effects(study: PooledEffects, scale: str, level: float, named: int) -> list[str]:
    """The average effects, the clearest series, and the first one's main donors."""
    panel, table = study.fit.panel, study.summary(scale=scale, level=level)
    table = table[table.index.isin(study.treated)]
    wording = _Wording(units(panel.transform, scale), panel.calendar.noun(panel.times), level)
    sentences = _of_rings(study, wording, scale, "during")
    if study._has_ended:
        sentences += _of_rings(study, wording, scale, "after")
    if len(table) > 1 and table["rows"].any():
        sentences.append(_clear_series(table[table["rows"] > 0].rename(index=panel._titles)))
        chosen = study._in_period("during") & (study._hops == 0)
        sums = study._by_series(scale, chosen)
        for series in study._nodes.get_indexer(table.index[:named]):
            span = _span(study, chosen[:, [series]], sums.counts[series])
            sentences.append(wording.sentence(panel._titles(study._nodes[series]), span, sums, series))
    weights = study.weights().loc[lambda each: each["node"] == table.index[0]]
    if weights["share"].notna().any():
        largest = weights.head(_NAMED_DONORS).set_index("control")["share"].rename(index=panel._titles)
        heaviest, name = ", ".join(f"{donor} ({share:.0%})" for donor, share in largest.items()), table.index[0]
        sentences.append(
            f"Of {panel._titles(name)}'s {counted(len(weights), 'donor')}, the largest shares: {heaviest}."
        )
    return sentences


def of_monitor(monitor: pd.DataFrame) -> str:
    return (
        f"By {pd.Index(monitor['time']).astype(str)[-1]}, the probability that the treated series' regressions on "
        f"the others changed is {monitor['probability'].iloc[-1]:.2f}, from a prior of 0.5."
    )


def of_placebos(record: ControlRecord | None, level: float) -> list[str]:
    if record is None or (count := len(record.missed)) < 2:
        return []
    names = f" ({listing(record.missed.index[record.missed], _NAMED_MISSES)})" if record.missed.any() else ""
    return [
        f"As a placebo, each of {count} controls was taken as treated: {record.missed.sum()} of the {level:.0%} "
        f"intervals excluded zero{names}, where chance would give {(1 - level) * count:.1f}."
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
    if not (is_wild := _is_wild(table)).any():
        return []
    return [
        f"A few counterfactual paths of {listing(table.index[is_wild])} blow up when the logs are undone, and spoil "
        "the mean effect. Use the median, or drop the transform and any parents."
    ]


def negative_counts(paths: pd.DataFrame) -> list[str]:
    """Of the `paths` of counts, on the original scale."""
    if not len(nodes := paths.loc[paths["lower"] < 0, "node"].unique()):
        return []
    return [
        f"The values are counts, and the counterfactual of {listing(nodes)} goes below zero, since this model's errors "
        "are normal. A synthetic control keeps to counts: give no parents, and none of the SGDLM's options."
    ]


def of_leads(average: np.ndarray, count: int, step: str, level: float) -> str:
    """From the draws of the held-out leads' `average`."""
    found = pd.Series(described(average, level))
    return (
        f"{'There is a hint of a pre-trend' if sign(found) else 'No pre-trend shows'}: held "
        f"out, the {counted(count, step)} before the start give an effect of {number(found['median'])} "
        f"({level:.0%} interval {number(found['lower'])} to {number(found['upper'])}), where it should be 0."
    )


def pre_trend(average: np.ndarray) -> list[str]:
    if not sign(described(average, 1 - _SIGNIFICANCE)):
        return []
    return [
        "The event study's held-out leads are clearly not zero: the treated series left their counterfactual before "
        "the intervention, and that may pass for an effect. If it was anticipated, start earlier (`at`); otherwise "
        "find controls that are more alike."
    ]
