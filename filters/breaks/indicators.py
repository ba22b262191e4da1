"""MCMC updates of the break indicators and their parameters, with the path integrated out.

Given the (T, S) indicators s, the surrogate model of `innovations` is linear and Gaussian. Its marginal likelihood Z(s)
comes from one backward pass of `gaussian.messages`, and the target is

    p(s, parameters | y)  proportional to  Z(s) p(s | parameters) p(parameters)

- `relocate` adds, removes or moves a break. One smoothing pass gives the odds of a further break at every position.
- `retune` makes a Metropolis-Hastings update of each parameter.

Both are reversible, so either can be the proposal of a Metropolis-Hastings step that targets the exact model.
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
    surrogate,
)
from spillover.filters.gaussian import messages
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.runtime.compiled import Array, kernel, step


@kernel
def _of_three(dynamics: Dynamics) -> Dynamics:
    """`kalman.unrolled` for three states. It is applied here so that the moves compile once for all sizes."""
    transition, step_sd, mean, covariance = dynamics
    return Dynamics(transition, step_sd, (mean[0], mean[1], mean[2]), covariance)


@kernel
def backward(information: Array, potential: Array, dynamics: Dynamics) -> messages.Messages:
    if len(dynamics.mean) == 3:
        return messages.backward(information, potential, _of_three(dynamics))
    return messages.backward(information, potential, dynamics)


@kernel
def _scores(information: Array, potential: Array, dynamics: Dynamics, n_steps: int) -> messages.Scores:
    if len(dynamics.mean) == 3:
        return messages.scores(backward(information, potential, dynamics), _of_three(dynamics), n_steps)
    return messages.scores(backward(information, potential, dynamics), dynamics, n_steps)


@kernel
def log_normaliser(information: Array, potential: Array, dynamics: Dynamics, scales: Scales, breaks: Array) -> float:
    return backward(information, potential, surrogate(dynamics, scales, breaks)).log_normaliser


@step
def is_break(breaks: Array, t: int, k: int) -> bool:
    return 0 <= t < len(breaks) and breaks[t, k]


@step
def _prior_odds(prior: InnovationDistribution, scales: Scales, breaks: Array, t: int, k: int) -> float:
    """The prior odds of a break at time t. The lagged rule cannot leave exactly one time step between two breaks."""
    before, after = is_break(breaks, t - 1, k), is_break(breaks, t + 1, k)
    leaves_gap = (is_break(breaks, t - 2, k) and not before) or (is_break(breaks, t + 2, k) and not after)
    if t == 0 or (prior.rule == LAGGED and leaves_gap):
        return 0.0
    probability, enter, stay = scales.probability[k, int(before)], scales.probability[k, 0], scales.probability[k, 1]
    ahead = 1.0 if t == len(breaks) - 1 or probability == 0 else stay / enter if after else (1 - stay) / (1 - enter)
    return ahead * probability / (1 - probability)


@kernel
def _log_odds(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    breaks: Array,
    first: int,
    out: Array,
) -> None:
    """Write the log posterior odds of one more break, for each state and each time step from `first`.

    Adding v to an innovation's variance multiplies Z by exp(v r^2 / (2 + 2 v N)) / sqrt(1 + v N), where r and N are the
    smoother's score and curvature for that innovation.
    """
    scales = scales_of(prior)
    given = surrogate(dynamics, scales, breaks)
    score, curvature, _, _, _ = _scores(information, potential, given, first + len(out))
    for offset in range(len(out)):
        t = first + offset
        for k in range(out.shape[1]):
            odds = 0.0 if breaks[t, k] else _prior_odds(prior, scales, breaks, t, k)
            added = scales.break_sd[k] ** 2 - scales.regular_sd[k] ** 2
            widening = 1 + added * curvature[t, k]
            out[offset, k] = (math.log(odds**2 / widening) + added * score[t, k] ** 2 / widening) / 2


@kernel
def _pick(logs: Array, rng: np.random.Generator) -> int:
    weights = np.cumsum(np.exp(logs - logs.max()))
    return np.searchsorted(weights, rng.random() * weights[-1])


@step
def _is_inside_run(prior: InnovationDistribution, breaks: Array, t: int, k: int) -> bool:
    return prior.rule == LAGGED and breaks[t, k] and is_break(breaks, t - 1, k) and is_break(breaks, t + 1, k)


@kernel
def _removable(prior: InnovationDistribution, breaks: Array, first: int, last: int) -> list[int]:
    """The flat positions of the breaks that can be removed: under the lagged rule, only those that end a run."""
    size = breaks.shape[1]
    return [
        t * size + k
        for t in range(first, last)
        for k in range(size)
        if breaks[t, k] and not _is_inside_run(prior, breaks, t, k)
    ]


@kernel
def _correct_for_reverse(prior: InnovationDistribution, breaks: Array, first: int, last: int, logs: Array) -> None:
    """Correct the log odds for the reverse move, which picks one of the removable breaks. `logs[-1]` is for none."""
    count, size = len(_removable(prior, breaks, first, last)), breaks.shape[1]
    logs[-1] = math.log(count + 1)
    for t in range(first, last if prior.rule == LAGGED else first):
        for k in range(size):
            for side in (-1, 1):
                if first <= t + side < last and breaks[t + side, k] and is_break(breaks, t + 2 * side, k):
                    logs[(t - first) * size + k] += math.log((count + 1) / max(count, 1))  # it covers a run's end


@kernel
def relocate(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    breaks: Array,
    window: tuple[int, int],
    moves: int,
    rng: np.random.Generator,
) -> Array:
    """Update the indicators within the `window` of time steps.

    Half of the moves first remove a break. Every move then adds one anywhere, or none, by its exact conditional
    probability. So one move can be a birth, a death or a change of date.
    """
    breaks, (first, last), size = breaks.copy(), window, breaks.shape[1]
    logs, is_current = np.empty((last - first) * size + 1), False
    for _ in range(moves):
        removable = _removable(prior, breaks, first, last)
        if rng.random() < 0.5:
            if len(removable) == 0:
                continue
            t, k = divmod(removable[int(rng.random() * len(removable))], size)
            breaks[t, k], is_current = False, False
        if not is_current:
            _log_odds(information, potential, dynamics, prior, breaks, first, logs[:-1].reshape(-1, size))
            _correct_for_reverse(prior, breaks, first, last, logs)
        offset, k = divmod(_pick(logs, rng), size)
        is_current = first + offset == last
        if not is_current:
            breaks[first + offset, k] = True
    return breaks


@kernel
def retune(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    breaks: Array,
    proposed: Array,
    log_ratio: Array,
    order: Array,
    rng: np.random.Generator,
) -> Array:
    """Metropolis-Hastings updates to the (4, S) `proposed` parameters, one flat position in `order` at a time.

    `log_ratio` holds each one's log prior and proposal ratio. A random order makes the whole sweep reversible.
    """
    trial, size = InnovationDistribution(prior.rule, prior.values.copy(), prior.may_start), breaks.shape[1]
    scales = scales_of(trial)
    old_log_z = log_normaliser(information, potential, dynamics, scales, breaks)
    old_log_prior = log_prior(trial, scales, breaks)
    for position in order:
        kind, k = divmod(position, size)
        trial.values[kind, k] = proposed[kind, k]
        new = scales_of(trial)
        new_log_z, new_log_prior = old_log_z, log_prior(trial, new, breaks)
        if new.regular_sd[k] != scales.regular_sd[k] or (new.break_sd[k] != scales.break_sd[k] and breaks[:, k].any()):
            new_log_z = log_normaliser(information, potential, dynamics, new, breaks)
        if math.log(rng.random()) < new_log_z + new_log_prior - old_log_z - old_log_prior + log_ratio[kind, k]:
            scales, old_log_z, old_log_prior = new, new_log_z, new_log_prior
        else:
            trial.values[kind, k] = prior.values[kind, k]
    return trial.values


@kernel
def best_of(
    information: Array,
    potential: Array,
    dynamics: Dynamics,
    prior: InnovationDistribution,
    tries: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Indicators for a few new time steps by importance resampling from their prior, and the log of the mean Z."""
    scales, logs = scales_of(prior), np.empty(tries)
    drawn = [draw_breaks(prior, scales, len(potential), rng) for _ in range(tries)]
    without_breaks = log_normaliser(information, potential, dynamics, scales, np.zeros_like(drawn[0]))
    for index, breaks in enumerate(drawn):
        logs[index] = (
            log_normaliser(information, potential, dynamics, scales, breaks) if breaks.any() else without_breaks
        )
    return drawn[_pick(logs, rng)], logs.max() + math.log(np.exp(logs - logs.max()).mean())
