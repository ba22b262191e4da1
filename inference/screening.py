"""What a panel's problems mean for one fit: a warning for each kind that it is exposed to, and a note for the rest."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from spillover.data.panel import Panel
from spillover.data.screening.problems import Problem
from spillover.models.core.model import Model

_NAMED = 3  # further places of one problem; `screen` lists them all


class Remarks(NamedTuple):
    warnings: list[str]
    notes: list[str]
    omissions: list[str]  # those of the notes that say a value was taken as missing


def told_once(problems: list[Problem]) -> str:
    """The first of some problems of one kind, and where the others are."""
    first, *others = problems
    if not others:
        return first.message
    if not all(each.node for each in others):
        return " ".join(each.message for each in problems)
    places = ", ".join(f"'{each.node}'" + (f" at {each.time}" if each.time else "") for each in others[:_NAMED])
    rest = f" and {len(others) - _NAMED:,} more" if len(others) > _NAMED else ""
    return f"{first.message} The same holds for {places}{rest}."


def _is_omitted(panel: Panel, problem: Problem, times: dict[str, int]) -> bool:
    if problem.node not in panel.nodes or problem.time not in times:
        return False
    step, node = times[problem.time], panel.nodes.get_loc(problem.node)
    return bool(np.any((panel._omissions.steps == step) & (panel._omissions.nodes == node)))


def remarks(model: Model, panel: Panel) -> Remarks:
    steps = np.unique(panel._omissions.steps)
    times = dict(zip(panel.original_times[steps].astype(str), steps, strict=True))
    found = Remarks([], [], [])

    def kind(problem: Problem) -> tuple[str, bool, bool]:
        return problem.problem, _is_omitted(panel, problem, times), model.tolerates(problem, panel)

    problems = [each for each in panel._problems() if each.message not in panel.warnings]
    for (_, is_omitted, is_tolerated), alike in groupby(sorted(problems, key=kind), kind):
        message = told_once([each._replace(remedy=model.remedy_for(each)) for each in alike])
        (found.notes if is_omitted or is_tolerated else found.warnings).append(message)
        found.omissions.extend([message] * is_omitted)
    return found
