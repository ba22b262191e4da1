"""All the checks on one array. Each sees the values without what the earlier ones have explained."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from spillover.data.screening import codes, outliers, relations, shapes
from spillover.data.screening.summaries import AMOUNTS, Cells, Summaries
from spillover.data.screening.units import Units, unlike_units

_FEW_CODES = 3  # observations; a code that is this rare is a wild value like any other


class Screening:
    def __init__(self, values: np.ndarray, are_differences: bool = False) -> None:
        """Differences of running totals were never written down, so none of them is a code."""
        self.values = values
        found = Summaries(values)
        self.codes, coded = ({}, found) if are_differences else codes.missing_codes(found)
        self.negatives = codes.negative_counts(coded)
        self._valid = coded.without(self.negatives)
        self._units: tuple[list[sparse.csr_array], Units | None] | None = None

    @property
    def are_counts(self) -> bool:
        valid = self._valid
        return valid.is_whole and not valid.has_negatives and bool((valid.lowest < AMOUNTS).any())

    @property
    def are_whole(self) -> bool:
        return self._valid.is_whole

    @property
    def are_never_negative(self) -> bool:
        """Apart from codes for missing, and corrections to counts."""
        return not self._valid.has_negatives

    @cached_property
    def outliers(self) -> Cells:
        return outliers.wild_values(self._valid)

    @property
    def wild(self) -> Cells:
        """What a resistant model leaves out."""
        cells = self.outliers
        for each in self.codes.values():
            cells = cells.joined(each) if len(each.steps) <= _FEW_CODES else cells
        return cells

    @cached_property
    def _tame(self) -> Summaries:
        return self._valid.without(self.outliers)

    def beside(self, cells: Cells) -> np.ndarray:
        """The usual value at each of these observations, from those around it that are not suspect themselves."""
        return outliers.beside(self._tame.values, cells)

    def _mask(self, *groups: Iterable[int]) -> np.ndarray:
        is_in = np.zeros(self.values.shape[1], dtype=bool)
        for nodes in groups:
            is_in[np.fromiter(nodes, dtype=int)] = True
        return is_in

    @cached_property
    def lines(self) -> np.ndarray:
        return shapes.straight_lines(self._tame)

    @cached_property
    def copies(self) -> dict[int, int]:
        return relations.copies(self._tame, self._mask(self.lines))

    @property
    def noiseless(self) -> list[int]:
        """The series that run in straight lines, or have a copy."""
        return [*self.lines, *self.copies, *self.copies.values()]

    @property
    def parts(self) -> list["Screening"]:
        """That of each variable, as in `StackedScreening`."""
        return [self]

    @cached_property
    def totals(self) -> list[relations.Total]:
        return relations.totals(self._tame, self._mask(self.lines, self.copies))

    @property
    def derived(self) -> list[int]:
        """The series that were computed and not measured: totals, copies and straight lines."""
        return sorted({*self.lines.tolist(), *self.copies, *(each.node for each in self.totals)})

    @cached_property
    def is_cumulative(self) -> bool:
        return shapes.are_running_totals(self._tame, self._mask(self.lines))

    @cached_property
    def tail(self) -> shapes.Tail | None:
        return shapes.unfinished_tail(self._tame)

    def units(self, networks: list[sparse.csr_array], differences: int = 0) -> Units | None:
        """The last answer is kept, with its networks, which also keeps their identities from being reused."""
        if self._units is None or list(map(id, self._units[0])) != list(map(id, networks)):
            found = Summaries(np.diff(self._tame.values, axis=0)) if differences else self._tame
            is_skipped = self._mask(self.derived)
            self._units = networks, unlike_units(found, is_skipped, networks) if len(found.values) else None
        return self._units[1]
