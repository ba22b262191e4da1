"""A file's bytes as numbered lines of text cells: delimited text, workbooks, Parquet and Stata, packed or not."""

import codecs
import csv
import datetime
import gzip
import io
import re
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from spillover.data import dialect
from spillover.data.errors import InputError, TooLarge, listing
from spillover.data.io.stata import read_stata

_DELIMITERS = ",;\t|"
_SAMPLED_LINES = 200  # inspected to choose the delimiter, which bounds the cost
_SAMPLED_TEXT = 2**24  # characters, likewise, for a file with very long lines
_SAMPLED_BYTES = 1000  # inspected for the zero bytes of UTF-16
_MOST_BYTES = 2**31  # of a file once unpacked, so that a small archive cannot exhaust the memory
_DELIMITER_BONUS = 1.5  # for semicolons and tabs: a title with a comma in it must not outvote a few rows of them
_LARGEST_WHOLE = 1e15  # below it, a float holds every integer exactly
_MOST_SPARSE_CELLS = 3_000_000  # of a mostly empty sheet's rectangle; loading these takes about a second
_MOST_CELLS_PER_VALUE = 20  # beyond which a sheet counts as mostly empty
_MOST_EMPTY_COLUMNS = 100  # more come from a stray cell, and each would cost time
_FAR_BELOW = 20  # empty rows above a lone cell, beyond which it is no part of the table
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>(?!</)')
ZIP = b"PK\x03\x04"  # the first bytes of an archive
_TABLES = ".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".xls", ".parquet", ".dta"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Signs that a number may not be plain.
_FORMATTED = re.compile(r"""["\u2212]|\d[ \u00a0\u202f'\u2019]\d{3}|[\d:](?: +[a-z]| ?[(*])""")


class Lines(NamedTuple):
    cells: dict[int, list[str]]  # by line number
    notes: list[str]
    delimiter: str = ""  # empty if the file has typed cells
    is_plain: bool = True  # whether it is sure that no number has marks to interpret


def read_bytes(path: Path, most: int = _MOST_BYTES) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            content = file.read(min(most, path.stat().st_size or most) + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Give the path of a table."
        ) from error
    _require_small(len(content), path, most)
    return content


def _require_small(size: int, path: Path, most: int) -> None:
    if size > most:
        limit = f"{most // 2**30} GB" if most >= 2**30 else f"{most // 2**20} MB"
        raise InputError(f"{path} holds more than {limit}, the limit for such a file. Load it yourself, in Python.")


@contextmanager
def opened_zip(content: bytes, path: Path, most: int = _MOST_BYTES) -> Iterator[zipfile.ZipFile]:
    """Open an archive. Python reads no more of a member than its stated size, so their sum bounds the memory."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_small(sum(each.file_size for each in archive.infolist()), path, most)
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, struct.error) as error:
        raise InputError(f"{path} is a damaged or locked archive ({error}). Save or unpack it again.") from error


def _unzipped(content: bytes, path: Path, notes: list[str]) -> bytes:
    """An archive's largest table; a workbook stays as it is."""
    with opened_zip(content, path) as archive:
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(archive.namelist()):
            return content
        members = [each for each in archive.infolist() if each.filename.lower().endswith(_TABLES)]
        members = [each for each in members if not each.filename.startswith("__MACOSX")]
        if not members:
            raise InputError(f"{path} is an archive with no table in it. Give a CSV file or a workbook.")
        # Publishers pack descriptions beside the data, and those can be the longer.
        largest = max(members, key=lambda each: ("metadata" not in each.filename.lower(), each.file_size))
        if len(members) > 1:
            notes.append(f"{path}: read '{largest.filename}', of {listing(each.filename for each in members)}.")
        with archive.open(largest) as member:
            content = member.read(largest.file_size)
    if content.startswith(ZIP):
        with opened_zip(content, path):
            pass
    return content


def unpacked(path: Path, notes: list[str]) -> bytes:
    content = read_bytes(path)
    return _unzipped(content, path, notes) if content.startswith(ZIP) else content


def typed_reader(content: bytes) -> Callable[[bytes, Path], Lines] | None:
    """What reads this content, unless it is text."""
    if content.startswith((ZIP, b"\xd0\xcf\x11\xe0")):
        return _workbook
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet
    return _stata if re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", content) else None


def read_lines(path: Path) -> Lines:
    notes: list[str] = []
    content = unpacked(path, notes)
    lines = (typed_reader(content) or delimited)(content, path)
    return lines._replace(notes=notes + lines.notes)


