"""The Kalman filter and smoother of a latent field, with the score and the information of its hyperparameters.

Shapes: T time steps, N nodes, K regressors. The state has a moving part, the field x (N) and a common shock c (1),
and a static part, the coefficients beta (K) and the nodes' baselines u (N). The signal at node i is

    f_ti = x_ti + c_t + columns_ti' beta + u_i,        (x, c)_t = transition (x, c)_{t-1} + innovation

Each observation enters as a Gaussian site, exp(-weight (f - value)^2 / 2), and Z is the integral of all sites over the
prior. Write Sigma for the covariance of the sites' values: that of f, plus the reciprocal weights on the diagonal.

1. `update` and `predict` run forwards, and give log Z.
2. `smooth` also runs the disturbance smoother backwards (Durbin and Koopman 2012, sections 4.4 and 4.5). That gives
   Sigma^-1 value, the diagonal of Sigma^-1, and the exact score of the hyperparameters (their section 7.3.3).
3. `average_information` gives the curvature for Newton's method (Gilmour, Thompson and Cullis 1995),

       I_jk = (Sigma_j a)' Sigma^-1 (Sigma_k a) / 2,        a = Sigma^-1 value,    Sigma_j = d Sigma / d theta_j

A time step costs about 20 N^3 operations. All of them are in BLAS, so nothing here is compiled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from spillover.filters.runtime.compiled import Array

_SPARSE_FROM = 150  # nodes, from which a sparse transition is quicker than a dense one
# Past this many time steps x squared nodes, the backward pass is in single precision, which halves its time and memory.
_SINGLE_FROM = 3 * 10**6


class System(NamedTuple):
    """The prior of the state. The same fields hold its derivative in a hyperparameter, or a gradient in it."""

    transition: Array  # (N + 1, N + 1)
    innovation: Array  # (N + 1, N + 1) a covariance
    initial: Array  # (N + 1, N + 1) the covariance at the first time step
    static: Array  # (K + N,) variances

    def dot(self, other: "System") -> float:
        return float(sum(np.vdot(one, two) for one, two in zip(self, other, strict=True)))

    def mover(self, dtype: Any = np.float64) -> Any:
        """The transition, in the form that multiplies fastest."""
        transition = self.transition.astype(dtype)
        return sparse.csr_array(transition) if len(transition) > _SPARSE_FROM else transition


class Sites(NamedTuple):
    weight: Array  # positive
    value: Array

    def at(self, index: Any) -> "Sites":
        return Sites(self.weight[index], self.value[index])


class Moments(NamedTuple):
    mean: Array
    variance: Array


class State(NamedTuple):
    """In the order x, c, beta, u."""

    mean: Array
    covariance: Array

    def copy(self) -> "State":
        return State(self.mean.copy(), self.covariance.copy())


def signal(loadings: Array, states: Array) -> Array:
    """H times the (S, ...) states. The (N, 1 + K) `loadings` are a column of ones and the regressors."""
    nodes = len(loadings)
    found = loadings @ states[nodes:-nodes]
    found += states[:nodes]
    found += states[-nodes:]
    return found


def _spread(loadings: Array, values: Array) -> Array:
    """H' times the (N, ...) values."""
    return np.concatenate([values, loadings.T @ values, values])


def start(system: System) -> State:
    moving = len(system.initial)
    covariance = np.diag(np.concatenate([np.zeros(moving), system.static]))
    covariance[:moving, :moving] = system.initial
    return State(np.zeros(len(covariance)), covariance)


def _finish_product(mover: Any, matrix: Array) -> None:
    """Turn M P into M P M' in place, for a symmetric P."""
    moving = mover.shape[0]
    matrix[:moving, :moving] = mover @ matrix[:moving, :moving].T
    matrix[moving:, :moving] = matrix[:moving, moving:].T


def predict(state: State, mover: Any, innovation: Array) -> None:
    """Move the state on by one time step, in place."""
    moving = len(innovation)
    state.mean[:moving] = mover @ state.mean[:moving]
    state.covariance[:moving] = mover @ state.covariance[:moving]
    _finish_product(mover, state.covariance)
    state.covariance[:moving, :moving] += innovation


