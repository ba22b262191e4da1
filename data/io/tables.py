"""The table within a file, as text: its header, its rows, and its numbers written plainly."""

import os
import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np
import pandas as pd

from spillover.data import dialect
from spillover.data.errors import InputError, counted, listing
from spillover.data.headers import SOURCES, TARGETS, TIME_HEADERS
from spillover.data.io.formats import Lines, read_lines
from spillover.data.labels import FLAG, MISSING, is_number

type FilePath = str | os.PathLike[str]

KEYS = (*TIME_HEADERS, "node", *SOURCES, *TARGETS, "group")  # columns of labels
_WHOLE = r"\d+|[1-9]\d{{0,2}}(?:[{groups} \u00a0\u202f'\u2019]\d{{3}})+"
_NUMBER = r"[+-]?(?:(?:" + _WHOLE + r")(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
# Numbers of up to three digits beside ambiguous ones such as 1,234 show that the mark is for thousands. Fewer of them
# would resolve more files without asking, on weaker evidence.
_FEWEST_WHOLE = 3
_AMBIGUOUS_PER_WHOLE = 10  # at most
_SAMPLED_LINES = 200  # the last ones, inspected to count the columns in use, which bounds the cost
_LONGEST_NOTE = 20  # lines to look back for the blank one that separates notes from the table
_MARKS = {"point": (".", ","), "comma": (",", ".")}  # of decimals, and of thousands


def _is_remark(cells: list[str], width: int, is_apart: bool) -> bool:
    """Whether a line below the table is a note, and not a row that is short or empty."""
    filled = [cell for cell in cells if cell]
    if (filled[0].startswith("#") and len(cells) != width) or re.fullmatch(r"[-=_]{3,}", "".join(filled)):
        return True
    if any(re.fullmatch(r"[-+\d.,eE]+", cell) for cell in filled[1:]) and len(cells) == width:
        return False
    is_prose = re.match(r"[^\W\d_]|[#*(©'=:]", filled[0]) and not re.fullmatch(r"\w+[ -]\d{2,4}", filled[0])
    is_key = is_apart and len(filled) == 2 and width > 4 and filled[1].casefold() not in MISSING  # to a flag
    is_short = len(filled) == 1 or len(cells) != width or is_key
    return bool(is_prose and is_short and (is_apart or re.search(r"[ :]", filled[0])))


def _is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING and bool(re.match(r"[^\W\d_]", cell))


def _second_table(rows: dict[int, list[str]]) -> int | None:
    """The line after a blank one at which another table begins, with its header or with a title just above that."""
    lines = list(rows)
    if len(lines) < 4:
        return None
    header = rows[lines[0]]
    numeric = [place for place, cell in enumerate(rows[lines[1]]) if place and re.fullmatch(r"[-+\d.,]*\d", cell)]
    for at in (index for index in range(2, len(lines) - 1) if lines[index] > lines[index - 1] + 1):
        for cells in (rows[line] for line in lines[at : min(at + 4, len(lines) - 1)]):
            words = [_is_word(cells[place]) for place in numeric if place < len(cells)]
            if cells[1:] == header[1:] or (words and all(words) and not re.match(r"\d", cells[0])):
                return lines[at]
            if sum(map(bool, cells)) > 1:
                break
    return None


def _block(cells: dict[int, list[str]], path: Path, notes: list[str]) -> dict[int, list[str]]:
    """The header and the rows, without any title above or notes below."""
    rows = {line: each for line, each in cells.items() if any(each)}
    if not rows:
        raise InputError(f"{path} is empty. It needs a header and rows of data.")
    widths = Counter(len(each) for each in rows.values() if len(each) > 1)
    if not widths:
        raise InputError(
            f"{path} has one column, {rows[min(rows)][0][:60]!r}. Separate its cells with commas, semicolons or tabs."
        )
    width, lines = max(widths, key=lambda each: (widths[each], each)), list(rows)
    filled = [list(map(bool, each)) for each in list(rows.values())[-_SAMPLED_LINES:] if len(each) == width]
    used = int(np.any(filled or [[True]], axis=0).sum())
    while len(lines) > 1 and _is_title(rows[lines[0]], width, used, is_apart=lines[1] > lines[0] + 1):
        lines.pop(0)
    if second := _second_table({line: rows[line] for line in lines}):
        notes.append(f"{path}: another table begins at line {second}, and was left out.")
        return _block({line: each for line, each in cells.items() if line < second}, path, notes)
    end = len(lines)
    while end > 1:
        # Notes may run on for several lines, so any blank line shortly above separates this one from the table.
        is_apart = any(b > a + 1 for a, b in pairwise(lines[max(end - _LONGEST_NOTE, 1) : end]))
        if not _is_remark(rows[lines[end - 1]], width, is_apart):
            break
        end -= 1
    lines = lines[:end]
    if skipped := [" ".join(filter(None, rows[line]))[:40] for line in sorted(rows.keys() - set(lines))]:
        notes.append(f"{path}: {counted(len(skipped), 'line')} taken as a title or notes: {listing(skipped, 3)}.")
    return {line: rows[line] for line in lines}


