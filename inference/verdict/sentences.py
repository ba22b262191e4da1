"""A verdict in words."""

import numpy as np
import pandas as pd

from spillover.data.errors import listing
from spillover.inference.verdict.decisions import Ground, SpilloverVerdict
from spillover.inference.wording.base import CONVINCING, chance, stated
from spillover.models.core.findings import Finding, Interval, PathRange, Spillover

MOST_UNASKED = 2 * 10**6  # observations; past this the verdict is slow, and waits for `Fit.verdict` to be called
NOT_JUDGED = (
    f"Whether there is spillover was not judged, since the panel has over {MOST_UNASKED:,} observations. Call "
    "fit.verdict(); until then, the coefficients below may reflect whatever neighbours share."
)
MOST_FOR_A_CAVEAT = 10**5  # observations; past this the verdict would take far longer than an impulse response
NOT_TESTED = (
    "These responses show how the model predicts. Whether a shock travels was not tested, since the panel is large: "
    "see the verdict on transmission."
)
NOT_COMPARABLE = (
    "The verdict that follows tests a simpler model, with plain lags of the neighbours and nothing within the time "
    "step, so its coefficient is not this fit's."
)
_MAIN_SHARE = 0.25  # of the gap between the two estimates, from which a cause is named
_NOTABLY_WIDER = 1.1  # a widening of the interval that a reader would notice
_CANNOT_RULE_OUT = (
    "No adjustment can rule out a lasting cause that only neighbours share, so spillover here is prediction, not proof "
    "of cause."
)
_NO_PROOF = "An unclear verdict is no proof that there is no spillover."
_REMEDY = "For the adjusted fit, use 'spillover fit' with --preset adjusted, or sp.fit(sp.adjusted(), panel)."
_WOULD_DECIDE = "Finer time steps, edges with a direction, or an intervention at some nodes could decide."
_SHARED_SHOCKS = "Shocks that neighbours share, seen through noise, also make their past predict"
_LEADS = {
    "supported": "Nodes follow their neighbours, and transmission is supported",
    "positive": "The neighbours' past predicts a series, but transmission is unclear",
    "negative": "Nodes move against their neighbours, which is prediction and no evidence of transmission",
}


def _is_finding(row: pd.Series) -> bool:
    return bool(row["spillover"] != "unclear" or row["transmission"] == "supported")


def _on_both_scales(verdict: SpilloverVerdict, name: str, row: pd.Series, level: float) -> str:
    """The fit's own number comes first, since it is the one that was asked for."""
    text = (
        f"In this fit, {name} averages {row['as_specified']:.3g}. The adjusted model has the {verdict.other_scale} "
        f"link, under which it is {stated(Interval.of(row), level, 2)}"
    )
    if name not in verdict.to_own_scale:
        return f"{text}; the two scales cannot be compared."
    converted = Interval(*(each * verdict.to_own_scale[name] for each in Interval.of(row)))
    return (
        f"{text}, or about {converted.mean:.2g} ({converted.lower:.2g} to {converted.upper:.2g}) on this fit's scale."
    )


def _answer(verdict: SpilloverVerdict, name: str, row: pd.Series, level: float, step: str) -> str:
    reason = verdict.why_untestable(name, level)
    if reason and not _is_finding(row):
        return f"It is unclear whether there is spillover through {name}: {reason}."
    estimate = f"adjusted for what neighbours share, {name} averages {stated(Interval.of(row), level, 2)}"
    placebo = f"no placebo test, since {reason}" if reason else f"placebo p = {_p(row['placebo_p'])}"
    is_on_other_scale = verdict.other_scale and name in verdict.specified
    if not _is_finding(row):
        placebos = "" if row["lower"] <= 0 <= row["upper"] else f", but placebos give as much ({placebo})"
        route = "from neighbours" if len(verdict.coefficients) == 1 else f"through {name}"
        if is_on_other_scale:
            return f"There is no clear spillover {route}{placebos}. {_on_both_scales(verdict, name, row, level)}"
        return f"There is no clear spillover {route}: {estimate}{placebos}."
    lead = _LEADS["supported" if row["transmission"] == "supported" else row["spillover"]]
    if is_on_other_scale:
        return f"{lead} ({placebo}). {_on_both_scales(verdict, name, row, level)}"
    if name not in verdict.responses:
        return f"{lead}: {estimate}; {placebo}."
    told = verdict.responses[name].told(Interval.of(row), level, step, placebo)
    return f"{lead}. {told} This is {name}, averaged over time and adjusted for what neighbours share."


def _transmission(verdict: SpilloverVerdict, name: str, level: float) -> str | None:
    """The grounds for the verdict on a positive finding."""
    ground = verdict.ground(name, level)
    if ground is Ground.NOT_POSITIVE or verdict.transmission is None:
        return None
    prefix = "" if len(verdict.coefficients) == 1 else f"For {name}: "
    if ground is Ground.UNTESTABLE:
        return f"{prefix}{_SHARED_SHOCKS}. That was not ruled out, since {verdict.transmission.obstacle(name)}."
    tests = verdict.transmission.tests(name)
    lead = f"(t = {tests.lead:.1f})"
    rival = f"(against its two forms, z = {tests.rival[0].z:.1f} and {tests.rival[1].z:.1f})" if tests.rival else ""
    texts = {
        Ground.SOURCES_LEAD: f"Along one-way edges, sources lead their targets {lead}, which shared shocks do not do.",
        Ground.RIVAL_FAILS: f"A rival model of shared shocks and noise, in which nothing travels, is rejected {rival}.",
        Ground.TARGETS_LEAD: f"The targets lead their sources {lead}, so check whether the edges are reversed.",
        Ground.NO_LEAD: f"{_SHARED_SHOCKS}, and sources do not clearly lead their targets {lead}. Finer time steps, or "
        "an intervention at some nodes, could decide.",
        Ground.TOO_FEW_NODES: f"{_SHARED_SHOCKS}, and the nodes are too few to rule that out. {_WOULD_DECIDE}",
        Ground.RIVAL_FITS: f"{_SHARED_SHOCKS}, and such a model, in which nothing travels, is not ruled out {rival}. "
        f"{_WOULD_DECIDE}",
    }
    return prefix + texts[ground]


