"""Gaussian rows as a function of the noise and the node effects, after one pass over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spillover.models.network_var.correlated import residuals
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values


class StateRows(NamedTuple):
    information: Any  # (T, S, S)
    potential: Any  # (T, S)
    constant: Any  # the log likelihood where the path is zero


class GaussianRows:
    """Call it with NumPy values, or build it with ``wrap=ops.data`` and call it with tensors."""

    def __init__(self, problem: Problem, wrap: Callable[[Any], Any] = np.asarray, xp: Any = np) -> None:
        self.problem, self.xp, column_of = problem, xp, problem.states.column_of
        self.counts = wrap(problem.used.sum(axis=1))
        if problem.noise.by_node:
            design = problem.cells.design.take(column_of, axis=1)
            self.design, self.residuals = wrap(design), wrap(residuals(problem.cells))
            self.products = wrap(np.einsum("tan,tbn->tabn", design, design).reshape(-1, problem.nodes))
            self.effect_design = [wrap(each) for each in (problem.effect_loading @ problem.cells.design).swapaxes(0, 1)]
            self.node_counts = wrap(problem.used.sum(axis=0))
            self.normaliser = wrap(-problem.used.sum() * np.log(2 * np.pi) / 2)
            return
        rows = problem.expand({})
        self.information = wrap(rows.information.take(column_of, 1).take(column_of, 2))
        self.potential, self.intercept = wrap(rows.potential.take(column_of, 1)), wrap(rows.intercept.sum())
        self.normaliser = wrap(rows.normaliser.sum())
        if problem.effects:
            cross, information, potential = problem.coupling({}, np.zeros(rows.potential.shape))
            self.coupling = (
                wrap(cross.take(column_of, 1).reshape(-1, len(potential))),
                wrap(information),
                wrap(potential),
            )

    def __call__(self, values: Values) -> StateRows:
        return self._by_node(values) if self.problem.noise.by_node else self._scalar(values)

    def _scalar(self, values: Values) -> StateRows:
        xp, potential, intercept = self.xp, self.potential, self.intercept
        if self.problem.effects:
            cross, information, score = self.coupling
            effects = xp.concatenate([values[name] for name in self.problem.effects])
            potential = potential - (cross @ effects).reshape(potential.shape)
            intercept = intercept + effects @ (score - information @ effects / 2)
        sd = values.get("noise_sd", 1.0)
        constant = self.normaliser + intercept / sd**2 - self.counts.sum() * xp.log(sd)
        return StateRows(self.information / sd**2, potential / sd**2, constant)

    def _by_node(self, values: Values) -> StateRows:
        xp, errors, size = self.xp, self.residuals, len(self.problem.states.column_of)
        for name, design in zip(self.problem.effects, self.effect_design, strict=True):
            errors = errors - design * values[name]
        by_row, by_node = values["noise_sd"] * xp.ones_like(self.counts), values["node_noise"]
        weighted = errors / by_node**2 / by_row[:, None] ** 2
        information = (self.products @ by_node**-2).reshape((-1, size, size)) / by_row[:, None, None] ** 2
        log_sds = (self.counts * xp.log(by_row)).sum() + (self.node_counts * xp.log(by_node)).sum()
        constant = self.normaliser - (weighted * errors).sum() / 2 - log_sds
        return StateRows(information, (self.design * weighted[:, None]).sum(axis=-1), constant)
