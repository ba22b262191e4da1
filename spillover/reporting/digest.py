"""A result put into words and small tables once, for the terminal, the JSON summary and the report.

Both show it in one order: the answer, how far to trust it, the other findings, the numbers, and last the method.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from spillover.data.io.titles import Titles
from spillover.inference.wording.base import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spillover.reporting.maps.atlas import Atlas


class Plot(NamedTuple):
    draw: Callable[[], "Figure"]  # called only for a report
    file: str  # the name of the table that holds its numbers
    unit: str = ""  # of its vertical axes


type Figures = dict[str, Plot]  # by heading


class Table(NamedTuple):
    cells: pd.DataFrame  # of text
    caption: str
    file: str = ""


class Standing(StrEnum):
    SOUND = "sound"
    UNTESTED = "untested"
    QUALIFIED = "qualified"
    UNRELIABLE = "unreliable"


class Trust(NamedTuple):
    standing: Standing
    sentence: str
    failures: tuple[str, ...] = ()  # of checks, each remedy once, the gravest first


@dataclass(frozen=True)
class Digest:
    title: str
    subtitle: str
    findings: list[str]  # the answer first
    trust: Trust
    warnings: list[str]  # the gravest first
    table: Table
    figures: Figures
    notes: list[str]
    facts: dict[str, Any]
    files: dict[str, pd.DataFrame]
    n_answers: int = 1  # of the findings
    caveats: list[str] = field(default_factory=list)  # shown with the trust, and then not among the findings
    assumptions: list[str] = field(default_factory=list)
    method: str = ""
    parameters: Table | None = None
    checks: dict[str, str] = field(default_factory=dict)
    screening: pd.DataFrame | None = None  # the panel's table of problems, if the result has one panel
    titles: Titles = field(default_factory=Titles)
    atlas: "Callable[[], Atlas] | None" = None  # made only for a report

    @property
    def answers(self) -> list[str]:
        return self.findings[: self.n_answers]

    @property
    def further_findings(self) -> list[str]:
        return [each for each in self.findings[self.n_answers :] if each not in self.caveats + self.warnings]

    @property
    def further_notes(self) -> list[str]:
        return [each for each in self.notes if each not in self.caveats]


def as_text(table: pd.DataFrame, titles: Titles | None = None) -> pd.DataFrame:
    cells = table.dropna(axis=1, how="all").map(number).reset_index().astype(str)
    return cells.assign(node=cells["node"].map(titles)) if titles and "node" in cells else cells
