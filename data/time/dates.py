"""Time labels as people write them, turned into ISO's forms."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data import dialect, headers
from spillover.data.errors import InputError
from spillover.data.headers import is_called

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
_STAMP = "%Y-%m-%d %H:%M:%S"
_CLOCK = r"(?:[ T]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?))?"
_NUMERIC = rf"^(\d{{1,2}})([./-]) ?(\d{{1,2}})[./-] ?(\d{{4}}|\d\d){_CLOCK}$"
_ZONED = r"^(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|([+-]\d\d):?(\d\d)?)$"
_YEAR = r"(?:1[89]|20)\d\d"
# A week, in the languages of Europe, the Americas and East Asia. 'S' needs two digits, as '2020-S1' is a half-year.
_WEEK = (
    r"(?:w|wk|week|[ck]w|woche|kalenderwoche|s(?=\d\d)|se|sem|semaine|semana|sett|settimana|v|vecka|u|uge|uke|vko?"
    r"|viikko|tydzień|týden|hét|hafta|неделя|(?:epi|mmwr)[ -]?week|ew)\.?"
)
WEEK_LABELS = (
    rf"(?i)^(?P<year>\d{{4}})(?:[-_ /.,]*{_WEEK}[-_ ]?|[年년] ?第?(?=\d+[周週주]))(?P<week>\d\d?)[周週주]?$",
    rf"(?i)^(?=.*[^\W\d_])(?:{_WEEK}[-_ ]?)?(?P<week>\d\d?)(?:\.? ?{_WEEK})?[-_ /.,]+(?P<year>\d{{4}})$",
)
_REWRITES = {
    r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})\b": r"\1-\2-\3",
    r"^(\d{4})(?:[-_ ]?[Mm]|[/_])(\d{1,2})$": r"\1-\2",
    r"^(\d{1,2})/(\d{4})$": r"\2-\1",
    r"^(\d{4}-(?:\d+-)?)(\d)\b": r"\g<1>0\2",
    r"^(\d{4}-)(\d)-": r"\g<1>0\2-",
    r"^(\d{4})[ :/._]([Qq][1-4])$": r"\1\2",
    r"^([Qq][1-4])[ /-]?(\d{4})$": r"\2\1",
    r"^(\d{4})[ /-]?T([1-4])$": r"\1Q\2",
    r"^T([1-4])[ /-]?(\d{4})$": r"\2Q\1",
}
# Years written with two digits go in the latest century that respects both limits. Later limits would misread old
# series, and earlier ones projections.
_LATEST_START = 2040
_LATEST_END = 2068  # POSIX's limit for such years
_SERIAL_DAYS = 20_000, 60_000  # 1954 to 2064, as spreadsheets count
DAY = 86_400  # seconds


class AmbiguousTimes(InputError):
    """The labels are times, but can be read in two ways."""


class IsoLabels(NamedTuple):
    text: pd.Index
    reading: str | None = None  # the choice of `dates` that reads later labels alike
    note: str | None = None


def _as_text(dates: pd.Index, text: pd.Index, where: str) -> pd.Index:
    if dates.hasnans:
        raise InputError(f"{where}: '{text[dates.isna()][0]}' is not a real date. Correct it.")
    return pd.DatetimeIndex(dates).round("s").strftime(_STAMP)


def _full_years(written: pd.Series) -> pd.Series:
    """Years of two digits get the centuries that keep them together, or if all hundred occur, in the rows' order."""
    is_short = (written.str.len() == 2).to_numpy()
    if not is_short.any():
        return written
    years = written.astype(int).to_numpy(copy=True)
    short, distinct = years[is_short], np.unique(years[is_short])
    if len(distinct) == 100:
        short = np.unwrap(short, period=100)
    else:
        short = short + 100 * (short < distinct[np.diff(distinct, prepend=distinct[-1] - 100).argmax()])
    years[is_short] = short + min(_LATEST_START - short.min(), _LATEST_END - short.max()) // 100 * 100
    return pd.Series(years).astype(str)


