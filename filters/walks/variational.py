"""Variational sequential Monte Carlo (Naesseth, Linderman, Ranganath and Blei 2018).

The particle filter's estimate Z of the marginal likelihood is unbiased, so by Jensen's inequality

    E log Z <= log p(y)

The proposal of `particle` shifts each innovation's mean, and the shifts are tuned to raise this bound. Each iteration
runs the filter, differentiates log Z with the noise and the ancestors held fixed, and takes a step of Adam (Kingma and
Ba 2015).
"""

from collections.abc import Callable

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.walks import particle
from spillover.filters.walks.particle import Proposal
from spillover.filters.walks.walk import Walk

type Scored = Callable[[int, Array], tuple[Array, Array]]  # each particle's log likelihood and its gradient

_MOMENTUM = 0.8  # Adam's decay rate for the gradient; a higher one averages more noise, and lags more
_MEMORY = 0.99  # its decay rate for the squared gradient, likewise
_FIRST_RATE = 0.1  # the learning rate for x_0, whose best shift is of the order of one sd
_STEP_RATE = 0.002  # that for an innovation, whose best shift is a small fraction of one


def bound(walk: Walk, scored: Scored, proposal: Proposal, count: int, rng: np.random.Generator) -> tuple[float, Array]:
    """One estimate of the bound, and its gradient in the shifts with the noise and the ancestors held fixed."""
    slopes: list[Array] = []

    def log_likelihood(t: int, particles: Array) -> Array:
        values, slope = scored(t, particles)
        slopes.append(slope)
        return values

    steps = list(particle.run(walk, log_likelihood, len(proposal.shifts) - 1, count, rng, proposal))
    # A shift moves every particle of its time step and of all later ones alike, whatever their ancestry.
    by_step = np.array([step.weights.normalised @ slope for step, slope in zip(steps, slopes, strict=True)])
    later = np.cumsum(by_step[::-1], axis=0)[::-1]
    gradient = walk.correlated(np.vstack([walk.initial_sd * later[:1], walk.step_sd * later]))
    units = [steps[0].weights.normalised @ steps[0].first_units, *(s.weights.normalised @ s.units for s in steps)]
    return sum(step.weights.log_mean for step in steps), gradient - np.array(units)


def tune(
    walk: Walk, scored: Scored, n_steps: int, width: float, count: int, iterations: int, rng: np.random.Generator
) -> tuple[Proposal, Array]:
    """The proposal after Adam's ascent at a falling rate, and the bound at each iteration."""
    shifts = np.zeros((n_steps + 1, walk.mean.size))
    velocity, square, bounds = np.zeros(shifts.shape), np.zeros(shifts.shape), np.empty(iterations)
    rates = np.array([_FIRST_RATE, *[_STEP_RATE] * n_steps])[:, None]
    for done in range(iterations):
        bounds[done], gradient = bound(walk, scored, Proposal(shifts, width), count, rng)
        velocity += (1 - _MOMENTUM) * (gradient - velocity)
        square += (1 - _MEMORY) * (gradient**2 - square)
        direction = velocity / (1 - _MOMENTUM ** (done + 1)) / np.sqrt(square / (1 - _MEMORY ** (done + 1)))
        shifts = shifts + rates * (1 - done / iterations) * direction
    return Proposal(shifts, width), bounds
