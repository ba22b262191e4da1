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


def completed(state: Array, row: Array, lag: Array, order: int) -> Array:
    """The row, with each missing cell at the value that its own equation predicts."""
    if not (missing := np.isnan(row)).any():
        return row
    weights, own = split(state)
    slopes, row = coefficients(weights, order)[missing], np.where(missing, 0, row)
    row[missing] = np.linalg.solve(np.eye(missing.sum()) - slopes[:, missing], slopes @ row + (own * lag)[missing])
    return row


def predict(states: Array, row: Array, lag: Array, order: int) -> Array:
    """(..., D) for (..., D, D) states and a complete row. The last power is never formed."""
    weights, own = split(states)
    power, reached = weights, weights @ row
    total = own * lag + reached
    for k in range(1, order):
        reached = np.matvec(weights, reached)
        total += reached - np.einsum("...ij,...ji->...i", power, weights) * row
        power = power @ weights if k < order - 1 else power
    return total


@kernel
def linearised(state: Array, row: Array, lag: Array, order: int) -> tuple[Array, Array]:
    """The (D,) prediction, and its (D, D, D) derivative in each cell of the state."""
    size = len(row)
    powers, weights = np.zeros((order + 1, size, size)), state.copy()
    for i in range(size):
        weights[i, i], powers[0, i, i] = 0.0, 1.0
    for k in range(order):
        np.dot(powers[k], weights, powers[k + 1])
    prediction, jacobian, after = np.zeros(size), np.zeros((size, size, size)), np.zeros((size, size))
    for q in range(order):  # d(W^k) is the sum of W^p dW W^q over p + q = k - 1
        reached, further, before = np.dot(powers[q], row), np.dot(powers[q + 1], row), powers[order - 1 - q]
        for r in range(size):
            prediction[r] += further[r] - powers[q + 1, r, r] * row[r]
            for j in range(size):
                after[r, j] += reached[j] - row[r] * powers[q, j, r]
            for i in range(size):
                for j in range(size):
                    jacobian[r, i, j] += before[r, i] * after[r, j]
    for r in range(size):
        prediction[r] += state[r, r] * lag[r]
        for i in range(size):
            jacobian[r, i, i] = lag[r] if i == r else 0.0
    return prediction, jacobian
