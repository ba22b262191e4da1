"""The particle filter, with the walk itself (the bootstrap filter) or a shifted walk as its proposal.

At each time step:

1. Move each particle by an innovation from the proposal.
2. Weight it by the likelihood, times the ratio of the innovation's prior density to its proposal density.
3. Resample systematically.

The product of the mean weights is an unbiased estimate of the marginal likelihood (Gordon, Salmond and Smith 1993 for
the filter; Del Moral 2004 for the estimate).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array
from spillover.filters.walks.walk import Walk


class Proposal(NamedTuple):
    """In the walk's standard units, x_0 is drawn from N(shifts[0], width^2) and innovation t from N(shifts[t], 1)."""

    shifts: Array  # (T + 1, n)
    width: float = 1.0


class ParticleStep(NamedTuple):
    particles: Array  # (count, n), before resampling
    weights: Weights  # whose `log_mean` estimates the time step's log density
    survivors: Array  # (count,) the indices of the resampled particles
    units: Array  # (count, n) the standardised innovations that led here
    first_units: Array  # (count, n) the standardised x_0 of the first generation


def run(
    walk: Walk,
    log_likelihood: Callable[[int, Array], Array],
    n_steps: int,
    count: int,
    rng: np.random.Generator,
    proposal: Proposal | None = None,
) -> Iterator[ParticleStep]:
    size = walk.mean.size
    shifts, width = proposal or Proposal(np.zeros((n_steps + 1, size)))
    standard = rng.standard_normal((count, size))
    first = shifts[0] + width * standard
    particles = walk.mean + walk.initial_sd * walk.correlated(first)
    carried = (np.vecdot(standard, standard) - np.vecdot(first, first)) / 2 + size * np.log(width)
    for t, shift in enumerate(shifts[1:]):
        units = shift + rng.standard_normal((count, size))
        particles = particles + walk.step_sd * walk.correlated(units)
        weights = Weights.of(carried + log_likelihood(t, particles) - (units - shift / 2) @ shift)
        survivors = weights.resample(rng)
        yield ParticleStep(particles, weights, survivors, units, first)
        particles, carried = particles[survivors], 0.0
