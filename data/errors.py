"""spillover's error and warning, and helpers for checking arguments and wording messages."""

import difflib
import re
import shlex
from collections.abc import Collection, Iterable, Mapping


class InputError(ValueError):
    """The data or the options cannot be used. The message gives the cause and the remedy."""


class TooLarge(InputError):
    """The input is past a limit on size, however it is read."""


class StatisticalWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


def listing(names: Iterable[object], most: int = 6) -> str:
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def with_near_matches(unknown: Iterable[str], known: Collection[str], most: int = 6) -> str:
    """List the unknown names, each with the known name that was probably meant."""
    names = list(unknown)
    parts = []
    for name in names[:most]:
        near = difflib.get_close_matches(name, list(known), n=1)
        parts.append(f"'{name}' (did you mean '{near[0]}'?)" if near else f"'{name}'")
    return ", ".join(parts) + (f" and {len(names) - most} more" if len(names) > most else "")


def as_typed(*words: object) -> str:
    """Quote words for a command line. Double quotes suit every shell, Windows' too, unless it would expand them."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w@+=:,./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'["$`!]|\\\\|\\$', word) else f'"{word}"'

    return " ".join(quoted(str(word)) for word in words)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 or noun == "series" else "s")


def refuse_any(refusals: Mapping[str, object]) -> None:
    """Raise the first reason whose condition holds."""
    for reason, applies in refusals.items():
        if applies:
            raise InputError(reason)


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise InputError(f"Unknown {option} '{value}'. Choose one of {listing(choices, most=20)}.")


def require_whole(option: str, value: object, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise InputError(f"{option} is limited to {most:,}, not {value!r}. Lower it.")


def require_within(subject: str, limits: Mapping[str, tuple[float, float]], remedy: str) -> None:
    """Refuse the first of these named (size, limit) pairs that is too large, before its memory is taken."""
    for what, (size, limit) in limits.items():
        if size > limit:
            raise InputError(f"{subject} is limited to {limit:,.0f} {what}, and this has {size:,.0f}. {remedy}")


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"The interval level must lie between 0 and 1, such as 0.9, not {level}.")
