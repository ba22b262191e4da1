"""Sources that switch: each target has a few slots, and each slot holds one source, or none.

A slot is a hidden Markov chain. At each row it keeps its state or, at a small rate, draws one afresh from a prior.
State 0 is empty, and the others are the target's candidates. A target's row of W gives the occupied slots their
weights, scaled to sum to one. Given the rest, a slot's path has forward filtering and backward sampling.

Arrays are by node first: N targets, L slots, S states and T rows.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.compiled import Array, kernel, step
from spillover.filters.densities import Density, expansion

WEIGHT_SHAPE = 2.0  # of a slot's gamma weight
_WEIGHT_STEPS = 0.15, 0.6  # sds of the proposals for its log


class Targets(NamedTuple):
    """A cell's predictor is its `base`, plus the row's `slope` times the weighted mean of its sources' `lags`."""

    cells: Array  # (N, T), NaN where left out
    base: Array  # (N, T)
    variance: Array  # (N, T)
    slope: Array  # (T,)
    lags: Array  # (N + 1, T); the last row is zero
    source_of: Array  # (N, S) the node in each state, and N for none


class Slots(NamedTuple):
    paths: Array  # (N, L, T) states
    weights: Array  # (N, L)


@step
def _others(targets: Targets, slots: Slots, node: int, slot: int, sums: Array, totals: Array) -> None:
    """The other slots' weighted sum of lags, and their weight, at each row."""
    for t in range(len(sums)):
        sums[t] = totals[t] = 0.0
    for other in range(slots.paths.shape[1]):
        weight = slots.weights[node, other]
        for t in range(len(sums)):
            state = slots.paths[node, other, t]
            if state > 0 and other != slot:
                sums[t] += weight * targets.lags[targets.source_of[node, state], t]
                totals[t] += weight


@step
def _log_density(density: Density, targets: Targets, node: int, t: int, total: float, weight: float) -> float:
    if math.isnan(targets.cells[node, t]):
        return 0.0
    predictor = targets.base[node, t] + (targets.slope[t] * total / weight if weight > 0 else 0.0)
    return expansion(density, targets.cells[node, t], predictor, targets.variance[node, t])[0]


@step
def _log_boost(path: Array, inclusion: Array, is_seen: Array) -> float:
    """What entering a state more than once gains from the boosted entries."""
    total = 0.0
    for t in range(len(path)):
        is_seen[path[t]] = False
    for t in range(len(path)):
        if t == 0 or path[t] != path[t - 1]:
            if is_seen[path[t]]:
                total -= math.log(inclusion[path[t]])
            is_seen[path[t]] = True
    return total


@step
def _pick(chances: Array, count: int, left_out: int, uniform: float) -> int:
    total = 0.0
    for k in range(count):
        total += chances[k] * (k != left_out)
    remaining, last = uniform * total, 0
    for k in range(count):
        if k != left_out and chances[k] > 0:
            remaining, last = remaining - chances[k], k
            if remaining < 0:
                break
    return last


