"""Rough estimates from the filter, which shape the coordinates that NUTS moves in. They never change the
posterior, only how fast it is explored."""

from functools import cached_property

import numpy as np

from spillover.filters.compiled import Stopwatch
from spillover.models.network_var import breaking
from spillover.models.network_var.learning import Round, learn
from spillover.models.network_var.passes import Smoother
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Parameter, Values


class Pilot:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.watch = problem, Stopwatch()

    @cached_property
    def smoother(self) -> Smoother:
        with self.watch.running():
            if self.problem.evolution.breaks:
                return breaking.learn(self.problem, np.random.default_rng(0)).smoother
            return learn(self.problem).smoother

    def drift_resolution(self) -> np.ndarray:
        """About the smallest step sd of each moving coefficient that the data could tell from zero."""
        problem, moves = self.problem, self.problem.layout.moves
        rows = problem.expand({"noise_sd": problem.scaling.unit}) if problem.is_gaussian else self.smoother.rows
        information = np.einsum("tkk->k", rows.information) + 1 / problem.scaling.unit**2
        return (1 / np.sqrt(problem.length * information) / problem.scaling.scale)[moves]

    def resolution(self, parameter: Parameter) -> np.ndarray:
        """A size below which the data say little about this sd."""
        return self.smoother.values.get(parameter.name, parameter.initial() / 2) / 2

    @cached_property
    def _squares(self) -> np.ndarray:
        return Round(self.smoother, {}).squares

    @cached_property
    def _node_sd(self) -> np.ndarray:
        squares = self._squares
        if self.problem.noise.by_time:
            squares = squares / np.exp(2 * log_sd_by_row(squares, self.smoother.values)[1])[:, None]
        own = self.problem.has_own_noise
        logs = log_sd_by_row(squares.T, self.smoother.values)[1]
        return np.exp(np.where(own, logs - logs[own].mean(), 0)) if own.any() else np.ones(len(own))

    def node_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and the potential of the nodes' log noise multipliers."""
        own = self.problem.has_own_noise
        information = log_sd_by_row(self._squares.T, self.smoother.values)[0]
        return information[own], (information * np.log(self._node_sd))[own]

    def row_noise(self) -> tuple[np.ndarray, np.ndarray]:
        return log_sd_by_row(self._squares / self._node_sd**2, self.smoother.values)

    def node_effect(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The information and the potential of one kind of node effect, node by node."""
        name, values, nodes = self.problem.effects[index], self.smoother.values, self.problem.nodes
        information = np.diag(self.smoother.coupling.information)[index * nodes : (index + 1) * nodes]
        return information, (information + 1 / values[f"{name}_sd"] ** 2) * values[name]


def log_sd_by_row(squares: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """What each row of squared errors says of its log sd: the Fisher information, and an estimate."""
    counts = (~np.isnan(squares)).sum(axis=1)
    totals = np.nansum(squares, axis=1)
    per_cell = 2 * values["dof"] / (values["dof"] + 3) if "dof" in values else 2.0
    typical = np.median(totals[counts > 0] / counts[counts > 0])
    return per_cell * counts, np.log((totals + 0.1 * typical) / (counts + 0.1)) / 2
