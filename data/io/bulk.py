"""Reading a large text file with pandas' parser, in place of one Python string for each cell.

1. The first and the last lines are read in the careful way. They give the delimiter, the header, any title and notes,
   the decimal mark, and which columns hold plain numbers.
2. pandas parses all the rows: those columns as floats, and the others as text.
3. The result is checked: each line is one row, of the header's width, and every number is finite.

If the file departs from its sample, nothing is returned. The caller then reads all of it carefully, which also gives
an error its row and column.
"""

import io
import re
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import dialect, headers
from spillover.data.errors import InputError
from spillover.data.headers import is_called
from spillover.data.io import formats, tables
from spillover.data.labels import MARKS

SMALLEST = 2**20  # bytes; a smaller file is read carefully in a fraction of a second
_SAMPLED_LINES = 200  # at each end, as many as the careful reading inspects to find the delimiter and the header
_SAMPLED_BYTES = 2**17  # at each end, which bounds the cost of a table with long lines
_FEWEST_LINES = 12  # at each end however long they are, so as to reach past a title or notes
_PIECE = 2**18  # bytes that are counted through at once, which stay in the processor's cache
_ROWS_AT_ONCE = 2**19  # to parse; more would take fresh memory, which is slow, and fewer would repeat more labels
_NARROW = 30  # columns, at most, of a table that may be long
_NO_MARK = "\x01"  # as the decimal mark, it makes the parser fail on a number with any real one
_PLAIN = r"[+-]?(?:(?:0|[1-9]\d*)(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?"  # a leading zero makes it a code
_THOUSANDS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # or a fraction


type _Numbered = tuple[np.ndarray, pd.Index]  # some cells' numbers among their distinct labels, and those


class Sample(NamedTuple):
    """A large file, and the table that its first and last lines make."""

    table: pd.DataFrame
    content: bytes  # the file, up to its last row
    start: int  # the offset of its first row
    first_line: int


def sample_of(path: Path) -> Sample | None:
    """None unless the file is large, and delimited text with one row of headers."""
    notes: list[str] = []
    content = formats.unpacked(path, notes)
    if len(content) < SMALLEST or formats.typed_reader(content):
        return None
    if not content.isascii() or b"\0" in content:
        content = formats.decoded(content, path, notes).encode()
    starts, ends = _line_starts(content), _line_starts(content, backwards=True)
    ends = [at for at in reversed(ends) if at > starts[-1]]
    offsets = starts + ends[1:]  # of the sample's lines; the last of `starts` is where the head ends
    text = content[: starts[-1]] + (content[ends[0] :] if ends else b"")
    if re.search(rb"\r(?!\n)", text):
        return None
    try:
        lines = formats.delimited(text, path)
        table, _ = tables.grid_of(lines._replace(notes=notes + lines.notes, is_plain=False), path)
    except InputError:
        return None
    if table.empty or lines.delimiter == " " or table.columns[table.columns != ""].has_duplicates:
        return None
    first, last = table.index[[0, -1]]
    is_whole = first < len(starts) and (last >= len(starts) or not ends) and last - first + 1 == len(table)
    is_square = all(len(lines.cells[line]) == table.shape[1] for line in table.index)
    if not (is_whole and is_square and first - 1 in lines.cells) or any(
        "another table" in each for each in table.attrs["notes"]
    ):
        return None
    return Sample(table, content[: offsets[last]], offsets[first - 1], first)


def _line_starts(content: bytes, backwards: bool = False) -> list[int]:
    """The offsets of the lines at one end, and of where they stop."""
    offsets = [len(content) if backwards else 0]
    while len(offsets) <= _SAMPLED_LINES and offsets[-1] != (0 if backwards else len(content)):
        if len(offsets) > _FEWEST_LINES and abs(offsets[-1] - offsets[0]) > _SAMPLED_BYTES:
            break
        if backwards:
            offsets.append(content.rfind(b"\n", 0, offsets[-1] - 1) + 1)
        else:
            offsets.append(content.find(b"\n", offsets[-1]) + 1 or len(content))
    return offsets


