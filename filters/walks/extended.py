"""The extended Kalman filter: observations with Gaussian noise, linearised at the predicted mean."""

from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.walks.gaussian import Quadratic


class Whitener(NamedTuple):
    """Gaussian noise, represented by the inverse square root of its covariance."""

    whitener: Array  # (m, m) symmetric
    log_normaliser: float

    @classmethod
    def of(cls, covariance: Array) -> "Whitener":
        values, vectors = np.linalg.eigh(covariance)
        return cls((vectors / np.sqrt(values)) @ vectors.T, -float(np.log(2 * np.pi * values).sum()) / 2)


def quadratic(errors: Array, jacobian: Array, noise: Whitener) -> Quadratic:
    """The log likelihood for (m,) `errors` at one block's predicted mean, given the prediction's (m, n) `jacobian`."""
    errors, factor = noise.whitener @ errors, noise.whitener @ jacobian
    return Quadratic(noise.log_normaliser - errors @ errors / 2, (errors @ factor)[None], factor[None])
