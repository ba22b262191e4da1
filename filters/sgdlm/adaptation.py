"""Parents that change over time, after Gruber and West (2017).

Each series has a core set, a warm-up set of candidates, and a cool-down set whose coefficients fade to zero.
The sets are reviewed together every `period` rows, and the candidates are the strongest partial correlations
in a discounted covariance matrix.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.sgdlm.normal_gamma import Beliefs

EMPTY, CORE, WARM, COOL = range(4)
_DISCOUNT = 0.98
_CORRELATION_SE = ((1 - _DISCOUNT) / (1 + _DISCOUNT)) ** 0.5
_TO_ENTER, _TO_STAY = 3.0, 2.0  # standard errors of correlation that a parent needs
_RIDGE = 0.1  # on the correlations, which would be singular with more series than recent rows


class CandidateParents(NamedTuple):
    roles: Array  # (Q, K), with K three times the core's size
    mean: Array  # (Q,)
    covariance: Array  # (Q, Q)
    age: Array  # () rows since the last review


def start(parents: Array, sd: Array) -> CandidateParents:
    return CandidateParents(np.where(parents >= 0, CORE, EMPTY), np.full(len(sd), np.nan), np.diag(sd**2), np.array(0))


def observe(tracker: CandidateParents, values: Array) -> CandidateParents:
    mean = np.where(np.isnan(tracker.mean), values, tracker.mean)
    errors = np.nan_to_num(values - mean)
    covariance = _DISCOUNT * tracker.covariance + np.outer(errors, errors)
    return CandidateParents(tracker.roles, mean + 0.1 * errors, covariance, tracker.age + 1)


def fading(tracker: CandidateParents, period: int) -> Array:
    """What multiplies each slot's coefficient in the next step: it takes a cooling one to zero in equal steps."""
    left = max(period - int(tracker.age), 1)
    return np.where(tracker.roles == COOL, 1 - 1 / left, 1.0)


def _correlations(covariance: Array) -> tuple[Array, Array]:
    """The sizes of the partial correlations, and the larger of those and the plain ones."""
    norms = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(norms, norms)
    precision = np.linalg.inv(correlation + _RIDGE * np.eye(len(norms)))
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    return partial, np.maximum(partial, np.abs(correlation))


def review(
    tracker: CandidateParents,
    beliefs: Beliefs,
    parents: Array,
    sd: Array,
    variance: float,
    ranks: Array | None,
) -> tuple[CandidateParents, Beliefs, Array]:
    """Empty the cool-down set, keep the clearest of the core and warm-up sets, and propose new candidates.

    A candidate's coefficient starts at zero, with `variance` in units of the two series' `sd`.
    """
    (size, slots), first = parents.shape, beliefs.mean.shape[1] - parents.shape[1]
    core, contenders = slots // 3, np.isin(tracker.roles, (CORE, WARM))
    partial, association = _correlations(tracker.covariance)
    spread = np.sqrt(np.einsum("qii->qi", beliefs.scale)[:, first:])
    # Two unrelated series can hold opposite coefficients on each other that cancel, and yet look clear.
    related = contenders & (np.take_along_axis(association, parents, axis=1) > _TO_STAY * _CORRELATION_SE)
    clarity = np.where(related, np.abs(beliefs.mean[:, first:]) / np.where(spread > 0, spread, np.inf), -1)
    place = np.argsort(np.argsort(-clarity, axis=1, kind="stable"), axis=1)
    roles = np.where(contenders, np.where(related & (place < core), CORE, COOL), EMPTY)
    parents, live = np.where(contenders, parents, -1), np.hstack([np.ones((size, first)), contenders])
    mean, scale = beliefs.mean * live, beliefs.scale * live[:, None] * live[..., None]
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
    return tracker._replace(roles=roles, age=np.array(0)), beliefs._replace(mean=mean, scale=scale), parents