@kernel
def sweep(
    density: Density,
    targets: Targets,
    slots: Slots,
    prior: Array,
    rate: float,
    inclusion: Array,
    nodes: Array,
    rng: np.random.Generator,
) -> None:
    """Draw these `nodes`' slots and weights again, in place. `prior` has the (N, S) chances of a fresh draw.

    A step looks only at a pool of states: those that the path holds, and each other one with its `inclusion`
    probability. A state is entered as if its prior were larger by the inverse of that. This is exact for paths that
    enter no state twice, and a Metropolis step corrects for the others.
    """
    rows, states = len(targets.slope), prior.shape[1]
    sums, totals, proposed = np.empty(rows), np.empty(rows), np.empty(rows, dtype=slots.paths.dtype)
    pool, is_held = np.empty(states, dtype=np.int64), np.zeros(states, dtype=np.bool_)
    stay, enter, logs, forward = np.empty(states), np.empty(states), np.empty(states), np.empty((rows, states))
    for node in nodes:
        for slot in range(slots.paths.shape[1]):
            path, weight = slots.paths[node, slot], slots.weights[node, slot]
            _others(targets, slots, node, slot, sums, totals)
            is_held[:] = False
            for t in range(rows):
                is_held[path[t]] = True
            count = 0
            for state in range(states):
                if is_held[state] or (prior[node, state] > 0 and rng.random() < inclusion[node, state]):
                    pool[count] = state
                    stay[count] = 1 - rate + rate * prior[node, state]
                    enter[count] = prior[node, state] / inclusion[node, state]
                    count += 1
            for t in range(rows):
                top, total = -math.inf, 0.0
                for k in range(count):
                    own = weight * (pool[k] > 0)
                    lag = targets.lags[targets.source_of[node, pool[k]], t]
                    logs[k] = _log_density(density, targets, node, t, sums[t] + own * lag, totals[t] + own)
                    top = max(top, logs[k])
                for k in range(count):
                    chance = enter[k]
                    if t > 0:
                        chance = forward[t - 1, k] * stay[k] + (1 - forward[t - 1, k]) * rate * enter[k]
                    forward[t, k] = chance * math.exp(logs[k] - top)
                    total += forward[t, k]
                for k in range(count):
                    forward[t, k] /= total
            k = _pick(forward[rows - 1], count, -1, rng.random())
            proposed[rows - 1] = pool[k]
            for t in range(rows - 2, -1, -1):
                stayed = forward[t, k] * stay[k]
                if rng.random() * (stayed + (1 - forward[t, k]) * rate * enter[k]) > stayed:
                    k = _pick(forward[t], count, k, rng.random())
                proposed[t] = pool[k]
            if math.log(rng.random()) < _log_boost(path, inclusion[node], is_held) - _log_boost(
                proposed, inclusion[node], is_held
            ):
                for t in range(rows):
                    path[t] = proposed[t]
            slots.weights[node, slot] = _weight(density, targets, node, path, weight, sums, totals, rng)
        _merge_or_split(slots.paths[node], slots.weights[node], prior[node], rate, rng)
        # Only the weights' ratios matter to the cells, so their sum is drawn from its prior.
        slots.weights[node] *= rng.standard_gamma(WEIGHT_SHAPE * slots.weights.shape[1]) / slots.weights[node].sum()


@step
def _log_prior(path: Array, prior: Array, rate: float) -> float:
    total = math.log(prior[path[0]])
    for t in range(1, len(path)):
        total += math.log(rate * prior[path[t]] + (1 - rate) * (path[t] == path[t - 1]))
    return total


@kernel
def _merge_or_split(paths: Array, weights: Array, prior: Array, rate: float, rng: np.random.Generator) -> None:
    """Two slots with one path act as one slot with both weights, and neither could leave by itself. So each pair in
    turn may merge; or if the second is empty, the first may split."""
    if prior[0] == 0:
        return
    constant = math.lgamma(2 * WEIGHT_SHAPE) - math.lgamma(WEIGHT_SHAPE)
    for first in range(len(paths)):
        for second in range(len(paths)):
            is_same, is_empty = first != second, first != second
            for t in range(paths.shape[1]):
                is_same = is_same and paths[first, t] == paths[second, t]
                is_empty = is_empty and paths[second, t] == 0
            if is_same == is_empty:
                continue
            weight = weights[first] + weights[second] * is_same
            of_empty = math.log(prior[0]) + (paths.shape[1] - 1) * math.log1p(rate * (prior[0] - 1))
            for_split = _log_prior(paths[first], prior, rate) - of_empty + WEIGHT_SHAPE * math.log(weight) - constant
            if math.log(rng.random()) >= (-for_split if is_same else for_split):
                continue
            one, other = rng.standard_gamma(WEIGHT_SHAPE), rng.standard_gamma(WEIGHT_SHAPE)
            weights[first] = weight if is_same else weight * one / (one + other)
            weights[second] = other if is_same else weight - weights[first]
            for t in range(paths.shape[1]):
                paths[second, t] = 0 if is_same else paths[first, t]


