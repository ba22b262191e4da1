"""Simulating the network VAR a row at a time: coefficients, noise and cells together."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from spillover.models import noises
from spillover.models.evolutions import Mixture
from spillover.models.network_var import copula
from spillover.models.network_var.problem import Problem
from spillover.models.origins import CellLaw, NormalLaw, Simulated
from spillover.models.priors import Values
from spillover.models.terms import Past, Row

_LARGEST_MEAN = 1e14  # counts cannot be drawn around a much larger one
# Under a log link, drifting coefficients give the forecast no finite mean: a few paths in a thousand would
# decide it. So unless told otherwise, means stop at this multiple of the largest count, and the user is told.
_DEFAULT_CAP = 10
LONGEST_CATCH_UP = 10


def cap_for(largest: float, cap: float | None = None) -> float:
    return min(cap or _DEFAULT_CAP * max(largest, 10), _LARGEST_MEAN)


def catch_up(problem: Problem, end: int) -> int:
    """The row to simulate from when the rows before `end` are known. It goes back until the series that lack the
    last lags have them, but not far."""
    values, reach, start = problem.panel.values[:end], max(problem.layout.first_row, 1), end
    lacking = np.isnan(values[end - reach :]).any(axis=0)
    while start > max(end - LONGEST_CATCH_UP, reach) and np.isnan(values[start - reach : start, lacking]).any():
        start -= 1
    return start


def last_known(problem: Problem, end: int) -> np.ndarray:
    """The lags of the row `end`. A missing one is its series' last value, or the panel's mean if it has none."""
    values, reach = problem.panel.values[:end], max(problem.layout.first_row, 1)
    if not np.isnan(values[-reach:]).any():
        return values[-reach:]
    return pd.DataFrame(values).ffill().fillna(np.nanmean(values)).to_numpy()[-reach:]


@dataclass
class Simulator:
    """`draws` holds the hyperparameters and node effects, with one entry a path or one for all."""

    problem: Problem
    draws: Values
    count: int
    rng: np.random.Generator
    cap: float
    capped: Any = field(default=False, init=False)  # for each path, whether it met the cap

    def by_node(self, linear: np.ndarray) -> list[np.ndarray]:
        """(draw, K) linear coefficients as one (draw, 1 or N) array a column, with the node effects."""
        problem, columns = self.problem, list(linear.T[..., None])
        for name, sizes in zip(problem.effects, problem.effect_loading @ problem.scaling.basis.T, strict=True):
            columns = [
                each + size * self.draws[name] if size else each for each, size in zip(columns, sizes, strict=True)
            ]
        return columns

    def row(
        self, past: Past, row: Row, linear: np.ndarray, scale: Any, adjust: Callable[[Any], Any] = np.asarray
    ) -> Simulated:
        problem, family, layout = self.problem, self.problem.family, self.problem.layout
        design = layout.design(past, row)
        if layout.additive or problem.effects or any(np.ndim(each) > 1 for each in design.columns):
            predictor = layout.predictor(design, self.by_node(linear))
        else:  # all paths share the regressors, as they do one row ahead
            predictor = (
                linear @ np.array([np.broadcast_to(each, problem.nodes) for each in design.columns]) + design.offset
            )
        predictor = adjust(np.broadcast_to(predictor, (self.count, problem.nodes)))
        if family.is_count:
            self.capped = self.capped | (predictor > np.log(self.cap)).any(axis=1)
            predictor = np.minimum(predictor, np.log(self.cap))
        if problem.noise.is_given:
            noise = self.rng.standard_normal(predictor.shape) @ np.linalg.cholesky(problem.correlated.covariance).T
            return Simulated(predictor + noise, NormalLaw(predictor, problem.correlated.covariance))
        sd, unknown = scale * self.draws.get("node_noise", 1.0), np.isnan(predictor)
        shape = self.draws[family.shape.name] if family.shape else np.zeros(1)
        shape = shape.reshape(len(shape), -1)
        known, zero_share = np.where(unknown, 0.0, predictor), np.reshape(self.draws.get("zero_share", 0.0), (-1, 1))
        if problem.model.copula:
            scores = copula.scores(
                copula.ties(problem, row), np.reshape(self.draws["copula"], (-1, 1)), known.shape, self.rng
            )
            cells = copula.quantile(ndtr(scores), np.exp(known), shape if family.shape else None)
        else:
            cells = family.sample(known, sd, shape, self.rng)
        if problem.model.zero_inflated:
            cells *= self.rng.random(cells.shape) >= zero_share
        cells[unknown] = np.nan
        return Simulated(cells, CellLaw(family, predictor, sd, shape, zero_share), self.capped)

    def moved(self, states: np.ndarray, row: Row) -> np.ndarray:
        """One step on, to this row."""
        problem, draws, moves = self.problem, self.draws, self.problem.layout.moves
        steps = problem.states.step_sd(draws) * problem.states.stretch(row.gap) * self.rng.standard_normal(states.shape)
        if isinstance(problem.evolution, Mixture):
            self.draws = draws | {"last_step": problem.evolution.next_step(draws, draws["last_step"], self.rng)}
            steps[:, moves] = self.draws["last_step"] * problem.scaling.scale[moves]
        return problem.states.transition(draws) * states + steps

    def onward(
        self, states: np.ndarray, past: Past, rows: Iterable[Row], waiting: int, horizon: int, adjust: Any = None
    ) -> Iterator[Simulated]:
        """First the missing cells of `waiting` observed rows, under the last row's `states`; then `horizon` new rows.
        `adjust(predictor, rows ahead)` may change the latter's predictors."""
        problem, scales = self.problem, noises.future_sd(self.draws, horizon, self.rng)
        for ahead, row in zip(range(1 - waiting, horizon + 1), rows, strict=False):
            states = self.moved(states, row) if ahead > 0 else states
            change = (lambda each, ahead=ahead: adjust(each, ahead)) if adjust and ahead > 0 else np.asarray
            found = self.row(past, row, problem.linear_coefficients(states), scales[max(ahead - 1, 0)], change)
            if ahead <= 0:  # a cell whose covariate or network is unknown too keeps its last value
                cells, seen = (
                    np.where(np.isnan(found.cells), past.recent[0], found.cells),
                    problem.panel.values[row.position],
                )
                cells = np.where(np.isnan(seen), cells, seen)
                found = found._replace(
                    cells=problem.totals.imposed(row.position, cells, self.rng) if problem.totals else cells
                )
            yield found
            if ahead < horizon:
                past.push(found.cells)
