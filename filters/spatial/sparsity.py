"""A sparse prior for the weights, applied to a Gaussian filter's margins one tie at a time.

A tie's weights start at zero, or are drawn from a slab, such that their mean and variance are those of the Gaussian
prior. Each margin is divided by that prior and multiplied by the mixture, which is exact for independent ties that do
not drift. The share of ties in the slab is integrated over a grid, from this row's margins alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, softmax

from spillover.filters.runtime.compiled import Array

_GRID = 8


class Margins(NamedTuple):
    mean: Array
    variance: Array


class Ties(NamedTuple):
    mutual: Margins  # of (w_ij + w_ji) / 2
    direction: Margins  # of (w_ij - w_ji) / 2
    probability: Array  # that the mutual part has the sign of its mean; a zero counts half


def _reweighted(found: Margins, old: Margins, new: Margins) -> tuple[Margins, Array]:
    """The margins under another prior, and the log of its evidence up to a constant."""
    precision = np.maximum(1 / found.variance - 1 / old.variance, 0)  # the rows cannot take information away
    pull = (found.mean - old.mean) * (precision + 1 / old.variance) + precision * (old.mean - new.mean)
    variance, offset = new.variance / (1 + new.variance * precision), new.mean - old.mean
    at_mean = offset * (pull + precision * offset / 2)
    log_evidence = at_mean + (pull**2 * variance - np.log1p(new.variance * precision)) / 2
    return Margins(new.mean + variance * pull, variance), log_evidence


def _mixed(weights: Array, parts: Margins) -> Margins:
    mean = (weights * parts.mean).sum(axis=(0, 1))
    return Margins(mean, (weights * (parts.variance + (parts.mean - mean) ** 2)).sum(axis=(0, 1)))


def sharpen(
    mutual: Margins, direction: Margins, mean: float, initial: Array, drifted: Array, has_direction: Array
) -> Ties:
    """For one row's (ties,) margins. `initial` and `drifted` are (2, ties): the variances of the mutual part and of
    the direction, in the Gaussian prior and from the walk since."""
    least = np.max(mean**2 / (mean**2 + initial[0]))  # below this share, no slab has so little variance
    shares = np.geomspace(max(least + 0.02 * (1 - least), min(0.5, 2 / len(has_direction))), 1 - 1e-9, _GRID)[:, None]
    share, on = shares[None], np.array([0.0, 1.0])[:, None, None]
    slab = Margins(on * mean / share, drifted[0] + on * ((initial[0] + mean**2) / share - (mean / share) ** 2))
    mutual, log_evidence = _reweighted(mutual, Margins(np.array(mean), initial[0] + drifted[0]), slab)
    spare = ~has_direction  # a stand-in variance, so that ties without a direction divide by nothing
    direction, more = _reweighted(
        Margins(direction.mean, direction.variance + spare),
        Margins(np.array(0.0), initial[1] + drifted[1] + spare),
        Margins(0 * on, drifted[1] + on * initial[1] / share),
    )
    absent, present = log_evidence + more * has_direction + np.log([1 - shares, shares])
    chance = expit(present - absent)
    weights = softmax(np.logaddexp(absent, present).sum(axis=1))[:, None] * np.array([1 - chance, chance])
    mixed = _mixed(weights, mutual)
    agrees = ndtr(np.sign(mixed.mean) * mutual.mean / np.sqrt(np.maximum(mutual.variance, 1e-300)))
    return Ties(mixed, _mixed(weights, direction), (weights * agrees).sum(axis=(0, 1)))
