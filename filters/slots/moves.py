"""Metropolis moves under the stand-in, each reversible: another state for a run, a switch more or fewer, another
weight, and three that change several slots at once."""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, step
from spillover.filters.slots.runs import Runs, stand_in, sum_others
from spillover.filters.slots.state import WEIGHT_SHAPE

_RELABEL, _SPLIT, _JOIN = 0.45, 0.6, 0.75  # cumulative shares of the moves; the rest are of the weight
_WEIGHT_STEP = 0.5  # in its log


class SlotLaw(NamedTuple):
    """One target's prior, and how its states are proposed."""

    chances: Array  # (L, S) of a fresh draw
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
def _proposal_chance(law: SlotLaw, state: int) -> float:
    return law.proposals[state + 1] - law.proposals[state]


@step
def log_prior_of_run(chance: float, rate: float, length: int) -> float:
    """But for the rate of the switch that began it."""
    return math.log(chance) + (length - 1) * math.log1p(rate * (chance - 1))


@step
def _value(runs: Runs, slot: int, law: SlotLaw, state: int, weight: float, start: int, end: int) -> float:
    log_prior = log_prior_of_run(law.chances[slot, state], law.rate, end - start)
    return stand_in(runs, state, weight, start, end) + log_prior


@step
def _holds(runs: Runs, slot: int, run: int, state: int) -> bool:
    return 0 <= run < runs.counts[slot] and runs.states[slot, run] == state


@step
def _accepts(log_ratio: float, rng: np.random.Generator) -> bool:
    return log_ratio > -rng.standard_exponential()


@step
def _relabel(runs: Runs, slot: int, law: SlotLaw, values: Array, rng: np.random.Generator) -> None:
    run = int(rng.random() * runs.counts[slot])
    old, new = runs.states[slot, run], _proposed(law.proposals, rng.random())
    if new == old or _holds(runs, slot, run - 1, new) or _holds(runs, slot, run + 1, new):
        return
    value = _value(runs, slot, law, new, runs.weights[slot], runs.starts[slot, run], runs.starts[slot, run + 1])
    if _accepts(value - values[run] + math.log(_proposal_chance(law, old) / _proposal_chance(law, new)), rng):
        runs.states[slot, run] = new
        values[run] = value


@step
def _log_odds_of_split(runs: Runs, law: SlotLaw, added: int, switches: int) -> float:
    """The rate and the proposals' ratio, for a split that adds this state and leaves so many `switches`."""
    return math.log(law.rate * (runs.rows.shape[1] - 1) / (_proposal_chance(law, added) * switches))


@step
def _split(runs: Runs, slot: int, law: SlotLaw, values: Array, rng: np.random.Generator) -> None:
    """Cut a run, and give one of its parts a new state."""
    cut, run = 1 + int(rng.random() * (runs.rows.shape[1] - 1)), 0
    while run + 1 < runs.counts[slot] and runs.starts[slot, run + 1] <= cut:
        run += 1
    start, end, old = runs.starts[slot, run], runs.starts[slot, run + 1], runs.states[slot, run]
    is_later, new = rng.random() < 0.5, _proposed(law.proposals, rng.random())
    if not start < cut < end or new == old or _holds(runs, slot, run + 1 if is_later else run - 1, new):
        return
    first, second = (old, new) if is_later else (new, old)
    earlier = _value(runs, slot, law, first, runs.weights[slot], start, cut)
    later = _value(runs, slot, law, second, runs.weights[slot], cut, end)
    if _accepts(earlier + later - values[run] + _log_odds_of_split(runs, law, new, runs.counts[slot]), rng):
        for other in range(runs.counts[slot], run, -1):
            _copy_run(runs, slot, values, other, other + 1)
        runs.counts[slot] += 1
        runs.states[slot, run], values[run] = first, earlier
        runs.states[slot, run + 1], values[run + 1] = second, later
        runs.starts[slot, run + 1] = cut


