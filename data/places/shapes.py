"""Polygons and points: as a file has them, and simplified on a plane for maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

NEEDS_GEO = "needs the geo extra. Install it with pip install 'spillover[geo]'"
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
    notes: tuple[str, ...] = ()


class Places(NamedTuple):
    """The nodes' centres and simplified outlines, projected on a plane for maps."""

    centres: np.ndarray  # (N, 2), NaN for a node without a place
    points: np.ndarray  # (P, 2) of all rings, one after another
    ring_ends: np.ndarray  # (R,)
    ring_nodes: np.ndarray  # (R,)

    def of_nodes(self, kept: np.ndarray) -> "Places":
        """Under this mask."""
        lengths, is_kept = np.diff(self.ring_ends, prepend=0), kept[self.ring_nodes]
        owners = (kept.cumsum() - 1)[self.ring_nodes[is_kept]]
        return Places(self.centres[kept], self.points[is_kept.repeat(lengths)], lengths[is_kept].cumsum(), owners)

    def rings(self) -> list[Rings]:
        """Each node's rings."""
        found: list[Rings] = [[] for _ in self.centres]
        for node, ring in zip(self.ring_nodes, np.split(self.points, self.ring_ends), strict=False):
            found[node].append(ring)
        return found


def have_outlines(rings: list[Rings]) -> bool:
    return all(any(len(ring) > 2 for ring in each) for each in rings)


def area(ring: np.ndarray) -> float:
    east, north = (ring - ring[0]).T
    return float(abs(east @ np.roll(north, -1) - north @ np.roll(east, -1))) / 2


def centre(rings: Rings) -> np.ndarray:
    """The centroid of the largest ring."""
    if not rings:
        return np.full(2, np.nan)
    shifted = [ring - ring[0] for ring in rings]
    crosses = [each[:, 0] * np.roll(each[:, 1], -1) - np.roll(each[:, 0], -1) * each[:, 1] for each in shifted]
    at = int(np.argmax([abs(each.sum()) for each in crosses]))
    if not crosses[at].sum():
        return np.vstack(rings).mean(axis=0)
    return rings[at][0] + crosses[at] @ (shifted[at] + np.roll(shifted[at], -1, axis=0)) / (3 * crosses[at].sum())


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


def projected(rings: list[Rings], centres: np.ndarray, is_geographic: bool) -> Places:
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