def whitener(covariance: Array, weight: Array) -> tuple[Array, float]:
    """The lower-triangular C with C'C = (covariance + 1 / weight)^-1, and half of log det(I + covariance weight)."""
    root = np.sqrt(weight)
    scaled = covariance * root
    scaled *= root[:, None]
    scaled.flat[:: len(root) + 1] += 1
    factor, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The field's covariance is not positive definite.")
    half_log_determinant = float(np.log(factor.diagonal()).sum())
    inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    inverse *= root
    return inverse, half_log_determinant


class Update(NamedTuple):
    whitener: Array  # (N, N)
    reduction: Array  # (N, S) whose Gram matrix the covariance has lost
    error: Array  # (N,) whitened
    log_normaliser: float


def update(state: State, loadings: Array, sites: Sites) -> Update:
    """Condition the state on one time step's sites, in place."""
    cross = signal(loadings, state.covariance)
    nodes = len(loadings)
    covariance = cross[:, nodes:-nodes] @ loadings.T
    covariance += cross[:, :nodes]
    covariance += cross[:, -nodes:]
    root, half_log_determinant = whitener(covariance, sites.weight)
    error = root @ (sites.value - signal(loadings, state.mean))
    reduction = blas.dtrmm(1.0, root, cross.T, side=1, lower=True, trans_a=True, overwrite_b=True).T
    state.mean[:] += error @ reduction
    state.covariance[:] -= reduction.T @ reduction
    return Update(root, reduction, error, -half_log_determinant - float(error @ error) / 2)


class _Step(NamedTuple):
    """What the backward pass needs of one time step, with F the covariance of its one-step errors."""

    precision: Array  # (N, N) F^-1
    gain: Array  # (N, S) the Kalman gain, transposed
    mean: Array  # (N + 1,) filtered
    rows: Array  # (N + 1, S) of the filtered covariance
    residual: Array  # (N,) F^-1 times the errors
    diagonal: Array  # (N,) of F^-1, always in double precision, since a weak site's cavity needs every digit


class Smoothed(NamedTuple):
    log_normaliser: float
    residual: Array  # (T, N) Sigma^-1 value
    diagonal: Array  # (T, N) of Sigma^-1
    score: Array
    last: State
    path: Array  # (T, N + 1) the smoothed mean of the moving part
    adjoint: Array  # (T, S) the gradient of log Z in each time step's predicted mean
    steps: list[_Step]


def cavities(sites: Sites, residual: Array, diagonal: Array) -> Moments:
    """Each signal's distribution given all sites but its own."""
    variance = 1 / diagonal - 1 / sites.weight
    return Moments(sites.value - residual / diagonal, np.maximum(variance, np.finfo(float).eps / sites.weight))


def _forward(system: System, loadings: Array, sites: Sites, dtype: Any) -> tuple[list[_Step], State, float]:
    state, mover, moving = start(system), system.mover(), len(system.initial)
    steps, total = [], 0.0
    for t, each in enumerate(loadings):
        if t:
            predict(state, mover, system.innovation)
        root, reduction, error, log_normaliser = update(state, each, sites.at(t))
        total += log_normaliser
        kept = root.astype(dtype, copy=False)
        filtered = state.mean[:moving].copy(), state.covariance[:moving].astype(dtype)
        multiply = blas.get_blas_funcs("trmm", dtype=dtype)
        gain = multiply(1.0, kept, reduction.astype(dtype, copy=False).T, side=1, lower=True, overwrite_b=True).T
        steps.append(_Step(kept.T @ kept, gain, *filtered, error @ root, np.einsum("ij,ij->j", root, root)))
    return steps, state, total


