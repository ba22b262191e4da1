"""Gaussian rows under a given full noise covariance."""

import numpy as np

from spillover.filters.likelihoods.expansion import QuadraticLikelihood, RegressionData


class CorrelatedNoise:
    """The covariance's inverse over the observed nodes, once for each pattern of missing cells."""

    def __init__(self, covariance: np.ndarray, used: np.ndarray) -> None:
        patterns, which = np.unique(used, axis=0, return_inverse=True)
        self.covariance = covariance
        self.patterns = [(np.flatnonzero(which == index), seen) for index, seen in enumerate(patterns)]
        self.normaliser = np.zeros(len(used))
        self.precisions = []
        for rows, seen in self.patterns:
            block = np.ix_(seen, seen)
            precision = np.zeros(covariance.shape)
            precision[block] = np.linalg.inv(covariance[block])
            self.normaliser[rows] = -np.linalg.slogdet(2 * np.pi * covariance[block])[1] / 2
            self.precisions.append(precision)

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """R_t^-1 applied to (T, ..., N) values."""
        weighted = np.empty(values.shape)
        for (rows, _), precision in zip(self.patterns, self.precisions, strict=True):
            weighted[rows] = values[rows] @ precision
        return weighted

    def rows(self, cells: RegressionData) -> QuadraticLikelihood:
        weighted = self.weigh(cells.design)
        errors = residuals(cells)
        return QuadraticLikelihood(
            weighted @ cells.design.swapaxes(1, 2),
            np.einsum("tkn,tn->tk", weighted, errors),
            -(errors * self.weigh(errors)).sum(axis=1) / 2,
            self.normaliser,
        )

    def diagonal(self) -> np.ndarray:
        """(T, N) of each R_t^-1."""
        found = np.empty((len(self.normaliser), len(self.covariance)))
        for (rows, _), precision in zip(self.patterns, self.precisions, strict=True):
            found[rows] = np.diag(precision)
        return found


def residuals(cells: RegressionData) -> np.ndarray:
    """Continuous cells less their predictor when the states are zero; zero where they are left out."""
    return np.nan_to_num(cells.response - cells.offset - np.einsum("tkn,kn->tn", cells.design, cells.deviation))
