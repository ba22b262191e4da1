"""Metropolis-Hastings moves on one target's slots, each reversible under the surrogate likelihood of `runs`.

A slot's path is a sequence of runs. With pi a state's probability in a fresh draw, a run of n time steps has the prior

    pi (1 - rate + rate pi)^(n - 1)

and each switch adds a factor of `rate`. `random_moves` changes one slot: it relabels a run, splits one, joins two, or
changes the slot's weight. `fill_or_clear`, `merge_or_divide` and `swap` change several slots at once, which takes the
chain between modes that moves of one slot would seldom connect.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, step
from spillover.filters.slots.runs import Runs, sum_others, surrogate
from spillover.filters.slots.state import WEIGHT_SHAPE

# Cumulative probabilities of the moves; the rest change the weight. The acceptance ratios assume that splits and joins
# are equally likely. Otherwise the shares affect only the mixing.
_RELABEL = 0.45
_SPLIT = 0.6
_JOIN = 0.75
_WEIGHT_STEP = 0.5  # the proposal's sd for a log weight; a larger one moves further, and is accepted less often


class TargetPrior(NamedTuple):
    """One target's prior, and how its states are proposed."""

    probabilities: Array  # (L, S) of a fresh draw
    rate: float
    proposals: Array  # (state + 1,) cumulative, from 0 to 1
    fillings: Array  # likewise, of the sources alone, for `fill_or_clear`


@step
def _proposed(cumulative: Array, uniform: float) -> int:
    low, high = 0, len(cumulative) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if cumulative[middle] <= uniform:
            low = middle
        else:
            high = middle
    return low


@step
def _proposal_probability(prior: TargetPrior, state: int) -> float:
    return prior.proposals[state + 1] - prior.proposals[state]


@step
def log_prior_of_run(probability: float, rate: float, length: int) -> float:
    """A run's log prior, apart from the rate of the switch that began it."""
    return math.log(probability) + (length - 1) * math.log1p(rate * (probability - 1))


@step
def _value(runs: Runs, slot: int, prior: TargetPrior, state: int, weight: float, start: int, end: int) -> float:
    log_prior = log_prior_of_run(prior.probabilities[slot, state], prior.rate, end - start)
    return surrogate(runs, state, weight, start, end) + log_prior


@step
def _holds(runs: Runs, slot: int, run: int, state: int) -> bool:
    return 0 <= run < runs.counts[slot] and runs.states[slot, run] == state


@step
def _accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    return log_ratio > -rng.standard_exponential()


@step
def _relabel(runs: Runs, slot: int, prior: TargetPrior, values: Array, rng: np.random.Generator) -> None:
    run = int(rng.random() * runs.counts[slot])
    old, new = runs.states[slot, run], _proposed(prior.proposals, rng.random())
    if new == old or _holds(runs, slot, run - 1, new) or _holds(runs, slot, run + 1, new):
        return
    value = _value(runs, slot, prior, new, runs.weights[slot], runs.starts[slot, run], runs.starts[slot, run + 1])
    if _accepts(
        value - values[run] + math.log(_proposal_probability(prior, old) / _proposal_probability(prior, new)), rng
    ):
        runs.states[slot, run] = new
        values[run] = value


@step
def _log_odds_of_split(runs: Runs, prior: TargetPrior, added: int, switches: int) -> float:
    """The log of the rate times the Hastings ratio, for a split that adds this state and leaves so many `switches`."""
    return math.log(prior.rate * (runs.terms.shape[1] - 1) / (_proposal_probability(prior, added) * switches))


@step
def _split(runs: Runs, slot: int, prior: TargetPrior, values: Array, rng: np.random.Generator) -> None:
    """Cut a run, and give one of its parts a new state."""
    cut, run = 1 + int(rng.random() * (runs.terms.shape[1] - 1)), 0
    while run + 1 < runs.counts[slot] and runs.starts[slot, run + 1] <= cut:
        run += 1
    start, end, old = runs.starts[slot, run], runs.starts[slot, run + 1], runs.states[slot, run]
    is_later, new = rng.random() < 0.5, _proposed(prior.proposals, rng.random())
    if not start < cut < end or new == old or _holds(runs, slot, run + 1 if is_later else run - 1, new):
        return
    first, second = (old, new) if is_later else (new, old)
    earlier = _value(runs, slot, prior, first, runs.weights[slot], start, cut)
    later = _value(runs, slot, prior, second, runs.weights[slot], cut, end)
    if _accepts(earlier + later - values[run] + _log_odds_of_split(runs, prior, new, runs.counts[slot]), rng):
        for other in range(runs.counts[slot], run, -1):
            _copy_run(runs, slot, values, other, other + 1)
        runs.counts[slot] += 1
        runs.states[slot, run], values[run] = first, earlier
        runs.states[slot, run + 1], values[run + 1] = second, later
        runs.starts[slot, run + 1] = cut


