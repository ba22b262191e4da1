"""Quantiles of draws. Each is a drawn value, so those of counts are whole numbers."""

from collections.abc import Sequence

import numpy as np

from spillover.data.errors import InputError

HUB_LEVELS = (0.01, 0.025, *(each / 20 for each in range(1, 20)), 0.975, 0.99)


def ranks_of(count: int, levels: np.ndarray) -> np.ndarray:
    """The places of these quantiles among sorted draws."""
    return np.maximum(np.ceil(count * levels - 1e-9).astype(int) - 1, 0)


def quantile_ranks(count: int, level: float) -> np.ndarray:
    """Those of the median, the lower and the upper bound."""
    return ranks_of(count, np.array([0.5, (1 - level) / 2, (1 + level) / 2]))


def ranked(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """(time, node, rank), from (draw, time, node)."""
    return np.array([np.sort(row.T.copy())[:, ranks] for row in values.swapaxes(0, 1)])


def checked_levels(levels: Sequence[float]) -> np.ndarray:
    """Sorted, and each once."""
    try:
        chosen = np.unique(np.array(levels, dtype=float))
    except (TypeError, ValueError):
        chosen = np.array([])
    if not (len(chosen) and ((chosen > 0) & (chosen < 1)).all()):
        raise InputError(f"The quantiles' levels must lie between 0 and 1, as in 0.1, 0.5, 0.9, not {levels!r}.")
    return chosen
