"""Normalised importance weights, their diagnostics, and resampling."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from spillover.filters.runtime.compiled import Array


class Weights(NamedTuple):
    """The weights of an importance sample, and the log of their mean before normalising."""

    normalised: Array
    log_mean: float

    @classmethod
    def of(cls, logs: Array) -> "Weights":
        total = logsumexp(logs)
        if not np.isfinite(total):
            raise FloatingPointError("no draw has any weight")
        return cls(np.exp(logs - total), float(total - np.log(len(logs))))

    @property
    def effective_share(self) -> float:
        return min(float(1 / (self.normalised @ self.normalised) / len(self.normalised)), 1.0)  # but for rounding

    @property
    def entropy(self) -> float:
        """The Kullback-Leibler divergence from equal weights."""
        positive = self.normalised[self.normalised > 0]
        return float(positive @ np.log(positive * len(self.normalised)))

    def resample(self, rng: np.random.Generator) -> Array:
        """Systematic resampling: indices in order, each once if the weights are equal."""
        positions = (rng.random() + np.arange(len(self.normalised))) / len(self.normalised)
        return np.searchsorted(np.cumsum(self.normalised)[:-1], positions, side="right")
