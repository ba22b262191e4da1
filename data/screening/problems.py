"""A suspected problem in the data, as the readers and the screening pass report it."""

from typing import NamedTuple


class Problem(NamedTuple):
    """One row of `Panel.screen`. The last two fields are whole sentences, and name options as in Python."""

    problem: str  # its kind, such as "outlier"
    node: str  # empty if it concerns the whole panel
    time: str  # likewise
    detail: str  # what was seen, and what it would do to an analysis
    remedy: str

    @property
    def message(self) -> str:
        return f"{self.detail} {self.remedy}"
