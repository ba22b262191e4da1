"""Time labels as people write them, turned into ISO's forms."""

import pandas as pd

from spillover.data import dialect
from spillover.data.errors import InputError

_CLOCK = r"(?:[ T]+(\d{1,2}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?))?"
_NUMERIC = rf"^(\d{{1,2}})([./-]) ?(\d{{1,2}})[./-] ?(\d{{4}}|\d\d){_CLOCK}$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_REWRITES = {
    r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})\b": r"\1-\2-\3",
    r"^(\d{4})[Mm/](\d{1,2})$": r"\1-\2",
    r"^(\d{1,2})/(\d{4})$": r"\2-\1",
    r"^(\d{4}-(?:\d+-)?)(\d)\b": r"\g<1>0\2",
    r"^(\d{4}-)(\d)-": r"\g<1>0\2-",
    r"^(\d{4})[ :/]([Qq][1-4])$": r"\1\2",
    r"^([Qq][1-4])[ /-]?(\d{4})$": r"\2\1",
    r"(:\d\d)(?:\.0+)?(?:Z|[+-]00:?00)?$": r"\1",
}


def order_of(text: pd.Index, where: str) -> str | None:
    """Whether the day or the month comes first, if the labels are such dates."""
    parts = text.str.extract(_NUMERIC)
    if not len(parts) or parts[0].isna().any():
        return None
    first, second, given = parts[0].astype(int), parts[2].astype(int), dialect.current().dates
    if (first > 12).any() or (second > 12).any():
        return "day-first" if (first > 12).any() else "month-first"
    if given or (parts[1] == ".").all() or (first == second).all():
        return given or "day-first"
    raise InputError(
        f"{where}: '{text[(first != second).argmax()]}' may have the day or the month first, and no other row tells. "
        "Pass --dates day-first or --dates month-first (dates=)."
    )


def _converted(dates: pd.Index, text: pd.Index, pattern: str, where: str) -> pd.Index:
    if dates.hasnans:
        raise InputError(f"{where}: '{text[dates.isna()][0]}' is not a real date. Correct it.")
    return pd.DatetimeIndex(dates).strftime(pattern)


def as_iso(text: pd.Index, where: str) -> pd.Index:
    """Labels of any other kind come back as they are. A week becomes its Monday."""
    stamp, lower = "%Y-%m-%d %H:%M:%S", text.str.lower()
    if order := order_of(text, where):
        parts = text.str.extract(_NUMERIC).fillna("")
        day, month = (parts[0], parts[2]) if order == "day-first" else (parts[2], parts[0])
        year = parts[3].map(lambda each: each if len(each) == 4 else ("19" if each > "68" else "20") + each)
        ordered = pd.Index(year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[4])
        is_real = month.astype(int).between(1, 12).to_numpy()  # or pandas would swap it with the day
        return _converted(pd.to_datetime(ordered.where(is_real), format="mixed", errors="coerce"), text, stamp, where)
    if lower.str.fullmatch(r"\d{4}-?w\d\d").all():
        mondays = pd.to_datetime(text.str[:4] + text.str[-2:] + "1", format="%G%V%u", errors="coerce")
        return _converted(mondays, text, stamp, where)
    if lower.str.fullmatch(rf"{_MONTH}[ /-]\d{{4}}|\d{{4}}[ /-]{_MONTH}").all():
        month = lower.str.extract(r"([a-z]{3})", expand=False).map(lambda each: f"{_MONTHS.index(each) + 1:02}")
        return text.str.extract(r"(\d{4})", expand=False) + "-" + month
    if lower.str.fullmatch(rf"\d{{1,2}}[ -]{_MONTH}[ -](\d\d)?\d\d|{_MONTH} \d{{1,2}},? \d{{4}}").all():
        return _converted(pd.to_datetime(text, format="mixed", dayfirst=True, errors="coerce"), text, stamp, where)
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement, regex=True)
    return text