def _day_order(parts: pd.DataFrame, text: pd.Index, where: str) -> str:
    first, second, given = parts[0].astype(int), parts[2].astype(int), dialect.current().dates
    if (first > 12).any() or (second > 12).any():
        return "day-first" if (first > 12).any() else "month-first"
    if given in dialect.DAY_ORDERS:
        return str(given)
    if (parts[1] == ".").all() or (first == second).all():
        return "day-first"
    raise AmbiguousTimes(
        f"{where}: '{text[(first != second).argmax()]}' may have the day or the month first, and no other row tells. "
        "Pass --dates day-first or --dates month-first (dates=)."
    )


def _numeric_dates(parts: pd.DataFrame, text: pd.Index, where: str) -> IsoLabels:
    order = _day_order(parts, text, where)
    day, month = (parts[0], parts[2]) if order == "day-first" else (parts[2], parts[0])
    ordered = pd.Index(_full_years(parts[3]) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[4])
    is_real = month.astype(int).between(1, 12).to_numpy()  # or pandas would swap it with the day
    dates = pd.to_datetime(ordered.where(is_real), format="mixed", errors="coerce")
    return IsoLabels(_as_text(dates, text, where), order)


def _named_months(text: pd.Index, where: str) -> IsoLabels | None:
    lower = pd.Series(text).str.lower()
    forms = (
        rf"^(?P<month>{MONTH})[ /-]?(?P<year>\d{{4}}|\d\d)$",
        rf"^(?P<year>\d{{4}}|\d\d)[ /-]?(?P<month>{MONTH})$",
        rf"^(?P<day>\d{{1,2}})[ -]?(?P<month>{MONTH})[ -]?(?P<year>\d{{4}}|\d\d)$",
        rf"^(?P<month>{MONTH}) (?P<day>\d{{1,2}}),? (?P<year>\d{{4}})$",
    )
    parts = next((found for form in forms if (found := lower.str.extract(form)).notna().all(axis=None)), None)
    if parts is None:
        return None
    month = parts["month"].map(lambda name: f"{MONTHS.index(name[:3]) + 1:02}")
    months = _full_years(parts["year"]) + "-" + month
    if "day" in parts:
        dates = pd.to_datetime(pd.Index(months + "-" + parts["day"]), format="%Y-%m-%d", errors="coerce")
        return IsoLabels(_as_text(dates, text, where))
    is_short = len(parts["year"][0]) == 2 and dialect.current().dates != "months"
    if is_short and len(text) > 1 and (month == month.shift()).mean() >= 0.5:
        raise AmbiguousTimes(
            f"{where}: '{text[0]}' may be a month of a year, or a day without its year. For months pass --dates "
            "months (dates=); otherwise write the years."
        )
    return IsoLabels(pd.Index(months), "months")


def on_one_clock(local: pd.DatetimeIndex, offsets: np.ndarray) -> tuple[pd.DatetimeIndex, str | None, str | None]:
    """Local times that are `offsets` seconds ahead of UTC, on one clock; then the reading and the note of `IsoLabels`.

    Times that are regular by the wall clock keep it. Others keep the first time's offset, so that a change of the
    clocks neither repeats nor skips a time step.
    """
    local = local.round("s").as_unit("s")
    universal = local.asi8 - offsets
    if given := re.fullmatch(dialect.CLOCK, dialect.current().dates or ""):
        fixed = int(f"{given[1]}1") * (3600 * int(given[2]) + 60 * int(given[3]))
    else:
        by_wall, by_sun = (np.gcd.reduce(np.diff(np.unique(each)), initial=0) for each in (local.asi8, universal))
        if by_wall > by_sun or by_sun % DAY == 0:
            return local, None, None
        fixed = int(offsets[universal.argmin()])
    clock = f"UTC{'-' if fixed < 0 else '+'}{abs(fixed) // 3600:02}:{abs(fixed) // 60 % 60:02}"
    note = f"the clocks change, so all times are given in {clock}" if (offsets != fixed).any() else None
    return pd.DatetimeIndex((universal + fixed).astype("datetime64[s]")), clock, note


