"""The state: B independent blocks of n coordinates, each a random walk."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.runtime.compiled import Array

_MOST_MEMBERS = 1000  # used for a sample's covariance; a larger sample is thinned, to bound the cost


class GaussianState(NamedTuple):
    mean: Array  # (B, n)
    covariance: Array  # (B, n, n)

    @classmethod
    def of_sample(cls, members: Array) -> "GaussianState":
        """From (count, n) members of equal weight."""
        mean = members.mean(axis=0)
        apart = members[:: -(-len(members) // _MOST_MEMBERS)] - mean
        return cls(mean[None], (apart.T @ apart)[None] / len(apart))


@dataclass(frozen=True, eq=False)
class Walk:
    """x_0 = mean + initial_sd C z and x_t = x_{t-1} + step_sd C z, for standard normal z; the data start at x_1."""

    mean: Array  # (B, n)
    initial_sd: Array  # (B, n)
    step_sd: Array  # (B, n)
    correlation_root: sparse.csr_array | None = None  # C: the symmetric root of a correlation matrix, for one block

    def _covariance(self, sd: Array) -> Array:
        correlation = (
            np.eye(sd.shape[1])
            if self.correlation_root is None
            else (self.correlation_root @ self.correlation_root).toarray()
        )
        return sd[:, :, None] * correlation * sd[:, None, :]

    @property
    def start(self) -> GaussianState:
        return GaussianState(self.mean, self._covariance(self.initial_sd))

    @cached_property
    def step_covariance(self) -> Array:
        return self._covariance(self.step_sd)

    def add_innovation_covariance(self, covariance: Array, sign: float = 1.0) -> None:
        """Add the innovation covariance, in place; a `sign` of -1 subtracts it."""
        if self.correlation_root is None:
            np.einsum("bii->bi", covariance)[...] += sign * self.step_sd**2
        else:
            covariance += sign * self.step_covariance

    def step_towards(self, score: Array) -> Array:
        """The innovation covariance times the (B, n) score."""
        return self.step_sd * self.correlated(self.correlated(self.step_sd * score))

    def correlated(self, standard: Array) -> Array:
        """C z for each row z."""
        return standard if self.correlation_root is None else (self.correlation_root @ standard.T).T

    def first(self, count: int, rng: np.random.Generator) -> Array:
        """(count, B n) draws of x_0."""
        return self.mean.ravel() + self.initial_sd.ravel() * self.correlated(
            rng.standard_normal((count, self.mean.size))
        )

    def innovations(self, count: int, rng: np.random.Generator) -> Array:
        steps = self.correlated(rng.standard_normal((count, self.mean.size)))
        steps *= self.step_sd.ravel()
        return steps


def smooth_margins(mean: Array, variance: Array, step_variance: Array) -> tuple[Array, Array]:
    """The Rauch-Tung-Striebel smoother on (T, k) filtered marginals, each on its own. It is exact if they are
    independent, and otherwise an approximation for filters that keep no covariances."""
    mean, variance = mean.copy(), variance.copy()
    for t in reversed(range(len(mean) - 1)):
        predicted = variance[t] + step_variance
        gain = np.divide(variance[t], predicted, out=np.ones_like(predicted), where=predicted > 0)
        mean[t] += gain * (mean[t + 1] - mean[t])
        variance[t] += gain**2 * (variance[t + 1] - predicted)
    return mean, variance
