"""The Laplace filter: each row is replaced by a Gaussian one, expanded about that row's posterior mode.

It is exact for Gaussian cells and an approximation otherwise, the better the more cells a row has.
Several of the S states may add to one of the K coefficients: `column_of` is the (S,) map between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import discounting, kalman
from spillover.filters.gaussian.discounting import Discounts, Tally
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.likelihoods.densities import Density, weighted_square
from spillover.filters.likelihoods.expansion import (
    QuadraticLikelihood,
    RegressionData,
    Workspace,
    add_predictor_variance,
    close_row,
    empty_rows,
    expand_row,
    linearise,
    log_likelihood,
    workspace,
)
from spillover.filters.numerics.algebra import apply_square, assign, dot
from spillover.filters.runtime.compiled import Array, kernel

_MOST_STEPS, _PATIENCE = 200, 10
# A step is short enough to stop when its squared length, in posterior standard deviations, is below this.
_TOLERANCE, _PATH_TOLERANCE = 1e-6, 1e-3
_SHORTEST_STEP = 1e-10
# Of what a step's slope promises. With heavy tails, whole steps can jump to and fro across the mode, and gain little.
_LEAST_GAIN = 0.25


class Online(NamedTuple):
    rows: QuadraticLikelihood
    unsettled: int  # rows whose mode was not reached


class Refined(NamedTuple):
    rows: QuadraticLikelihood
    settled: bool


def lift(rows: QuadraticLikelihood, column_of: Array) -> tuple[Array, Array]:
    """(J, h) for the states."""
    return rows.information.take(column_of, 1).take(column_of, 2), rows.potential.take(column_of, 1)


def loading(column_of: Array) -> Array:
    """The (S, K) matrix that takes states to coefficients."""
    return np.eye(column_of.max() + 1)[column_of]


@kernel
def _project(mean: Array, covariance: Array, column_of: Array, columns: int) -> tuple[Array, Array]:
    centre, spread = np.zeros(columns), np.zeros((columns, columns))
    for a in range(len(mean)):
        centre[column_of[a]] += mean[a]
        for b in range(len(mean)):
            spread[column_of[a], column_of[b]] += covariance[a, b]
    return centre, spread


@kernel
def _find_mode(
    cells: RegressionData,
    t: int,
    density: Density,
    variance: Array,
    mean: Array,
    covariance: Array,
    work: Workspace,
    out: QuadraticLikelihood,
) -> bool:
    """Damped Fisher scoring on x = mean + P u, whose prior term u'P u / 2 needs no inverse."""
    size = len(mean)
    information, potential = out.information[t], out.potential[t]
    x, u, surprise, du, dx = mean.copy(), np.zeros(size), np.empty(size), np.empty(size), np.empty(size)
    root, posterior = np.empty((size, size)), np.zeros((size, size))
    value = best = expand_row(cells, t, density, variance, x, work, information, potential)
    settled, length = False, 1.0
    for attempt in range(_MOST_STEPS):
        kalman.update(covariance, information, root, posterior)
        for k in range(size):
            surprise[k] = potential[k] - dot(information[k], x) - u[k]
        slope = apply_square(root, surprise, dx)
        if slope < _TOLERANCE:
            settled = True
            break
        for k in range(size):
            du[k] = surprise[k] - dot(information[k], dx)
        # Far from its mode, Student's t has hardly any slope, and whole steps would crawl. So they lengthen.
        taken, length = 0.0, 2 * length if attempt > _PATIENCE and length >= 1 else 1.0
        while True:
            penalty = 0.0
            for k in range(size):
                x[k], u[k] = x[k] + (length - taken) * dx[k], u[k] + (length - taken) * du[k]
                penalty += 0.5 * u[k] * (x[k] - mean[k])
            value = expand_row(cells, t, density, variance, x, work, information, potential)
            wanted = _LEAST_GAIN * length * slope if attempt > _PATIENCE else 0.0
            if value - penalty >= best + wanted - 1e-12 * abs(best) or length < _SHORTEST_STEP:
                break
            taken, length = length, length / 2
        best = value - penalty
    close_row(cells, t, density, variance, x, value, work, out)
    return settled


