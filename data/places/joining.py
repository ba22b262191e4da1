"""Which of a map's shapes belong to each node, and which nodes have none."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, as_typed, counted, listing, with_near_matches
from spillover.data.labels import as_names, positions_of
from spillover.data.places.shapes import Features, Rings

_FAR_OUTSIDE = 10  # widths of the map; a projected 0, 0 that lies so far from all other places is not one of them


class Joined(NamedTuple):
    rings: list[Rings]  # by node; empty if its place is unknown
    is_at_zero: np.ndarray  # by node: whether that is because its coordinates are 0, 0
    key: str  # the property that holds the names
    note: str

    @property
    def is_placed(self) -> np.ndarray:
        return np.array(list(map(bool, self.rings)))


def _positions(properties: pd.DataFrame, nodes: pd.Index) -> dict[str, np.ndarray]:
    return {name: positions_of(as_names(cells.astype(object)), nodes) for name, cells in properties.items()}


def _score(positions: np.ndarray) -> tuple[int, int]:
    """The nodes that are matched. Among equals, a property that names each feature once is the better."""
    return len(set(positions[positions >= 0])), -int((positions >= 0).sum())


def best_score(properties: pd.DataFrame, nodes: pd.Index) -> tuple[int, int]:
    return max(map(_score, _positions(properties, nodes).values()), default=(0, 0))


def _at_zero(rings: list[Rings], is_geographic: bool) -> np.ndarray:
    """Which nodes have the point 0, 0 for an unknown place, as geocoders and spreadsheets write it."""
    is_zero = np.array([bool(each) and not any(ring.any() for ring in each) for each in rings])
    others = [ring for each, zero in zip(rings, is_zero, strict=True) if not zero for ring in each]
    if not is_zero.any() or not others:
        return is_zero & is_geographic
    points = np.vstack(others)
    if is_geographic:  # it is open sea, but a grid may have a point there, with others on the same lines
        return is_zero & (is_zero.sum() > 1 or points.all())
    return is_zero & (np.hypot(*points.T).min() > _FAR_OUTSIDE * np.ptp(points, axis=0).max() > 0)


def joined(features: Features, nodes: pd.Index) -> Joined:
    """Each node's rings, by the property that matches the most names."""
    table, where = features.properties, features.origin
    found = _positions(table, nodes)
    top = max(map(_score, found.values()), default=(0, 0))
    if not top[0]:
        held = ", ".join(f"{name} ('{cells.iloc[0]}')" for name, cells in list(table.items())[:10]) or "none"
        refusal = (
            f"No property of {where} holds the panel's names, such as {listing(nodes[:3], 3)}. It has {held}. Use the "
            "same names in both; --columns can choose the panel's column of names."
        )
        raise InputError(" ".join([refusal, *features.notes]))
    key, *equals = [name for name, at in found.items() if _score(at) == top]
    if rivals := [name for name in equals if not np.array_equal(found[name], found[key])]:
        raise InputError(
            f"In {where}, both '{key}' and '{rivals[0]}' hold the panel's names, but for different places. Say "
            f"which is meant, as in --places {key}=FILE (places={{'{key}': file}})."
        )
    rings: list[Rings] = [[] for _ in nodes]
    for place, own in zip(found[key], features.rings, strict=True):
        if place >= 0:
            rings[place] += own
    is_at_zero = _at_zero(rings, features.is_geographic)
    unused = int((found[key] < 0).sum())
    rest = f"; {counted(unused, 'place')} not in the panel left out" if unused else ""
    known = [[] if is_zero else each for each, is_zero in zip(rings, is_at_zero, strict=True)]
    return Joined(known, is_at_zero, key, f"{where} was joined to the panel by '{key}'{rest}.")


def unplaced(features: Features, found: Joined, nodes: pd.Index, excluded: pd.Index) -> InputError:
    """The refusal for nodes without a place. Its list has the `excluded` too, since it replaces the user's own."""
    lacking, where = nodes[~found.is_placed], features.origin
    if len(lacking) == len(nodes):
        return InputError(f"{where} has no place for any of the panel's series, or only 0, 0. Add their coordinates.")
    names = as_names(features.properties[found.key].astype(object))
    spare = names[positions_of(names, nodes) < 0]
    quoted = [f'"{name}"' if "," in name else name for name in [*excluded, *lacking]]
    return InputError(
        f"{where} has no place for {with_near_matches(lacking, spare)}: by '{found.key}' it has "
        f"{len(nodes) - len(lacking):,} of the {len(nodes):,} series. Use the same names in both, keep only those that "
        f"it has with --subset-places (subset_places=True), or leave out the rest: "
        f"{as_typed('--exclude', ','.join(quoted))}"
    )
