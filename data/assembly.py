"""The steps of building a panel from its inputs: choosing the series, filling the calendar, and making networks."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.covariates import named_tables
from spillover.data.errors import InputError, counted, listing
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.io.network_files import ListedNetwork
from spillover.data.io.place_files import read_features
from spillover.data.labels import as_names, locate, positions_of, whole_names
from spillover.data.network import Network
from spillover.data.places import Places, places_and_neighbours


class MapOptions(NamedTuple):
    """`Panel`'s options for places."""

    source: Any
    neighbours: Any
    border_tolerance: float | None
    is_subset: bool


def select_series(
    wide: Wide, exclude: Iterable[str], networks: dict[str, Network], covariates: Any, mapping: MapOptions
) -> tuple[pd.DataFrame, pd.Index]:
    """The series to model, as numbers, and the names of the nodes and columns that are left out.

    `exclude` may also name a node that only a network or a covariate has.
    """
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
    frame = frames.numeric(frame, wide.origin)
    totals = frames.totals(frame, wide.origin, wide.notes)
    return frame.drop(columns=totals) if len(totals) else frame, dropped.append([unknown, left_out, totals]).unique()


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


def geography(
    mapping: MapOptions, nodes: pd.Index, has_network: bool, normalize: bool, wide: Wide
) -> tuple[Places | None, dict[str, Network]]:
    """The nodes' places, and any network of neighbours that is derived from them."""
    source, neighbours, notes = mapping.source, mapping.neighbours, wide.notes
    if source is None:
        if neighbours not in (None, "none"):
            raise InputError("--neighbours (neighbours=) finds them from places. Give those too (--places).")
        return None, {}
    features = read_features(source)
    places, edges = places_and_neighbours(
        features, nodes, "none" if has_network and neighbours is None else neighbours, notes
    )
    if edges is None:
        return places, {}
    derived = Network(ListedNetwork(edges, [nodes], features.origin), normalize=normalize)
    return places, {"neighbours" if has_network else "network": derived.replaced(notes=[])}
