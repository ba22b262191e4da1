"""Where the nodes are: polygons or points, for maps and to find each node's neighbours."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import InputError, counted, listing, require_whole
from spillover.data.labels import as_names, positions_of

NEEDS_GEO = "needs the geo extra. Install it with pip install 'spillover[geo]'"
_NEAREST = 4  # neighbours of a point by default, as on a square lattice
_TOUCHING = 1e-6  # outlines within this share of the map's width meet, which allows for rounded coordinates
_WIDE_GAP = 90  # degrees of longitude without a node, from which the map is cut there and not at the date line
_HIGHEST_LATITUDE = 75  # degrees; caps the projection's squeeze, so that a polar map keeps some width

# Outlines are snapped to a grid. A finer one draws better maps, and makes saved fits and reports larger.
_FINEST = 1500  # grid lines across the map, at first
_MOST_POINTS = 60_000  # that are kept of all the outlines
_COARSENING = 1.5  # the factor by which the grid's spacing grows until they fit

type Rings = list[np.ndarray]  # (point, 2) each


class Features(NamedTuple):
    """The shapes and their properties, as a file has them. A point is a ring of length one."""

    properties: pd.DataFrame
    rings: list[Rings]
    is_geographic: bool  # whether they are in degrees of longitude and latitude
    origin: str


class Places(NamedTuple):
    """The nodes' centres and simplified outlines, projected on a plane for maps."""

    centres: np.ndarray  # (N, 2), NaN for a node without a place
    points: np.ndarray  # (P, 2) of all rings, one after another
    ring_ends: np.ndarray  # (R,)
    ring_nodes: np.ndarray  # (R,)

    def rings(self) -> list[Rings]:
        """Each node's rings."""
        found: list[Rings] = [[] for _ in self.centres]
        for node, ring in zip(self.ring_nodes, np.split(self.points, self.ring_ends), strict=False):
            found[node].append(ring)
        return found


def _have_outlines(rings: list[Rings]) -> bool:
    return all(any(len(ring) > 2 for ring in each) for each in rings)


def _joined(features: Features, nodes: pd.Index, notes: list[str]) -> list[Rings]:
    """Each node's rings, by the property that matches the most names."""
    table, where = features.properties, features.origin
    found = {name: positions_of(as_names(cells.astype(object)), nodes) for name, cells in table.items()}
    # Among equals, one that names each feature once is the better.
    scores = {name: (len(set(at[at >= 0])), -int((at >= 0).sum())) for name, at in found.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if not best or 2 * scores[best[0]][0] <= len(nodes):
        held = ", ".join(f"{name} ('{cells.iloc[0]}')" for name, cells in list(table.items())[:10]) or "none"
        raise InputError(
            f"No property of {where} holds the panel's names, such as {listing(nodes[:3], 3)}. It has {held}. Use the "
            "same names in both; --columns can choose the panel's column of names."
        )
    if rivals := [name for name in best if not np.array_equal(found[name], found[best[0]])]:
        raise InputError(
            f"In {where}, both '{best[0]}' and '{rivals[0]}' hold the panel's names, but for different places. Say "
            f"which is meant, as in --places {best[0]}=FILE (places={{'{best[0]}': file}})."
        )
    rings: list[Rings] = [[] for _ in nodes]
    for place, own in zip(found[best[0]], features.rings, strict=True):
        if place >= 0:
            rings[place] += own
    unused = int((found[best[0]] < 0).sum())
    rest = f"; {counted(unused, 'place')} not in the panel left out" if unused else ""
    notes.append(f"{where} was joined to the panel by '{best[0]}'{rest}.")
    return rings


def _centre(rings: Rings) -> np.ndarray:
    """The centroid of the largest ring."""
    if not rings:
        return np.full(2, np.nan)
    shifted = [ring - ring[0] for ring in rings]
    crosses = [each[:, 0] * np.roll(each[:, 1], -1) - np.roll(each[:, 0], -1) * each[:, 1] for each in shifted]
    at = int(np.argmax([abs(each.sum()) for each in crosses]))
    if not crosses[at].sum():
        return np.vstack(rings).mean(axis=0)
    return rings[at][0] + crosses[at] @ (shifted[at] + np.roll(shifted[at], -1, axis=0)) / (3 * crosses[at].sum())


def _nearest(centres: np.ndarray, count: int, is_geographic: bool) -> sparse.csr_array:
    from scipy.spatial import KDTree

    size = len(centres)
    require_whole("The number of neighbours (--neighbours)", count, 1, size - 1)
    if is_geographic:  # chords rank as the arcs over them do
        longitude, latitude = np.radians(centres.T)
        centres = np.column_stack(
            [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        )
    found = KDTree(centres).query(centres, count + 1)[1]
    # Where places coincide, a node need not be the first that it finds.
    others = np.take_along_axis(found, np.argsort(found == np.arange(size)[:, None], axis=1, kind="stable"), axis=1)
    targets = np.arange(size).repeat(count)
    return sparse.csr_array((np.ones(size * count), (targets, others[:, :count].ravel())), (size, size))


def _borders(rings: list[Rings], where: str) -> sparse.csr_array:
    """Queen contiguity: the nodes whose outlines meet, if only at a corner."""
    if not _have_outlines(rings):
        raise InputError(f"{where} has points, which have no borders. Take the nearest instead, as in --neighbours 4.")
    try:
        import shapely
    except ImportError:
        raise InputError(f"Finding borders {NEEDS_GEO}, or take the nearest, as in --neighbours 4.") from None
    lines = [shapely.MultiLineString([ring for ring in each if len(ring) > 2]) for each in rings]
    low, high = shapely.total_bounds(lines).reshape(2, 2)
    pairs = shapely.STRtree(lines).query(lines, "dwithin", _TOUCHING * (high - low).max())
    pairs = pairs[:, pairs[0] != pairs[1]]
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(rings),) * 2)


