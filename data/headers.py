"""What publishers call their columns. Each pattern is searched for in a header's lower-case words."""

import re
from functools import lru_cache
from typing import Any

TIME_HEADERS = ("time", "date", "year", "period", "quarter", "month", "week", "day", "t")
SOURCES = ("source", "from", "origin", "orig", "src", "neighbor", "neighbour")
TARGETS = ("target", "to", "destination", "dest", "dst", "focal")

YEAR = r"(\b|epi|iso)(year|yr|jahr|año|anno|année)$"
QUARTER = r"(quarter|qtr|quartal|trimestre|\bq|yyyyq)$"
MONTH = r"(month|monat|\bmes|\bmese|\bmois|\bmo|yyyymm)$"
WEEK = r"(week|(\b|epi|iso|mmwr|cal)wk|woche|\bkw|semana|semaine|settimana|yyyyww)( number| no| num)?$"
DAY = r"^(day|tag|día|dia|jour)$"
HOUR = r"^(hour|hr|stunde|heure|hora)( ending| beginning)?$"
EPIDEMIOLOGICAL = r"epi|mmwr|cdc"
DATE = r"(date|datum|fecha|timestamp|datetime|^ds|week end\w*|week start\w*)$"
TIME = rf"^(time|time period|period|step|t|weekday|day of \w+)$|{YEAR}|{QUARTER}|{MONTH}|{WEEK}|{DAY}|{DATE}"
# The headers among those that can only name a time, unlike 'Newsweek', 'Candidate' or 'cases per week'.
PLAIN_TIME = (
    r"^(?!.*\b(per|pro|par|por|to|last|this|a|previous|prior)\b)(.* )?"
    r"(epi|iso|mmwr|cal|calendar|fiscal|report|obs|start|end|trade|kalender|melde|berichts)?"
    rf"(time|period|step|t|weekday|day of \w+|day|tag|{YEAR}|{QUARTER}|{MONTH}|{WEEK}|{DATE})$"
)

NODE = r"^(node|unique id|location|item id|series id)$"
PLACE = (
    r"\b(geo|area|areaname|region|country|state|province|county|district|city|municipality|place|station|site|ticker"
    r"|symbol|name|location|admin\d|entity|jurisdiction)\b"
)
CODE = r"(\b(id|code|no|index|row|zip|postcode)|fips|geoid)$"
INDICATOR = r"\b(indic\w*|variable|measure|subject|unit|sex|gender|age|frequency|freq|item|metric|prefix|price|type)\b"
REMARK = r"\b(flags?|status|notes?|footnotes?|remarks?|comments?|source)\b"
VALUE = r"^(value|obs value|y)$"
LATITUDE = r"^(\w+ )?(lat|latitude)$"
LONGITUDE = r"^(\w+ )?(lon|long|lng|longitude)$"
TOTAL = r"^(grand |sub)?(totals?|sum|all|overall|gesamt|insgesamt|summe|totale?)$"


def is_called(header: Any, *patterns: str) -> bool:
    return _has_words(str(header), patterns)


@lru_cache(2**16)  # a wide table's headers are each asked about several times
def _has_words(header: str, patterns: tuple[str, ...]) -> bool:
    words = " ".join(re.findall(r"[^\W_]+", header.casefold()))
    return any(re.search(pattern, words) for pattern in patterns)
