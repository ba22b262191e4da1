"""The steps of building a panel from its inputs: choosing the series, filling the calendar, and making networks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.covariates import named_tables
from spillover.data.errors import InputError, counted, listing
from spillover.data.io import frames, margins
from spillover.data.io.layouts import Wide
from spillover.data.io.network_files import ListedNetwork
from spillover.data.io.place_files import read_features
from spillover.data.io.variables import one_variable
from spillover.data.labels import as_names, locate, positions_of, whole_names
from spillover.data.network import Network
from spillover.data.places import joining, shapes
from spillover.data.places.neighbours import Neighbourhood
from spillover.data.places.shapes import Features, Places
from spillover.data.screening.problems import Problem
from spillover.data.variables import Variables


@dataclass
class MapOptions:
    """`Panel`'s options for places."""

    source: Any
    neighbours: Any
    border_tolerance: float | None
    is_subset: bool
    _features: Features | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        tolerance = self.border_tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= float(tolerance) < np.inf):
            raise InputError(f"`border_tolerance` is a distance of 0 or more, not {tolerance!r}.")
        if self.source is None and self.neighbours not in (None, "none"):
            raise InputError("--neighbours (neighbours=) finds them from places. Give those too (--places).")
        if self.source is None and (self.is_subset or tolerance is not None):
            raise InputError("`subset_places` and `border_tolerance` are for a map. Give one as `places`.")

    def features(self, nodes: pd.Index) -> Features:
        """The map, which is read once. Of several layers, the one that has these nodes."""
        if self._features is None:
            self._features = read_features(self.source, nodes)
        return self._features

    def dropped(self, nodes: pd.Index, notes: list[str]) -> pd.Index:
        """The nodes that `is_subset` leaves out."""
        if not self.is_subset:
            return nodes[:0]
        features = self.features(nodes)
        lacking = nodes[~joining.joined(features, nodes).is_placed]
        if len(lacking) == len(nodes):  # `geography` refuses that
            return nodes[:0]
        if len(lacking):
            notes.append(
                f"{features.origin} has no place for {counted(len(lacking), 'series')}, which the panel leaves out: "
                f"{listing(lacking, len(lacking))}."
            )
        return lacking


def select_series(
    wide: Wide, exclude: Iterable[str], networks: dict[str, Network], covariates: Any, mapping: MapOptions
) -> tuple[pd.DataFrame, pd.Index]:
    """The series to model, as numbers, and the names of the nodes and columns that are left out.

    `exclude` may also name a node that only a network or a covariate has.
    """
    if wide.other_names:
        listed = [names for each in networks.values() if each._order is None for names in each.names]
        if not networks and mapping.source is not None:
            listed = [as_names(cells).unique() for _, cells in read_features(mapping.source).properties.items()]
        wide.name_like(listed)
    series, left_out = wide.frame.columns, as_names(wide.left_out)
    asked = as_names(whole_names(exclude, series) if isinstance(exclude, str) else exclude).unique()
    others = [left_out, *(names for each in networks.values() for names in each.names)]
    if len(unknown := asked[positions_of(asked, series) < 0]):
        tables = [table for _, table in named_tables(covariates) if isinstance(table, pd.DataFrame)]
        others += [as_names(each) for table in tables for each in (table.columns, *map(pd.unique, table.to_numpy().T))]
        unknown = unknown[positions_of(unknown, left_out.append(others).unique()) >= 0]
    dropped = series[locate(asked.drop(unknown), series, "The exclusion", wide.notes)].unique()
    frame = wide.frame.drop(columns=dropped) if len(dropped) else wide.frame
    if frame.empty:
        raise InputError(f"{wide.origin} has no series left. Exclude fewer.")
    frame = frames.numeric(frame, wide)
    totals = as_names(frames.totals(frame, wide.origin, wide.notes))
    unused = totals.append(mapping.dropped(frame.columns.drop(totals), wide.notes))
    kept = frame.columns.drop(unused)
    wide.problems += [
        each for network in networks.values() for each in network.order_problems(kept) or network.order_problems(series)
    ]
    return frame.drop(columns=unused) if len(unused) else frame, dropped.append([unknown, left_out, unused]).unique()


class Selection(NamedTuple):
    frame: pd.DataFrame  # the series to model, as numbers
    excluded: pd.Index  # the names of the nodes and columns that are left out
    listed: Wide  # the table of one variable, with all its nodes


