"""What a file cannot say about itself. Each setting is used only where the file leaves it open."""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from spillover.data.errors import InputError, require_choice


class Dialect(NamedTuple):
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    columns: Sequence[str] | None = None  # of a long panel: the time, the node and the value


_CURRENT: ContextVar[Dialect | None] = ContextVar("dialect", default=None)


def current() -> Dialect:
    return _CURRENT.get() or Dialect()


@contextmanager
def assuming(**settings: Any) -> Iterator[None]:
    """For all that is read in the block. Settings from outside it stand."""
    dialect = Dialect(**settings)._replace(**{name: each for name, each in current()._asdict().items() if each})
    if dialect.decimal is not None:
        require_choice("decimal mark", dialect.decimal, ("point", "comma"))
    if dialect.dates is not None:
        require_choice("order of dates", dialect.dates, ("day-first", "month-first"))
    if dialect.columns and (isinstance(dialect.columns, str) or len(set(dialect.columns)) != 3):
        raise InputError("columns (--columns) takes three names: the time's, the node's and the value's.")
    try:
        codecs.lookup(dialect.encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{dialect.encoding}'. Give one such as cp1250 or shift_jis.") from None
    token = _CURRENT.set(dialect)
    try:
        yield
    finally:
        _CURRENT.reset(token)