def _in_a_plane(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The equirectangular projection, true to scale at the middle latitude, and cut in the widest empty gap."""
    longitudes = np.sort(centres[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    cut = longitudes[gaps.argmax()] + gaps.max() / 2 if gaps.max() > _WIDE_GAP else 180
    squeeze = np.cos(np.radians(min(abs(centres[:, 1].min() + centres[:, 1].max()) / 2, _HIGHEST_LATITUDE)))
    return np.column_stack([(points[:, 0] - cut) % 360 * squeeze, points[:, 1]])


def _thinned(rings: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rings snapped to one grid, so that neighbours still share borders, and coarse enough to leave few points."""
    step = np.ptp(np.vstack(rings), axis=0).max() / _FINEST or 1.0
    while True:
        cells = [np.round(ring / step) for ring in rings]
        kept = [each[(each != np.roll(each, 1, axis=0)).any(axis=1)] for each in cells]
        if sum(len(each) for each in kept if len(each) > 2) <= _MOST_POINTS:
            return [each * step for each in kept]
        step *= _COARSENING


def _places(rings: list[Rings], centres: np.ndarray, is_geographic: bool) -> Places:
    owned = [(node, ring) for node, each in enumerate(rings) for ring in each if len(ring) > 2]
    if is_geographic:
        known = centres[~np.isnan(centres[:, 0])]
        owned = [(node, _in_a_plane(ring, known)) for node, ring in owned]
        centres = _in_a_plane(centres, known)
    thinned = _thinned([ring for _, ring in owned]) if owned else []
    kept = [(node, ring) for (node, _), ring in zip(owned, thinned, strict=True) if len(ring) > 2]
    points = np.vstack([np.zeros((0, 2)), *(ring for _, ring in kept)])
    ends = np.cumsum([len(ring) for _, ring in kept], dtype=int)
    return Places(centres, points, ends, np.array([node for node, _ in kept], dtype=int))


def places_and_neighbours(
    features: Features, nodes: pd.Index, neighbours: Any, notes: list[str]
) -> tuple[Places, sparse.csr_array | None]:
    """The nodes' places, and the network that `neighbours` asks for: ``"borders"``, a number, ``"none"``, or by
    default whichever of the first two suits the features."""
    rings, where = _joined(features, nodes, notes), features.origin
    centres = np.array(list(map(_centre, rings)))
    lacking = nodes[np.isnan(centres[:, 0])]
    if len(lacking) == len(nodes) or (len(lacking) and neighbours != "none"):
        raise InputError(
            f"{where} has no place for {listing(lacking)}, so their neighbours are unknown. Use the same names in "
            "both, or leave them out (--exclude)."
        )
    if len(lacking):
        notes.append(f"{where} has no place for {listing(lacking)}, so maps leave them out.")
    if neighbours is None:
        neighbours = "borders" if _have_outlines(rings) else min(_NEAREST, len(nodes) - 1)
    network = None
    if neighbours == "borders":
        network = _borders(rings, where)
        notes.append("Places whose outlines meet, if only at a corner, were taken as neighbours.")
    elif isinstance(neighbours, str) and neighbours != "none" and not neighbours.isdecimal():
        raise InputError(f"--neighbours (neighbours=) takes 'borders', a number or 'none', not '{neighbours}'.")
    elif neighbours != "none":
        count = int(neighbours) if isinstance(neighbours, str) else neighbours
        network = _nearest(centres, count, features.is_geographic)
        notes.append(f"Each node's sources are its {neighbours} nearest, by the distance between their centres.")
    return _places(rings, centres, features.is_geographic), network