def smooth(system: System, slopes: Sequence[System], loadings: Array, sites: Sites) -> Smoothed:
    """For (T, N, 1 + K) `loadings` and (T, N) `sites`. The score is in the hyperparameters that have these `slopes`."""
    length, nodes = sites.weight.shape
    dtype = np.float32 if length * nodes**2 > _SINGLE_FROM else np.float64
    steps, last, total = _forward(system, loadings, sites, dtype)
    moving, size, back = nodes + 1, len(last.mean), system.mover(dtype).T
    residual, diagonal = np.empty((2, length, nodes))
    path, adjoint = np.empty((length, moving)), np.empty((length, size))
    score, of_innovation = np.zeros(len(slopes)), np.zeros((moving, moving))
    movers = {j: each.mover(dtype) for j, each in enumerate(slopes) if each.transition.any()}
    # Durbin and Koopman's r and N: the gradient of log Z in the predicted mean, and minus its Hessian.
    slope: Array = np.zeros(size, dtype)
    curvature: Array = np.zeros((size, size), dtype)
    for t in reversed(range(length)):
        step, each = steps[t], loadings[t].astype(dtype)
        of_innovation -= curvature[:moving, :moving]
        slope[:moving] = back @ slope[:moving]
        curvature[:moving] = back @ curvature[:moving]
        columns = curvature[:, :moving].T.copy()
        for j, mover in movers.items():
            score[j] -= np.vdot(mover @ step.rows, columns)
        _finish_product(back, curvature)
        path[t] = step.mean + step.rows @ slope
        residual[t] = step.residual - step.gain @ slope
        slope += _spread(each, residual[t])
        adjoint[t] = slope
        pulled = step.gain @ curvature
        precision = pulled @ step.gain.T
        diagonal[t] = step.diagonal + precision.diagonal()
        precision += step.precision
        precision /= 2
        pulled[:, :nodes] -= precision
        pulled[:, nodes:-nodes] -= precision @ each
        pulled[:, -nodes:] -= precision
        half = _spread(each, pulled)
        curvature -= half
        curvature -= half.T
    later = adjoint[1:, :moving]
    at_start = (np.outer(adjoint[0], adjoint[0]) - curvature) / 2
    gradient = System(
        later.T @ path[:-1],
        (later.T @ later + of_innovation) / 2,
        at_start[:moving, :moving],
        at_start.diagonal()[moving:],
    )
    score += [gradient.dot(each) for each in slopes]
    return Smoothed(total, residual, diagonal, score, last, path, adjoint, steps)


def average_information(system: System, slopes: Sequence[System], loadings: Array, found: Smoothed) -> Array:
    """For the hyperparameters in which the system has these `slopes`, and last for a variance added to every site."""
    length, moving = found.path.shape
    count, mover, adjoint = len(slopes) + 1, system.mover(), found.adjoint[:, :moving]
    # The smoothed state is the prior covariance times H'a. Its derivatives at a fixed a follow two recursions.
    of_adjoint, forcing = np.zeros((2, length, moving, count))
    error = np.zeros((found.adjoint.shape[1], count))
    for j, slope in enumerate(slopes):
        of_adjoint[:-1, :, j] = adjoint[1:] @ slope.transition
        forcing[1:, :, j] = adjoint[1:] @ slope.innovation + found.path[:-1] @ slope.transition.T
        forcing[0, :, j] = slope.initial @ adjoint[0]
        error[moving:, j] = slope.static * found.adjoint[0, moving:]
    back = mover.T
    for t in reversed(range(length - 1)):
        of_adjoint[t] += back @ of_adjoint[t + 1]
    forcing[0] += system.initial @ of_adjoint[0]
    forcing[1:] += system.innovation @ of_adjoint[1:]
    # Filtering those derivatives as if they were data applies Sigma^-1.
    information = np.zeros((count, count))
    for t, step in enumerate(found.steps):
        error[:moving] = mover @ error[:moving] + forcing[t]
        missed = signal(loadings[t], error).astype(step.gain.dtype)
        missed[:, -1] += found.residual[t]
        information += missed.T @ (step.precision @ missed)
        error -= step.gain.T @ missed
    return (information + information.T) / 4