@step
def _join(runs: Runs, slot: int, prior: TargetPrior, values: Array, rng: np.random.Generator) -> None:
    """Let one run take over the next, or the one before."""
    switches = runs.counts[slot] - 1
    if switches == 0:
        return
    run, is_later = int(rng.random() * switches), rng.random() < 0.5
    first, second = runs.states[slot, run], runs.states[slot, run + 1]
    kept, gone = (first, second) if is_later else (second, first)
    if _holds(runs, slot, run + 2 if is_later else run - 1, kept):
        return
    value = _value(runs, slot, prior, kept, runs.weights[slot], runs.starts[slot, run], runs.starts[slot, run + 2])
    if _accepts(value - values[run] - values[run + 1] - _log_odds_of_split(runs, prior, gone, switches), rng):
        runs.states[slot, run], values[run] = kept, value
        for other in range(run + 1, runs.counts[slot]):
            _copy_run(runs, slot, values, other + 1, other)
        runs.counts[slot] -= 1


@step
def _copy_run(runs: Runs, slot: int, values: Array, source: int, target: int) -> None:
    runs.starts[slot, target] = runs.starts[slot, source]
    runs.states[slot, target] = runs.states[slot, source]
    values[target] = values[source]


@step
def _evaluate(runs: Runs, slot: int, prior: TargetPrior, weight: float, values: Array) -> float:
    total = 0.0
    for run in range(runs.counts[slot]):
        start, end = runs.starts[slot, run], runs.starts[slot, run + 1]
        values[run] = _value(runs, slot, prior, runs.states[slot, run], weight, start, end)
        total += values[run]
    return total


@step
def _reweigh(runs: Runs, slot: int, prior: TargetPrior, values: Array, tried: Array, rng: np.random.Generator) -> None:
    if runs.counts[slot] == 1 and runs.states[slot, 0] == 0:
        runs.weights[slot] = rng.standard_gamma(WEIGHT_SHAPE)
        return
    move = _WEIGHT_STEP * rng.standard_normal()
    weight = runs.weights[slot] * math.exp(move)
    log_ratio = _evaluate(runs, slot, prior, weight, tried) + WEIGHT_SHAPE * move - weight + runs.weights[slot]
    for run in range(runs.counts[slot]):
        log_ratio -= values[run]
    if _accepts(log_ratio, rng):
        runs.weights[slot] = weight
        for run in range(runs.counts[slot]):
            values[run] = tried[run]


@kernel
def random_moves(
    runs: Runs, slot: int, prior: TargetPrior, moves: int, scratch: Array, rng: np.random.Generator
) -> None:
    """Make this many random moves on one slot. `scratch` is a (2, T + 1) workspace for each run's log posterior."""
    values, tried = scratch[0], scratch[1]
    _evaluate(runs, slot, prior, runs.weights[slot], values)
    for _ in range(moves):
        kind = rng.random()
        if kind < _RELABEL:
            _relabel(runs, slot, prior, values, rng)
        elif kind < _SPLIT:
            _split(runs, slot, prior, values, rng)
        elif kind < _JOIN:
            _join(runs, slot, prior, values, rng)
        else:
            _reweigh(runs, slot, prior, values, tried, rng)


@step
def _filling(prior: TargetPrior, slot: int, rng: np.random.Generator) -> int:
    """Propose a slot's state: empty with its prior probability, and otherwise a source from `fillings`."""
    if rng.random() < prior.probabilities[slot, 0]:
        return 0
    return _proposed(prior.fillings, rng.random())


@step
def _filling_probability(prior: TargetPrior, slot: int, state: int) -> float:
    if state == 0:
        return prior.probabilities[slot, 0]
    return (1 - prior.probabilities[slot, 0]) * (prior.fillings[state + 1] - prior.fillings[state])


@step
def _log_odds_against_none(runs: Runs, prior: TargetPrior) -> float:
    """For slots that never switch: their log posterior odds against all being empty, less their log proposal."""
    n_steps = runs.terms.shape[1]
    sum_others(runs, -1)
    total = surrogate(runs, 0, 0.0, 0, n_steps)
    for slot in range(len(runs.counts)):
        state = runs.states[slot, 0]
        total += log_prior_of_run(prior.probabilities[slot, state], prior.rate, n_steps)
        total -= log_prior_of_run(prior.probabilities[slot, 0], prior.rate, n_steps) + math.log(
            _filling_probability(prior, slot, state)
        )
    return total


