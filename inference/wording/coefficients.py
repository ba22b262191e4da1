"""Sentences on a regression's coefficients."""

import numpy as np

from spillover.inference.wording.base import CONVINCING, chance, sentences, stated
from spillover.models.core.findings import (
    CrossEffect,
    DistanceDecay,
    Drift,
    Interval,
    Modification,
    NeighboursCovariate,
    NoNetworkTerm,
    PathRange,
    SamePeriod,
    Spillover,
)


@sentences.register
def _no_network_term(finding: NoNetworkTerm, level: float, step: str) -> list[str]:
    return ["This model has no network term, so it says nothing about spillover."]


@sentences.register
def _spillover(finding: Spillover, level: float, step: str) -> list[str]:
    source = "mean" if finding.is_of_mean else "weighted sum"
    meaning = f", the count that each unit of the neighbours' {source} adds," if finding.is_rate else ""
    verb = "averages" if finding.is_average else "is"
    return [f"In this fit, {finding.name}{meaning} {verb} {stated(finding.estimate, level)}."]


@sentences.register
def _cross_effect(finding: CrossEffect, level: float, step: str) -> list[str]:
    verb = "averages" if finding.is_average else "is"
    return [
        f"The effect of a node's {finding.source} on its {finding.target} the next {step}, {finding.name}, {verb} "
        f"{stated(finding.estimate, level)}."
    ]


@sentences.register
def _same_period(finding: SamePeriod, level: float, step: str) -> list[str]:
    verb = "averages" if finding.is_average else "is"
    return [
        f"In this fit, {finding.name}, the response to the neighbours within the same {step}, {verb} "
        f"{stated(finding.estimate, level)}. That takes their dependence to be spillover, and not correlated errors."
    ]


@sentences.register
def _neighbours_covariate(finding: NeighboursCovariate, level: float, step: str) -> list[str]:
    return [
        f"The coefficient of the neighbours' {finding.covariate}, {finding.name}, is {stated(finding.estimate, level)}."
    ]


@sentences.register
def _modification(finding: Modification, level: float, step: str) -> list[str]:
    change = f"changes {finding.parent} by {stated(finding.estimate, level)}"
    if finding.is_factor:
        change = f"multiplies {finding.parent} by {stated(Interval(*np.exp(finding.estimate)), level)}"
    return [f"Each unit of a node's {finding.covariate} {change}, from its value where that is 0."]


@sentences.register
def _distance_decay(finding: DistanceDecay, level: float, step: str) -> list[str]:
    estimate = finding.estimate
    power = f"{estimate.mean:.3g}" if np.isnan(estimate.lower) else stated(estimate, level)
    return [
        f"The weights fall with the graph distance, up to {finding.farthest}, at a power of {power}. So a node two "
        f"edges away has {2**-estimate.mean:.0%} of a neighbour's weight."
    ]


@sentences.register
def _path_range(finding: PathRange, level: float, step: str) -> list[str]:
    (low, first), (high, second), (last, end) = finding.lowest, finding.highest, finding.last
    return [
        f"The coefficient ranged from {low:.3g} in {first} to {high:.3g} in {second}, and ended at "
        f"{stated(last, level)} in {end}."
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
