"""The user's settings for reading files, such as the decimal mark. Each applies only where a file is ambiguous."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from spillover.data.errors import InputError, require_choice

DAY_ORDERS = ("day-first", "month-first")
CALENDARS = ("months", "weeks", "epiweeks", "quarters", "fiscal-years", "serial-days", "numbers")
CLOCK = r"UTC([+-])(\d\d):(\d\d)"


class Layout(NamedTuple):
    """How a panel's table is laid out, as far as the user has said."""

    columns: Sequence[str] | None = None
    where: Mapping[str, Any] | None = None  # the value, or the values, to keep in each of some columns
    fill: float | None = None
    nodes_in: str | None = None
    missing_values: Sequence[str] | None = None  # further marks and numeric codes
    fills_blanks: bool = False  # whether `fill` was given for a wide table
    variables: Sequence[str] | None = None  # columns of values, or the labels in one column

    @property
    def settings(self) -> dict[str, Any]:
        """What the user gave, as `assuming` takes it."""
        return {name: each for name, each in self._asdict().items() if name in Dialect._fields}

    @property
    def is_spelled_out(self) -> bool:
        """Whether it names columns of the table."""
        return bool(self.columns or self.where or self.variables)

    def checked(self) -> "Layout":
        """The layout, validated and with plain values that JSON can store."""
        if self.columns is not None and (isinstance(self.columns, str) or len(set(self.columns)) < len(self.columns)):
            raise InputError(
                "columns (--columns) takes a list of different names: for a long table three names, the time's, the "
                "node's and the value's."
            )
        if self.nodes_in is not None:
            require_choice("place of the nodes", self.nodes_in, ("rows", "columns"))
        if self.where is not None and not isinstance(self.where, Mapping):
            raise InputError("where maps a column to the value to keep, as in {'sex': 'total'}.")
        if self.fill is not None and (isinstance(self.fill, str) or not abs(self.fill) < float("inf")):
            raise InputError(f"fill (--fill) takes a number, such as 0, not {self.fill!r}.")
        where = {
            str(name): list(map(str, kept if isinstance(kept, list | tuple | set) else [kept]))
            for name, kept in (self.where or {}).items()
        }
        fill = None if self.fill is None else float(self.fill)
        given: Any = () if self.missing_values is None else self.missing_values
        given = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        marks = [str(each).strip() for each in given]
        columns = list(map(str, self.columns or ())) or None
        return Layout(columns, where or None, fill, self.nodes_in, marks or None, variables=self._variable_names())

    def _variable_names(self) -> list[str] | None:
        if self.variables is None:
            return None
        given = self.variables
        names = list(map(str, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))
        if not (names and all(names)) or len({name.casefold() for name in names}) < len(names):
            raise InputError(f"variables (--variables) takes a list of different names, not {given!r}.")
        return names


class Dialect(NamedTuple):
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    columns: Sequence[str] | None = None
    where: Mapping[str, Any] | None = None
    fill: float | None = None
    nodes_in: str | None = None
    missing_values: Sequence[str] | None = None
    treatment: str | None = None  # a column of a long table that is neither its time, its node nor its value
    variables: Sequence[str] | None = None

    @property
    def layout(self) -> Layout:
        layout = Layout(self.columns, self.where, self.fill, self.nodes_in, self.missing_values)
        return layout._replace(variables=self.variables).checked()


_CURRENT: ContextVar[Dialect | None] = ContextVar("dialect", default=None)


def current() -> Dialect:
    return _CURRENT.get() or Dialect()


@contextmanager
def assuming(**settings: Any) -> Iterator[None]:
    """Apply these settings to all that is read in the block. Those of an enclosing block take precedence."""
    outside = {name: each for name, each in current()._asdict().items() if each is not None}
    if "missing_values" in outside:  # codes add up
        outside["missing_values"] = [*outside["missing_values"], *(settings.get("missing_values") or ())]
        outside["missing_values"] = list(dict.fromkeys(outside["missing_values"]))
    dialect = Dialect(**settings)._replace(**outside)
    if dialect.decimal is not None:
        require_choice("decimal mark", dialect.decimal, ("point", "comma"))
    if dialect.dates is not None and not re.fullmatch(CLOCK, str(dialect.dates)):
        require_choice("order of dates", dialect.dates, DAY_ORDERS + CALENDARS)
    try:
        codecs.lookup(dialect.encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{dialect.encoding}'. Give one such as cp1250 or shift_jis.") from None
    token = _CURRENT.set(dialect)
    try:
        yield
    finally:
        _CURRENT.reset(token)
