"""Sentences on a learned network: its selected edges, their changes, and spatial weights."""

from spillover.data.errors import counted
from spillover.inference.wording.base import number, sentences, stated
from spillover.models.core.learned import DISCOVERY_RATE, Rewiring, SelectedEdges
from spillover.models.latent.switching.posterior import AlternatingSign
from spillover.models.spatial.summary import NowcastErrors, WeightChange

_CRITERIA = {
    "sign": "a probability of {:g} or more for the sign",
    "share": "a probability of {:g} or more for more than an equal share of the weight",
    "presence": f"a false-discovery rate of {DISCOVERY_RATE:.0%}",
}


@sentences.register
def _selected_edges(finding: SelectedEdges, level: float, step: str) -> list[str]:
    noun, arrow = ("link", "and") if finding.are_pairs else ("edge", "->")
    when = "at some time" if finding.time is None else f"in {finding.time}"
    rule = _CRITERIA[finding.criterion].format(finding.threshold)
    if not finding.n_selected:
        return [f"No {noun} is selected, of {finding.n_candidates:,} candidates, at {rule}."]
    order = "the sum of both directions" if finding.are_pairs else "weight" if finding.time else "mean weight"
    strongest = "; ".join(f"{source} {arrow} {target} ({weight:.2g})" for source, target, weight in finding.strongest)
    return [
        f"Selected {when}: {counted(finding.n_selected, noun)} of {finding.n_candidates:,} candidates, at {rule}. "
        f"The strongest, by {order}: {strongest}."
    ]


@sentences.register
def _rewiring(finding: Rewiring, level: float, step: str) -> list[str]:
    if not finding.n_changes:
        return ["No edge clearly changed."]
    changes = [f"{edge} {'appeared' if rose else 'disappeared'} in {time}" for edge, rose, time in finding.switches]
    for edge, ends in finding.drifts:
        changes.append(f"{edge} went from {' to '.join(f'{weight:.2f} in {time}' for weight, time in ends)}")
    return [f"The network rewired, with {counted(finding.n_changes, 'change')}. The clearest: {'; '.join(changes)}."]


@sentences.register
def _alternating_sign(finding: AlternatingSign, level: float, step: str) -> list[str]:
    return [
        "But the network's coefficient swings between signs, so these edges may only be noise that neighbours share in "
        f'the same {step}. Trust those that remain with it held constant (`evolution="static"`).'
    ]


@sentences.register
def _weight_change(finding: WeightChange, level: float, step: str) -> list[str]:
    (first, start), (last, end) = finding.first, finding.last
    lead = f"The share of '{finding.network}' is" if finding.network else "A node's weights sum on average to"
    return [f"{lead} {stated(last, level)} in {end}, against {number(first)} in {start}."]


@sentences.register
def _nowcast_errors(finding: NowcastErrors, level: float, step: str) -> list[str]:
    return [
        f"Over the later half of the panel the mean squared error, on the modelled scale, is {number(finding.forecast)}"
        f" for forecasts, and {number(finding.nowcast)} for nowcasts, which also see the other series in the same "
        f"{step}."
    ]
