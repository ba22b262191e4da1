"""The main ways in which nodes move together, beyond their mean."""

import numpy as np

from spillover.models import gaps


def standardised_rest(cells: np.ndarray, given: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The (rows, N) cells after each node's regression on their mean and on the `given` series, with an sd of one; and
    what each node was multiplied by for that."""
    whole = gaps.by_two_way_means(cells)
    series = np.column_stack([whole.mean(axis=1), *given])
    series -= series.mean(axis=0)
    series /= np.where(series.any(axis=0), np.abs(series).max(axis=0), 1)
    rest = whole - whole.mean(axis=0)
    rest -= series @ (np.linalg.pinv(series) @ rest)
    rest[np.isnan(cells)] = 0
    sds = rest.std(axis=0)
    scale = np.divide(1, sds, out=np.zeros(len(sds)), where=sds > 1e-9 * sds.max())
    return rest * scale, scale


def contrasts(cells: np.ndarray, given: list[np.ndarray], count: int) -> np.ndarray:
    """The (count, N) weights that make the principal components of the `standardised_rest`."""
    rest, scale = standardised_rest(cells, given)
    directions = np.linalg.svd(rest, full_matrices=False)[2][:count]
    # The sign is arbitrary, and must be the same wherever a fit is opened.
    directions *= np.sign(np.take_along_axis(directions, np.abs(directions).argmax(axis=1, keepdims=True), axis=1))
    return directions * scale / np.sqrt(len(scale))
