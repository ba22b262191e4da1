"""A state for each node: how much likelier its edges are than those of a reference node."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spillover.data.errors import InputError, listing, with_near_matches
from spillover.data.panel import Panel
from spillover.models.edges.design import ARROWS
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.terms.basic import Term


@dataclass(frozen=True)
class Propensity(Term):
    """One for the pairs that have the node at this `end`, and zero for the others."""

    kind = "propensities"

    end: str  # source or target; node, where edges have no direction
    node: str
    pairs: np.ndarray = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        return f"{self.end}_propensity[{self.node}]"

    @property
    def selectors(self) -> set[str]:
        return {*super().selectors, f"{self.end}_propensity"}

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return self.pairs


def propensities(panel: Panel, references: Sequence[str], has_blocks: bool) -> list[Propensity]:
    """For each node of a panel of pairs but the `references`. If it `has_blocks`, each group has an intercept."""
    is_directed = "reverse" in panel.networks
    split = [name.split(ARROWS[is_directed]) for name in panel.nodes]
    if any(len(each) != 2 for each in split):
        raise InputError(
            f"Propensities need pairs named as in 'A{ARROWS[is_directed]}B'. Give an edge list, whose nodes' names "
            "hold no such arrow."
        )
    sources, targets = np.array(split).T
    nodes = np.union1d(sources, targets).tolist()
    if unknown := [name for name in references if name not in nodes]:
        raise InputError(f"The network has no node {with_near_matches(unknown, nodes)}. Choose from {listing(nodes)}.")
    ends = {"source": [sources], "target": [targets]} if is_directed else {"node": [sources, targets]}
    terms = [
        Propensity(end, node, np.sum([each == node for each in columns], axis=0, dtype=float))
        for end, columns in ends.items()
        for node in nodes
        if node not in references
    ]
    _require_identified(terms, panel, has_blocks)
    return terms


def _require_identified(terms: list[Propensity], panel: Panel, has_blocks: bool) -> None:
    blocks = np.asarray(panel.groups) if has_blocks and panel.groups is not None else np.zeros(len(panel.nodes))
    columns = np.array([*(blocks == each for each in np.unique(blocks)), *(term.pairs for term in terms)], dtype=float)
    if np.linalg.matrix_rank(columns @ columns.T, hermitian=True) < len(columns):
        raise InputError(
            "The propensities cannot be told from the intercepts. Name a node of each community in "
            "`propensities_against`."
        )
