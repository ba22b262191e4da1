"""A regression whose error is a local level with a damped trend, plus AR(1) noise.

    y[t]     = x[t]' beta + level[t] + noise[t]
    level[t] = level[t-1] + slope[t] + innovation
    slope[t] = SLOPE_PERSISTENCE slope[t-1] + innovation
    noise[t] = noise_persistence noise[t-1] + innovation

Every variance is a multiple of one unknown scale, which is integrated out, so forecasts are Student's t. `run` is the
Kalman filter on all the states, beta included. `scores` gives the same marginal likelihood and forecasts for many
specifications at once: it filters each column through the error's three states alone, which leaves a ridge regression
(de Jong 1991).
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, step

LEVEL, SLOPE, NOISE = range(3)  # the first states; the coefficients follow
SLOPE_PERSISTENCE = 0.85  # the trend's damping; nearer one, a recent trend is extrapolated further


class ErrorProcess(NamedTuple):
    """The error's parameters, in the order of a `process` array. The level starts at zero: include a constant in x."""

    step_variance: float
    slope_variance: float  # stationary, as is the noise's
    noise_variance: float
    noise_persistence: float


@step
def _move(states: Array, persistence: float) -> None:
    """Advance each column of the (state, K) means by one time step, in place."""
    for k in range(states.shape[1]):
        states[SLOPE, k] *= SLOPE_PERSISTENCE
        states[LEVEL, k] += states[SLOPE, k]
        states[NOISE, k] *= persistence


@step
def _evolve(covariance: Array, process: Array) -> None:
    step_variance, slope_variance, noise_variance, persistence = process
    _move(covariance, persistence)
    for k in range(len(covariance)):
        covariance[k, SLOPE] *= SLOPE_PERSISTENCE
        covariance[k, LEVEL] += covariance[k, SLOPE]
        covariance[k, NOISE] *= persistence
    for i in (LEVEL, SLOPE):
        for j in (LEVEL, SLOPE):
            covariance[i, j] += slope_variance * (1 - SLOPE_PERSISTENCE**2)
    covariance[LEVEL, LEVEL] += step_variance
    covariance[NOISE, NOISE] += noise_variance * (1 - persistence**2)


class StateMoments(NamedTuple):
    """The states' mean and covariance, the latter in units of the unknown scale."""

    mean: Array
    covariance: Array

    @classmethod
    def first(cls, process: Array, variances: Array) -> "StateMoments":
        """The initial state, with these prior variances for the coefficients."""
        return cls(np.zeros(3 + len(variances)), np.diag([0.0, process[1], process[2], *variances]))


class Filtered(NamedTuple):
    last: StateMoments
    forecasts: Array  # (T,) one step ahead
    variances: Array  # (T,) of their errors
    gains: Array  # (T, state); zero where the value is missing
    signals: Array  # (T,) the value less its noise, given the data up to it
    signal_variances: Array


@kernel
def _run(mean: Array, covariance: Array, process: Array, design: Array, values: Array) -> tuple[Array, ...]:
    n_steps, size = len(values), len(mean)
    forecasts, variances, gains = np.empty(n_steps), np.empty(n_steps), np.zeros((n_steps, size))
    signals, signal_variances = np.empty(n_steps), np.empty(n_steps)
    loading, reach = np.zeros(size), np.empty(size)
    loading[LEVEL] = loading[NOISE] = 1
    for t in range(n_steps):
        _move(mean.reshape(size, 1), process[3])
        _evolve(covariance, process)
        loading[3:] = design[t]
        forecast = variance = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += covariance[i, j] * loading[j]
            reach[i] = total
            forecast += loading[i] * mean[i]
            variance += loading[i] * total
        forecasts[t], variances[t] = forecast, variance
        signals[t] = forecast - mean[NOISE]
        signal_variances[t] = variance - 2 * reach[NOISE] + covariance[NOISE, NOISE]
        if math.isnan(values[t]):
            continue
        for i in range(size):
            gains[t, i] = reach[i] / variance
            mean[i] += gains[t, i] * (values[t] - forecast)
            for j in range(size):
                covariance[i, j] -= reach[i] * reach[j] / variance
        signals[t], signal_variances[t] = values[t] - mean[NOISE], covariance[NOISE, NOISE]
    return forecasts, variances, gains, signals, signal_variances


def run(state: StateMoments, process: Array, design: Array, values: Array) -> Filtered:
    """Filter the (T,) `values`, which may be NaN, with the (T, K) `design`."""
    last = StateMoments(state.mean.copy(), state.covariance.copy())
    return Filtered(last, *_run(*last, process, np.array(design, order="C"), np.array(values)))


@kernel
def _departures(gains: Array, persistence: float, design: Array, errors: Array) -> Array:
    n_steps, count = errors.shape
    states, found = np.zeros((gains.shape[1], count)), errors.copy()
    for t in range(n_steps):
        _move(states, persistence)
        for i in range(len(states)):
            loading = design[t, i - 3] if i >= 3 else 1.0 * (i != SLOPE)
            for k in range(count):
                found[t, k] += loading * states[i, k]
                states[i, k] += gains[t, i] * errors[t, k]
    return found


def departures(gains: Array, process: Array, design: Array, errors: Array) -> Array:
    """The (T, draw) deviations from the forecast that these (draw, T) one-step errors imply.

    The `gains` are those of a run with no missing value; they do not depend on the values.
    """
    return _departures(gains, process[3], np.array(design, order="C"), errors.T.copy())


