"""Sentences on a model of an observed network's edges."""

from spillover.inference.wording.base import sentences, stated
from spillover.models.edges.model import EdgeEffect, InterceptOnly, InterceptRange

_MEANINGS = {
    "own_lag1": "Persistence",
    "reverse_lag1": "Reciprocity",
    "same_source_lag1": "The source's activity",
    "same_target_lag1": "The target's popularity",
    "adjacent_lag1": "The two nodes' activity",
}


@sentences.register
def _edge_effect(finding: EdgeEffect, level: float, step: str) -> list[str]:
    name, estimate = finding.name, finding.estimate
    verb = "raises" if estimate.lower > 0 else "lowers" if estimate.upper < 0 else "does not clearly move"
    return [f"{_MEANINGS.get(name, name)} {verb} an edge in {finding.time}: {name} is {stated(estimate, level)}."]


@sentences.register
def _intercept_range(finding: InterceptRange, level: float, step: str) -> list[str]:
    subject = "The nodes' propensities" if finding.is_by_node else "The communities' intensities"
    low, high = (f"{name}, at {stated(estimate, level)}" for name, estimate in finding.extremes)
    return [f"{subject} in {finding.time} run from {low}, to {high}."]


@sentences.register
def _intercept_only(finding: InterceptOnly, level: float, step: str) -> list[str]:
    return [f"The edges have only an intercept, which ends at {finding.mean:.3g}."]
