"""A result put into words and small tables once, for the terminal, the JSON summary and the report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd

from spillover.inference.wording.base import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spillover.reporting.atlas import Atlas

type Figures = dict[str, Callable[[], Figure]]  # by heading; drawn only for a report

UNRELIABLE = "Do not rely on this fit as it stands: see the warnings."


@dataclass(frozen=True)
class Digest:
    title: str
    subtitle: str
    findings: list[str]
    figures: Figures
    table: pd.DataFrame  # of text
    caption: str
    verdict: str
    warnings: list[str]
    notes: list[str]
    facts: dict[str, Any]
    files: dict[str, pd.DataFrame]
    checks: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    is_sound: bool | None = True  # apart from the warnings; None if that was not checked
    failures: list[str] = field(default_factory=list)  # of checks, each with its remedy
    screening: pd.DataFrame | None = None  # the panel's table of problems, if the result has one panel
    atlas: "Callable[[], Atlas] | None" = None  # made only for a report


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis=1, how="all").map(number).reset_index().astype(str)
