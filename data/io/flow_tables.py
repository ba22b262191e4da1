"""A matrix of flows under two header rows, as statistical offices publish migration and commuting.

One header row names the places, and the other the measures that each has, such as an estimate and its margin of error.
Totals, repeated headers and repeated columns of names may stand anywhere: only places on both sides are read.
"""

from itertools import islice

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.errors import InputError, counted, listing
from spillover.data.headers import is_called
from spillover.data.io.formats import Lines
from spillover.data.labels import is_blank, is_number

_HEADER_LINES = 30  # searched for the header, which leaves room for titles and notes above it
_MOST_LINES = 20_000  # no published square table is longer, and a long panel is not worth searching
_ERRORS = r"\b(moe|margin|errors?|err|se|sd|cv|rse|ci|lower|upper|interval|flags?|percent|pct|share)\b|^$"
_SUPPRESSED = ("N", "(X)", "(N)", "(D)", "(S)", "*")  # further marks for a flow that is not published


def _spread(cells: list[str], width: int) -> pd.Series:
    """A header row whose merged cells have their text in each column. The corner is left empty."""
    return pd.Series([None, *(cell or None for cell in cells[1:])], dtype=object).reindex(range(width)).ffill()


def _is_of_words(cells: list[str]) -> bool:
    return any(cells[1:]) and not is_number(pd.Series(cells[1:], dtype=object)).any()


def _header(rows: list[list[str]]) -> tuple[int, int] | None:
    """Which row names the places, and which their measures."""
    rows = [
        [cell.casefold() for cell in cells[: None if at < _HEADER_LINES + 2 else 1]] for at, cells in enumerate(rows)
    ]
    beside = {cells[0] for cells in rows} - {""}
    shared = [len(beside.intersection(cells[1:]) - {cells[0]}) for cells in islice(rows, _HEADER_LINES)]
    at = int(np.argmax(shared))
    if shared[at] < 2 or at + 2 >= len(rows):
        return None
    named = [cell for cell in rows[at][1:] if cell in beside]
    below = [cell for cell in rows[at + 1][1:] if cell]
    if _is_of_words(rows[at + 1]) and len(set(below)) < len(below) and rows[at + 1][0] not in named:
        is_edge_list = beside.intersection(below) - {rows[at][0], rows[at + 1][0]}
        return None if is_edge_list else (at, at + 1)
    return (at, at - 1) if at and len(set(named)) < len(named) and _is_of_words(rows[at - 1]) else None


def _measure(measures: pd.Series, where: str) -> str:
    """The one that is no error or share."""
    amounts = [name for name in measures.unique() if not is_called(name, _ERRORS)]
    if len(amounts) != 1:
        raise InputError(
            f"{where} has two header rows, with {listing(measures.unique())} for each place. Keep only the columns "
            "of the one that is the weight."
        )
    return amounts[0]


def matrix_of(lines: Lines, where: str) -> pd.DataFrame | None:
    """The flows as a table of text with its names in the first column, or None if the lines are laid out otherwise."""
    rows = [cells for cells in lines.cells.values() if any(cells)] if len(lines.cells) <= _MOST_LINES else []
    if not rows or (found := _header(rows)) is None:
        return None
    body = pd.DataFrame(rows[max(found) + 1 :], dtype=object).fillna("")
    places, measures = (_spread(rows[at], body.shape[1]) for at in found)
    spellings = {name.casefold(): name for name in body[0]}
    places = places.map(lambda name: spellings.get(name.casefold(), name), na_action="ignore")
    corners = [cells[0] for cells in rows[max(min(found) - 1, 0) : max(found) + 1] if cells[0] and any(cells[1:])]
    names = [name for name in places.dropna().unique() if name not in corners and not is_called(name, headers.TOTAL)]
    names = [name for name in names if (body[0] == name).any()]
    # Merged cells spread over a repeated column of names too, and over an empty one.
    is_used = places.isin(names) & measures.notna() & body.apply(lambda cells: is_number(cells).any())
    if not is_used.any():
        return None
    measure = _measure(measures[is_used], where)
    is_chosen = places.isin(names) & (measures == measure) & (body != "").any()
    cells = body.loc[body[0].isin(names), is_chosen].set_axis(list(places[is_chosen]), axis=1)
    beside = body.loc[cells.index, 0]
    is_absent = cells.apply(lambda each: is_blank(each, also_marks=True) | each.isin(_SUPPRESSED))
    notes = [*lines.notes, f"{where} has two header rows, and its '{measure}' columns were taken as the weights."]
    if absent := int((is_absent.to_numpy() & (beside.to_numpy()[:, None] != cells.columns.to_numpy())).sum()):
        notes.append(f"{where}: {counted(absent, 'flow')} without a number, taken as no edge.")
    has_numbers = body.iloc[:, 1:].apply(is_number).any(axis=1)
    others = dict.fromkeys([*body.loc[has_numbers, 0], *places[measures == measure].dropna()])
    if left_out := [name for name in others if name and name not in names]:
        notes.append(f"{where}: left out, as totals or for being on one side only: {listing(left_out)}.")
    table = cells.mask(is_absent, "0")
    table.insert(0, corners[-1] if corners else "", beside)
    table.attrs = {"file": where, "notes": notes, "delimiter": lines.delimiter, "is_plain": lines.is_plain}
    return table
