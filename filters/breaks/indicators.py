"""Markov moves among the breaks and their parameters, with the stand-in's path integrated out.

Both are reversible, so either can serve as the proposal of a Metropolis step towards the exact model.
"""

import math

import numpy as np

from spillover.filters.breaks.innovations import (
    LAGGED,
    InnovationDistribution,
    Scales,
    draw_breaks,
    log_prior,
    scales_of,
    stand_in,
)
from spillover.filters.gaussian import messages
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.runtime.compiled import Array, kernel, step


@kernel
def _of_three(dynamics: Dynamics) -> Dynamics:
    """`kalman.unrolled` for the default model. Chosen here, so that the moves compile once for all sizes."""
    transition, step_sd, mean, covariance = dynamics
    return Dynamics(transition, step_sd, (mean[0], mean[1], mean[2]), covariance)


@kernel
def backward(information: Array, potential: Array, dynamics: Dynamics) -> messages.Messages:
    if len(dynamics.mean) == 3:
        return messages.backward(information, potential, _of_three(dynamics))
    return messages.backward(information, potential, dynamics)


@kernel
def _scores(information: Array, potential: Array, dynamics: Dynamics, rows: int) -> messages.Scores:
    if len(dynamics.mean) == 3:
        return messages.scores(backward(information, potential, dynamics), _of_three(dynamics), rows)
    return messages.scores(backward(information, potential, dynamics), dynamics, rows)


@kernel
def log_normaliser(information: Array, potential: Array, dynamics: Dynamics, scales: Scales, breaks: Array) -> float:
    return backward(information, potential, stand_in(dynamics, scales, breaks)).log_normaliser


@step
def is_break(breaks: Array, t: int, k: int) -> bool:
    return 0 <= t < len(breaks) and breaks[t, k]


@step
def _prior_odds(law: InnovationDistribution, scales: Scales, breaks: Array, t: int, k: int) -> float:
    """Of a break at row t, against none. The lagged rule cannot leave exactly one row between two breaks."""
    before, after = is_break(breaks, t - 1, k), is_break(breaks, t + 1, k)
    leaves_gap = (is_break(breaks, t - 2, k) and not before) or (is_break(breaks, t + 2, k) and not after)
    if t == 0 or (law.rule == LAGGED and leaves_gap):
        return 0.0
    chance, enter, stay = scales.chance[k, int(before)], scales.chance[k, 0], scales.chance[k, 1]
    ahead = 1.0 if t == len(breaks) - 1 or chance == 0 else stay / enter if after else (1 - stay) / (1 - enter)
    return ahead * chance / (1 - chance)


@kernel
def _log_odds(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    law: InnovationDistribution,
    breaks: Array,
    first: int,
    out: Array,
) -> None:
    """Of one more break, for each state and each row from `first`. One smoothing pass gives them all: more
    variance v in a step multiplies Z by exp(v r^2 / (2 + 2 v N)) / sqrt(1 + v N)."""
    scales = scales_of(law)
    given = stand_in(dynamics, scales, breaks)
    pull, curvature, _, _, _ = _scores(information, potential, given, first + len(out))
    for row in range(len(out)):
        t = first + row
        for k in range(out.shape[1]):
            odds = 0.0 if breaks[t, k] else _prior_odds(law, scales, breaks, t, k)
            added = scales.wide[k] ** 2 - scales.quiet[k] ** 2
            widening = 1 + added * curvature[t, k]
            out[row, k] = (math.log(odds**2 / widening) + added * pull[t, k] ** 2 / widening) / 2


@kernel
def _pick(logs: Array, rng: np.random.Generator) -> int:
    weights = np.cumsum(np.exp(logs - logs.max()))
    return np.searchsorted(weights, rng.random() * weights[-1])


@step
def _is_inside_run(law: InnovationDistribution, breaks: Array, t: int, k: int) -> bool:
    return law.rule == LAGGED and breaks[t, k] and is_break(breaks, t - 1, k) and is_break(breaks, t + 1, k)