@step
def _join(runs: Runs, slot: int, law: SlotLaw, values: Array, rng: np.random.Generator) -> None:
    """Let one run take over the next, or the one before."""
    switches = runs.counts[slot] - 1
    if switches == 0:
        return
    run, is_later = int(rng.random() * switches), rng.random() < 0.5
    first, second = runs.states[slot, run], runs.states[slot, run + 1]
    kept, gone = (first, second) if is_later else (second, first)
    if _holds(runs, slot, run + 2 if is_later else run - 1, kept):
        return
    value = _value(runs, slot, law, kept, runs.weights[slot], runs.starts[slot, run], runs.starts[slot, run + 2])
    if _accepts(value - values[run] - values[run + 1] - _log_odds_of_split(runs, law, gone, switches), rng):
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
def _evaluate(runs: Runs, slot: int, law: SlotLaw, weight: float, values: Array) -> float:
    total = 0.0
    for run in range(runs.counts[slot]):
        start, end = runs.starts[slot, run], runs.starts[slot, run + 1]
        values[run] = _value(runs, slot, law, runs.states[slot, run], weight, start, end)
        total += values[run]
    return total


@step
def _reweigh(runs: Runs, slot: int, law: SlotLaw, values: Array, tried: Array, rng: np.random.Generator) -> None:
    if runs.counts[slot] == 1 and runs.states[slot, 0] == 0:
        runs.weights[slot] = rng.standard_gamma(WEIGHT_SHAPE)
        return
    move = _WEIGHT_STEP * rng.standard_normal()
    weight = runs.weights[slot] * math.exp(move)
    log_ratio = _evaluate(runs, slot, law, weight, tried) + WEIGHT_SHAPE * move - weight + runs.weights[slot]
    for run in range(runs.counts[slot]):
        log_ratio -= values[run]
    if _accepts(log_ratio, rng):
        runs.weights[slot] = weight
        for run in range(runs.counts[slot]):
            values[run] = tried[run]


@kernel
def wander(runs: Runs, slot: int, law: SlotLaw, moves: int, room: Array, rng: np.random.Generator) -> None:
    """So many moves in random order. `room` is (2, T + 1), for each run's log posterior."""
    values, tried = room[0], room[1]
    _evaluate(runs, slot, law, runs.weights[slot], values)
    for _ in range(moves):
        kind = rng.random()
        if kind < _RELABEL:
            _relabel(runs, slot, law, values, rng)
        elif kind < _SPLIT:
            _split(runs, slot, law, values, rng)
        elif kind < _JOIN:
            _join(runs, slot, law, values, rng)
        else:
            _reweigh(runs, slot, law, values, tried, rng)


@step
def _filling(law: SlotLaw, slot: int, rng: np.random.Generator) -> int:
    """Empty as often as under the prior, and otherwise as proposed."""
    if rng.random() < law.chances[slot, 0]:
        return 0
    return _proposed(law.fillings, rng.random())


@step
def _filling_chance(law: SlotLaw, slot: int, state: int) -> float:
    if state == 0:
        return law.chances[slot, 0]
    return (1 - law.chances[slot, 0]) * (law.fillings[state + 1] - law.fillings[state])


@step
def _log_odds_against_none(runs: Runs, law: SlotLaw) -> float:
    """Of slots that never switch, over their chance of being proposed."""
    rows = runs.rows.shape[1]
    sum_others(runs, -1)
    total = stand_in(runs, 0, 0.0, 0, rows)
    for slot in range(len(runs.counts)):
        state = runs.states[slot, 0]
        total += log_prior_of_run(law.chances[slot, state], law.rate, rows)
        total -= log_prior_of_run(law.chances[slot, 0], law.rate, rows) + math.log(_filling_chance(law, slot, state))
    return total