def _as_text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < _LARGEST_WHOLE else repr(float(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


def _require_compact(sheet: bytes, path: Path, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one far cell could take gigabytes."""
    cells = _FILLED_CELL.findall(sheet)
    if not cells:
        return
    lowest = max(cells, key=lambda cell: int(cell[1]))
    widest = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(widest[0])))
    if (size := width * int(lowest[1])) > max(_MOST_SPARSE_CELLS, _MOST_CELLS_PER_VALUE * len(cells)):
        corners = " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (lowest, widest)))
        raise TooLarge(
            f"{path}: {name} has {len(cells):,} filled cells, but reaches to {corners}, which makes {size:,}. The "
            f"limit for so sparse a sheet is {_MOST_SPARSE_CELLS:,}. Delete what lies outside the table."
        )


def _strays(cells: dict[int, list[str]]) -> list[str]:
    """Remove the last lines, if they are lone cells far below the rest. Returns their text."""
    lines, found = list(cells), []
    while len(lines) > 2 and lines[-1] - lines[-2] > _FAR_BELOW and sum(map(bool, cells[lines[-1]])) <= 1:
        found.append("".join(cells.pop(lines.pop())))
    return found


def _workbook(content: bytes, path: Path) -> Lines:
    from python_calamine import CalamineError, CalamineWorkbook

    if content.startswith(ZIP):
        with opened_zip(content, path) as archive:
            for member in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
                _require_compact(archive.read(member), path, Path(member).stem)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: rows for name in book.sheet_names if (rows := book.get_sheet_by_name(name).to_python(False))}
    except CalamineError as error:
        raise InputError(
            f"{path} is damaged, or is an archive and no workbook ({error}). Save or unpack it again."
        ) from error
    name = max(sheets, key=lambda each: len(sheets[each]) * len(sheets[each][0]), default="")
    notes = [f"{path}: read the largest sheet, '{name}', of {listing(sheets)}."] * (len(sheets) > 1)
    filled = {line: row for line, row in enumerate(sheets.get(name, []), 1) if row.count("") < len(row)}
    used = [place for place, column in enumerate(zip(*filled.values(), strict=True)) if column.count("") < len(column)]
    if used and used[-1] - len(used) > _MOST_EMPTY_COLUMNS:
        filled = {line: [row[place] for place in used] for line, row in filled.items()}
    cells = {line: list(map(_as_text, row)) for line, row in filled.items()}
    if strays := _strays(cells):
        notes.append(f"{path}: left out {listing(strays, 3)}, far from the table.")
    return Lines(cells, notes, is_plain=not any(re.search("[ ,*(]", cell) for row in cells.values() for cell in row))


def _parquet(content: bytes, path: Path) -> Lines:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise InputError(f"{path} is a Parquet file, which needs pyarrow. Install spillover[parquet].") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Save it again.") from error
    counts_steps = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    if not counts_steps or all(each.kind == "f" for each in frame.dtypes):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    return _typed(frame)


def _typed(frame: pd.DataFrame) -> Lines:
    rows = [frame.columns, *frame.to_numpy(dtype=object)]
    return Lines({line: list(map(_as_text, row)) for line, row in enumerate(rows, 1)}, [])


def _stata(content: bytes, path: Path) -> Lines:
    notes: list[str] = []
    try:
        return _typed(read_stata(content, path, notes))._replace(notes=notes)
    except (ValueError, KeyError, IndexError, OSError, struct.error) as error:
        raise InputError(f"{path} is a damaged Stata file ({error}). Save it again.") from error


def decoded(content: bytes, path: Path, notes: list[str]) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if not marked and 3 * (start := content[:_SAMPLED_BYTES]).count(0) > len(start):
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for encoding in [marked] if marked else ["utf-8-sig", dialect.current().encoding or "cp1252"]:
        try:
            text = content.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if encoding == "cp1252" and not dialect.current().encoding:
            notes.append(f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, pass --encoding.")
        if "\0" not in text:
            return text
    raise InputError(
        f"{path} is not a table in a known format or encoding. Save it as 'CSV UTF-8', or pass --encoding."
    )


def _cells(text: str, delimiter: str) -> Any:
    lines: Iterator[str] = io.StringIO(text, newline="")
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def _agreement(text: str, delimiter: str) -> tuple[int, bool]:
    """How many of the first lines have the commonest width. On a tie, a comma is more likely a decimal mark."""
    try:
        widths = Counter(map(len, islice(_cells(text[:_SAMPLED_TEXT], delimiter), _SAMPLED_LINES)))
    except csv.Error:
        return 0, False
    return max((count for width, count in widths.items() if width > 1), default=0), delimiter != ","


def delimited(content: bytes, path: Path) -> Lines:
    notes: list[str] = []
    text = re.sub(r"\Asep=.(?=[\r\n])", "", decoded(content, path, notes)).removesuffix("\x1a")
    scores = {each: _agreement(text, each) for each in _DELIMITERS}
    bonus = {each: _DELIMITER_BONUS if each in ";\t" else 1 for each in scores}
    delimiter = max(scores, key=lambda each: (scores[each][0] * bonus[each], scores[each][1]))
    if 2 * scores[delimiter][0] < _agreement(text, " ")[0]:
        delimiter = " "
        notes.append(f"{path}: the columns were taken to be separated by spaces.")
    reader = _cells(text, delimiter)
    stripped = lru_cache(2**16)(str.strip)  # so that a long table's labels are held once
    try:
        numbered = {reader.line_num: list(map(stripped, row)) for row in reader}  # noqa: B035 (line_num advances)
    except csv.Error as error:
        raise InputError(
            f"{path}: line {reader.line_num} cannot be read ({error}). Check its quotation marks."
        ) from error
    return Lines(numbered, notes, delimiter, delimiter == "," and not _FORMATTED.search(text))
