"""Perturbed networks and panels, for placebos and stress tests. A network that changes over time is perturbed alike at
every time."""

import copy

import numpy as np
from scipy import sparse

from spillover.data.covariates import Covariate
from spillover.data.network import Network
from spillover.data.panel import Panel

_SWAPS = 10  # swaps tried for each edge; more randomise the graph further, and cost more


def thinned(network: Network, share: float, rng: np.random.Generator) -> Network:
    """The network without a random `share` of its edges."""
    kept = sparse.csr_array(sum(abs(matrix) for matrix in network.matrices))
    kept.data = 1.0 * (rng.permutation(kept.nnz) >= round(share * kept.nnz))
    return network.replaced(matrices=[sparse.csr_array(matrix * kept) for matrix in network.matrices])


def blurred(network: Network, share: float) -> Network:
    """The network with a `share` of each row's weight spread evenly over all the other nodes."""
    size = network.matrices[0].shape[0]
    even = (1 - np.eye(size)) / max(size - 1, 1)
    mixed = [(1 - share) * each + share * abs(each).sum(axis=1)[:, None] * even for each in network.matrices]
    return network.replaced(matrices=list(map(sparse.csr_array, mixed)))


def permuted(network: Network, rng: np.random.Generator) -> Network:
    """The same graph, with the nodes' labels shuffled."""
    order = rng.permutation(network.matrices[0].shape[0])
    return network.replaced(matrices=[matrix[order][:, order] for matrix in network.matrices])


def rewired(network: Network, rng: np.random.Generator) -> Network:
    """Pairs of edges swap their sources, so every node keeps both its degrees. A complete graph cannot change."""
    seed = int(rng.integers(2**62))
    return network.replaced(matrices=[_swapped(matrix, np.random.default_rng(seed)) for matrix in network.matrices])


def _swapped(matrix: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    edges = matrix.tocoo()
    targets, sources = edges.row.tolist(), edges.col.tolist()
    present = set(zip(targets, sources, strict=True))
    for a, b in rng.integers(max(edges.nnz, 1), size=(_SWAPS * edges.nnz, 2)).tolist():
        new = {(targets[a], sources[b]), (targets[b], sources[a])}
        if targets[a] != sources[b] and targets[b] != sources[a] and present.isdisjoint(new):
            present ^= new | {(targets[a], sources[a]), (targets[b], sources[b])}
            sources[a], sources[b] = sources[b], sources[a]
    return sparse.csr_array((edges.data, (targets, sources)), shape=matrix.shape)


def delayed(network: Network) -> Network:
    """The network one version out of date: each applies only from the time of the next."""
    return network.replaced(matrices=[network.matrices[0], *network.matrices[:-1]])


def shifted_in_time(panel: Panel, offsets: np.ndarray) -> Panel:
    """Each modelled series and its covariates, turned round by its own offset."""
    steps = (np.arange(len(panel.times))[:, None] + offsets) % len(panel.times)

    def shifted(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.broadcast_to(values, steps.shape), steps, axis=0)

    other = copy.copy(panel)
    other.values = shifted(panel.values)
    other.covariates = {
        name: each if each.times is None else Covariate(shifted(each.at(panel.times)), panel.times)
        for name, each in panel.covariates.items()
    }
    return other