def _robustness(verdict: SpilloverVerdict, name: str, row: pd.Series, level: float) -> str | None:
    means = verdict.robustness(level).loc[name, "mean"].dropna().drop("adjusted")
    if means.empty:
        return None
    extent = f"{means.min():.2g} to {means.max():.2g}"
    found = f"Under {len(means)} neighbouring specifications, the adjusted {name} runs from {extent}"
    if row["robust"]:
        return f"{found}, so its sign is robust."
    flipped = means.index[np.sign(means) != np.sign(row["mean"])]
    return f"{found}, so it is not robust: its sign changes under {listing(flipped)}."


def _disagreement(verdict: SpilloverVerdict, name: str, row: pd.Series) -> str | None:
    own = row["as_specified"]
    if verdict.is_own or verdict.other_scale or not (own < row["lower"] or own > row["upper"]):
        return None
    added = pd.Series(verdict.causes.get(name, {}), dtype=float)
    shares = added[added.abs() > verdict.coefficients[name].sd] / (own - row["mean"])
    main = " and ".join(shares[shares > _MAIN_SHARE].sort_values(ascending=False).index[:2])
    reasons = ["The two take the data differently."] if verdict.screened else []
    if main:
        reasons.append(f"It takes {main} for spillover." if abs(own) > abs(row["mean"]) else f"It leaves out {main}.")
    if verdict.misses_common_shock and not reasons:
        reasons.append("Shocks hit all nodes at once, and it has no term for them (`common_shock=True`).")
    explanation = " ".join(reasons) or "The two weigh the observations differently, and only one lets nodes differ."
    side = "higher" if own > row["mean"] else "lower"
    return f"This fit disagrees: its own {name} is {side}. {explanation} {_REMEDY}"


def _last_word(rows: list[tuple[str, pd.Series]]) -> str:
    return _CANNOT_RULE_OUT if any(_is_finding(row) for _, row in rows) else _NO_PROOF


def findings(verdict: SpilloverVerdict, level: float, step: str) -> list[str]:
    """Any clear answer first."""
    table = verdict.table(level)
    rows = sorted(((str(name), row) for name, row in table.iterrows()), key=lambda each: not _is_finding(each[1]))
    sentences = [_answer(verdict, name, row, level, step) for name, row in rows]
    if verdict.obstacle:
        return sentences[:1]
    if not verdict.has_converged:
        sentences.append("The adjusted model's filter did not converge, so confirm this by fitting it with NUTS.")
    if verdict.screened:
        sentences.append(f"Unlike this fit, the adjusted model {' and '.join(verdict.screened)}.")
    sentences += filter(None, (_disagreement(verdict, name, row) for name, row in rows))
    sentences += filter(None, (_transmission(verdict, name, level) for name, _ in rows))
    sentences += filter(None, (_robustness(verdict, name, row, level) for name, row in rows if _is_finding(row)))
    tested = table.dropna(subset=["placebo_p", "changed"])
    sentences += [_change(str(name), each, name in verdict.moved) for name, each in tested["changed"].items()]
    widening = max(each.inflation for each in verdict.coefficients.values()) ** 0.5
    if verdict.is_own and widening > _NOTABLY_WIDER:
        sentences.append(
            f"The interval is widened by {widening - 1:.0%} for overdispersion across time steps, and the probability "
            "of change is moved towards 0.5."
        )
    return [*sentences, _last_word(rows)]


def beyond(verdict: SpilloverVerdict, own: list[Finding]) -> list[Finding]:
    """An adjusted fit's own findings, less those that the verdict gives. A path's range stays if it changed."""
    kept, name = [], ""
    for finding in own:
        name = finding.name if isinstance(finding, Spillover) else name if isinstance(finding, PathRange) else ""
        judged = verdict.coefficients.get(name)
        if judged is None or (isinstance(finding, PathRange) and judged.changed >= CONVINCING):
            kept.append(finding)
    return kept


def reservations(verdict: SpilloverVerdict, level: float) -> list[str]:
    """Those of the `findings` that say how far to trust the answer."""
    rows = [(str(name), row) for name, row in verdict.table(level).iterrows() if not verdict.obstacle]
    found = [_disagreement(verdict, name, row) for name, row in rows]
    found += [_robustness(verdict, name, row, level) for name, row in rows if _is_finding(row)]
    return [*filter(None, found), _last_word(rows)]


def caveat(verdict: SpilloverVerdict, level: float) -> list[str]:
    """For whatever follows a shock along the edges."""
    if any(verdict.ground(name, level).supports for name in verdict.coefficients):
        return []
    return [
        "The verdict on transmission is unclear, so these responses show how the model predicts, and not that a shock "
        "travels. Shocks that neighbours share can give the same pattern."
    ]


def _p(value: float) -> str:
    return f"{value:.2g}" if value >= 0.001 else "0.001 or less"


def _change(name: str, probability: float, moves_in_fit: bool) -> str:
    odds = f"the probability that the adjusted {name} moved is {chance(probability)}"
    if probability >= CONVINCING:
        return f"Spillover changed over time: {odds}."
    unconfirmed = ", so the change in this fit's own coefficient is not confirmed" if moves_in_fit else ""
    return f"There is no clear change in spillover: {odds}{unconfirmed}."
