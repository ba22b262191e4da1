"""Nodes as shapes on a page: their outlines or points if they have places, and otherwise a drawing of the graph."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spillover.data.places import Places
from spillover.data.places.layout import MOST_DRAWN, by_hops

WIDTH = 1000  # of the drawing, in its own units; whole numbers are then fine enough
_MOST_PLACED = 3500  # nodes on a map, enough for the US counties
_MOST_EDGES = 6000  # lines, which keeps the page small
_MARGIN = 25  # so that a node at the edge is whole
_TALLEST = 1000  # so that a narrow country fits a screen


class Canvas(NamedTuple):
    nodes: np.ndarray  # those that are shown
    shapes: list[str]  # as SVG paths
    edges: str  # likewise
    weaker_edges: int  # which are not drawn
    height: int
    has_outlines: bool
    centres: list[list[int]]
    neighbours: list[list[int]]  # by the lines that are drawn


def _within_reach(edges: sparse.csr_array, focus: int) -> np.ndarray:
    hops = csgraph.shortest_path(edges, directed=False, unweighted=True, indices=focus)
    return np.sort(np.argsort(hops, kind="stable")[:MOST_DRAWN])


def _outline(ring: np.ndarray) -> str:
    whole = ring.round().astype(int)
    steps = np.diff(whole, axis=0)
    moves = " ".join(f"{x},{y}" for x, y in steps[steps.any(axis=1)].tolist())
    return f"M{whole[0, 0]},{whole[0, 1]}l{moves}z" if moves else ""


def _dot(centre: np.ndarray, radius: int) -> str:
    x, y = centre.round().astype(int)
    return f"M{x - radius},{y}a{radius},{radius} 0 1 0 {2 * radius},0a{radius},{radius} 0 1 0 {-2 * radius},0z"


def _lines(edges: sparse.csr_array, centres: np.ndarray) -> tuple[str, int, list[list[int]]]:
    """The strongest, each drawn once for both directions."""
    links = sparse.triu(abs(edges) + abs(edges).T, 1).tocoo()
    kept = np.argsort(-links.data, kind="stable")[: min(_MOST_EDGES, 6 * len(centres))]
    ends = np.hstack([centres[links.row[kept]], centres[links.col[kept]]]).round().astype(int)
    neighbours: list[list[int]] = [[] for _ in centres]
    for first, second in zip(links.row[kept].tolist(), links.col[kept].tolist(), strict=True):
        neighbours[first].append(second)
        neighbours[second].append(first)
    return "".join("M{},{}L{},{}".format(*each) for each in ends.tolist()), links.nnz - len(kept), neighbours


def canvas_of(places: Places | None, edges: sparse.csr_array, focus: int) -> Canvas | None:
    """Of a large panel, the part about the node in `focus`. None if there is nothing to draw."""
    if places is not None:
        distances = np.hypot(*(places.centres - np.nan_to_num(places.centres[focus])).T)
        nodes = np.sort(np.argsort(distances)[: min(_MOST_PLACED, np.isfinite(distances).sum())])
        centres, every = places.centres[nodes], places.rings()
        rings = [every[node] for node in nodes]
    elif edges.nnz:
        nodes = _within_reach(abs(edges), focus)
        centres, rings = by_hops(abs(edges)[nodes][:, nodes]), [[] for _ in nodes]
    else:
        return None
    points = np.vstack([centres, *(ring for each in rings for ring in each)])
    low, high = points.min(axis=0), points.max(axis=0)
    scale = 1 / max(*((high - low) / (np.array([WIDTH, _TALLEST]) - 2 * _MARGIN)), 1e-300)
    height = int((high - low)[1] * scale) + 2 * _MARGIN

    def on_page(these: np.ndarray) -> np.ndarray:
        return (these - (low + high) / 2) * [scale, -scale] + [WIDTH / 2, height / 2]

    has_outlines = any(rings)
    radius = 3 if has_outlines else int(np.clip(0.25 * np.sqrt(WIDTH * height / len(nodes)), 4, 22))
    shapes = [
        "".join(_outline(on_page(ring)) for ring in own) or _dot(centre, radius)
        for own, centre in zip(rings, on_page(centres), strict=True)
    ]
    lines, weaker, neighbours = _lines(edges[nodes][:, nodes], on_page(centres))
    places_on_page = on_page(centres).round().astype(int).tolist()
    return Canvas(nodes, shapes, lines, weaker, height, has_outlines, places_on_page, neighbours)
