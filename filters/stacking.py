"""Online stacking: before each row, the mixture weights that best predicted the cells of the rows before it."""

import numpy as np

from spillover.filters.runtime.compiled import Array

_STEPS, _REVIVAL = 12, 0.02  # EM steps a row, and the share of weight spread evenly before them
_SETTLING_STEPS = 100
_FEWEST_STEPS, _MOST_CELLS = 12, 8000  # in the window


def weights(log_densities: Array, used: Array, memory: float) -> Array:
    """(T + 1, C) for (C, T, N) log densities. A row's say fades by a factor of e over `memory` rows."""
    count, rows, nodes = log_densities.shape
    cells = np.moveaxis(log_densities, 0, 2)
    densities = np.ascontiguousarray(np.exp(cells - cells.max(axis=2, keepdims=True)), dtype=np.float32)
    densities[densities < 1e-12] = 0  # subnormal numbers are slow
    window = int(max(min(3 * memory, _MOST_CELLS / nodes), _FEWEST_STEPS))
    out = np.full((rows + 1, count), 1 / count, dtype=np.float32)
    for t in range(1, rows + 1):
        first = max(t - window, 0)
        say = (np.exp(np.arange(first - t, 0) / memory)[:, None] * used[first:t]).ravel().astype(np.float32)
        recent, current = densities[first:t].reshape(-1, count), (1 - _REVIVAL) * out[t - 1] + _REVIVAL / count
        for _ in range(_STEPS):
            # One cell's worth of even weights keeps every candidate alive.
            current = current * ((say / (recent @ current)) @ recent) + np.float32(1 / count)
            current /= current.sum()
        out[t] = current
    return out / out.sum(axis=1, keepdims=True, dtype=np.float64)


def best_weights(log_densities: Array) -> Array:
    """(C,) for (C, cell) log densities, with one cell's worth of even weights."""
    count = len(log_densities)
    densities = np.exp(log_densities - log_densities.max(axis=0))
    current = np.full(count, 1 / count)
    for _ in range(_SETTLING_STEPS):
        current = current * (densities @ (1 / (current @ densities))) + 1 / count
        current /= current.sum()
    return current
