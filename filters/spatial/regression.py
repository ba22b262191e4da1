"""Representation M1 (eq. 5, 10 and 14): y = a lag + G y + noise, as if G y were known.

G is W + ... + W^K with the diagonal of each power set to zero; otherwise a series would predict itself.
"""

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel


def split(state: Array) -> tuple[Array, Array]:
    """W and a, for (..., D, D) states."""
    return state * (1 - np.eye(state.shape[-1])), np.einsum("...ii->...i", state)


def coefficients(weights: Array, order: int) -> Array:
    return split(np.sum([np.linalg.matrix_power(weights, k + 1) for k in range(order)], axis=0))[0]


def completed(state: Array, y: Array, lag: Array, order: int) -> Array:
    """The observations y, with each missing one at the value that its own equation predicts."""
    if not (missing := np.isnan(y)).any():
        return y
    weights, own = split(state)
    slopes, y = coefficients(weights, order)[missing], np.where(missing, 0, y)
    y[missing] = np.linalg.solve(np.eye(missing.sum()) - slopes[:, missing], slopes @ y + (own * lag)[missing])
    return y


def predict(states: Array, y: Array, lag: Array, order: int) -> Array:
    """The (..., D) prediction for (..., D, D) states and a complete y. The last power is never formed."""
    weights, own = split(states)
    power, reached = weights, weights @ y
    total = own * lag + reached
    for k in range(1, order):
        reached = np.matvec(weights, reached)
        total += reached - np.einsum("...ij,...ji->...i", power, weights) * y
        power = power @ weights if k < order - 1 else power
    return total


@kernel
def linearised(state: Array, y: Array, lag: Array, order: int) -> tuple[Array, Array]:
    """The (D,) prediction, and its (D, D, D) derivative in each entry of the state."""
    size = len(y)
    powers, weights = np.zeros((order + 1, size, size)), state.copy()
    for i in range(size):
        weights[i, i], powers[0, i, i] = 0.0, 1.0
    for k in range(order):
        np.dot(powers[k], weights, powers[k + 1])
    prediction, jacobian, after = np.zeros(size), np.zeros((size, size, size)), np.zeros((size, size))
    for q in range(order):  # d(W^k) is the sum of W^p dW W^q over p + q = k - 1
        reached, further, before = np.dot(powers[q], y), np.dot(powers[q + 1], y), powers[order - 1 - q]
        for r in range(size):
            prediction[r] += further[r] - powers[q + 1, r, r] * y[r]
            for j in range(size):
                after[r, j] += reached[j] - y[r] * powers[q, j, r]
            for i in range(size):
                for j in range(size):
                    jacobian[r, i, j] += before[r, i] * after[r, j]
    for r in range(size):
        prediction[r] += state[r, r] * lag[r]
        for i in range(size):
            jacobian[r, i, i] = lag[r] if i == r else 0.0
    return prediction, jacobian
