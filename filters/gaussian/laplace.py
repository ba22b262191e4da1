"""The Laplace filter: a Kalman filter on a quadratic approximation to each time step's log likelihood.

At each time step, `run`

1. predicts the state, as in `kalman`;
2. finds the mode of that prediction times the likelihood, by Fisher scoring with a line search;
3. expands the log likelihood to second order about the mode, as h'x - x'J x / 2;
4. makes the Kalman update with (J, h).

`refine` then iterates the expansion and the smoother to the joint posterior mode of the path (Fahrmeir 1992). The
result is exact for Gaussian observations. Otherwise it is an approximation, which improves with the number of nodes.

Several of the S states may add to one of the K coefficients: `column_of` is the (S,) map between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import discounting, kalman
from spillover.filters.gaussian.discounting import DiscountedSums, Discounts
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.likelihoods.densities import Density, weighted_square
from spillover.filters.likelihoods.expansion import (
    QuadraticLikelihood,
    RegressionData,
    Workspace,
    add_predictor_variance,
    empty_quadratic,
    expand_step,
    fill_constants,
    linearise,
    log_likelihood,
    workspace,
)
from spillover.filters.numerics.algebra import apply_square, assign, dot
from spillover.filters.runtime.compiled import Array, kernel

_MOST_STEPS = 200  # of Fisher scoring, after which the search is reported as not converged
_PATIENCE = 10  # plain iterations, before the safeguards for heavy tails apply
_TOLERANCE = 1e-6  # the search has converged when a step's squared length, in posterior sds, is below this
_PATH_TOLERANCE = 1e-3  # the same for the whole path, whose squared length is a sum over time
_SHORTEST_STEP = 1e-10  # the share of a full step at which the line search gives up
_ROUNDING = 1e-12  # a relative fall in the log posterior that is put down to rounding
# Armijo's condition: the share of the gain predicted by its slope that a step must achieve. With heavy tails, full
# steps can oscillate across the mode and gain little.
_LEAST_GAIN = 0.25


class Online(NamedTuple):
    quadratic: QuadraticLikelihood
    n_unconverged: int  # time steps at which the search for the mode did not converge


class Refined(NamedTuple):
    quadratic: QuadraticLikelihood
    converged: bool


def lift(quadratic: QuadraticLikelihood, column_of: Array) -> tuple[Array, Array]:
    """(J, h) in terms of the states, from those in terms of the coefficients."""
    return quadratic.information.take(column_of, 1).take(column_of, 2), quadratic.potential.take(column_of, 1)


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
    data: RegressionData,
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
    x, u, residual, du, dx = mean.copy(), np.zeros(size), np.empty(size), np.empty(size), np.empty(size)
    root, posterior = np.empty((size, size)), np.zeros((size, size))
    value = best = expand_step(data, t, density, variance, x, work, information, potential)
    converged, length = False, 1.0
    for attempt in range(_MOST_STEPS):
        kalman.update(covariance, information, root, posterior)
        for k in range(size):
            residual[k] = potential[k] - dot(information[k], x) - u[k]
        slope = apply_square(root, residual, dx)
        if slope < _TOLERANCE:
            converged = True
            break
        for k in range(size):
            du[k] = residual[k] - dot(information[k], dx)
        # Far from its mode, Student's t has hardly any slope, so the steps are lengthened.
        taken, length = 0.0, 2 * length if attempt > _PATIENCE and length >= 1 else 1.0
        while True:
            penalty = 0.0
            for k in range(size):
                x[k], u[k] = x[k] + (length - taken) * dx[k], u[k] + (length - taken) * du[k]
                penalty += 0.5 * u[k] * (x[k] - mean[k])
            value = expand_step(data, t, density, variance, x, work, information, potential)
            wanted = _LEAST_GAIN * length * slope if attempt > _PATIENCE else 0.0
            if value - penalty >= best + wanted - _ROUNDING * abs(best) or length < _SHORTEST_STEP:
                break
            taken, length = length, length / 2
        best = value - penalty
    fill_constants(data, t, density, variance, x, value, work, out)
    return converged


@kernel
def _absorb(
    quadratic: QuadraticLikelihood, t: int, column_of: Array, mean: Array, predicted: Array, covariance: Array
) -> None:
    """The Kalman update of `mean`, in place, and of `predicted` into `covariance`."""
    size = len(mean)
    information, root, residual = np.empty((size, size)), np.empty((size, size)), np.empty(size)
    for a in range(size):
        for b in range(size):
            information[a, b] = quadratic.information[t, column_of[a], column_of[b]]
        residual[a] = quadratic.potential[t, column_of[a]] - dot(information[a], mean)
    kalman.update(predicted, information, root, covariance)
    move = np.empty(size)
    apply_square(root, residual, move)
    for a in range(size):
        mean[a] += move[a]


@kernel
def run(
    data: RegressionData,
    density: Density,
    variance: Array,
    dynamics: Dynamics,
    column_of: Array,
    discounts: Discounts,
    sums: DiscountedSums,
) -> Online:
    """Expand each time step's likelihood in turn; `kalman.solve` on the result gives the moments and log Z.

    If `sums` is empty, `variance` is known, and (T or 1, N). Otherwise it is (T, N), and is overwritten with the
    discounted variances as `sums` is updated.
    """
    n_steps, columns, nodes = data.design.shape
    out, work, n_unconverged = empty_quadratic(n_steps, columns), workspace(data), 0
    mean, covariance = dynamics.mean.copy(), np.empty(dynamics.covariance.shape)
    predicted = np.empty(covariance.shape)
    assign(covariance, dynamics.covariance)
    discounted = len(sums.squares) > 0
    for t in range(n_steps):
        scale = variance[t % len(variance)]
        if discounted:
            discounting.predict(sums, discounts, scale)
        kalman.predict(covariance, dynamics.transition, dynamics.step_sd[t], predicted)
        for a in range(len(mean)):
            mean[a] *= dynamics.transition[a]
        centre, spread = _project(mean, predicted, column_of, columns)
        n_unconverged += not _find_mode(data, t, density, scale, centre, spread, work, out)
        _absorb(out, t, column_of, mean, predicted, covariance)
        if discounted:
            centre, spread = _project(mean, covariance, column_of, columns)
            squares = np.zeros(nodes)
            add_predictor_variance(linearise(data, t, centre, work), spread, squares)
            for i in range(nodes):
                square = squares[i] + (data.response[t, i] - work.predictor[i]) ** 2
                squares[i] = weighted_square(density, square, scale[i])
            discounting.update(sums, discounts, scale, squares)
    return Online(out, n_unconverged)


def refine(
    expand: Callable[[Array], QuadraticLikelihood],
    quadratic: QuadraticLikelihood,
    dynamics: Dynamics,
    column_of: Array,
    steps: int = _MOST_STEPS,
) -> Refined:
    """Repeat the expansion about the smoothed path until that path is the joint posterior mode.

    This corrects the filter, which had to expand each time step's likelihood without the later observations.
    """
    to_columns, count = loading(column_of), len(quadratic.potential)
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

    path, force = newton(quadratic)
    quadratic, best = assess(path, force)
    for attempt in range(steps):
        target, target_force = newton(quadratic)
        move, change = target - path, target_force - force
        slope = np.einsum("ti,tij,tj", move, quadratic.information, move) + (move * change).sum()
        if slope < _PATH_TOLERANCE:
            return Refined(quadratic, True)
        length = 1.0
        least = best - _ROUNDING * abs(best)
        wanted = _LEAST_GAIN * slope if attempt > _PATIENCE else 0.0
        while not (trial := assess(path + length * move, force + length * change))[1] >= least + length * wanted:
            if (length := length / 2) < _SHORTEST_STEP:
                return Refined(quadratic, False)
        path, force, (quadratic, best) = path + length * move, force + length * change, trial
    return Refined(quadratic, False)