@kernel
def fill_or_clear(runs: Runs, prior: TargetPrior, rng: np.random.Generator) -> None:
    """Give a target that has no source several at once, or remove them all.

    A single source would have all the weight, and can fit worse than either, so one-slot moves seldom make this change.
    """
    is_empty = True
    for slot in range(len(runs.counts)):
        if runs.counts[slot] > 1:
            return
        is_empty &= runs.states[slot, 0] == 0
    if is_empty:
        for slot in range(len(runs.counts)):
            runs.states[slot, 0] = _filling(prior, slot, rng)
    log_odds = _log_odds_against_none(runs, prior)
    if _accepts(log_odds if is_empty else -log_odds, rng) != is_empty:
        for slot in range(len(runs.counts)):
            runs.states[slot, 0] = 0


@step
def _log_prior_of_path(runs: Runs, slot: int, prior: TargetPrior, place: int) -> float:
    """The log prior that this slot's path would have in the slot at `place`."""
    total = (runs.counts[slot] - 1) * math.log(prior.rate)
    for run in range(runs.counts[slot]):
        length = runs.starts[slot, run + 1] - runs.starts[slot, run]
        total += log_prior_of_run(prior.probabilities[place, runs.states[slot, run]], prior.rate, length)
    return total


@kernel
def merge_or_divide(runs: Runs, prior: TargetPrior, rng: np.random.Generator) -> None:
    """Merge a random pair of slots that have the same path, or divide the first if the second is empty.

    Two such slots act as one with the sum of their weights, so the likelihood does not change. Neither could be emptied
    by a move of its own.
    """
    first, second = int(rng.random() * len(runs.counts)), int(rng.random() * len(runs.counts))
    is_empty = runs.counts[second] == 1 and runs.states[second, 0] == 0
    is_same = runs.counts[first] == runs.counts[second]
    for run in range(runs.counts[first]):
        is_same &= runs.states[first, run] == runs.states[second, run]
        is_same &= runs.starts[first, run] == runs.starts[second, run]
    if first == second or is_same == is_empty:
        return
    n_steps, weight = runs.terms.shape[1], runs.weights[first] + runs.weights[second] * is_same
    for_division = _log_prior_of_path(runs, first, prior, second)
    for_division -= log_prior_of_run(prior.probabilities[second, 0], prior.rate, n_steps)
    for_division += WEIGHT_SHAPE * math.log(weight) - math.lgamma(2 * WEIGHT_SHAPE) + math.lgamma(WEIGHT_SHAPE)
    if not _accepts(-for_division if is_same else for_division, rng):
        return
    one, other = rng.standard_gamma(WEIGHT_SHAPE), rng.standard_gamma(WEIGHT_SHAPE)
    if is_same:
        runs.weights[first], runs.weights[second] = weight, other
        runs.counts[second], runs.states[second, 0], runs.starts[second, 1] = 1, 0, n_steps
        return
    runs.weights[first], runs.weights[second] = weight * one / (one + other), weight * other / (one + other)
    runs.counts[second] = runs.counts[first]
    for run in range(runs.counts[first] + 1):
        runs.states[second, run], runs.starts[second, run] = runs.states[first, run], runs.starts[first, run]


@kernel
def swap(runs: Runs, prior: TargetPrior, rng: np.random.Generator) -> None:
    """Propose to exchange two random slots. Only their prior occupancies distinguish them."""
    first, second = int(rng.random() * len(runs.counts)), int(rng.random() * len(runs.counts))
    log_ratio = _log_prior_of_path(runs, first, prior, second) + _log_prior_of_path(runs, second, prior, first)
    log_ratio -= _log_prior_of_path(runs, first, prior, first) + _log_prior_of_path(runs, second, prior, second)
    if not _accepts(log_ratio, rng):
        return
    for run in range(max(runs.counts[first], runs.counts[second]) + 1):
        runs.states[first, run], runs.states[second, run] = runs.states[second, run], runs.states[first, run]
        runs.starts[first, run], runs.starts[second, run] = runs.starts[second, run], runs.starts[first, run]
    runs.counts[first], runs.counts[second] = runs.counts[second], runs.counts[first]
    runs.weights[first], runs.weights[second] = runs.weights[second], runs.weights[first]
