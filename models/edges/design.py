"""A changing network as a panel: one series for each pair of nodes, with the pairs that it touches as its network."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.covariates import Covariate
from spillover.data.errors import InputError, require_within
from spillover.data.network import Network
from spillover.data.panel import Panel

_NODES = 3, 150  # the fewest that give a pair neighbours, and the most, since the pairs' network grows as their cube
_FEWEST_TIMES = 4  # one for the lag, and a few transitions to fit
_MOST_VALUES = 2 * 10**7  # in the panel of pairs, which is dense
ARROWS = {True: " -> ", False: " -- "}  # by whether the edges are directed


class Dyads(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    nodes: pd.Index
    is_directed: bool

    @classmethod
    def of(cls, network: Network, is_directed: bool | None = None) -> "Dyads":
        """Undirected if every version of the network is symmetric."""
        size = network.matrices[0].shape[0]
        if network.times is None or len(network.times) < _FEWEST_TIMES:
            raise InputError("Modelling edges needs the network at four times or more. Give it a 'time' column.")
        if not _NODES[0] <= size <= _NODES[1]:
            raise InputError(
                f"Edges are modelled for {_NODES[0]} to {_NODES[1]} nodes, not {size:,}. Exclude some, or take the "
                "network as given."
            )
        is_symmetric = not any((each != each.T).nnz for each in network.matrices)
        if is_directed is False and not is_symmetric:
            raise InputError("The fitted network was undirected, and the new one is not. List each edge both ways.")
        is_directed = not is_symmetric if is_directed is None else is_directed
        source, target = np.nonzero(1 - np.eye(size)) if is_directed else np.triu_indices(size, 1)
        nodes = pd.RangeIndex(size).astype(str) if network.nodes is None else network.nodes
        return cls(source, target, nodes, is_directed)

    def values(self, matrix: sparse.csr_array) -> np.ndarray:
        return matrix.toarray()[self.target, self.source]

    def directed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sources, targets and weights of (..., pair) values. An undirected pair gives two edges."""
        if self.is_directed:
            return self.source, self.target, values
        return np.hstack([self.source, self.target]), np.hstack([self.target, self.source]), np.tile(values, 2)

    def touching(self) -> dict[str, sparse.csr_array]:
        count = len(self.source)
        starts, ends = (
            sparse.csr_array((np.ones(count), (np.arange(count), each)), (count, len(self.nodes))) for each in self[:2]
        )
        if not self.is_directed:
            return {"adjacent": (starts + ends) @ (starts + ends).T - 2 * sparse.eye_array(count)}
        place = np.zeros((len(self.nodes),) * 2, dtype=int)
        place[self.source, self.target] = np.arange(count)
        reverse = sparse.csr_array((np.ones(count), (np.arange(count), place[self.target, self.source])))
        return {
            "reverse": reverse,
            "same_source": starts @ starts.T - sparse.eye_array(count),
            "same_target": ends @ ends.T - sparse.eye_array(count),
        }

    def ends(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each pair's regressors from its nodes' (..., N) values."""
        source, target = values[..., self.source], values[..., self.target]
        if self.is_directed:
            return {"source_value": source, "target_value": target}
        return {"mean_value": (source + target) / 2}

    def blocks(self, groups: pd.Index) -> pd.Index:
        """Each pair's two communities, from each node's."""
        names = np.asarray(groups, dtype=object)
        ends = np.array([names[self.source], names[self.target]])
        first, second = ends if self.is_directed else np.sort(ends, axis=0)
        return pd.Index(first + ARROWS[self.is_directed] + second)

    def panel(
        self, network: Network, times: pd.Index, is_binary: bool, covariates: Mapping[str, Network], groups: Any
    ) -> Panel:
        """A time at which the network is not listed is missing. The `covariates` and the nodes' `groups` are
        aligned with it."""
        assert network.times is not None
        limits = {"pairs x time steps": (len(self.source) * max(len(times), len(network.times)), _MOST_VALUES)}
        require_within("A model of the edges", limits, "Give fewer nodes or times.")
        values = np.array([self.values(each != 0 if is_binary else each) for each in network.matrices], dtype=float)
        names = self.nodes[self.source] + ARROWS[self.is_directed] + self.nodes[self.target]
        frame = pd.DataFrame(values, network.times, names)
        panel = Panel(frame[~frame.index.duplicated(keep="last")].reindex(times))
        panel.networks = {
            name: Network(each).replaced(nodes=panel.nodes, notes=[]) for name, each in self.touching().items()
        }
        panel.groups = None if groups is None else self.blocks(groups)
        panel.input_notes.append(f"Each 'node' of this fit is one of the pairs of {len(self.nodes)} nodes.")
        for name, each in covariates.items():
            if each.times is not None:
                raise InputError(f"The edge covariate '{name}' must not change over time. Give one time's values.")
            panel.covariates[name] = Covariate(self.values(each.matrices[0])[None], None)
        return panel
