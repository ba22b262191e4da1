"""Stacking: the weights of the mixture of predictive densities with the best log score (Geweke and Amisano 2011).

With p_c(y_i) the density that candidate c gave observation i, and a_i that observation's weight,

    maximise  sum_i a_i log sum_c w_c p_c(y_i)  over the simplex

by EM: w_c is set in proportion to sum_i a_i w_c p_c(y_i) / sum_k w_k p_k(y_i). One pseudo-observation, shared equally,
keeps every weight positive. `weights` does this before each time step, with exponentially decaying a_i and starting
from the last solution. `best_weights` does it once, with equal a_i.
"""

import numpy as np

from spillover.filters.runtime.compiled import Array

_STEPS = 12  # EM iterations per time step; few are needed, since they start from the last solution
_REVIVAL = 0.02  # the share of weight spread equally before them, since EM is slow to raise a weight near zero
_COLD_STEPS = 100  # EM iterations from equal weights
_MEMORIES = 3  # the window's length in multiples of `memory`, beyond which 5% of the weight lies
_MOST_OBSERVATIONS = 8000  # in the window, which bounds the cost
_FEWEST_STEPS = 12  # in the window, so that a panel of many nodes still spans several time steps
_NEGLIGIBLE = 1e-12  # a relative density that is set to zero, since subnormal numbers are slow


def weights(log_densities: Array, used: Array, memory: float) -> Array:
    """(T + 1, C) weights for (C, T, N) log densities. An observation's weight falls by e in `memory` time steps."""
    count, n_steps, nodes = log_densities.shape
    logs = np.moveaxis(log_densities, 0, 2)
    densities = np.ascontiguousarray(np.exp(logs - logs.max(axis=2, keepdims=True)), dtype=np.float32)
    densities[densities < _NEGLIGIBLE] = 0
    window = int(max(min(_MEMORIES * memory, _MOST_OBSERVATIONS / nodes), _FEWEST_STEPS))
    out = np.full((n_steps + 1, count), 1 / count, dtype=np.float32)
    for t in range(1, n_steps + 1):
        first = max(t - window, 0)
        importance = (np.exp(np.arange(first - t, 0) / memory)[:, None] * used[first:t]).ravel().astype(np.float32)
        recent, current = densities[first:t].reshape(-1, count), (1 - _REVIVAL) * out[t - 1] + _REVIVAL / count
        for _ in range(_STEPS):
            current = current * ((importance / (recent @ current)) @ recent) + np.float32(1 / count)
            current /= current.sum()
        out[t] = current
    return out / out.sum(axis=1, keepdims=True, dtype=np.float64)


def best_weights(log_densities: Array) -> Array:
    """The (C,) weights for (C, observation) log densities."""
    count = len(log_densities)
    densities = np.exp(log_densities - log_densities.max(axis=0))
    current = np.full(count, 1 / count)
    for _ in range(_COLD_STEPS):
        current = current * (densities @ (1 / (current @ densities))) + 1 / count
        current /= current.sum()
    return current
