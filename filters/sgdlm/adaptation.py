"""Parents that change over time, after Gruber and West (2017).

Each series has a core set of parents, a warm-up set of candidates, and a cool-down set whose coefficients are shrunk to
zero. Every `period` time steps, `review`

1. empties the cool-down set;
2. keeps in the core those core and warm-up parents with the largest |posterior mean| / sd, and cools down the rest;
3. refills the warm-up set with the largest partial correlations in an exponentially weighted covariance matrix.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.sgdlm.normal_gamma import NormalGamma

EMPTY, CORE, WARM, COOL = range(4)
_DISCOUNT = 0.98  # of the covariance matrix; a lower one finds new parents sooner, and more false ones
_MEAN_GAIN = 0.1  # the newest value's weight in the running mean; a higher one follows trends, with more noise
_CORRELATION_SE = ((1 - _DISCOUNT) / (1 + _DISCOUNT)) ** 0.5  # of a zero correlation, at that discount
_TO_ENTER = 3.0  # standard errors of correlation that a candidate needs; fewer admit more false parents
_TO_STAY = 2.0  # those that a parent needs to stay; lower, so that one near the limit does not come and go
_RIDGE = 0.1  # on the correlations, which would be singular with more series than recent time steps


class CandidateParents(NamedTuple):
    roles: Array  # (Q, K), with K three times the core's size
    mean: Array  # (Q,)
    covariance: Array  # (Q, Q)
    age: Array  # () time steps since the last review


def start(parents: Array, sd: Array) -> CandidateParents:
    return CandidateParents(np.where(parents >= 0, CORE, EMPTY), np.full(len(sd), np.nan), np.diag(sd**2), np.array(0))


def observe(tracker: CandidateParents, values: Array) -> CandidateParents:
    mean = np.where(np.isnan(tracker.mean), values, tracker.mean)
    errors = np.nan_to_num(values - mean)
    covariance = _DISCOUNT * tracker.covariance + np.outer(errors, errors)
    return CandidateParents(tracker.roles, mean + _MEAN_GAIN * errors, covariance, tracker.age + 1)


def cool_down_factors(tracker: CandidateParents, period: int) -> Array:
    """Each slot's transition factor for the next time step. It takes a cool-down coefficient linearly to zero."""
    left = max(period - int(tracker.age), 1)
    return np.where(tracker.roles == COOL, 1 - 1 / left, 1.0)


def _correlations(covariance: Array) -> tuple[Array, Array]:
    """The absolute partial correlations, and the larger of those and the absolute marginal correlations."""
    norms = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(norms, norms)
    precision = np.linalg.inv(correlation + _RIDGE * np.eye(len(norms)))
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    return partial, np.maximum(partial, np.abs(correlation))


def review(
    tracker: CandidateParents, marginals: NormalGamma, parents: Array, sd: Array, variance: float, ranks: Array | None
) -> tuple[CandidateParents, NormalGamma, Array]:
    """Empty the cool-down set, keep the strongest of the core and warm-up sets, and propose new candidates.

    A candidate's coefficient starts at zero, with `variance` in units of the two series' `sd`.
    """
    (size, slots), first = parents.shape, marginals.mean.shape[1] - parents.shape[1]
    core, contenders = slots // 3, np.isin(tracker.roles, (CORE, WARM))
    partial, association = _correlations(tracker.covariance)
    spread = np.sqrt(np.einsum("qii->qi", marginals.scale)[:, first:])
    # Two unrelated series can hold opposite coefficients on each other that cancel, and yet look credibly non-zero.
    related = contenders & (np.take_along_axis(association, parents, axis=1) > _TO_STAY * _CORRELATION_SE)
    t_ratio = np.where(related, np.abs(marginals.mean[:, first:]) / np.where(spread > 0, spread, np.inf), -1)
    place = np.argsort(np.argsort(-t_ratio, axis=1, kind="stable"), axis=1)
    roles = np.where(contenders, np.where(related & (place < core), CORE, COOL), EMPTY)
    parents, live = np.where(contenders, parents, -1), np.hstack([np.ones((size, first)), contenders])
    mean, scale = marginals.mean * live, marginals.scale * live[:, None] * live[..., None]
    strength = partial * (association > _TO_ENTER * _CORRELATION_SE)
    if ranks is not None:
        strength[ranks[:, None] < ranks] = 0
    for j in range(size):
        strength[j, [j, *parents[j, contenders[j]]]] = 0
        candidates = np.argsort(-strength[j], kind="stable")[:core]
        candidates = candidates[strength[j, candidates] > 0]
        free = np.flatnonzero(~contenders[j])[: len(candidates)]
        parents[j, free], roles[j, free] = candidates, WARM
        scale[j, first + free, first + free] = variance * (sd[j] / sd[candidates]) ** 2
    return tracker._replace(roles=roles, age=np.array(0)), marginals._replace(mean=mean, scale=scale), parents
