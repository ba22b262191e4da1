"""A spike-and-slab prior for the weights, applied to a Gaussian filter's marginals one link at a time.

A link's weights start at zero, or are drawn from a normal slab, such that their mean and variance are those of the
filter's Gaussian prior. Each link's marginal posterior is then

    Gaussian marginal * spike-and-slab prior / Gaussian prior

which is exact for independent links that do not drift. The share of links in the slab is integrated over a grid, using
this time step's marginals alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtr, softmax

from spillover.filters.numerics.elementary import TINY
from spillover.filters.runtime.compiled import Array

_GRID = 8  # values of the slab's share; the cost is proportional to it
_MARGIN = 0.02  # how far the grid starts from the least possible share towards one; at the least, the slab is a point
_LARGEST_SHARE = 1 - 1e-9  # short of one, so that the spike's log probability is finite


class Margins(NamedTuple):
    mean: Array
    variance: Array


class LinkMarginals(NamedTuple):
    mutual: Margins  # of (w_ij + w_ji) / 2
    direction: Margins  # of (w_ij - w_ji) / 2
    probability: Array  # that the mutual part has the sign of its mean; a zero counts half


def _reweighted(found: Margins, old: Margins, new: Margins) -> tuple[Margins, Array]:
    """The marginals under another prior, and the log marginal likelihood under it, up to a constant."""
    precision = np.maximum(1 / found.variance - 1 / old.variance, 0)  # the data cannot take information away
    linear = (found.mean - old.mean) * (precision + 1 / old.variance) + precision * (old.mean - new.mean)
    variance, offset = new.variance / (1 + new.variance * precision), new.mean - old.mean
    at_mean = offset * (linear + precision * offset / 2)
    log_evidence = at_mean + (linear**2 * variance - np.log1p(new.variance * precision)) / 2
    return Margins(new.mean + variance * linear, variance), log_evidence


def _mixed(weights: Array, parts: Margins) -> Margins:
    mean = (weights * parts.mean).sum(axis=(0, 1))
    return Margins(mean, (weights * (parts.variance + (parts.mean - mean) ** 2)).sum(axis=(0, 1)))


def sharpen(
    mutual: Margins, direction: Margins, mean: float, initial: Array, drifted: Array, has_direction: Array
) -> LinkMarginals:
    """Apply the prior to one time step's (link,) marginals. `initial` and `drifted` are (2, link): the variances of the
    mutual part and of the direction, in the Gaussian prior and from the random walk since."""
    least = np.max(mean**2 / (mean**2 + initial[0]))  # below this share, no slab has so little variance
    lowest = max(least + _MARGIN * (1 - least), min(0.5, 2 / len(has_direction)))  # two links, or half of them
    shares = np.geomspace(lowest, _LARGEST_SHARE, _GRID)[:, None]
    share, on = shares[None], np.array([0.0, 1.0])[:, None, None]
    slab = Margins(on * mean / share, drifted[0] + on * ((initial[0] + mean**2) / share - (mean / share) ** 2))
    mutual, log_evidence = _reweighted(mutual, Margins(np.array(mean), initial[0] + drifted[0]), slab)
    spare = ~has_direction  # a dummy variance, so that links without a direction do not divide by zero
    direction, more = _reweighted(
        Margins(direction.mean, direction.variance + spare),
        Margins(np.array(0.0), initial[1] + drifted[1] + spare),
        Margins(0 * on, drifted[1] + on * initial[1] / share),
    )
    absent, present = log_evidence + more * has_direction + np.log([1 - shares, shares])
    probability = expit(present - absent)
    weights = softmax(np.logaddexp(absent, present).sum(axis=1))[:, None] * np.array([1 - probability, probability])
    mixed = _mixed(weights, mutual)
    agrees = ndtr(np.sign(mixed.mean) * mutual.mean / np.sqrt(np.maximum(mutual.variance, TINY)))
    return LinkMarginals(mixed, _mixed(weights, direction), (weights * agrees).sum(axis=(0, 1)))
