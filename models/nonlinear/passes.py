"""The iterated extended Kalman smoother: Gauss and Newton's search for the mode of the whole path.

Rows that were first fitted are linearised about that mode, and later ones about their predicted means.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.walks import gaussian, kalman
from spillover.filters.walks.gaussian import Quadratic, Update
from spillover.filters.walks.walk import Belief, Walk
from spillover.models.hyperparameters import Block
from spillover.models.nonlinear.system import Memory, System
from spillover.models.priors import Parameter, Values

_ROUNDS, _MOST_STEPS, _HALVINGS, _TOLERANCE = 4, 40, 8, 0.02


class Step(NamedTuple):
    before: Memory
    after: Memory
    belief: Belief  # its covariance changes in place
    update: Update


class Learned(NamedTuple):
    values: Values
    reference: np.ndarray  # (T, n)
    occam: float
    is_settled: bool


def _expanded(
    system: System, state: np.ndarray, memory: Memory, row: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Memory]:
    predicted, jacobian = system.mean(state[None], memory)[0], system.jacobian(state, memory)
    return row - predicted, jacobian, memory.after(row, predicted, jacobian)


def steps(system: System, values: Values, reference: np.ndarray, hidden: np.ndarray | None = None) -> Iterator[Step]:
    cells, memories = system.cells, [system.first_memory()] * 2

    def observe(t: int, mean: np.ndarray) -> Quadratic:
        about, position = reference[t] if t < len(reference) else mean[0], t + system.first_row
        errors, jacobian, after = _expanded(system, about, memories[1], cells[position])
        memories[:] = memories[1], after
        errors = errors if hidden is None else np.where(hidden[position], np.nan, errors)
        return kalman.quadratic(mean - about, jacobian[None], errors[None], values["noise_sd"])

    try:
        for belief, update in gaussian.run(system.walk(values), observe, len(cells) - system.first_row):
            yield Step(memories[0], memories[1], belief, update)
    except FloatingPointError:
        raise InputError(
            "The filter overflowed. Check the rows for outliers, and difference or standardise them."
        ) from None


class _Linearised(NamedTuple):
    path: np.ndarray
    errors: np.ndarray  # (T, N)
    jacobians: np.ndarray  # (T, N, n)

    @classmethod
    def of(cls, system: System, path: np.ndarray) -> "_Linearised":
        memory, cells = system.first_memory(), system.cells
        errors, jacobians = np.empty((len(path), cells.shape[1])), np.empty((len(path), cells.shape[1], path.shape[1]))
        for t, state in enumerate(path):
            errors[t], jacobians[t], memory = _expanded(system, state, memory, cells[t + system.first_row])
        return cls(path, errors, jacobians)

    def updates(self, walk: Walk, noise_sd: float) -> list[Update]:
        def observe(t: int, mean: np.ndarray) -> Quadratic:
            return kalman.quadratic(mean - self.path[t], self.jacobians[t][None], self.errors[t][None], noise_sd)

        return [update for _, update in gaussian.run(walk, observe, len(self.path))]

    def objective(self, walk: Walk, noise_sd: float) -> float:
        first = (self.path[0] - walk.mean) ** 2 / (walk.initial_sd**2 + walk.step_sd**2)
        steps = np.diff(self.path, axis=0) / np.where(walk.step_sd > 0, walk.step_sd, np.inf)
        squares = np.nansum(self.errors**2) / noise_sd**2 + first.sum() + np.vdot(steps, steps)
        return -squares / 2 if np.isfinite(self.jacobians).all() else -np.inf


def _mode(system: System, about: _Linearised, values: Values) -> tuple[_Linearised, bool]:
    walk, sd = system.walk(values), values["noise_sd"]
    best = about.objective(walk, sd)
    for _ in range(_MOST_STEPS):
        move = gaussian.smooth(walk, about.updates(walk, sd)).means[:, 0] - about.path
        for halving in range(_HALVINGS):
            tried = _Linearised.of(system, about.path + move / 2**halving)
            if (gain := tried.objective(walk, sd) - best) > 0:
                about, best = tried, best + gain
                break
        if not gain > _TOLERANCE:
            return about, True
    return about, False


def learn(system: System, parameters: list[Parameter]) -> Learned:
    """The mode given the hyperparameters, and these by the evidence of the rows linearised there, in turn."""
    values = {each.name: each.initial() for each in parameters}
    with np.errstate(over="ignore", invalid="ignore"):
        about = _Linearised.of(system, np.tile(system.start(), (len(system.cells) - system.first_row, 1)))

        def log_evidence(tried: Values) -> float:
            return sum(each.log_density for each in about.updates(system.walk(tried), tried["noise_sd"]))

        for _ in range(_ROUNDS):
            about, before = _mode(system, about, values)[0], values
            values, occam, _ = Block.of(parameters, log_evidence, values).climb()
            if all(np.isclose(values[name], before[name], rtol=0.2, atol=0) for name in values):
                break
        about, is_settled = _mode(system, about, values)
    return Learned(values, about.path, occam, is_settled)
