"""The Kalman filter: linear observations with independent noise, for which the quadratic is exact."""

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.walks.gaussian import Quadratic


def quadratic(mean: Array, design: Array, observed: Array, sd: float) -> Quadratic:
    """The log likelihood of (B, m) `observed` = `design` x + N(0, sd^2), block by block; NaN is missing."""
    seen = ~np.isnan(observed)
    errors, factor = np.where(seen, observed - np.matvec(design, mean), 0) / sd, design * (seen[..., None] / sd)
    value = -np.vdot(errors, errors) / 2 - seen.sum() * np.log(np.sqrt(2 * np.pi) * sd)
    return Quadratic(value, np.vecmat(errors, factor), factor)