def _is_title(cells: list[str], width: int, used: int, is_apart: bool) -> bool:
    filled = sum(map(bool, cells))
    is_alone = filled == 1 and (cells[0] != "" or used > 2)
    return (
        is_alone
        or (cells[0].startswith("#") and len(cells) != width)
        or (filled < used - 1 and (is_apart or 2 * filled <= used or ":" in cells[0]))
    )


def counts_steps(table: pd.DataFrame) -> bool:
    """Whether the first column is an unnamed index beside other labels."""
    if (
        table.columns[0].casefold() not in ("", "unnamed: 0", "index")
        or table.shape[1] < 3
        or not table.iloc[:, 0].str.isdecimal().all()
    ):
        return False
    is_label = table.iloc[:, 1:4].apply(
        lambda each: (
            each.dtype.kind != "f" and each.str.contains(r"[^\W\deE]{2}|\d[-/]\d|\d[Qq]\d").all() and each.nunique() > 1
        )
    )
    return bool(table.columns[1:].str.casefold().isin(set(KEYS) - {"t"}).any() or is_label.any())


def _with_keys_apart(table: pd.DataFrame) -> pd.DataFrame:
    """Eurostat writes several labels in the first column, under a header such as ``unit,geo\\time``."""
    names = re.fullmatch(r"(.+)\\time(?:_period)?", table.columns[0], re.IGNORECASE)
    if not names or not (table.iloc[:, 0].str.count(",") == names[1].count(",")).all() or table.empty:
        return table
    labels = table.iloc[:, 0].str.split(",", expand=True).astype(object).set_axis(names[1].split(","), axis=1)
    return pd.concat([labels, table.iloc[:, 1:]], axis=1)


def _with_levels(table: pd.DataFrame, above: list[str]) -> pd.DataFrame | None:
    """The table with a header of several levels, for one that names several columns alike. None if it has one level.

    The line `above` the header and the lines of words below it are the further levels. The first column is the index.
    """
    below = list(takewhile(lambda row: not is_number(pd.Series(row[1:])).any(), table[:3].to_numpy().tolist()))
    levels = [above] if len(above) == table.shape[1] else []
    levels = [each for each in [*levels, list(table.columns), *below] if any(each[1:])]
    if len(levels) < 2:
        return None
    merged = [pd.Series([cell or None for cell in each[1:]], dtype=object).ffill().fillna("") for each in levels]
    found = table.iloc[len(below) :, 1:].set_axis(table.iloc[len(below) :, 0].rename(None))
    return found.set_axis(pd.MultiIndex.from_arrays(merged, names=[each[0] or None for each in levels]), axis=1)


def _with_names(table: pd.DataFrame, path: Path, notes: list[str]) -> pd.DataFrame:
    """The table without the unnamed columns that are empty or hold flags."""
    is_kept = np.ones(table.shape[1], dtype=bool)
    for place in np.flatnonzero(table.columns == ""):
        cells = table.iloc[:, place]
        is_kept[place] = not cells.str.fullmatch("[a-z]{0,3}" if place else "").all()
        if not is_kept[place] and (cells != "").any():
            notes.append(f"{path}: the unnamed columns of flags were left out.")
    return table if is_kept.all() else table.loc[:, is_kept]


def read_table(path: FilePath) -> pd.DataFrame:
    return table_of(read_lines(Path(path)), Path(path))


def table_of(lines: Lines, path: Path, may_have_levels: bool = False) -> pd.DataFrame:
    """The table in these lines, as text so that names stay as typed, and indexed by line number for error messages."""
    table, above = grid_of(lines, path)
    stacked = _with_levels(table, above) if may_have_levels and table.columns[1:].has_duplicates else None
    if stacked is not None and not stacked.columns.has_duplicates and (table != "").any().all():
        stacked.attrs = table.attrs
        return stacked
    return with_usable_columns(table, path)


def grid_of(lines: Lines, path: Path) -> tuple[pd.DataFrame, list[str]]:
    """All the columns under the header, and the line above that."""
    rows = _block(lines.cells, path, lines.notes)
    above = lines.cells.get(min(rows) - 1, [])
    header = [re.sub(r"\s*[\r\n]\s*", " ", name) for name in rows.pop(min(rows))]
    width = Counter(map(len, rows.values())).most_common(1)[0][0] if rows else len(header)
    if width == len(header) + 1 and all(len(each) == width for each in rows.values()):  # R leaves out the corner
        header = ["", *header] if any(each[-1] for each in rows.values()) else [*header, ""]
    named = max((index + 1 for index, name in enumerate(header) if name), default=0)
    for line, cells in rows.items():
        if len(cells) < named or any(cells[len(header) :]):
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells and the header has {len(header)}. "
                "Give every line the same number, with nothing between the commas for a missing value."
            )
    padded = [
        cells if len(cells) == len(header) else (cells + [""] * len(header))[: len(header)] for cells in rows.values()
    ]
    table = pd.DataFrame(padded, pd.Index(rows, name="line"), pd.Index(header, dtype=object), dtype=object)
    table.attrs = {"file": str(path), "notes": lines.notes, "delimiter": lines.delimiter, "is_plain": lines.is_plain}
    return table, above


