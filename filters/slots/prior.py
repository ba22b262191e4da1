"""The prior of a slot's fresh draws, and the update of its hyperparameters given the slots' paths.

    P(a fresh draw of slot l is empty)   = 1 - occupancy_l
    P(a fresh draw of slot l is edge e)  = occupancy_l softmax(effects' covariates_e), over the target's candidates

The hyperparameters are one vector: the rate of fresh draws, the L occupancies, and the P edge covariates' effects. The
rate and the occupancies have beta priors, and the effects normal ones. Each is updated by random-walk Metropolis.

With one occupancy for all slots, the number of sources would be binomial, and a network in which every node has two
would be given more.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.elementary import exp
from spillover.filters.runtime.compiled import Array, kernel, step
from spillover.filters.slots.moves import log_prior_of_run

# Their first places in the vector.
RATE = 0
OCCUPANCY = 1

EFFECT_SD = 0.5  # of the effects' prior; under a wider one, a covariate alone could get an edge selected
_STEPS = 3  # Metropolis steps for the rate or an occupancy, which are cheaper than an effect's one
_STEP_SIZE = 2.4  # in approximate posterior sds: the optimal scale of a random walk in one dimension


class Hyperprior(NamedTuple):
    shapes: Array  # (1 + L, 2) of the beta priors of the rate and the occupancies; NaN for one that is fixed
    covariates: Array  # (P, E)
    first_edge: Array  # (N + 1,)


@kernel
def _shares(prior: Hyperprior, values: Array) -> Array:
    """(E,): each edge's probability of being its target's source, given that a fresh draw is not empty."""
    shares = np.zeros(prior.covariates.shape[1])
    for index in range(len(prior.covariates)):
        for edge in range(len(shares)):
            shares[edge] += values[len(prior.shapes) + index] * prior.covariates[index, edge]
    for edge in range(len(shares)):
        shares[edge] = exp(shares[edge])
    for node in range(len(prior.first_edge) - 1):
        own, total = shares[prior.first_edge[node] : prior.first_edge[node + 1]], 0.0
        for k in range(len(own)):
            total += own[k]
        for k in range(len(own)):
            own[k] *= 1 / total
    return shares


@kernel
def fresh_chances(prior: Hyperprior, values: Array, states: int) -> Array:
    """(N, L, S): each state's probability in a fresh draw."""
    shares = _shares(prior, values)
    probabilities = np.zeros((len(prior.first_edge) - 1, len(prior.shapes) - OCCUPANCY, states))
    for node in range(len(probabilities)):
        own = shares[prior.first_edge[node] : prior.first_edge[node + 1]]
        for slot in range(probabilities.shape[1]):
            occupancy = values[OCCUPANCY + slot] if len(own) else 0.0
            probabilities[node, slot, 0] = 1 - occupancy
            for k in range(len(own)):
                probabilities[node, slot, k + 1] = occupancy * own[k]
    return probabilities


class _AllRuns(NamedTuple):
    """The runs of all targets that have candidates, ordered by slot."""

    edges: Array  # -1 for an empty run
    lengths: Array
    first_run: Array  # (L + 1,)
    switches: int


@kernel
def _all_runs(paths: Array, first_edge: Array) -> _AllRuns:
    nodes, count, n_steps = paths.shape
    switches = np.zeros((nodes, count), np.int64)
    for node in range(nodes):
        for slot in range(count):
            path, changes = paths[node, slot], 0
            for t in range(n_steps - 1):
                changes += path[t + 1] != path[t]
            switches[node, slot] = changes
    scratch = switches.size + switches.sum()
    edges, lengths, first_run = np.empty(scratch, np.int64), np.empty(scratch, np.int64), np.zeros(count + 1, np.int64)
    run = 0
    for slot in range(count):
        for node in range(nodes):
            path, start = paths[node, slot], 0
            while start < n_steps and first_edge[node + 1] > first_edge[node]:
                end = start + 1 if switches[node, slot] else n_steps
                while end < n_steps and path[end] == path[start]:
                    end += 1
                edges[run] = first_edge[node] + path[start] - 1 if path[start] else -1
                lengths[run] = end - start
                start, run = end, run + 1
        first_run[slot + 1] = run
    return _AllRuns(edges, lengths, first_run, int(switches.sum()))


@step
def _slots_of(prior: Hyperprior, index: int) -> tuple[int, int]:
    """The range of slots whose runs depend on this hyperparameter."""
    if OCCUPANCY <= index < len(prior.shapes):
        return index - OCCUPANCY, index - OCCUPANCY + 1
    return 0, len(prior.shapes) - OCCUPANCY


@step
def _log_posterior(prior: Hyperprior, runs: _AllRuns, values: Array, shares: Array, index: int) -> float:
    """The log conditional posterior of one hyperparameter, on the logit scale for the rate and the occupancies."""
    total = runs.switches * math.log(values[RATE])
    first, end = _slots_of(prior, index)
    for slot in range(first, end):
        occupancy = values[OCCUPANCY + slot]
        for run in range(runs.first_run[slot], runs.first_run[slot + 1]):
            probability = 1 - occupancy if runs.edges[run] < 0 else occupancy * shares[runs.edges[run]]
            total += log_prior_of_run(probability, values[RATE], runs.lengths[run])
    if index >= len(prior.shapes):
        return total - (values[index] / EFFECT_SD) ** 2 / 2
    a, b = prior.shapes[index, 0], prior.shapes[index, 1]
    return total + a * math.log(values[index]) + b * math.log1p(-values[index])


@step
def _rough_variance(prior: Hyperprior, runs: _AllRuns, index: int) -> float:
    if index == RATE:
        return 1 / (runs.switches + prior.shapes[RATE, 0])
    first, end = _slots_of(prior, index)
    occupied, empty = 0, 0
    for run in range(runs.first_run[first], runs.first_run[end]):
        occupied += runs.edges[run] >= 0
        empty += runs.edges[run] < 0
    if index >= len(prior.shapes):
        return 1 / (occupied + 1 / EFFECT_SD**2)
    return 1 / (occupied + prior.shapes[index, 0]) + 1 / (empty + prior.shapes[index, 1])


@kernel
def update(prior: Hyperprior, paths: Array, values: Array, rng: np.random.Generator) -> None:
    """Move the hyperparameters' `values` in place, by random-walk Metropolis."""
    runs, shares = _all_runs(paths, prior.first_edge), _shares(prior, values)
    for index in range(len(values)):
        is_effect, size = index >= len(prior.shapes), _STEP_SIZE * math.sqrt(_rough_variance(prior, runs, index))
        if math.isnan(size):
            continue
        current = _log_posterior(prior, runs, values, shares, index)
        for _ in range(1 if is_effect else _STEPS):
            before, move = values[index], size * rng.standard_normal()
            values[index] = before + move if is_effect else 1 / (1 + (1 / before - 1) * math.exp(-move))
            tried_shares = _shares(prior, values) if is_effect else shares
            tried = _log_posterior(prior, runs, values, tried_shares, index)
            if tried - current > -rng.standard_exponential():
                current, shares = tried, tried_shares
            else:
                values[index] = before
