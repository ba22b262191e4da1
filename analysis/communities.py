"""Louvain communities whose labels persist through time."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

_NEGLIGIBLE = 0.01  # a relative change in the weights that cannot be worth a new search


def _louvain(ties: sparse.csr_array, seed: int) -> np.ndarray:
    import networkx as nx

    labels = np.arange(ties.shape[0])
    if ties.nnz:
        for label, members in enumerate(sorted(nx.community.louvain_communities(nx.Graph(ties), seed=seed), key=min)):
            labels[list(members)] = label
    return labels


def _matched(labels: np.ndarray, before: np.ndarray, unused: int) -> np.ndarray:
    """Each community takes the label of the earlier one that it overlaps most; the rest get new labels."""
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
        ties = (matrix + matrix.T).maximum(0)
        if searched is None or abs(ties - searched).sum() > _NEGLIGIBLE * searched.sum():
            searched, labels = ties, _louvain(ties, seed)
            labels = _matched(labels, found[-1], unused) if found else labels
            unused = max(unused, labels.max() + 1)
        found.append(labels)
    return np.array(found)