@kernel
def fill_or_clear(runs: Runs, law: SlotLaw, rng: np.random.Generator) -> None:
    """Give a target that has no source several at once, or take them all away. A lone source has all the weight, and
    can fit worse than either."""
    is_empty = True
    for slot in range(len(runs.counts)):
        if runs.counts[slot] > 1:
            return
        is_empty &= runs.states[slot, 0] == 0
    if is_empty:
        for slot in range(len(runs.counts)):
            runs.states[slot, 0] = _filling(law, slot, rng)
    log_odds = _log_odds_against_none(runs, law)
    if _accepts(log_odds if is_empty else -log_odds, rng) != is_empty:
        for slot in range(len(runs.counts)):
            runs.states[slot, 0] = 0


@step
def _log_prior_of_path(runs: Runs, slot: int, law: SlotLaw, place: int) -> float:
    """If the slot at `place` had it."""
    total = (runs.counts[slot] - 1) * math.log(law.rate)
    for run in range(runs.counts[slot]):
        length = runs.starts[slot, run + 1] - runs.starts[slot, run]
        total += log_prior_of_run(law.chances[place, runs.states[slot, run]], law.rate, length)
    return total


@kernel
def merge_or_divide(runs: Runs, law: SlotLaw, rng: np.random.Generator) -> None:
    """Two slots with one path act as one slot with both weights, and neither could leave by itself. So a random pair
    may merge; or if the second is empty, the first may divide. The likelihood stays as it is."""
    first, second = int(rng.random() * len(runs.counts)), int(rng.random() * len(runs.counts))
    is_empty = runs.counts[second] == 1 and runs.states[second, 0] == 0
    is_same = runs.counts[first] == runs.counts[second]
    for run in range(runs.counts[first]):
        is_same &= runs.states[first, run] == runs.states[second, run]
        is_same &= runs.starts[first, run] == runs.starts[second, run]
    if first == second or is_same == is_empty:
        return
    rows, weight = runs.rows.shape[1], runs.weights[first] + runs.weights[second] * is_same
    for_division = _log_prior_of_path(runs, first, law, second)
    for_division -= log_prior_of_run(law.chances[second, 0], law.rate, rows)
    for_division += WEIGHT_SHAPE * math.log(weight) - math.lgamma(2 * WEIGHT_SHAPE) + math.lgamma(WEIGHT_SHAPE)
    if not _accepts(-for_division if is_same else for_division, rng):
        return
    one, other = rng.standard_gamma(WEIGHT_SHAPE), rng.standard_gamma(WEIGHT_SHAPE)
    if is_same:
        runs.weights[first], runs.weights[second] = weight, other
        runs.counts[second], runs.states[second, 0], runs.starts[second, 1] = 1, 0, rows
        return
    runs.weights[first], runs.weights[second] = weight * one / (one + other), weight * other / (one + other)
    runs.counts[second] = runs.counts[first]
    for run in range(runs.counts[first] + 1):
        runs.states[second, run], runs.starts[second, run] = runs.states[first, run], runs.starts[first, run]


@kernel
def swap(runs: Runs, law: SlotLaw, rng: np.random.Generator) -> None:
    """Two random slots may change places, which only their occupancies tell apart."""
    first, second = int(rng.random() * len(runs.counts)), int(rng.random() * len(runs.counts))
    log_ratio = _log_prior_of_path(runs, first, law, second) + _log_prior_of_path(runs, second, law, first)
    log_ratio -= _log_prior_of_path(runs, first, law, first) + _log_prior_of_path(runs, second, law, second)
    if not _accepts(log_ratio, rng):
        return
    for run in range(max(runs.counts[first], runs.counts[second]) + 1):
        runs.states[first, run], runs.states[second, run] = runs.states[second, run], runs.states[first, run]
        runs.starts[first, run], runs.starts[second, run] = runs.starts[second, run], runs.starts[first, run]
    runs.counts[first], runs.counts[second] = runs.counts[second], runs.counts[first]
    runs.weights[first], runs.weights[second] = runs.weights[second], runs.weights[first]
