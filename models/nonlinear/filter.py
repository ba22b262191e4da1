"""The iterated extended Kalman smoother, which is a Gauss-Newton search for the mode of the whole path (Bell 1994).

    y_t = f(x_t, earlier values and errors) + e_t,    x_t = x_{t-1} + innovation

1. Linearise f about the current path.
2. Run the Kalman filter and smoother on the linearised model.
3. Move towards the smoothed path, halving the move until the log posterior rises. Repeat from 1.

`learn` alternates that search with one for the hyperparameters, on the linearised model's marginal likelihood.

`steps` then filters once. The time steps of the first fit are linearised about the mode, and any later ones about their
predicted means, as in the extended Kalman filter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.filters.walks import gaussian, kalman
from spillover.filters.walks.gaussian import Quadratic, Update
from spillover.filters.walks.walk import GaussianState, Walk
from spillover.models.core.empirical_bayes import Block
from spillover.models.nonlinear.state_space import NonlinearStateSpace, RecentLags, WalkAndNoiseSds
from spillover.models.parts.priors import Parameter, initial_values

_ROUNDS = 4  # the most alternations of the path and the hyperparameters; it bounds the time
_ROUND_TOLERANCE = 0.2  # they stop when no hyperparameter changes by more than this share, which hardly moves the path
_MOST_ITERATIONS = 40  # of Gauss-Newton, after which the fit warns
_HALVINGS = 8  # of a move that does not raise the log posterior
_TOLERANCE = 0.02  # a gain in the log posterior that is too small to matter


class ExtendedStep(NamedTuple):
    before: RecentLags
    after: RecentLags
    state: GaussianState  # its covariance changes in place
    update: Update


class PathMode(NamedTuple):
    values: WalkAndNoiseSds
    reference: np.ndarray  # (T, n) the mode of the path over the time steps of the first fit
    occam: float  # what integrating over the hyperparameters adds to the log evidence
    converged: bool


def _expanded(
    space: NonlinearStateSpace, state: np.ndarray, recent: RecentLags, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, RecentLags]:
    predicted = space.mean(state[None], recent)[0]
    jacobian = space.jacobian(state, recent)
    return values - predicted, jacobian, recent.after(values, predicted, jacobian)


def steps(space: NonlinearStateSpace, mode: PathMode, hidden: np.ndarray | None = None) -> Iterator[ExtendedStep]:
    observed = space.observed
    before = after = space.first_lags()

    def observe(t: int, mean: np.ndarray) -> Quadratic:
        nonlocal before, after
        position = t + space.first_step
        about = mode.reference[t] if t < len(mode.reference) else mean[0]
        before = after
        errors, jacobian, after = _expanded(space, about, before, observed[position])
        if hidden is not None:
            errors = np.where(hidden[position], np.nan, errors)
        return kalman.quadratic(mean - about, jacobian[None], errors[None], mode.values.noise_sd)

    try:
        for state, update in gaussian.run(space.walk(mode.values), observe, len(observed) - space.first_step):
            yield ExtendedStep(before, after, state, update)
    except FloatingPointError:
        raise InputError("The filter overflowed. Check for outliers, and difference or standardise the data.") from None


class _Linearised(NamedTuple):
    path: np.ndarray
    errors: np.ndarray  # (T, N)
    jacobians: np.ndarray  # (T, N, n)

    @classmethod
    def of(cls, space: NonlinearStateSpace, path: np.ndarray) -> "_Linearised":
        observed = space.observed[space.first_step :]
        errors = np.empty(observed.shape)
        jacobians = np.empty((*observed.shape, path.shape[1]))
        recent = space.first_lags()
        for t, state in enumerate(path):
            errors[t], jacobians[t], recent = _expanded(space, state, recent, observed[t])
        return cls(path, errors, jacobians)

    def updates(self, walk: Walk, noise_sd: float) -> list[Update]:
        def observe(t: int, mean: np.ndarray) -> Quadratic:
            return kalman.quadratic(mean - self.path[t], self.jacobians[t][None], self.errors[t][None], noise_sd)

        return [update for _, update in gaussian.run(walk, observe, len(self.path))]

    def objective(self, walk: Walk, noise_sd: float) -> float:
        first = (self.path[0] - walk.mean) ** 2 / (walk.initial_sd**2 + walk.step_sd**2)
        innovations = np.diff(self.path, axis=0) / np.where(walk.step_sd > 0, walk.step_sd, np.inf)
        squares = np.nansum(self.errors**2) / noise_sd**2 + first.sum() + np.vdot(innovations, innovations)
        return -squares / 2 if np.isfinite(self.jacobians).all() else -np.inf


def _gauss_newton(space: NonlinearStateSpace, about: _Linearised, values: WalkAndNoiseSds) -> tuple[_Linearised, bool]:
    walk = space.walk(values)
    best = about.objective(walk, values.noise_sd)
    for _ in range(_MOST_ITERATIONS):
        move = gaussian.smooth(walk, about.updates(walk, values.noise_sd)).means[:, 0] - about.path
        for halving in range(_HALVINGS):
            tried = _Linearised.of(space, about.path + move / 2**halving)
            if (gain := tried.objective(walk, values.noise_sd) - best) > 0:
                about = tried
                best += gain
                break
        if not gain > _TOLERANCE:
            return about, True
    return about, False


def learn(space: NonlinearStateSpace, parameters: list[Parameter]) -> PathMode:
    """The mode given the hyperparameters, and these by the evidence of the model linearised there, in turn."""
    values = initial_values(parameters, WalkAndNoiseSds())
    with np.errstate(over="ignore", invalid="ignore"):
        about = _Linearised.of(space, np.tile(space.start(), (len(space.observed) - space.first_step, 1)))

        def log_evidence(tried: WalkAndNoiseSds) -> float:
            return sum(each.log_density for each in about.updates(space.walk(tried), tried.noise_sd))

        for _ in range(_ROUNDS):
            before = values
            about, _ = _gauss_newton(space, about, values)
            values, occam, _ = Block.of(parameters, log_evidence, values).coordinate_ascent()
            if all(
                np.isclose(each.read(values), each.read(before), rtol=_ROUND_TOLERANCE, atol=0) for each in parameters
            ):
                break
        about, converged = _gauss_newton(space, about, values)
    return PathMode(values, about.path, occam, converged)
