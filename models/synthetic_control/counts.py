"""Draws of a continuous forecast as counts.

Each draw is a latent value that is censored at zero and rounded. Censoring alone would raise the mean, and so lower
every effect. So the draws are first shifted down by as much as keeps their mean, and the rounding is random, which
keeps it too. Their order stays, and with it their dependence over time and series.
"""

import numpy as np

_LEAST_KEPT = 0.5  # of the censored mean, if the draws' own is lower; a mean of zero would rule out every case


def as_counts(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For (time, draw) values."""
    count = draws.shape[1]
    totals = np.maximum(draws.sum(axis=1), _LEAST_KEPT * draws.clip(0).sum(axis=1))
    running = np.sort(draws, axis=1)[:, ::-1].cumsum(axis=1)
    shifts = ((running - totals[:, None]) / np.arange(1, count + 1)).max(axis=1, keepdims=True)
    return np.floor((draws - shifts).clip(0) + rng.random(draws.shape))
