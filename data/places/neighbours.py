"""The network that places imply, by borders or by nearness, and what in the map makes it doubtful."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spillover.data.errors import InputError, counted, listing, require_whole
from spillover.data.places.borders import Outlines, linked
from spillover.data.places.shapes import Rings, have_outlines
from spillover.data.screening.problems import Problem

_NEAREST = 4  # neighbours of a point by default, as on a square lattice
_MOST_OFFERED = 64  # nearest neighbours that a remedy suggests; more would no longer be a neighbourhood
_CROWD = 3  # places at one point; two often share a site, as the sensors on each side of a road do
_OFF_MAINLAND = 0.25  # of the places may lie outside the largest piece as ordinary islands, which get only a note
_NARROW = 0.25  # of a typical place's width: a tolerance is offered only for gaps below this
_CORNER = 1.5  # a suggested tolerance exceeds the gaps by this factor, since they are up to root 2 wider at corners
_MOST_NAMED = 6  # pairs or pieces in a message


def nearest(centres: np.ndarray, count: int, is_geographic: bool) -> sparse.csr_array:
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


def _pieces(network: sparse.csr_array) -> list[np.ndarray]:
    """The sets of nodes that no edge joins to each other, the largest first."""
    labels = connected_components(network, directed=False)[1]
    return sorted(pd.Series(labels).groupby(labels).indices.values(), key=len, reverse=True)


def _is_broken(network: sparse.csr_array) -> bool:
    """Whether more lies outside the largest piece than a few islands."""
    size = network.shape[0]
    return size - len(_pieces(network)[0]) > max(_OFF_MAINLAND * size, 1)


def _covering(gap: float) -> str:
    """A round tolerance that closes gaps of this width."""
    unit = 10 ** np.floor(np.log10(_CORNER * gap))
    return np.format_float_positional(np.ceil(_CORNER * gap / unit) * unit, precision=1, fractional=False, trim="-")


@dataclass
class Neighbourhood:
    """The nodes that have a place. Finding their network adds to the `notes` and the `problems`."""

    nodes: pd.Index
    rings: list[Rings]
    centres: np.ndarray
    is_geographic: bool
    where: str
    notes: list[str]
    problems: list[Problem]

    def network(self, neighbours: Any, tolerance: float | None) -> sparse.csr_array:
        """By ``"borders"``, by a number of nearest nodes, or by default whichever suits the shapes."""
        if neighbours is None:
            neighbours = "borders" if have_outlines(self.rings) else min(_NEAREST, len(self.nodes) - 1)
        if neighbours == "borders":
            return self._by_borders(tolerance)
        if isinstance(neighbours, str) and not neighbours.isdecimal():
            raise InputError(f"--neighbours (neighbours=) takes 'borders', a number or 'none', not '{neighbours}'.")
        if tolerance is not None:
            self.notes.append("The border tolerance was not used, since the neighbours are the nearest places.")
        return self._by_nearness(int(neighbours) if isinstance(neighbours, str) else neighbours)

    def _by_nearness(self, count: int) -> sparse.csr_array:
        network = nearest(self.centres, count, self.is_geographic)
        self.notes.append(f"Each node's sources are its {count} nearest, by the distance between their centres.")
        if not self._report_crowds():
            self._report_pieces(network, self._more_neighbours(count + 1) if _is_broken(network) else None)
        return network

    def _by_borders(self, tolerance: float | None) -> sparse.csr_array:
        if not have_outlines(self.rings):
            raise InputError(
                f"{self.where} has points, which have no borders. Take the nearest instead, as in --neighbours 4."
            )
        outlines = Outlines(self.rings, self.is_geographic)
        network = outlines.network(tolerance)
        near = f" or come within {tolerance:g} {self._unit}," if tolerance else ""
        self.notes.append(f"Places whose outlines meet, if only at a corner,{near} were taken as neighbours.")
        if not self._report_slivers(outlines, network, is_settled=tolerance is not None):
            is_doubtful = tolerance is None and _is_broken(network)
            self._report_pieces(network, self._joining(outlines, network) if is_doubtful else None)
        return network

    @property
    def _unit(self) -> str:
        return "m" if self.is_geographic else "map units"

    def _add(self, kind: str, positions: np.ndarray, detail: str, remedy: str) -> None:
        self.problems.append(Problem(kind, ", ".join(self.nodes[np.unique(positions)]), "", detail, remedy))

    def _report_crowds(self) -> bool:
        """Many places at one point, as when a geocoder falls back on the middle of a country."""
        points, site, counts = np.unique(self.centres, axis=0, return_inverse=True, return_counts=True)
        crowded = np.flatnonzero(counts[site] >= _CROWD)
        if not len(crowded):
            return False
        largest, further = counts.argmax(), int((counts >= _CROWD).sum()) - 1
        more = f", and {counted(further, 'other point')} {_CROWD} or more" if further else ""
        detail = (
            f"{self.where}: one point ({points[largest, 0]:g}, {points[largest, 1]:g}) has {counts[largest]} places, "
            f"{listing(self.nodes[site == largest])}{more}. They are each other's nearest neighbours, and ties among "
            "them fall arbitrarily. If the point stands for an unknown place, spillover is measured along false edges."
        )
        remedy = "Give each its own coordinates, or give the edges as `network`."
        if len(self.nodes) - len(crowded) > _NEAREST:
            remedy += f" Or leave them out: `exclude={json.dumps(list(self.nodes[crowded]), ensure_ascii=False)}`."
        self._add("places at one point", crowded, detail, remedy)
        return True

    def _report_slivers(self, outlines: Outlines, network: sparse.csr_array, is_settled: bool) -> bool:
        """Whether there is such a problem. Once the user has set a tolerance, what is left gets only a note."""
        pairs, widths = outlines.slivers()
        is_open = np.array([not network[one, other] for one, other in pairs.T], dtype=bool)
        if not is_open.any():
            return False
        pairs, gap = pairs[:, is_open], widths[is_open].max()
        named = [f"'{self.nodes[one]}' and '{self.nodes[other]}'" for one, other in pairs.T[:_MOST_NAMED]]
        seen = (
            f"{self.where}: the outlines of {counted(pairs.shape[1], 'pair')} of places run within {gap:.3g} "
            f"{self._unit} of each other without meeting ({'; '.join(named)}{'; ...' * (pairs.shape[1] > len(named))})."
        )
        if is_settled:
            self.notes.append(seen)
            return False
        pieces = len(_pieces(network))
        split = f", the network is in {pieces:,} pieces" if pieces > 1 else ""
        detail = f"{seen} So they are not neighbours{split}, and any spillover between them is missed."
        remedy = f"Join them with `border_tolerance={_covering(gap)}`. If the gaps are real, set it to 0."
        self._add("gaps between borders", pairs, detail, remedy)
        return True

    def _more_neighbours(self, least: int) -> str:
        for count in range(least, min(len(self.nodes) - 1, _MOST_OFFERED) + 1):
            if not _is_broken(nearest(self.centres, count, self.is_geographic)):
                return f"If they do influence each other, take the nearest places with `neighbours={count}`."
        return "If they do influence each other, give the edges as `network`."

    def _joining(self, outlines: Outlines, network: sparse.csr_array) -> str:
        """The least tolerance that mends the network, or where the gaps are wide, a number of neighbours."""
        size = len(self.nodes)
        near = outlines.gaps(np.full(size, _NARROW * np.median(outlines.widths)))
        remedy = ""
        for tolerance in sorted(set(map(_covering, near.widths)), key=float):
            if not _is_broken(network + linked(near.pairs[:, near.widths <= float(tolerance)], size)):
                remedy = f"If they do influence each other, join them with `border_tolerance={tolerance}`."
                break
        remedy = remedy or self._more_neighbours(min(_NEAREST, size - 1))
        return f"{remedy} If they are meant to be apart, set `border_tolerance=0`."

    def _report_pieces(self, network: sparse.csr_array, remedy: str | None) -> None:
        """A problem if there is a `remedy`, and else a note. Single islands have the network's own note."""
        main, *rest = _pieces(network)
        if not rest or (remedy is None and len(rest[0]) == 1):
            return
        named = "; ".join(listing(self.nodes[each], 3) for each in rest[:_MOST_NAMED])
        detail = (
            f"{self.where} gives a network in {len(rest) + 1:,} pieces. Apart from the largest, of "
            f"{counted(len(main), 'place')}, they are: {named}{'; ...' * (len(rest) > _MOST_NAMED)}. Spillover is "
            "estimated within the pieces, and no shock passes from one to another."
        )
        if remedy is None:
            self.notes.append(detail)
        else:
            self._add("map in pieces", np.concatenate(rest), detail, remedy)
