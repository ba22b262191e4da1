"""The screening of several variables a node. Each is screened apart, since they are not comparable."""

from collections.abc import Iterable

import numpy as np

from spillover.data.screening.screening import Screening
from spillover.data.screening.summaries import Cells


class StackedScreening:
    """What models read of a `Screening`, by position among all the series."""

    def __init__(self, blocks: list[np.ndarray], are_differences: bool) -> None:
        self.parts = [Screening(each, are_differences) for each in blocks]
        self._width = blocks[0].shape[1]

    def _cells(self, by_part: Iterable[Cells]) -> Cells:
        shifted = [(steps, nodes + index * self._width) for index, (steps, nodes) in enumerate(by_part)]
        return Cells(*np.hstack(shifted))

    def _series(self, by_part: Iterable[Iterable[int]]) -> list[int]:
        return [int(node) + index * self._width for index, nodes in enumerate(by_part) for node in nodes]

    @property
    def wild(self) -> Cells:
        return self._cells(each.wild for each in self.parts)

    @property
    def negatives(self) -> Cells:
        return self._cells(each.negatives for each in self.parts)

    @property
    def noiseless(self) -> list[int]:
        return self._series(each.noiseless for each in self.parts)

    @property
    def derived(self) -> list[int]:
        return self._series(each.derived for each in self.parts)
