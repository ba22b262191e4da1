"""Sentences on a regression's coefficients."""

from spillover.inference.wording.base import CONVINCING, chance, sentences, stated
from spillover.models.core.findings import Drift, NoNetworkTerm, PathRange, Spillover


@sentences.register
def _no_network_term(finding: NoNetworkTerm, level: float, step: str) -> list[str]:
    return ["This model has no network term, so it says nothing about spillover."]


@sentences.register
def _spillover(finding: Spillover, level: float, step: str) -> list[str]:
    meaning = ", the count that each unit of the neighbours' mean adds," if finding.is_rate else ""
    verb = "averages" if finding.is_average else "is"
    return [f"In this fit, {finding.name}{meaning} {verb} {stated(finding.estimate, level)}."]


@sentences.register
def _path_range(finding: PathRange, level: float, step: str) -> list[str]:
    (low, first), (high, second), (last, end) = finding.lowest, finding.highest, finding.last
    return [
        f"It ranged from {low:.3g} in {first} to {high:.3g} in {second}, and ended at {stated(last, level)} in {end}."
    ]


@sentences.register
def _drift(finding: Drift, level: float, step: str) -> list[str]:
    groups: list[list[str]] = [[], [], []]
    for name, probability in finding.probabilities.items():
        group = 0 if probability >= CONVINCING else 1 if probability <= 1 - CONVINCING else 2
        groups[group].append(f"{name} ({chance(probability)})")
    leads = "Changed over time", "Stayed constant, as far as the data show", "May or may not have changed"
    pairs = zip(leads, groups, strict=True)
    return [f"{lead} (probability of change): {', '.join(names)}." for lead, names in pairs if names]