def _decimal_mark(numbers: pd.Series, delimiter: str) -> str | None:
    """The mark that these plain numbers prove, or that the user gave. None if they leave it open."""
    marked = numbers[numbers.str.contains("[.,]")]
    proof = marked[~marked.str.fullmatch(_THOUSANDS)]
    if len(proof):
        return "," if "," in proof.iloc[0] else "."
    if marked.empty:
        return _NO_MARK
    if given := dialect.current().decimal:
        return "," if given == "comma" else "."
    return "." if delimiter != ";" and not marked.str.contains(",").any() else None


def _numeric_columns(table: pd.DataFrame, labels: Collection[Any]) -> tuple[np.ndarray, str] | None:
    """Which columns to parse as numbers, and with which decimal mark."""
    codes, distinct = pd.factorize(table.to_numpy().ravel())
    codes, cells = codes.reshape(table.shape), pd.Series(distinct, dtype=object)
    is_plain, is_missing = cells.str.fullmatch(_PLAIN).to_numpy(dtype=bool), cells.isin(MARKS).to_numpy()
    is_whole = ~cells.str.contains("[.,]").to_numpy(dtype=bool) | is_missing
    is_numeric = (is_plain | is_missing)[codes].all(axis=0) & ~table.columns.isin(["", *labels])
    is_numeric[0] &= not is_whole[codes[:, 0]].all()
    if is_narrow := table.shape[1] <= _NARROW:  # such guesses only save parsing the file again
        is_label = [is_called(name, headers.PLAIN_TIME, headers.NODE, headers.CODE) for name in table.columns]
        is_numeric &= ~(is_whole[codes].all(axis=0) & is_label) & ~is_missing[codes].all(axis=0)
    # Any one column of a long table may be the values, so each must show the mark by itself.
    groups = [codes[:, place] for place in np.flatnonzero(is_numeric)] if is_narrow else [codes[:, is_numeric]]
    given = [np.unique(each[is_plain[each]]) for each in groups]
    marks = {_decimal_mark(cells[each], table.attrs["delimiter"]) for each in given}
    marks = marks - {_NO_MARK} or {_NO_MARK if table.attrs["delimiter"] == ";" else "."}
    mark = marks.pop()
    return None if marks or mark in (None, table.attrs["delimiter"]) else (is_numeric, str(mark))


@cache
def _exact_parsing() -> dict[str, Any]:
    """The options that make pandas round correctly, as Python does. Its later versions need none."""
    hard = [repr(each) for each in np.linspace(0, 1, _SAMPLED_LINES).tolist()]
    parsed = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0]
    return {} if parsed.tolist() == list(map(float, hard)) else {"float_precision": "round_trip"}


def table_of(sample: Sample, path: Path, labels: Collection[Any] = ()) -> pd.DataFrame | None:
    """The file's table, with floats for plain numbers and categories for text. The columns in `labels` stay text."""
    header, delimiter = sample.table.columns, sample.table.attrs["delimiter"]
    if (found := _numeric_columns(sample.table, labels)) is None:
        return None
    is_numeric, mark = found
    is_numeric[0] |= (has_index := tables.counts_steps(sample.table))
    parsed = _parsed(sample, is_numeric, mark, is_hasty=True) or _parsed(sample, is_numeric, mark, is_hasty=False)
    if parsed is None:
        return None
    numbers, texts = parsed
    if not _is_as_sampled(sample, numbers, list(texts.values())):
        return None
    table = pd.DataFrame(numbers, copy=False)
    for place, cells in texts.items():
        table.insert(place, f"text {place}", cells)
    table.index, table.columns = pd.RangeIndex(len(table), name="line") + sample.first_line, header
    table = table.iloc[:, 1:] if has_index else table
    table.attrs = sample.table.attrs | {
        "has_stars": b"*" in sample.content and sample.content.find(f"{delimiter}*".encode(), sample.start) >= 0
    }
    return tables.with_usable_columns(table, path)