@kernel
def _weight(
    density: Density,
    targets: Targets,
    node: int,
    path: Array,
    weight: float,
    sums: Array,
    totals: Array,
    rng: np.random.Generator,
) -> float:
    """A slot's next weight: from its prior if it never shares a row, and otherwise by random-walk Metropolis."""
    is_shared = False
    for t in range(len(path)):
        is_shared = is_shared or (path[t] > 0 and totals[t] > 0)
    if not is_shared:
        return rng.standard_gamma(WEIGHT_SHAPE)
    current = -math.inf
    for move in range(len(_WEIGHT_STEPS) + 1):
        tried = weight * math.exp(_WEIGHT_STEPS[move - 1] * rng.standard_normal()) if move else weight
        value = WEIGHT_SHAPE * math.log(tried) - tried
        for t in range(len(path)):
            if path[t] > 0 and totals[t] > 0:
                total = sums[t] + tried * targets.lags[targets.source_of[node, path[t]], t]
                value += _log_density(density, targets, node, t, total, totals[t] + tried)
        if math.log(rng.random()) < value - current:
            weight, current = tried, value
    return weight


@kernel
def column(slots: Slots, lags: Array, source_of: Array) -> Array:
    """(N, T): each target's weighted mean of its sources' lags."""
    nodes, count, rows = slots.paths.shape
    found = np.zeros((nodes, rows))
    for node in range(nodes):
        for t in range(rows):
            total = 0.0
            for slot in range(count):
                state = slots.paths[node, slot, t]
                if state > 0:
                    found[node, t] += slots.weights[node, slot] * lags[source_of[node, state], t]
                    total += slots.weights[node, slot]
            if total > 0:
                found[node, t] /= total
    return found


@kernel
def transitions(paths: Array, states: int) -> Array:
    """(2, N, S): how often each state was entered, at the first row too; and how often it was kept."""
    counts = np.zeros((2, len(paths), states))
    for node in range(len(paths)):
        for path in paths[node]:
            counts[0, node, path[0]] += 1
            for t in range(1, len(path)):
                counts[int(path[t] == path[t - 1]), node, path[t]] += 1
    return counts


@kernel
def add_moments(slots: Slots, first_edge: Array, moments: Array) -> None:
    """Add to (3, E, T) sums each edge's weight, its square, and whether it is there. State s of a node is the edge
    `first_edge[node] + s - 1`."""
    nodes, count, rows = slots.paths.shape
    for node in range(nodes):
        for t in range(rows):
            total = 0.0
            for slot in range(count):
                total += slots.weights[node, slot] * (slots.paths[node, slot, t] > 0)
            for slot in range(count):
                state, share, is_first = slots.paths[node, slot, t], 0.0, True
                if state == 0:
                    continue
                for other in range(count):
                    if slots.paths[node, other, t] == state:
                        share += slots.weights[node, other] / total
                        is_first = is_first and other >= slot
                if is_first:
                    edge = first_edge[node] + state - 1
                    moments[0, edge, t] += share
                    moments[1, edge, t] += share**2
                    moments[2, edge, t] += 1


