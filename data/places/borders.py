"""Which outlines meet, and which only just fail to."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.data.places.shapes import NEEDS_GEO, Rings, area

_TOUCHING = 1e-6  # outlines within this share of the map's width meet, which allows for rounded coordinates
_METRES_PER_DEGREE = 111_195  # along a great circle
_LEAST_SQUEEZE = 0.01  # of a degree of longitude, so that a search near a pole stays finite
_SLIVER = 0.01  # of the smaller place's width: straits and most rivers are wider, and digitising errors narrower
_ALONGSIDE = 10  # slivers' widths for which two outlines must run together; corners that nearly meet do so for two
_PROBES = 256  # points along an outline at which that is measured, so that a few fall on any such stretch


class Gaps(NamedTuple):
    pairs: np.ndarray  # (2, pair), each pair once
    widths: np.ndarray  # in metres if the map is in degrees, else in its own units


def linked(pairs: np.ndarray, size: int) -> sparse.csr_array:
    """The network in which each of these pairs runs both ways."""
    ends = np.hstack([pairs, pairs[::-1]])
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)).sign()


class Outlines:
    """The nodes' outlines, indexed for searches."""

    def __init__(self, rings: list[Rings], is_geographic: bool) -> None:
        try:
            import shapely
        except ImportError:
            raise InputError(f"Finding borders {NEEDS_GEO}, or take the nearest, as in --neighbours 4.") from None
        self.is_geographic = is_geographic
        self.lines = np.array([shapely.MultiLineString([ring for ring in each if len(ring) > 2]) for each in rings])
        self.widths = np.sqrt([max(map(area, each)) for each in rings])
        self._tree = shapely.STRtree(self.lines)
        self._bounds = shapely.bounds(self.lines)
        extent = self._bounds[:, 2:].max(axis=0) - self._bounds[:, :2].min(axis=0)
        self.touching = self._within(_TOUCHING * extent.max())

    def _within(self, reach: float | np.ndarray) -> np.ndarray:
        pairs = self._tree.query(self.lines, "dwithin", reach)
        return np.unique(np.sort(pairs[:, pairs[0] != pairs[1]], axis=0), axis=1)

    def gaps(self, reach: np.ndarray) -> Gaps:
        """Between outlines that do not touch, but come within either one's `reach`, in the map's coordinates."""
        import shapely

        pairs, size = self._within(reach), len(self.lines)
        pairs = pairs[:, ~np.isin(pairs[0] * size + pairs[1], self.touching[0] * size + self.touching[1])]
        ends = shapely.get_coordinates(shapely.shortest_line(*self.lines[pairs])).reshape(-1, 2, 2)
        east, north = (ends[:, 1] - ends[:, 0]).T
        if self.is_geographic:
            return Gaps(pairs, _METRES_PER_DEGREE * np.hypot(east * np.cos(np.radians(ends[:, 0, 1])), north))
        return Gaps(pairs, np.hypot(east, north))

    def network(self, tolerance: float | None) -> sparse.csr_array:
        """Queen contiguity: the nodes whose outlines meet, if only at a corner, or come within the `tolerance`."""
        if not tolerance:
            return linked(self.touching, len(self.lines))
        reach = np.full(len(self.lines), float(tolerance))
        if self.is_geographic:
            squeeze = np.cos(np.radians(np.abs(self._bounds[:, [1, 3]]).max(axis=1)))
            reach /= _METRES_PER_DEGREE * np.maximum(squeeze, _LEAST_SQUEEZE)
        near = self.gaps(reach)
        return linked(np.hstack([self.touching, near.pairs[:, near.widths <= tolerance]]), len(self.lines))

    def slivers(self) -> Gaps:
        """The gaps that are very narrow, and run along a stretch of both outlines."""
        import shapely

        near = self.gaps(_SLIVER * self.widths)
        is_sliver = np.zeros(len(near.widths), dtype=bool)
        for index, pair in enumerate(near.pairs.T):
            smaller, larger = self.lines[pair[np.argsort(self.widths[pair])]]
            reach = _SLIVER * self.widths[pair].min()
            probes = shapely.line_interpolate_point(smaller, np.arange(_PROBES) / _PROBES, normalized=True)
            shapely.prepare(larger)
            is_sliver[index] = shapely.dwithin(larger, probes, reach).mean() * smaller.length > _ALONGSIDE * reach
        return Gaps(near.pairs[:, is_sliver], near.widths[is_sliver])
