"""Communities of a changing network, by Louvain's method (Blondel and others 2008).

The search is repeated whenever the weights have changed. Each community then takes the label of the earlier one that it
overlaps most, by an optimal assignment, so that labels persist through time.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

_NEGLIGIBLE = 0.01  # a relative change in the weights that cannot be worth a new search
_EFFORT = 2000  # edges x tries, so that a large network is searched once
_MOST_TRIES = 8  # for a small one; more seldom find a better partition


def _louvain(links: sparse.csr_array, seed: int, before: np.ndarray | None) -> np.ndarray:
    """Louvain's search is greedy, so the best of several is taken, unless the earlier communities do as well."""
    import networkx as nx

    if not links.nnz:
        return np.arange(links.shape[0])
    graph, tries = nx.Graph(links), [] if before is None else [np.unique(before, return_inverse=True)[1]]
    for attempt in range(int(np.clip(_EFFORT // links.nnz, 1, _MOST_TRIES))):
        tries.append(np.zeros(links.shape[0], dtype=int))
        for label, members in enumerate(sorted(nx.community.louvain_communities(graph, seed=seed + attempt), key=min)):
            tries[-1][list(members)] = label
    edges = links.tocoo()

    def modularity(labels: np.ndarray) -> float:
        totals = np.bincount(labels[edges.row], edges.data)
        return edges.data[labels[edges.row] == labels[edges.col]].sum() - totals @ totals / totals.sum()

    return max(tries, key=modularity)


def _matched(labels: np.ndarray, before: np.ndarray, unused: int) -> np.ndarray:
    """Each community takes the label of the earlier one that it overlaps most; the rest get new labels."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and most commands never need it

    overlap = sparse.coo_array((np.ones(len(labels)), (labels, before))).toarray()
    names = np.full(len(overlap), -1)
    for new, old in zip(*linear_sum_assignment(overlap, maximize=True), strict=True):
        names[new] = old if overlap[new, old] else -1
    names[names < 0] = unused + np.arange((names < 0).sum())
    return names[labels]


def communities(matrices: Iterable[sparse.csr_array], seed: int) -> np.ndarray:
    """(T, N) labels from 0, for the positive part of each W + W'."""
    found: list[np.ndarray] = []
    searched, unused = None, 0
    for matrix in matrices:
        links = (matrix + matrix.T - 2 * sparse.diags_array(matrix.diagonal())).maximum(0)
        if searched is None or abs(links - searched).sum() > _NEGLIGIBLE * searched.sum():
            searched, labels = links, _louvain(links, seed, found[-1] if found else None)
            labels = _matched(labels, found[-1], unused) if found else labels
            unused = max(unused, labels.max() + 1)
        found.append(labels)
    return np.array(found)