def _parsed(
    sample: Sample, is_numeric: np.ndarray, mark: str, is_hasty: bool
) -> tuple[np.ndarray, dict[int, pd.Categorical]] | None:
    """The numbers, and the columns of text by their place.

    A hasty pass knows only the sample's marks for missing values, since each costs time in each column. It also lets
    pandas find for itself that a column is text, which is several times quicker than telling it.
    """
    missing = {"", "NA"} | MARKS.intersection(sample.table.to_numpy().ravel()) if is_hasty else MARKS
    numeric, worded = np.flatnonzero(is_numeric).tolist(), np.flatnonzero(~is_numeric).tolist()
    is_time = {place: is_called(sample.table.columns[place], headers.PLAIN_TIME) for place in worded}
    kinds: dict[int, Any] = dict.fromkeys(numeric, np.dtype(float))
    for place in worded:
        cells = sample.table.iloc[:, place]
        is_counted = is_time[place] and cells.str.fullmatch(r"0|[1-9]\d{0,14}").all()
        if not (is_hasty and (is_counted or pd.to_numeric(cells, errors="coerce").isna().all())):
            kinds[place] = object
    (rows := io.BytesIO(sample.content)).seek(sample.start)
    numbers = []
    pieces: dict[int, list[_Numbered]] = {place: [] for place in worded}
    try:
        for table in pd.read_csv(
            rows,
            sep=sample.table.attrs["delimiter"],
            header=None,
            dtype=kinds,
            na_values=dict.fromkeys(numeric, sorted(missing)),
            keep_default_na=False,
            decimal=mark,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=_ROWS_AT_ONCE,
            **_exact_parsing(),
        ):
            if table.shape[1] != len(is_numeric):
                return None
            numbers.append(table.loc[:, is_numeric].to_numpy())
            for place in worded:
                codes, distinct = pd.factorize(table[place], use_na_sentinel=False)
                pieces[place].append((codes.astype(np.min_scalar_type(len(distinct))), distinct))
    except (ValueError, IndexError):
        return None
    texts = {}
    for place in worded:
        if (cells := _as_categories(pieces[place], {str, int} if is_time[place] else {str})) is None:
            return None
        texts[place] = cells
    return numbers[0] if len(numbers) == 1 else np.concatenate(numbers), texts


def _as_categories(pieces: list[_Numbered], kinds: set[type]) -> pd.Categorical | None:
    """The cells as text, without spaces around it. None if pandas gave any of them a type not among `kinds`."""
    seen = [distinct for _, distinct in pieces]
    if any(each.dtype.kind in "fb" for each in seen):
        return None
    joined, distinct = pd.factorize(seen[0].append(seen[1:]), use_na_sentinel=False)
    labels = distinct.to_numpy(dtype=object)
    if not set(map(type, labels)) <= kinds:
        return None
    merged, stripped = pd.factorize(np.array([str(each).strip() for each in labels], dtype=object))
    final = merged[joined].astype(np.min_scalar_type(-len(stripped) - 1))
    starts = np.cumsum([0, *map(len, seen[:-1])])
    codes = np.concatenate([final[start:][each] for start, (each, _) in zip(starts, pieces, strict=True)])
    return pd.Categorical.from_codes(codes, pd.Index(stripped, dtype=object), validate=False)


def _is_as_sampled(sample: Sample, numbers: np.ndarray, texts: list[pd.Categorical]) -> bool:
    """pandas refuses a row that is too long, but pads a short one. So the delimiters are counted."""
    delimiter, rows = sample.table.attrs["delimiter"], len(numbers)
    expected = rows * (sample.table.shape[1] - 1)
    is_empty = np.isnan(numbers).all(axis=1)
    for cells in texts:
        is_empty &= cells == ""
        if delimiter in "".join(cells.categories):  # within quotes
            expected += cells.categories.str.count(re.escape(delimiter)).to_numpy()[cells.codes].sum()
    content = np.frombuffer(sample.content, dtype=np.uint8, offset=sample.start)
    pieces = np.array_split(content, len(content) // _PIECE + 1)
    breaks, delimiters = (sum(np.count_nonzero(each == ord(sought)) for each in pieces) for sought in ("\n", delimiter))
    is_line_each, is_complete = rows == breaks + (not sample.content.endswith(b"\n")), delimiters == expected
    return bool(is_line_each and is_complete and not is_empty.any() and not np.isinf(numbers).any())
