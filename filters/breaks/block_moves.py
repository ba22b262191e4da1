"""Metropolis-Hastings moves that change several break indicators at once.

Updates of one indicator at a time mix slowly when the configurations in between are improbable. So:

- Under the lagged rule, where breaks come in runs, a move lengthens or shortens one end of a run.
- Under the other rules, a move adds or removes a pair of breaks, as for a coefficient that leaves its level and soon
  returns.

The distance moved, or between the pair, is geometric. Each move is reversible with respect to the surrogate posterior
of the indicators, with the path integrated out as in `indicators`.
"""

import math

import numpy as np

from spillover.filters.breaks.indicators import is_break, log_normaliser
from spillover.filters.breaks.innovations import LAGGED, InnovationDistribution, log_prior, scales_of
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.runtime.compiled import Array, kernel

_STOP = 0.15  # the geometric distance's parameter (mean 1 / 0.15 time steps); longer moves are accepted less often


@kernel
def _resize_run(breaks: Array, first: int, last: int, rng: np.random.Generator) -> float:
    """Lengthen or shorten a run, in place. Return the log Hastings ratio, or minus infinity if there is no move."""
    ends = [
        (t, k, side)
        for t in range(first, last)
        for k in range(breaks.shape[1])
        if breaks[t, k]
        for side in (-1, 1)
        if not is_break(breaks, t + side, k)
    ]
    if not ends:
        return -math.inf
    t, k, side = ends[int(rng.random() * len(ends))]
    grows, distance = rng.random() < 0.5, rng.geometric(_STOP)
    if not max(first, 1) <= t + (side if grows else -side) * distance < last:
        return -math.inf
    for offset in range(1, distance + 1):
        if is_break(breaks, t + side * (offset + 2), k) if grows else not breaks[t - side * offset, k]:
            return -math.inf
        breaks[t + side * offset if grows else t - side * (offset - 1), k] = grows
    return 0.0


@kernel
def _pair(breaks: Array, first: int, last: int, rng: np.random.Generator) -> float:
    """Add or remove a pair, in place: two breaks of one state with none between. Returns as `_resize_run` does."""
    present, size = np.flatnonzero(breaks[first:last]), breaks.shape[1]
    places, is_birth = (last - first) * size, rng.random() < 0.5
    if not (is_birth or len(present)):
        return -math.inf
    offset, k = divmod(int(rng.random() * places) if is_birth else present[int(rng.random() * len(present))], size)
    t, distance = first + offset, rng.geometric(_STOP) if is_birth else 1
    while not is_birth and t + distance < last and not breaks[t + distance, k]:
        distance += 1
    if t == 0 or t + distance >= last or (is_birth and breaks[t : t + distance + 1, k].any()):
        return -math.inf
    breaks[t, k] = breaks[t + distance, k] = is_birth
    log_birth = math.log(_STOP / places) + (distance - 1) * math.log1p(-_STOP)
    return -math.log(len(present) + 2) - log_birth if is_birth else log_birth + math.log(len(present))


@kernel
def move_blocks(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    breaks: Array,
    window: tuple[int, int],
    moves: int,
    rng: np.random.Generator,
) -> Array:
    """The indicators after this many `moves` within the `window` of time steps."""
    scales, (first, last) = scales_of(prior), window
    current = log_normaliser(information, potential, dynamics, scales, breaks) + log_prior(prior, scales, breaks)
    for _ in range(moves):
        trial = breaks.copy()
        log_ratio = _resize_run(trial, first, last, rng) if prior.rule == LAGGED else _pair(trial, first, last, rng)
        if log_ratio > -math.inf:
            found = log_normaliser(information, potential, dynamics, scales, trial) + log_prior(prior, scales, trial)
            if math.log(rng.random()) < found - current + log_ratio:
                breaks, current = trial, found
    return breaks
