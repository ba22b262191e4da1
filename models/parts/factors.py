"""Common factors beyond the cross-sectional mean, as principal components of the standardised residuals."""

import numpy as np

from spillover.models import gaps

_ROUNDING = 1e-9  # a residual sd below this share of the largest is zero but for rounding


def standardised_residuals(values: np.ndarray, given: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The (T, N) residuals of each node's regression on the cross-sectional mean and the `given` series, scaled to an
    sd of one, and the (N,) factors of that scaling."""
    whole = gaps.by_two_way_means(values)
    series = np.column_stack([whole.mean(axis=1), *given])
    series -= series.mean(axis=0)
    series /= np.where(series.any(axis=0), np.abs(series).max(axis=0), 1)
    residuals = whole - whole.mean(axis=0)
    residuals -= series @ (np.linalg.pinv(series) @ residuals)
    residuals[np.isnan(values)] = 0
    sds = residuals.std(axis=0)
    scale = np.divide(1, sds, out=np.zeros(len(sds)), where=sds > _ROUNDING * sds.max())
    return residuals * scale, scale


def contrasts(values: np.ndarray, given: list[np.ndarray], count: int) -> np.ndarray:
    """The (count, N) weights that make the principal components of the `standardised_residuals`."""
    residuals, scale = standardised_residuals(values, given)
    directions = np.linalg.svd(residuals, full_matrices=False)[2][:count]
    # The sign is arbitrary, and must be the same wherever a fit is opened.
    directions *= np.sign(np.take_along_axis(directions, np.abs(directions).argmax(axis=1, keepdims=True), axis=1))
    return directions * scale / np.sqrt(len(scale))