def with_usable_columns(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """The table without empty columns or an index, and with a name of its own for each of the others."""
    attrs = table.attrs
    table = _with_names(table, path, attrs["notes"])
    table = _with_keys_apart(table) if table.shape[1] else table
    table = table.iloc[:, 1:] if len(table) and table.shape[1] and counts_steps(table) else table
    if (table.columns[1:] == "").any():
        raise InputError(f"{path}: a column has values but no name. Name it in the header.")
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{path}: the header names '{twice}' twice. Give each column its own name.")
    if table.shape[1] < 2:
        raise InputError(f"{path} has fewer than two columns. It needs a header, and labels beside its values.")
    table.attrs = attrs
    return table


def _decimal_mark(numbers: pd.Series, table: pd.DataFrame) -> str:
    """The mark under which all the numbers can be read."""
    fits = {
        name: numbers.str.fullmatch(_NUMBER.format(mark=re.escape(mark), groups=groups))
        for name, (mark, groups) in _MARKS.items()
    }
    only = {
        name: numbers[each & ~fits[other]] for (name, each), other in zip(fits.items(), reversed(fits), strict=True)
    }
    if len(only["point"]) and len(only["comma"]):
        raise InputError(
            f"{table.attrs['file']} has both decimal points and decimal commas, as in '{only['point'].iloc[0]}' and "
            f"'{only['comma'].iloc[0]}'. Write every number the same way."
        )
    if decided := [name for name, each in only.items() if len(each)]:
        return decided[0]
    ambiguous = numbers[fits["point"] & numbers.str.contains("[.,]" if table.attrs["delimiter"] == ";" else ",")]
    if dialect.current().decimal is not None or ambiguous.empty:
        return dialect.current().decimal or "point"
    example = f"{table.attrs['file']}: '{ambiguous.iloc[0]}'"
    # Fractions to three places are hardly ever whole, so many whole numbers beside them mean thousands.
    if numbers.str.fullmatch(r"[+-]?\d{1,3}").sum() >= max(_FEWEST_WHOLE, len(ambiguous) / _AMBIGUOUS_PER_WHOLE):
        table.attrs["notes"].append(f"{example} was read as in the thousands; see --decimal.")
        return "point" if "," in ambiguous.iloc[0] else "comma"
    raise InputError(
        f"{example} may be a fraction or be in the thousands. Say which mark is the decimal one: --decimal point or "
        "--decimal comma (decimal=)."
    )


def with_plain_numbers(table: pd.DataFrame, labels: Collection[str] = ()) -> pd.DataFrame:
    """The table with decimal points, and without flags or thousands separators, except in the columns of `labels`."""
    places = np.flatnonzero(~table.columns.astype(str).str.casefold().isin(labels))
    is_parsed = all(dtype.kind == "f" for dtype in set(table.dtypes))
    if table.attrs["is_plain"] or is_parsed or not table.size or not len(places):
        return table
    cells = table.to_numpy(dtype=object, copy=True)
    codes, distinct = pd.factorize(cells[:, places].ravel(), use_na_sentinel=False)
    is_text = np.array([isinstance(each, str) for each in distinct])
    texts = pd.Series(np.where(is_text, distinct, ""), dtype=object).str.replace("\u2212", "-")
    if (is_flagged := texts.str.fullmatch(rf"(?:[-+\d.,]*\d|:){FLAG}")).any():
        table.attrs["notes"].append(
            f"{table.attrs['file']}: flags after numbers, as in '{texts[is_flagged].iloc[0]}', were ignored."
        )
        texts[is_flagged] = texts[is_flagged].str.replace(f"{FLAG}$", "", regex=True)
    mark, groups = _MARKS[_decimal_mark(texts, table)]
    plain = texts.str.replace(f"[{groups} \u00a0\u202f'\u2019]", "", regex=True).str.replace(mark, ".")
    texts = plain.where(texts.str.fullmatch(_NUMBER.format(mark=re.escape(mark), groups=groups)), texts)
    cells[:, places] = np.where(is_text, texts.to_numpy(dtype=object), distinct)[codes].reshape(len(cells), -1)
    found = pd.DataFrame(cells, table.index, table.columns, dtype=object)
    found.attrs = table.attrs
    return found