@kernel
def add_chances(
    density: Density,
    targets: Targets,
    slots: Slots,
    prior: Array,
    rate: float,
    first_edge: Array,
    nodes: Array,
    sums: Array,
) -> None:
    """Add to (2, E, T) `sums` each edge's expected weight and its probability in each slot, given the other slots, by
    the forward-backward recursions. For an edge that is seldom there, this is far more precise than counting."""
    rows, states = len(targets.slope), prior.shape[1]
    others, totals = np.empty(rows), np.empty(rows)
    likelihood, forward, backward = np.empty((rows, states)), np.empty((rows, states)), np.empty(states)
    for node in nodes:
        count = first_edge[node + 1] - first_edge[node] + 1
        for slot in range(slots.paths.shape[1]):
            weight = slots.weights[node, slot]
            _others(targets, slots, node, slot, others, totals)
            for t in range(rows):
                top, total = -math.inf, 0.0
                for k in range(count):
                    own = weight * (k > 0)
                    lag = targets.lags[targets.source_of[node, k], t]
                    likelihood[t, k] = _log_density(density, targets, node, t, others[t] + own * lag, totals[t] + own)
                    top = max(top, likelihood[t, k])
                for k in range(count):
                    likelihood[t, k] = math.exp(likelihood[t, k] - top)
                    chance = (1 - rate) * forward[t - 1, k] + rate * prior[node, k] if t else prior[node, k]
                    forward[t, k] = chance * likelihood[t, k]
                    total += forward[t, k]
                for k in range(count):
                    forward[t, k] /= total
            backward[:] = 1
            for t in range(rows - 1, -1, -1):
                total, fresh = 0.0, 0.0
                for k in range(count):
                    total += forward[t, k] * backward[k]
                for k in range(1, count):
                    chance = forward[t, k] * backward[k] / total
                    sums[0, first_edge[node] + k - 1, t] += chance * weight / (totals[t] + weight)
                    sums[1, first_edge[node] + k - 1, t] += chance
                for k in range(count):
                    backward[k] *= likelihood[t, k]
                    fresh += prior[node, k] * backward[k]
                for k in range(count):
                    backward[k] = (1 - rate) * backward[k] / fresh + rate


@step
def _add_beliefs(chances: Array, weights: Array, degree: int, means: Array, probabilities: Array) -> None:
    """One node's expected weights by edge, and the chances that its edges are there."""
    total, none = 0.0, 1.0
    for slot in range(len(weights)):
        total += weights[slot] * (1 - chances[slot, 0])
        none *= chances[slot, 0]
    for edge in range(degree):
        mean, absent = 0.0, 1.0
        for slot in range(len(weights)):
            mean += weights[slot] * chances[slot, edge + 1]
            absent *= 1 - chances[slot, edge + 1]
        means[edge], probabilities[edge] = mean * (1 - none) / max(total, 1e-300), 1 - absent


@kernel
def follow(
    density: Density,
    targets: Targets,
    chances: Array,
    weights: Array,
    prior: Array,
    rate: float,
    first_edge: Array,
    nodes: Array,
    found: Array,
) -> None:
    """An approximate online filter, which takes a target's slots as independent: each is updated in turn, with the
    others at their expectations. It moves the (N, L, S) `chances` in place, and fills in (3, T, E): the weights
    expected before each row, those after it, and the edges' probabilities after it."""
    count, states = chances.shape[1:]
    logs, expected = np.empty(states), np.empty(count)
    for node in nodes:
        own, start = chances[node], first_edge[node]
        degree = first_edge[node + 1] - start
        for t in range(len(targets.slope)):
            for slot in range(count):
                expected[slot] = 0.0
                for state in range(degree + 1):
                    own[slot, state] += rate * (prior[node, state] - own[slot, state])
                    expected[slot] += own[slot, state] * targets.lags[targets.source_of[node, state], t]
            _add_beliefs(own, weights[node], degree, found[0, t, start:], found[2, t, start:])
            for slot in range(count):
                total, weight, none = 0.0, 0.0, 1.0
                for other in range(count):
                    if other != slot:
                        total += weights[node, other] * expected[other]
                        weight += weights[node, other] * (1 - own[other, 0])
                        none *= own[other, 0]
                top = logs[0] = _log_density(density, targets, node, t, total * (1 - none), weight)
                for state in range(1, degree + 1):
                    added = weights[node, slot] * targets.lags[targets.source_of[node, state], t]
                    logs[state] = _log_density(density, targets, node, t, total + added, weight + weights[node, slot])
                    top = max(top, logs[state])
                norm = expected[slot] = 0.0
                for state in range(degree + 1):
                    own[slot, state] *= math.exp(logs[state] - top)
                    norm += own[slot, state]
                for state in range(degree + 1):
                    own[slot, state] /= norm
                    expected[slot] += own[slot, state] * targets.lags[targets.source_of[node, state], t]
            _add_beliefs(own, weights[node], degree, found[1, t, start:], found[2, t, start:])