@kernel
def _whitened(process: Array, columns: Array, n_steps: int, weights: Array) -> tuple[Array, Array, Array, float, float]:
    """Filter each column as if it were the error. The last is the response, and may have NaN in its first `n_steps`.

    Returns the standardised one-step errors; the later time steps less their forecasts; the first observed time step's
    errors followed by their sd; half the log determinant; and the variance of the later errors' sum under `weights`.
    """
    size = columns.shape[1]
    states, covariance = np.zeros((3, size)), np.zeros((3, 3))
    covariance[SLOPE, SLOPE], covariance[NOISE, NOISE] = process[1], process[2]
    white, rest, first = np.zeros((n_steps, size)), columns[n_steps:].copy(), np.zeros(size + 1)
    reach, with_sum = np.empty(3), np.zeros((3, 1))
    half_determinant = sum_variance = 0.0
    for t in range(len(columns)):
        _move(states, process[3])
        _evolve(covariance, process)
        for i in range(3):
            reach[i] = covariance[i, LEVEL] + covariance[i, NOISE]
        variance = reach[LEVEL] + reach[NOISE]
        if t >= n_steps:
            weight = weights[t - n_steps]
            _move(with_sum, process[3])
            sum_variance += weight**2 * variance + 2 * weight * (with_sum[LEVEL, 0] + with_sum[NOISE, 0])
            for i in range(3):
                with_sum[i, 0] += weight * reach[i]
            for k in range(size):
                rest[t - n_steps, k] -= states[LEVEL, k] + states[NOISE, k]
        elif not math.isnan(columns[t, -1]):
            sd = math.sqrt(variance)
            for k in range(size):
                white[t, k] = (columns[t, k] - states[LEVEL, k] - states[NOISE, k]) / sd
                for i in range(3):
                    states[i, k] += reach[i] / sd * white[t, k]
            for i in range(3):
                for j in range(3):
                    covariance[i, j] -= reach[i] * reach[j] / variance
            half_determinant += math.log(sd)
            if first[size] == 0:
                first[:size], first[size] = white[t], sd
    return white, rest, first, half_determinant, sum_variance


@step
def _factor(matrix: Array, size: int) -> None:
    """The Cholesky factor of the first `size` rows and columns, in place, with any rows below solved against it."""
    for i in range(len(matrix)):
        for j in range(min(i + 1, size)):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(total) if i == j else total / matrix[j, j]


class Scores(NamedTuple):
    """Results by error process and prior. The marginal likelihood is conditional on the first observation."""

    log_evidence: Array  # less a constant
    scale: Array  # the estimate of the unknown variance
    forecasts: Array  # with a last axis for the later time steps
    sum_variance: Array  # of the error of their weighted sum, in units of the scale


@kernel
def _scores(processes: Array, priors: Array, columns: Array, n_steps: int, weights: Array, least: float) -> tuple:
    shape = len(processes), len(priors)
    evidence, scale, sum_variance = np.empty(shape), np.empty(shape), np.empty(shape)
    forecasts = np.empty((*shape, len(weights)))
    dof = n_steps - np.isnan(columns[:n_steps, -1]).sum() - 1
    for e in range(len(processes)):
        white, rest, first, half_determinant, own_variance = _whitened(processes[e], columns, n_steps, weights)
        gram, summed = white.T @ white, weights @ rest
        for p in range(len(priors)):
            used = np.flatnonzero(priors[p])
            size, sds = len(used), np.sqrt(priors[p][used])
            system = np.empty((size + 2, size))
            first_variance = 1.0
            for i in range(size):
                for j in range(i + 1):
                    system[i, j] = sds[i] * gram[used[i], used[j]] * sds[j] + (i == j)
                system[size, i] = sds[i] * gram[used[i], -1]
                system[size + 1, i] = sds[i] * summed[used[i]]
                first_variance += (sds[i] * first[used[i]]) ** 2
            _factor(system, size)
            squares, determinant = gram[-1, -1] - first[-2] ** 2 / first_variance, half_determinant
            sum_variance[e, p] = own_variance
            for i in range(size):
                squares -= system[size, i] ** 2
                sum_variance[e, p] += system[size + 1, i] ** 2
                determinant += math.log(system[i, i])
            scale[e, p] = max(squares / dof, least)
            determinant -= math.log(first[-1] * math.sqrt(first_variance))
            evidence[e, p] = -determinant - dof * math.log(scale[e, p]) / 2
            for t in range(len(weights)):
                forecasts[e, p, t] = -rest[t, -1]
            for i in range(size - 1, -1, -1):
                coefficient = system[size, i] / system[i, i]
                for k in range(i):
                    system[size, k] -= system[i, k] * coefficient
                for t in range(len(weights)):
                    forecasts[e, p, t] += rest[t, used[i]] * sds[i] * coefficient
    return evidence, scale, forecasts, sum_variance


def scores(processes: Array, priors: Array, design: Array, values: Array, weights: Array, least: float) -> Scores:
    """Score (E, 4) `processes` with (P, K) prior variances, of which a zero leaves its column out.

    The (T, K) `design` runs past the `values` by one time step for each of the `weights`. `least` bounds the scale from
    below.
    """
    columns = np.column_stack([design, np.append(values, np.zeros(len(weights)))])
    return Scores(*_scores(processes, priors, np.ascontiguousarray(columns), len(values), weights, least))