def select_nodes(
    wide: Wide,
    variables: Variables,
    exclude: Iterable[str],
    networks: dict[str, Network],
    covariates: Any,
    mapping: MapOptions,
) -> Selection:
    """`select_series` for each variable. A node that one of them leaves out is left out of all."""
    if not variables:
        return Selection(*select_series(wide, exclude, networks, covariates, mapping), wide)
    exclude = exclude if isinstance(exclude, str) else list(exclude)
    asked = whole_names(exclude, wide.frame.columns) if isinstance(exclude, str) else exclude
    if series := [name for name in asked if name in wide.frame.columns]:
        raise InputError(
            f"{listing(series)} cannot be excluded alone, since every node has every variable. Exclude the whole "
            "node, or leave that series' cells empty."
        )
    parts = [one_variable(wide, variables, block) for block in variables.blocks(wide.frame.shape[1])]
    found = [select_series(each, exclude, networks, covariates, mapping) for each in parts]
    excluded = found[0][1].append([names for _, names in found[1:]]).unique()
    frame = pd.concat([each.drop(columns=excluded, errors="ignore") for each, _ in found], axis=1)
    nodes = frame.columns[: frame.shape[1] // variables.count]
    return Selection(frame.set_axis(variables.series_of(nodes), axis=1), excluded, parts[0])


def excluded_total(listed: Wide, kept: pd.DataFrame, excluded: pd.Index) -> str | None:
    """The name of the excluded series that is the sum of those `kept`, if there is one."""
    if not len(names := listed.frame.columns.intersection(excluded)):
        return None
    candidates = listed.frame[names].apply(pd.to_numeric, errors="coerce")
    largest = candidates.abs().sum().idxmax()
    place = margins.sum_of_others(np.column_stack([candidates[largest], kept]))
    return str(largest) if place == 0 else None


def on_calendar(frame: pd.DataFrame, times: pd.Index, fill: float | None, notes: list[str]) -> np.ndarray:
    """The frame's values at all of `times`. A skipped period is missing, or has the value `fill`."""
    if len(skipped := times.difference(frame.index)):
        taken = "taken as missing" if fill is None else f"filled with {fill:g}"
        notes.append(f"{counted(len(skipped), 'skipped period')} {taken}: {listing(skipped.astype(str))}.")
        frame = frame.reindex(times, fill_value=np.nan if fill is None else fill)
    return np.ascontiguousarray(frame.to_numpy())


def as_networks(networks: Any, **options: bool) -> dict[str, Network]:
    """Networks by name, from none, one, or a mapping of several."""
    named = {} if networks is None else networks if isinstance(networks, Mapping) else {"network": networks}
    return {str(name): each if isinstance(each, Network) else Network(each, **options) for name, each in named.items()}


def _at_zero(names: pd.Index, where: str) -> Problem:
    detail = (
        f"{where} has the coordinates 0, 0 for {listing(names)}, which stand for an unknown place. Such a series was "
        "given no neighbours and is off the maps, so any spillover to or from it is missed."
    )
    remedy = "Fill in the coordinates, or keep only the series that have a place with `subset_places=True`."
    return Problem("places at one point", ", ".join(names), "", detail, remedy)


def geography(
    mapping: MapOptions, nodes: pd.Index, has_network: bool, normalize: bool, wide: Wide
) -> tuple[Places | None, dict[str, Network]]:
    """The nodes' places, and any network of neighbours that is derived from them."""
    if mapping.source is None:
        return None, {}
    features = mapping.features(nodes)
    found, where = joining.joined(features, nodes), features.origin
    wide.notes += [*features.notes, found.note]
    wide.aliases.append(features.properties.sort_index(axis=1, key=lambda each: each != found.key, kind="stable"))
    is_derived = mapping.neighbours != "none" and not (has_network and mapping.neighbours is None)
    is_placed = found.is_placed
    is_absent = ~is_placed & ~found.is_at_zero
    # A map that lacks half the names may be the wrong map, or match only by chance.
    if not is_placed.any() or (is_absent.any() and (is_derived or 2 * is_absent.sum() >= len(nodes))):
        raise joining.unplaced(features, found, nodes, wide.frame.columns.difference(nodes, sort=False))
    centres = np.array(list(map(shapes.centre, found.rings)))
    places = shapes.projected(found.rings, centres, features.is_geographic)
    if not is_derived:
        if len(lacking := nodes[~is_placed]):
            wide.notes.append(f"{where} has no place for {listing(lacking, len(lacking))}, so maps leave them out.")
        if mapping.border_tolerance is not None:
            wide.notes.append("The border tolerance was not used, since no network was derived from the places.")
        return places, {}
    if found.is_at_zero.any():
        wide.problems.append(_at_zero(nodes[found.is_at_zero], where))
    rings = list(filter(None, found.rings))
    known = Neighbourhood(
        nodes[is_placed], rings, centres[is_placed], features.is_geographic, where, wide.notes, wide.problems
    )
    spread = sparse.eye_array(len(nodes), format="csr")[np.flatnonzero(is_placed)]
    edges = sparse.csr_array(spread.T @ known.network(mapping.neighbours, mapping.border_tolerance) @ spread)
    derived = Network(ListedNetwork(edges, [nodes], where), normalize=normalize)
    return places, {"neighbours" if has_network else "network": derived.replaced(notes=[])}
