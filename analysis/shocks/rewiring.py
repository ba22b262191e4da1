"""An operator with some of its edges cut, or with another network."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError, listing
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.data.readers import read_networks
from spillover.models.core.propagation import Matrix, Operator


class Rewiring:
    """`cut` holds nodes, whose edges all go, and ``(source, target)`` pairs."""

    def __init__(self, panel: Panel, cut: Iterable[Any], network: Any, notes: list[str]) -> None:
        self.panel, self.cut = panel, [cut] if isinstance(cut, str) else list(cut)
        pairs = [each for each in self.cut if isinstance(each, tuple | list)]
        if any(len(each) != 2 for each in pairs):
            raise InputError("A cut is a node, or an edge as (source, target).")
        ends = (
            [each[0] for each in pairs],
            [each[1] for each in pairs],
            [each for each in self.cut if each not in pairs],
        )
        self.sources, self.targets, self.alone = (
            panel._variables.positions(locate(as_names(each), panel._sites, "The cut", notes), len(panel.nodes))
            for each in ends
        )
        named = {} if network is None else read_networks(network, like=panel.networks)
        named = named if isinstance(named, Mapping) else {next(iter(panel.networks), "network"): named}
        self.given = panel._aligned(named)
        self._done: dict[str, tuple[Matrix, Matrix]] = {}  # time steps that share a network share its change

    def __bool__(self) -> bool:
        return bool(self.cut or self.given)

    def _without(self, matrix: Matrix) -> Matrix:
        edges, size = (
            sparse.coo_array(matrix if sparse.issparse(matrix) else np.ones(matrix.shape[1:])),
            np.int64(matrix.shape[-1]),
        )
        is_cut = np.isin(edges.row * size + edges.col, self.targets * size + self.sources)
        kept = ~(is_cut | np.isin(edges.row, self.alone) | np.isin(edges.col, self.alone))
        found = sparse.csr_array((edges.data * kept, edges.coords), edges.shape)
        return found if sparse.issparse(matrix) else matrix * found.toarray()

    def __call__(self, operator: Operator, row: int) -> Operator:
        used = {term.network for term in (*operator.terms, *operator.ma_terms) if term.network}
        if any(term.stage > 1 for term in operator.terms):
            raise InputError("Edges cannot be changed under neighbour stages or a decay. Fit with hops instead.")
        if unknown := [name for name in self.given if name not in used or not sparse.issparse(operator.networks[name])]:
            raise InputError(f"This model takes no given network {listing(unknown)}. Cut edges instead.")
        networks = {}
        for name, matrix in operator.networks.items():
            if name in self.given and (matrix := self.given[name].at(self.panel.times[[row]])[0]) is None:
                raise InputError(
                    f"The other network starts after {self.panel.times.astype(str)[row]}. Give it from then."
                )
            if name not in self._done or self._done[name][0] is not matrix:
                self._done[name] = matrix, self._without(matrix) if self.cut else matrix
            networks[name] = self._done[name][1]
        return replace(operator, networks=networks)

    def require_effect(self, before: list[Operator], after: list[Operator]) -> None:
        changes = (
            abs(one.networks[name] - other.networks[name]).sum()
            for one, other in zip(before, after, strict=True)
            for name in one.networks
        )
        if self.cut and not any(changes):
            raise InputError(
                f"The model has no edge to cut at {listing(self.cut)}. Check the direction: source, target."
            )
