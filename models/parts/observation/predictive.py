"""Predictive distributions of one time step, by which forecasts are scored."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from spillover.filters.likelihoods.scoring import mixture_log_density
from spillover.models.parts.families import Family


class Predictive(Protocol):
    """One time step's distribution, given each draw of all that came before it.

    Averaging these densities over the draws is far more precise than estimating one from simulated values.
    """

    @property
    def mean(self) -> np.ndarray:
        """(draw, N)"""

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (N,) marginal log densities, averaged over the draws; and each draw's joint one, NaNs left out."""


class IndependentPredictive(NamedTuple):
    """Independent observations from one family. `sd` and `shape` broadcast to the (draw, N) `predictor`."""

    family: Family
    predictor: np.ndarray
    sd: np.ndarray | float
    shape: np.ndarray | float
    zero_share: np.ndarray | float = 0.0  # (draw or 1, 1)

    @property
    def mean(self) -> np.ndarray:
        return self.family.mean(self.predictor) * (1 - self.zero_share)

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance, shape = (np.array(each, dtype=float, ndmin=2) for each in (self.sd**2, self.shape))
        inflation = np.array(self.zero_share, dtype=float).ravel()
        return mixture_log_density(
            self.family.observation_density.at(), observed.copy(), np.array(self.predictor), variance, shape, inflation
        )


class NormalPredictive(NamedTuple):
    """Multivariate normal, with one covariance matrix or one for each draw."""

    mean: np.ndarray
    covariance: np.ndarray

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors = observed - self.mean
        variance = np.einsum("...ii->...i", self.covariance)
        marginal = logsumexp(-(errors**2 / variance + np.log(2 * np.pi * variance)) / 2, axis=0) - np.log(len(errors))
        seen = ~np.isnan(marginal)
        root = np.linalg.cholesky(self.covariance[..., seen, :][..., seen])
        standard = np.matvec(np.linalg.inv(root), errors[:, seen])
        return marginal, -(standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * np.einsum("...ii->...i", root))).sum(axis=1)