def _zoned(parts: pd.DataFrame, text: pd.Index, where: str) -> IsoLabels:
    local = pd.to_datetime(pd.Index(parts[0]), format="ISO8601", errors="coerce")
    _as_text(local, text, where)
    hours, minutes = parts[1].fillna("+00"), parts[2].fillna("0").astype(int)
    offsets = 3600 * hours.astype(int) + 60 * minutes * np.where(hours.str[0] == "-", -1, 1)
    dates, clock, note = on_one_clock(local, offsets.to_numpy())
    return IsoLabels(_as_text(dates, text, where), clock, note)


def _weeks(numbers: np.ndarray, text: pd.Index, header: str, where: str, is_iso: bool = False) -> IsoLabels:
    """Dates from numbers YYYYWW. An ISO week starts on a Monday and an epidemiological one on a Sunday. Each belongs to
    the year that has most of its days, so they differ in which years have 53."""
    years, weeks = np.divmod(numbers, 100)
    day = np.timedelta64(1, "D")
    fourth = (years - 1970).astype("datetime64[Y]") + 3 * day
    starts = {}
    for calendar, shift in (("weeks", 3), ("epiweeks", 4)):
        first_days = fourth + (7 * (weeks - 1) - (fourth.astype(int) + shift) % 7) * day
        is_real = (first_days + 3 * day).astype("datetime64[Y]").astype(int) + 1970 == years
        starts[calendar] = pd.DatetimeIndex(first_days.astype("datetime64[s]")).where(is_real)
    reading = dialect.current().dates
    if reading not in starts:
        order = ("epiweeks", "weeks") if is_called(header, headers.EPIDEMIOLOGICAL) else ("weeks", "epiweeks")
        real = [each for each in order if not starts[each].hasnans] or [order[0]]
        reading = real[0] if is_iso else min(real, key=lambda each: starts[each].max() - starts[each].min())
    if starts[reading].hasnans:
        raise InputError(
            f"{where}: '{text[starts[reading].isna()][0]}' is not a real date: that year has no such week. Correct it, "
            "or say which calendar it is: --dates weeks for ISO's, or --dates epiweeks for the CDC's (dates=)."
        )
    note = "read as epidemiological (MMWR) weeks, each dated by its Sunday"
    if reading == "weeks":
        note = "" if is_iso else "read as ISO weeks, each dated by its Monday; for the CDC's, pass --dates epiweeks"
    return IsoLabels(starts[reading].strftime(_STAMP), reading, note or None)


def _months_or_weeks(numbers: np.ndarray, text: pd.Index, header: str, where: str) -> IsoLabels:
    years, parts = np.divmod(numbers, 100)
    given = dialect.current().dates
    if parts.max() > 12 or given in ("weeks", "epiweeks") or (given != "months" and is_called(header, headers.WEEK)):
        return _weeks(numbers, text, header, where)
    if not (given == "months" or np.ptp(years) or is_called(header, headers.MONTH)):
        raise AmbiguousTimes(
            f"{where}: '{text[0]}' may be a month or a week, and no other row tells. Pass --dates months, --dates "
            "weeks or --dates numbers (dates=)."
        )
    return IsoLabels(pd.Index([f"{year}-{month:02}" for year, month in zip(years, parts, strict=True)]), "months")


def _serial_days(text: pd.Index, header: str, where: str) -> IsoLabels:
    """A spreadsheet's serial days as dates, if the header or the spacing shows them to be. Otherwise, numbers."""
    days, given = text.astype(float).to_numpy(), dialect.current().dates
    steps = np.diff(np.unique(days))
    is_calendar = len(steps) > 3 and any(
        np.isin(steps, usual).all() and np.ptp(steps) for usual in ([28, 29, 30, 31], [90, 91, 92], [365, 366])
    )
    is_calendar |= len(steps) > 10 and (days % 7 > 1).all() and np.median(steps) == 1  # no weekends
    if given == "serial-days" or is_calendar or is_called(header, headers.DATE, headers.WEEK, headers.MONTH):
        dates = pd.to_datetime(pd.Index(days), unit="D", origin="1899-12-30")
        return IsoLabels(_as_text(dates, text, where), "serial-days", "read as a spreadsheet's serial days")
    return IsoLabels(text, "numbers", "read as step numbers; for a spreadsheet's dates, pass --dates serial-days")


