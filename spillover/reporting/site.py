"""The menu that joins the pages of one folder. They are written at different times, so a page's menu is replaced."""

import re
from collections.abc import Collection

_TITLES = {
    "report.html": "Fit",
    "forecast.html": "Forecast",
    "impulse.html": "Impulse response",
    "analysis.html": "Connectedness",
    "checks.html": "Checks",
    "comparison.html": "Comparison",
    "backtest.html": "Backtest",
    "power.html": "Detectable effect",
    "study.html": "Simulation study",
}
_MENU = re.compile(r'<span id="pages">.*?</span>')


def menu(pages: Collection[str], own: str) -> str:
    current = ' aria-current="page"'
    links = [
        f'<a href="{page}"{current * (page == own)}>{title}</a>' for page, title in _TITLES.items() if page in pages
    ]
    return f'<span id="pages">{" ".join(links)}</span>'


def with_menu(page: str, pages: Collection[str], own: str) -> str:
    """The menu comes before any of the user's text, and a page of an earlier release has none."""
    return _MENU.sub(menu(pages, own), page, count=1)
