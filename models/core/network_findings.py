"""The findings that the models of an unknown network share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import pandas as pd

from spillover.models.core.findings import Finding
from spillover.models.core.posterior import EdgeWeights

N_NAMED = 4  # edges or changes that a finding names; the tables have them all

# What an edge's probability is of: its sign, its having more than an equal share of its target's weight, or its
# presence.
type Criterion = Literal["sign", "share", "presence"]


@dataclass(frozen=True)
class SelectedEdges(Finding):
    n_selected: int
    n_candidates: int
    criterion: Criterion
    threshold: float  # the probability from which an edge is selected
    time: str | None  # None for selected at any time step, with weights averaged over time
    are_pairs: bool  # an edge and its reverse count once, with the sum of their weights
    strongest: list[tuple[str, str, float]]  # source, target and weight

    @classmethod
    def of(cls, edges: EdgeWeights, nodes: pd.Index, criterion: Criterion, last_time: str | None = None) -> Self:
        """At the last time step if its label is given, and otherwise at any."""
        span = slice(None if last_time is None else -1, None)
        probability, weight = edges.probability[span].max(axis=0), edges.mean[span].mean(axis=0)
        is_candidate, are_pairs = edges.source != edges.target, edges.reverse is not None
        if edges.reverse is not None:
            index = np.arange(len(weight))
            is_candidate &= index >= edges.reverse
            weight = weight + weight[edges.reverse] * (index != edges.reverse)
        selected = np.flatnonzero(is_candidate & (probability >= edges.threshold))
        named = selected[np.argsort(-np.abs(weight[selected]))[:N_NAMED]]
        strongest = list(zip(nodes[edges.source[named]], nodes[edges.target[named]], weight[named], strict=True))
        return cls(len(selected), int(is_candidate.sum()), criterion, edges.threshold, last_time, are_pairs, strongest)


@dataclass(frozen=True)
class Rewiring(Finding):
    """How many edges credibly changed, and the clearest of those changes."""

    n_changes: int
    switches: Sequence[tuple[str, bool, str]] = ()  # the edge, whether it appeared or disappeared, and when
    drifts: Sequence[tuple[str, list[tuple[float, str]]]] = ()  # the edge, and its weight at two times
