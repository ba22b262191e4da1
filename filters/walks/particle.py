"""The particle filter, with the walk itself or a shifted one as its proposal."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array
from spillover.filters.walks.walk import Walk


class Proposal(NamedTuple):
    """In the walk's standard units, x_0 is drawn from N(shifts[0], width^2) and step t from N(shifts[t], 1)."""

    shifts: Array  # (T + 1, n)
    width: float = 1.0


class ParticleStep(NamedTuple):
    particles: Array  # (count, n), before resampling
    weights: Weights  # whose `log_mean` estimates the row's log density
    survivors: Array  # (count,) the particles that go on
    units: Array  # (count, n) the standard steps that led here
    first_units: Array  # (count, n) the standard x_0 of the first generation


def run(
    walk: Walk,
    log_likelihood: Callable[[int, Array], Array],
    rows: int,
    count: int,
    rng: np.random.Generator,
    proposal: Proposal | None = None,
) -> Iterator[ParticleStep]:
    size = walk.mean.size
    shifts, width = proposal or Proposal(np.zeros((rows + 1, size)))
    standard = rng.standard_normal((count, size))
    first = shifts[0] + width * standard
    particles = walk.mean + walk.initial_sd * walk.coloured(first)
    carried = (np.vecdot(standard, standard) - np.vecdot(first, first)) / 2 + size * np.log(width)
    for t, shift in enumerate(shifts[1:]):
        units = shift + rng.standard_normal((count, size))
        particles = particles + walk.step_sd * walk.coloured(units)
        weights = Weights.of(carried + log_likelihood(t, particles) - (units - shift / 2) @ shift)
        survivors = weights.resample(rng)
        yield ParticleStep(particles, weights, survivors, units, first)
        particles, carried = particles[survivors], 0.0
