"""Sums over a panel's series: those that it holds itself, such as a nation beside its states, and those that are asked
for. No sum counts a series twice."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.alignment.stacking import groups_of_series
from spillover.data.errors import InputError, listing
from spillover.data.labels import as_names, origin
from spillover.data.screening.screening import Screening
from spillover.data.screening.summaries import AMOUNTS, mean_of
from spillover.data.series import MultivariateSeries
from spillover.data.variables import Variables

TOTAL = "total"  # the usual name of the sum over all nodes
_LATEST = 4  # time steps in which a sum must still hold, since its members may have changed
_LEEWAY = 0.02  # of its size there, for rounding and for small members that the panel lacks
_RECENT = 100  # time steps from which the series' sizes are taken
_UNLIKE = 5  # the ratio of a large series to a small one, which rates and speeds seldom reach
_UNCORRELATED = 0.15  # the autocorrelation of changes within which series pass for prices


class Aggregates(NamedTuple):
    names: pd.Index
    members: list[np.ndarray]  # for each, the positions of its series

    def of(self, values: np.ndarray) -> np.ndarray:
        """(..., N) values summed to (..., aggregate)."""
        sums = [values[..., each].sum(axis=-1) for each in self.members]
        return np.stack(sums, axis=-1) if sums else values[..., :0]

    def apart_from(self, series: pd.Index) -> "Aggregates":
        """Without those that are among these series already."""
        new = np.flatnonzero(~self.names.isin(series))
        return Aggregates(self.names[new], [self.members[each] for each in new])


def _still_holds(values: np.ndarray, node: int, members: np.ndarray) -> bool:
    pairs = np.column_stack([values[:, node], values[:, members].sum(axis=1)])
    own, summed = pairs[~np.isnan(pairs).any(axis=1)][-_LATEST:].T
    return bool(np.abs(own - summed).sum() <= _LEEWAY * np.abs(own).sum())


def sums_in(series: MultivariateSeries) -> dict[int, np.ndarray]:
    """Each series that the screening found to be a sum, and its members. A member that is a sum too gives its own."""
    direct = {}
    for block, screening in zip(series._variables.blocks(len(series.nodes)), series._screening.parts, strict=True):
        for node, members, is_sum in screening.totals:
            if is_sum and _still_holds(screening.values, node, members):
                direct[node + block.start] = members + block.start
    found: dict[int, np.ndarray] = {}
    while ready := [node for node in direct if not np.isin(direct[node], list(direct)).any()]:
        for node in ready:
            found[node] = np.sort(np.concatenate([found.get(each, [each]) for each in direct.pop(node)]))
    return found


def grouped(
    groups: Any,
    name: str,
    series: pd.Index,
    sums: list[int],
    excluded: pd.Index,
    variables: Variables,
    notes: list[str],
) -> Aggregates:
    """Each group, for each variable; with no `groups`, one of this `name`. The nodes of the `sums` are in none."""
    nodes = variables.nodes_of(series)
    is_sum = np.isin(np.arange(len(nodes)), np.mod(sums, len(nodes)))
    kept = np.flatnonzero(variables.repeated(~is_sum))
    member = groups_of_series(groups, name, series[kept], excluded.append(nodes[is_sum]), variables, notes)
    note = f"Totals and groups leave out {listing(nodes[is_sum])}, whose members would be counted twice."
    if is_sum.any() and note not in notes:
        notes.append(note)
    names = member.unique().rename("node")
    return Aggregates(names, [kept[member == each] for each in names])


def whole_sum(series: MultivariateSeries, sums: dict[int, np.ndarray]) -> str | None:
    """The node that is the sum of all the others, if the panel has one. Constant series need not be among them."""
    nodes = series._variables.nodes_of(series.nodes)
    needed = set(np.flatnonzero(~series.constant[: len(nodes)])) - set(sums)
    return next((nodes[node] for node, members in sums.items() if node < len(nodes) and needed <= set(members)), None)


def total_of(series: MultivariateSeries) -> str:
    """What the panel's file calls the sum over all nodes."""
    return whole_sum(series, sums_in(series)) or series._total_name or TOTAL


def asked_for(
    series: MultivariateSeries, totals: bool, total_name: str | None, groups: Any, notes: list[str]
) -> Aggregates:
    """The total, and then any `groups`. One may be named like a node only if that node is the same sum."""
    sums, variables, excluded = sums_in(series), series._variables, series.excluded
    taken = variables.nodes_of(series.nodes)
    found = Aggregates(as_names([]), [])
    if totals or total_name is not None:
        total = total_of(series) if total_name is None else str(total_name)
        if not total.strip() or (total in taken and total != whole_sum(series, sums)):
            raise InputError(f"The total cannot be called '{total}': that is blank, or a node. Set `total_name`.")
        found = grouped(None, total, series.nodes, list(sums), excluded, variables, notes)
    if groups is not None:
        parts = grouped(groups, TOTAL, series.nodes, list(sums), excluded, variables, notes)
        for name, members in zip(*parts, strict=True):
            is_itself = name in series.nodes and np.array_equal(sums.get(series.nodes.get_loc(name), []), members)
            if name in found.names or (name in series.nodes and not is_itself):
                raise InputError(
                    f"{origin(groups, 'The grouping')}: the group '{name}' is a node or the total too. Rename it."
                )
        found = Aggregates(found.names.append(parts.names), found.members + parts.members)
    order = np.argsort([each[0] // len(taken) for each in found.members], kind="stable")  # variable by variable
    return Aggregates(found.names[order].rename("node"), [found.members[each] for each in order])


def adds_up(screening: Screening) -> bool:
    """Whether one variable's series look like counts or amounts, and not like rates, prices or speeds.

    Values cannot prove it. Amounts grow with the size of their node, so they differ widely among the nodes. Prices do
    too, but their changes are uncorrelated.
    """
    if any(each.is_sum for each in screening.totals):
        return True
    recent = screening.values[-_RECENT:]
    sizes = mean_of(recent)
    if not (screening.are_never_negative and (sizes > 0).any()):
        return False
    small, large = np.quantile(sizes[sizes > 0], [0.1, 0.9])
    if screening.are_whole:
        return bool(small < AMOUNTS or large > _UNLIKE * small)
    changes = np.diff(recent, axis=0)
    with np.errstate(invalid="ignore"):
        correlation = mean_of(mean_of(changes[1:] * changes[:-1]) / mean_of(changes**2))
    return bool(large > max(_UNLIKE * small, 1) and abs(correlation) > _UNCORRELATED)
