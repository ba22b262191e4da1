"""What the screening found, in words: where, what it would do to an analysis, and the option that deals with it."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.data.screening.problems import Problem
from spillover.data.screening.screening import Screening
from spillover.data.screening.summaries import Cells
from spillover.data.screening.units import Units
from spillover.data.transforms import Transform

OUTLIER, NEGATIVE, UNITS = "outlier", "negative count", "different units"


class Screened(Protocol):
    nodes: pd.Index
    original: np.ndarray
    original_times: pd.Index
    transform: Transform
    is_cumulative: bool

    @property
    def _n_pending(self) -> int: ...

    @property
    def _own_screening(self) -> Screening: ...


def _shown(value: float, digits: int = 10) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"


def _places(panel: Screened, cells: Cells) -> Iterator[tuple[str, str, float, bool]]:
    """Each observation's node, time and value, and whether the panel leaves it out."""
    times, values = panel.original_times[cells.steps].astype(str), panel._own_screening.values[cells]
    return zip(panel.nodes[cells.nodes], times, values, np.isnan(panel.original[cells]), strict=True)


def _codes(panel: Screened) -> Iterator[Problem]:
    codes = panel._own_screening.codes
    option = f"`missing_values=[{', '.join(f'{each:.12g}' for each in codes)}]`"
    for code, cells in codes.items():
        node, time, _, _ = next(_places(panel, cells))
        fate = (
            "It was taken as missing."
            if np.isnan(panel.original[cells]).all()
            else "As data, it would spoil every fit."
        )
        detail = (
            f"{code:.12g} looks like a code for missing: it stands apart from the other values, in "
            f"{counted(len(cells.steps), 'observation')} of {listing(panel.nodes[np.unique(cells.nodes)], 3)}, first "
            f"at {time}. {fate}"
        )
        yield Problem("code for missing", node, time, detail, f"Declare it with {option}.")


def _negatives(panel: Screened) -> Iterator[Problem]:
    for node, time, value, is_omitted in _places(panel, panel._own_screening.negatives):
        fate = "It was taken as missing" if is_omitted else "Models of counts take it as missing"
        detail = f"'{node}' is {_shown(value)} at {time}, among counts, as after a correction. {fate}."
        # A fall in a running total is not a value in the table, so it cannot be declared.
        other = "" if panel.is_cumulative else f", or declare `missing_values=[{value:.12g}]`"
        remedy = f"Move the correction to the time that it belongs to{other}."
        yield Problem(NEGATIVE, node, time, detail, remedy)


def _outliers(panel: Screened, omitted: Cells, are_kept: bool) -> Iterator[Problem]:
    """A model may have left out others, which it found in a part of the panel."""
    found = panel._own_screening
    for explained in (found.negatives, *found.codes.values()):
        omitted = omitted.apart_from(explained)
    cells = found.outliers.joined(omitted)
    expected = found.beside(cells)
    for (node, time, value, is_omitted), usual in zip(_places(panel, cells), expected, strict=True):
        seen = f"'{node}' is {_shown(value)} at {time}, where the values beside it are near {_shown(usual, 3)}."
        if is_omitted:
            fate, remedy = "It was taken as missing.", 'If it is right, pass `outliers="keep"`.'
        else:
            fate = "It was kept, as asked." if are_kept else "One such value can hide a spillover or an effect."
            remedy = 'Correct it, or leave it out with `outliers="missing"`.'
        yield Problem(OUTLIER, node, time, f"{seen} {fate}", remedy)


def _relations(panel: Screened) -> Iterator[Problem]:
    found, nodes = panel._own_screening, panel.nodes
    names = list(nodes[found.derived])
    remedy = f"Leave {'it' if len(names) == 1 else 'all such series'} out with `exclude={names}`."
    for node, members, is_sum in found.totals:
        detail = (
            f"'{nodes[node]}' is {'the sum' if is_sum else 'an average'} of {listing(nodes[members], 4)}. It counts "
            "them twice, and as a control it would erase an effect on any of them."
        )
        yield Problem("subtotal", nodes[node], "", detail, remedy)
    for node, first in found.copies.items():
        detail = (
            f"'{nodes[node]}' is a copy of '{nodes[first]}', but for any units. It adds no information, makes the two "
            "seem perfectly linked, and as a control it would erase an effect on the other."
        )
        yield Problem("copy", nodes[node], "", detail, remedy)
    for name in nodes[found.lines]:
        detail = (
            f"'{name}' runs in straight lines, as if interpolated. It has no noise, so it would seem perfectly "
            "predictable, and would weigh too much."
        )
        yield Problem("straight line", name, "", detail, remedy)


def _of_the_whole(panel: Screened, units: Units | None) -> Iterator[Problem]:
    found = panel._own_screening
    if found.is_cumulative and not panel.transform.steps_lost:
        detail = (
            "The series hardly ever fall, so they look like running totals. A model of those would find only that "
            "totals persist, and its forecasts could fall."
        )
        yield Problem("running totals", "", "", detail, "Pass `cumulative=True` for the new counts.")
    if tail := found.tail:
        time = panel.original_times[[-tail.length]].astype(str)[0]
        detail = (
            f"From {time} nearly all the series fall together, to {tail.share:.0%} of what the earlier values predict. "
            "If the last time steps are still being reported, forecasts will be far too low."
        )
        remedy = f"Pass `incomplete={tail.length + panel._n_pending}`, unless the fall is real."
        yield Problem("incomplete end", "", time, detail, remedy)
    if units and panel.transform.centre is None:
        largest, smallest = panel.nodes[[units.largest, units.smallest]]
        detail = (
            f"'{largest}' varies {_shown(units.ratio, 2)} times as much as '{smallest}', as if they had "
            "different units. A model whose series share coefficients would find too little spillover."
        )
        logs = ', or `transform="log"`' if (panel.original > 0).sum() == (~np.isnan(panel.original)).sum() else ""
        remedy = f"Pass `standardize=True`{'' if panel.transform.steps_lost else logs}."
        yield Problem(UNITS, largest, "", detail, remedy)


def problems(panel: Screened, units: Units | None, omitted: Cells, are_outliers_kept: bool) -> list[Problem]:
    found = _codes(panel), _outliers(panel, omitted, are_outliers_kept), _negatives(panel), _relations(panel)
    return [*(each for kind in found for each in kind), *_of_the_whole(panel, units)]
