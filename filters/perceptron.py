"""An online perceptron with one hidden layer, for what a linear forecast misses (Rasp and Lerch 2018).

    outcome[t, i] = v' max(W x[t, i], 0) + error

It follows the schedule of `direct`, so every prediction is out of sample. At each refit it takes a few steps of AdamW
(Loshchilov and Hutter 2019) on the absolute error, in minibatches from all the outcomes known so far. It starts at
v = 0, and small panels get few steps, so without evidence it predicts nothing. Its random numbers are fixed.
"""

import math

import numpy as np

from spillover.filters.direct import refit_schedule
from spillover.filters.runtime.compiled import Array, kernel, reduction

_HIDDEN = 48  # units; twice as many forecast hardly better
_BATCH = 128  # observations
_STEPS = 20  # at a refit, one step ahead. Outcomes further ahead overlap, and get fewer
_AMPLE = 8000  # observations, below which the steps are fewer in proportion
_BURN_IN = 8  # the first one in so many origins is left out, since their inputs rest on few data
_RECENCY = 0.6  # the power of the uniform that picks an observation: half come from the latest third
_RATE = np.float32(0.003)  # the learning rate
_WEIGHT_DECAY = np.float32(0.1)  # times that rate, at each step
_MOMENTUM = np.float32(0.1)  # the newest gradient's share in Adam's first moment
_SECOND_MOMENTUM = np.float32(0.01)  # and in its second
_TINY = np.float32(1e-10)  # added to that, since a unit may have no gradient
_SMOOTHING = 0.02  # added to the squared error under the root, so that the loss has no corner


@reduction
def _adam(weights: Array, gradient: Array, moments: Array, correction: np.float32) -> None:
    first, second = moments[0], moments[1]
    for k in range(len(weights)):
        first[k] += _MOMENTUM * (gradient[k] - first[k])
        second[k] += _SECOND_MOMENTUM * (gradient[k] * gradient[k] - second[k])
        weights[k] -= _RATE * (first[k] / np.sqrt(second[k] * correction + _TINY) + _WEIGHT_DECAY * weights[k])


@reduction
def _backpropagate(units: Array, outputs: Array, outcomes: Array, importance: Array, gradient: Array) -> None:
    """Write the `gradient` of the `outputs`, and replace the (batch, hidden) `units` by theirs."""
    zero = np.float32(0)
    for j in range(len(outputs)):
        gradient[j] = zero
    for row in range(len(units)):
        error = -outcomes[row]
        for j in range(len(outputs)):
            error += max(units[row, j], zero) * outputs[j]
        slope = np.float32(importance[row] * error / math.sqrt(_SMOOTHING + error * error))
        for j in range(len(outputs)):
            gradient[j] += slope * max(units[row, j], zero)
            units[row, j] = slope * outputs[j] if units[row, j] > zero else zero


@kernel
def _train(weights: Array, moments: Array, taken: int, inputs: Array, outcomes: Array, importance: Array) -> None:
    """One step for each of the minibatches along the first axis. The last row of the `weights` is v."""
    gradient = np.empty_like(weights)
    for step in range(len(inputs)):
        units = np.dot(inputs[step], weights[:-1])
        _backpropagate(units, weights[-1], outcomes[step], importance[step], gradient[-1])
        np.dot(inputs[step].T, units, gradient[:-1])
        correction = np.float32(1 / (1 - (1 - _SECOND_MOMENTUM) ** (taken + step + 1)))
        _adam(weights.reshape(-1), gradient.reshape(-1), moments, correction)


def predictions(inputs: Array, outcomes: Array, importance: Array, delay: int) -> Array:
    """Of the (T, N) `outcomes`, which are NaN where unknown, from (T, N, K) `inputs` in single precision. Both should
    be about one in size."""
    n_steps, nodes, count = inputs.shape
    rng = np.random.default_rng(delay)
    weights = np.vstack([rng.normal(0, count**-0.5, (count, _HIDDEN)), np.zeros(_HIDDEN)]).astype(np.float32)
    moments = np.zeros((2, weights.size), dtype=np.float32)
    targets = [np.where(np.isnan(outcomes), 0, each).astype(np.float32).ravel() for each in (outcomes, importance)]
    rows, found, taken = inputs.reshape(-1, count), np.zeros((n_steps, nodes)), 0
    for arrived, served in refit_schedule(n_steps, delay):
        first, last = nodes * max(arrived.stop // _BURN_IN, 2), nodes * arrived.stop
        if steps := math.ceil(_STEPS * min((last - first) / _AMPLE, 1) / delay**0.25):
            batches = first + ((last - first) * rng.random((steps, _BATCH)) ** _RECENCY).astype(np.intp)
            _train(weights, moments, taken, rows.take(batches, axis=0), *(each[batches] for each in targets))
            taken += steps
        units = inputs[served].reshape(-1, count) @ weights[:-1]
        found[served] = (np.maximum(units, 0) @ weights[-1]).reshape(-1, nodes)
    return found
