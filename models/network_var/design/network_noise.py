"""Simulating and scoring a row whose errors are correlated along the network: e = rho W e + noise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics import determinants
from spillover.models.core.origins import IndependentPredictive

_TOLERANCE = 1e-6
_MOST_SOLVED = 300  # nodes


def correlate(noise: np.ndarray, weights: sparse.csr_array, rho: np.ndarray) -> np.ndarray:
    """(I - rho W)^-1 times each of the (draw, N) `noise`. `rho` is (draw or 1, 1)."""
    size = noise.shape[1]
    if size <= _MOST_SOLVED and np.ptp(rho) == 0:
        return noise @ np.linalg.inv(np.eye(size) - rho[0] * weights.toarray()).T
    term = np.ascontiguousarray(noise.T)
    errors = term.copy()
    for _ in range(int(np.log(_TOLERANCE) / np.log(max(rho.max(), _TOLERANCE)))):
        term = rho.T * (weights @ term)
        errors += term
    return errors.T


def _echoes(weights: sparse.csr_array, rho: float) -> np.ndarray:
    """The diagonal of (I - rho W)^-1; for a large network, to the fourth order in rho."""
    size = weights.shape[0]
    if size <= determinants.MOST_DENSE:
        return np.diag(np.linalg.inv(np.eye(size) - rho * weights.toarray()))
    once = rho * weights
    twice = once @ once
    return 1 + twice.diagonal() + twice.multiply((once + twice).T).sum(axis=1)


class NetworkNoisePredictive(NamedTuple):
    """Under one value of rho, as the filter's forecasts are."""

    independent: IndependentPredictive  # as they would be if rho were zero
    weights: sparse.csr_array
    rho: Any
    noise: np.ndarray  # (draw, N)
    errors: np.ndarray  # (draw, N)

    @property
    def mean(self) -> np.ndarray:
        return self.independent.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, rho = self.independent, float(np.mean(self.rho))
        # Given the other nodes' noise, a cell has the family's distribution.
        echoes = _echoes(self.weights, rho)
        given_others = cells._replace(
            predictor=cells.predictor + self.errors - echoes * self.noise, sd=cells.sd * echoes
        )
        errors = observed - cells.predictor
        seen = ~np.isnan(errors[0])
        among = self.weights[seen][:, seen]
        shift = np.zeros(errors.shape)
        shift[:, seen] = rho * (among @ errors[:, seen].T).T
        joint = cells._replace(predictor=cells.predictor + shift).log_density(observed)[1]
        return given_others.log_density(observed)[0], joint + _log_determinant(among, rho)


def _log_determinant(weights: sparse.csr_array, rho: float) -> float:
    if weights.shape[0] <= determinants.MOST_DENSE:
        return np.linalg.slogdet(np.eye(weights.shape[0]) - rho * weights.toarray())[1]
    return determinants.log_determinant(determinants.traces(weights), rho)
