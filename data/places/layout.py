"""Positions for nodes that have no places."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

MOST_DRAWN = 800  # nodes in a graph, whose layout is quadratic in them
_APART = 2.0  # hops between nodes without edges, which leaves room for their names
_FLAT = 0.05  # a layout's height over its width, below which it counts as a line
_ARC = 4.0  # radians
_STEPS = 40  # of the force-directed layout, a trade of time against overlap


def by_hops(edges: sparse.csr_array) -> np.ndarray:
    """Nodes without edges stand in rows below the others, where they take little room."""
    is_linked = (edges.sum(axis=0) + edges.sum(axis=1) - 2 * edges.diagonal()) > 0
    if is_linked.all() or is_linked.sum() < 2:
        return _scaled(edges)
    points = np.zeros((len(is_linked), 2))
    points[is_linked] = linked = _scaled(edges[is_linked][:, is_linked])
    per_row = max(int(np.ptp(linked[:, 0]) / _APART), int(np.sqrt(len(is_linked))))
    rows, columns = np.divmod(np.arange((~is_linked).sum()), per_row)
    points[~is_linked] = linked.min(axis=0) + _APART * np.column_stack([columns, -(rows + 1) / 2])
    return points


def _scaled(edges: sparse.csr_array) -> np.ndarray:
    """Points whose distances are near the numbers of hops between them: classical scaling, then stress majorisation."""
    hops = csgraph.shortest_path(edges, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() * 0.75 + 1
    squares = hops**2 - (hops**2).mean(axis=0)
    sizes, axes = np.linalg.eigh(-(squares - squares.mean(axis=1, keepdims=True)) / 2)
    points = axes[:, [-1, -2]] * np.sqrt(sizes[[-1, -2]].clip(0))
    points += 0.01 * np.random.default_rng(0).standard_normal(points.shape)  # parts nodes with the same neighbours
    weights = np.divide(1, hops**2, out=np.zeros(hops.shape), where=hops > 0)
    for _ in range(_STEPS):
        apart = np.hypot(*(each[:, None] - each for each in points.T))
        pushes = weights * hops / np.maximum(apart, 1e-9)
        moved = weights @ points + pushes.sum(axis=1, keepdims=True) * points - pushes @ points
        points = (points + moved / weights.sum(axis=1, keepdims=True)) / 2
    return _bent(points)


def _bent(points: np.ndarray) -> np.ndarray:
    """A chain is laid along an arc, since on a straight line its edges would hide each other."""
    along, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if len(points) < 3 or sizes[1] > _FLAT * sizes[0]:
        return points
    angles = _ARC * (along[:, 0] - along[:, 0].mean()) / np.ptp(along[:, 0])
    return np.column_stack([np.sin(angles), np.cos(angles)]) * sizes[0] * np.ptp(along[:, 0]) / _ARC