def _digits(text: pd.Index, header: str, where: str) -> IsoLabels:
    given = dialect.current().dates

    def are(pattern: str) -> bool:
        return given != "numbers" and all(map(re.compile(pattern).fullmatch, text))

    if are(rf"{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"):
        return IsoLabels(_as_text(pd.to_datetime(text, format="%Y%m%d", errors="coerce"), text, where))
    if are(rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])"):
        return _months_or_weeks(text.astype(int).to_numpy(), text, header, where)
    is_quarterly = given == "quarters" or text.str[:4].nunique() > 1 or is_called(header, headers.QUARTER)
    if are(rf"{_YEAR}[1-4]") and is_quarterly and given != "serial-days":
        return IsoLabels(text.str[:4] + "Q" + text.str[4], "quarters")
    if are(r"\d{5}(\.\d+)?"):
        days = text.astype(float)
        if given == "serial-days" or _SERIAL_DAYS[0] <= days.min() <= days.max() <= _SERIAL_DAYS[1]:
            return _serial_days(text, header, where)
    if are(r"1\d{9}000") or (are(r"1\d{9}(\d{3})?") and is_called(header, headers.DATE)):
        dates = pd.to_datetime(text.astype(np.int64), unit="ms" if len(text[0]) > 10 else "s", errors="coerce")
        return IsoLabels(_as_text(dates, text, where), None, "read as Unix times, in UTC")
    return IsoLabels(text, "numbers" if given == "numbers" else None)


def _fiscal_years(text: pd.Index) -> IsoLabels | None:
    if text.str.fullmatch(r"FY ?\d{4}").all():
        return IsoLabels(text.str[-4:], "fiscal-years")
    parts = text.str.extract(r"^(?:FY ?)?(\d{4})[-/\u2013](\d{4}|\d\d)$")
    if parts[0].isna().any() or ((parts[0].astype(int) + 1 - parts[1].astype(int)) % 100).any():
        return None
    if len(text) == 1 and int(parts[1][0]) <= 53 and dialect.current().dates != "fiscal-years":
        return None
    note = "read as fiscal years, each labelled by the year that it starts in"
    return IsoLabels(pd.Index(parts[0]), "fiscal-years", note)


def as_iso(text: pd.Index, header: str, where: str) -> IsoLabels:
    """ISO forms of distinct labels, given in the rows' order. Labels of any other kind come back as they are."""
    if all(map(re.compile(r"\d+(\.\d*)?").fullmatch, text)):
        return _digits(text.str.replace(r"\.0*$", "", regex=True), header, where)
    if all(map(re.compile(ISO_DATE).fullmatch, text)):  # the usual case, which none of the slower steps would change
        return IsoLabels(text)
    if re.match(_NUMERIC, text[0]) and (parts := text.str.extract(_NUMERIC))[0].notna().all():
        return _numeric_dates(parts.fillna(""), text, where)
    if re.match(_ZONED, text[0]) and (parts := text.str.extract(_ZONED))[0].notna().all():
        return _zoned(parts, text, where)
    for form in WEEK_LABELS:
        if re.match(form, text[0]) and (parts := text.str.extract(form))["year"].notna().all():
            numbers = 100 * parts["year"].astype(int) + parts["week"].astype(int)
            header += " epi" if re.search(r"(?i)epi|mmwr|ew|se(?![a-z])", text[0]) else ""
            return _weeks(numbers.to_numpy(), text, header, where, is_iso=True)
    if found := _fiscal_years(text) or (re.search(MONTH, text[0].lower()) and _named_months(text, where)):
        return found
    for pattern, replacement in _REWRITES.items():
        text = text.str.replace(pattern, replacement, regex=True)
    if text.str.fullmatch(r"\d{4}-(0[1-9]|[1-4]\d|5[0-3])").all():
        numbers = text.str.replace("-", "").astype(int).to_numpy()
        is_weekly = dialect.current().dates in ("weeks", "epiweeks") or is_called(header, headers.WEEK)
        if is_weekly or np.unique(numbers % 100)[-3:].min() > 12:  # one stray 13 is a mistyped month
            return _weeks(numbers, text, header, where)
    return IsoLabels(text)