@kernel
def _absorb(
    rows: QuadraticLikelihood, t: int, column_of: Array, mean: Array, predicted: Array, covariance: Array
) -> None:
    """The Kalman update of `mean`, in place, and of `predicted` into `covariance`."""
    size = len(mean)
    information, root, surprise = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(size):
            information[a, b] = rows.information[t, column_of[a], column_of[b]]
        surprise[a] = rows.potential[t, column_of[a]] - dot(information[a], mean)
    kalman.update(predicted, information, root, covariance)
    move = np.empty(size)
    apply_square(root, surprise, move)
    for a in range(size):
        mean[a] += move[a]


@kernel
def run(
    cells: RegressionData,
    density: Density,
    variance: Array,
    dynamics: Dynamics,
    column_of: Array,
    discounts: Discounts,
    tally: Tally,
) -> Online:
    """Filter the rows in order; `kalman.solve` on the result gives the moments and the evidence.

    With an empty `tally`, `variance` is given, (T or 1, N). Otherwise it is (T, N) and is overwritten row
    by row with the discounted variances, as the tally advances.
    """
    rows, columns, nodes = cells.design.shape
    out, work, unsettled = empty_rows(rows, columns), workspace(cells), 0
    mean, covariance = dynamics.mean.copy(), np.empty(dynamics.covariance.shape)
    predicted = np.empty(covariance.shape)
    assign(covariance, dynamics.covariance)
    discounted = len(tally.squares) > 0
    for t in range(rows):
        scale = variance[t % len(variance)]
        if discounted:
            discounting.predict(tally, discounts, scale)
        kalman.predict(covariance, dynamics.transition, dynamics.step_sd[t], predicted)
        for a in range(len(mean)):
            mean[a] *= dynamics.transition[a]
        centre, spread = _project(mean, predicted, column_of, columns)
        unsettled += not _find_mode(cells, t, density, scale, centre, spread, work, out)
        _absorb(out, t, column_of, mean, predicted, covariance)
        if discounted:
            centre, spread = _project(mean, covariance, column_of, columns)
            squares = np.zeros(nodes)
            add_predictor_variance(linearise(cells, t, centre, work), spread, squares)
            for i in range(nodes):
                square = squares[i] + (cells.response[t, i] - work.predictor[i]) ** 2
                squares[i] = weighted_square(density, square, scale[i])
            discounting.update(tally, discounts, scale, squares)
    return Online(out, unsettled)


def refine(
    expand: Callable[[Array], QuadraticLikelihood],
    rows: QuadraticLikelihood,
    dynamics: Dynamics,
    column_of: Array,
    steps: int = _MOST_STEPS,
) -> Refined:
    """Expand all rows again about the smoothed path until that is the joint posterior mode.

    The filter had to expand each row before it saw the later ones; this is the smoother that mends it.
    """
    to_columns, count = loading(column_of), len(rows.potential)
    prior_path = (dynamics.mean * dynamics.transition ** np.arange(1, count + 1)[:, None]) @ to_columns

    def newton(about: QuadraticLikelihood) -> tuple[Array, Array]:
        """The smoothed path, and the prior's precision times its distance from the prior mean."""
        information, potential = lift(about, column_of)
        gain = kalman.gains(information, dynamics)
        target = kalman.means(information, potential, dynamics, gain).smoothed[1:] @ to_columns
        return target, about.potential - np.einsum("tij,tj->ti", about.information, target)

    def assess(path: Array, force: Array) -> tuple[QuadraticLikelihood, float]:
        about = expand(path)
        return about, log_likelihood(about, path) - 0.5 * float(((path - prior_path) * force).sum())

    path, force = newton(rows)
    rows, best = assess(path, force)
    for attempt in range(steps):
        target, target_force = newton(rows)
        move, change = target - path, target_force - force
        slope = np.einsum("ti,tij,tj", move, rows.information, move) + (move * change).sum()
        if slope < _PATH_TOLERANCE:
            return Refined(rows, True)
        length = 1.0
        least = best - 1e-12 * abs(best)
        wanted = _LEAST_GAIN * slope if attempt > _PATIENCE else 0.0
        while not (trial := assess(path + length * move, force + length * change))[1] >= least + length * wanted:
            if (length := length / 2) < _SHORTEST_STEP:
                return Refined(rows, False)
        path, force, (rows, best) = path + length * move, force + length * change, trial
    return Refined(rows, False)