@kernel
def _loose(law: InnovationDistribution, breaks: Array, first: int, last: int) -> list[int]:
    """The flat positions of the breaks that can be lifted out: under the lagged rule, those that end a run."""
    size = breaks.shape[1]
    return [
        t * size + k
        for t in range(first, last)
        for k in range(size)
        if breaks[t, k] and not _is_inside_run(law, breaks, t, k)
    ]


@kernel
def _discount_by_choice(law: InnovationDistribution, breaks: Array, first: int, last: int, logs: Array) -> None:
    """The way back from one more break picks it among all that are loose then. The last entry is for no break."""
    count, size = len(_loose(law, breaks, first, last)), breaks.shape[1]
    logs[-1] = math.log(count + 1)
    for t in range(first, last if law.rule == LAGGED else first):
        for k in range(size):
            for side in (-1, 1):
                if first <= t + side < last and breaks[t + side, k] and is_break(breaks, t + 2 * side, k):
                    logs[(t - first) * size + k] += math.log((count + 1) / max(count, 1))  # it buries a run's end


@kernel
def relocate(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    law: InnovationDistribution,
    breaks: Array,
    window: tuple[int, int],
    moves: int,
    rng: np.random.Generator,
) -> Array:
    """New breaks within the `window` of rows. Half of the moves lift out a break; then each puts one anywhere,
    or none, by its exact conditional probability. So a break is born, dies or changes its date in one move."""
    breaks, (first, last), size = breaks.copy(), window, breaks.shape[1]
    logs, is_current = np.empty((last - first) * size + 1), False
    for _ in range(moves):
        loose = _loose(law, breaks, first, last)
        if rng.random() < 0.5:
            if len(loose) == 0:
                continue
            t, k = divmod(loose[int(rng.random() * len(loose))], size)
            breaks[t, k], is_current = False, False
        if not is_current:
            _log_odds(information, potential, dynamics, law, breaks, first, logs[:-1].reshape(-1, size))
            _discount_by_choice(law, breaks, first, last, logs)
        row, k = divmod(_pick(logs, rng), size)
        is_current = first + row == last
        if not is_current:
            breaks[first + row, k] = True
    return breaks


@kernel
def retune(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    law: InnovationDistribution,
    breaks: Array,
    proposed: Array,
    log_ratio: Array,
    order: Array,
    rng: np.random.Generator,
) -> Array:
    """Metropolis steps towards the (4, S) `proposed` values, one flat position in `order` at a time. `log_ratio`
    holds each one's prior and proposal ratio. A random order makes the whole reversible."""
    trial, size = InnovationDistribution(law.rule, law.values.copy(), law.ready), breaks.shape[1]
    scales = scales_of(trial)
    path = log_normaliser(information, potential, dynamics, scales, breaks)
    prior = log_prior(trial, scales, breaks)
    for position in order:
        kind, k = divmod(position, size)
        trial.values[kind, k] = proposed[kind, k]
        new = scales_of(trial)
        new_path, new_prior = path, log_prior(trial, new, breaks)
        if new.quiet[k] != scales.quiet[k] or (new.wide[k] != scales.wide[k] and breaks[:, k].any()):
            new_path = log_normaliser(information, potential, dynamics, new, breaks)
        if math.log(rng.random()) < new_path + new_prior - path - prior + log_ratio[kind, k]:
            scales, path, prior = new, new_path, new_prior
        else:
            trial.values[kind, k] = law.values[kind, k]
    return trial.values


@kernel
def best_of(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    law: InnovationDistribution,
    tries: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Breaks for a few new rows: one of many draws from their prior, chosen by its Z, and the log of the mean Z."""
    scales, logs = scales_of(law), np.empty(tries)
    drawn = [draw_breaks(law, scales, len(potential), rng) for _ in range(tries)]
    calm = log_normaliser(information, potential, dynamics, scales, np.zeros_like(drawn[0]))
    for index, breaks in enumerate(drawn):
        logs[index] = log_normaliser(information, potential, dynamics, scales, breaks) if breaks.any() else calm
    return drawn[_pick(logs, rng)], logs.max() + math.log(np.exp(logs - logs.max()).mean())
