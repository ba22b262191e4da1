"""A panel's part in the screening: its table of problems, and its values without the wild ones."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import pandas as pd

from spillover.data.network import Network
from spillover.data.screening import findings
from spillover.data.screening.problems import Problem
from spillover.data.screening.units import Units
from spillover.data.series import MultivariateSeries


def _of_variable(name: str, problem: Problem) -> Problem:
    """It says which variable it is about, and its remedy names nodes."""
    detail = problem.detail if problem.node else f"In '{name}': {problem.detail}"
    return problem._replace(detail=detail, remedy=problem.remedy.replace(f":{name}'", "'"))


class ScreenedSeries(MultivariateSeries, ABC):
    networks: dict[str, Network]
    outliers: str | None = None  # the user's choice, or "missing" once a model has made it
    input_problems: Sequence[Problem] = ()  # those that only the readers can see

    def screen(self) -> pd.DataFrame:
        """Look for blemishes that would change an analysis. Every fit does so, and warns of what it finds.

        Returns
        -------
        pandas.DataFrame
            One row for each suspected ``problem``, with its ``node`` and ``time``, a ``detail`` that says what it would
            do, and a ``remedy``. It is empty if nothing was found.
        """
        return pd.DataFrame(self._problems(), columns=list(Problem._fields), dtype=object)

    @abstractmethod
    def _by_variable(self) -> list[Self]:
        """A panel for each variable."""

    def _problems(self) -> list[Problem]:
        found = list(self.input_problems)
        for name, each in zip(self._variables.names or [""], self._by_variable(), strict=True):
            problems = findings.problems(each, each._units(), each._omissions.cells, self.outliers == "keep")
            found += [_of_variable(name, problem) for problem in problems] if name else problems
        return found

    def _units(self) -> Units | None:
        """Of one variable. Logs take units away, and so does a count model's link."""
        if self.transform.logs or (self._own_screening.are_counts and not self.transform.steps_lost):
            return None
        return self._own_screening.units(
            [each.weights[-1] for each in self.networks.values()], self.transform.steps_lost
        )

    def _resisting(self) -> Self:
        """Without its wild values, now and in updates, unless the user keeps them."""
        if self.outliers is not None:
            return self
        other = copy.copy(self._omitting(self._screening.wild))
        other.outliers = "missing"
        return other
