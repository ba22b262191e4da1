"""Who an intervention can reach, and when: an exposure mapping by graph distance.

At each time step, a node's hop is the length of the shortest path to it from any node treated so far, along the edges'
direction. The treated are at hop 0. The nodes at one hop form a ring. With staggered starts a node can move inwards, so
each observation counts for the ring that its node was in at the time.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from spillover.data.panel import Panel


def edges_since(panel: Panel, first: int) -> sparse.csr_array:
    """By source and target: every edge that any of the networks has from this time step on."""
    used = {id(each): each for network in panel.networks.values() for each in network.at(panel.times[first:])}
    empty = sparse.csr_array((len(panel.nodes),) * 2)
    return sparse.csr_array(sum((abs(each) for each in used.values() if each is not None), empty).T)


def _hops_from(edges: sparse.csr_array, is_source: np.ndarray) -> np.ndarray:
    """(time, N), for a (time, N) mask that changes at few time steps."""
    masks, index = np.unique(is_source, axis=0, return_inverse=True)
    hops = np.full(masks.shape, np.inf)
    for row in np.flatnonzero(masks.any(axis=1)):
        hops[row] = dijkstra(edges, indices=np.flatnonzero(masks[row]), unweighted=True, min_only=True)
    return hops[index]


class Exposure(NamedTuple):
    """Time runs from the first intervention to the panel's end."""

    first: int
    hops: np.ndarray  # (time, N); infinite where no path leads
    is_during: np.ndarray  # (time, N) whether one of the nearest treated nodes is still under treatment
    edges: sparse.csr_array

    @classmethod
    def of(cls, panel: Panel, starts: np.ndarray, ends: np.ndarray) -> "Exposure":
        """Each node is under treatment from its start until just before its end."""
        first = int(starts.min())
        steps = np.arange(first, len(panel.times))[:, None]
        edges = edges_since(panel, first)
        hops = _hops_from(edges, steps >= starts)
        from_active = _hops_from(edges, (steps >= starts) & (steps < ends))
        return cls(first, hops, np.isfinite(hops) & (from_active == hops), edges)

    def starts(self, reach: int) -> np.ndarray:
        """(N,) when each node first comes within so many hops; one past the panel's last time step if it never does."""
        return self.first + (self.hops > reach).sum(axis=0)

    @property
    def end(self) -> int:
        """One past the last time step at which any node is under treatment."""
        return self.first + int(np.flatnonzero(self.is_during.any(axis=1))[-1]) + 1

    def ring(self, hop: int) -> np.ndarray:
        """The nodes that end up at this hop."""
        return np.flatnonzero(self.hops[-1] == hop)

    def n_beyond(self, reach: int) -> int:
        return int((self.hops[-1] > reach).sum())
