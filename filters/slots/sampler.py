"""The exact sampler of the slots and of their hyperparameters, given the rest of the model.

A sweep does this for each target:

1. Make many cheap moves that are reversible under the surrogate likelihood of `runs`.
2. Accept or reject their outcome as a whole, by the change in the ratio of the exact likelihood to the surrogate.
   This makes the sampler exact: the surrogate transitions of Liu (2001).
3. Merge, divide and swap slots, and rescale their weights, none of which changes the likelihood.

The number of sources and the occupancies are strongly dependent, as are the switches and their rate, so the
hyperparameters are updated after every sweep.
"""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density
from spillover.filters.runtime.compiled import Array, kernel
from spillover.filters.slots import markov, moves, prior
from spillover.filters.slots.moves import TargetPrior
from spillover.filters.slots.prior import RATE, Hyperprior
from spillover.filters.slots.runs import Runs, excess, read, sum_others, workspace, write
from spillover.filters.slots.state import WEIGHT_SHAPE, Slots, Targets

# More moves mix better per sweep, and cost more.
_MOVES = 8  # at a slot's turn, if it seldom switches
_MOST_EFFORT = 4.0  # the largest multiple of that number, for slots that often switch
_FILLINGS = 3  # tries of `fill_or_clear` at its turn


@kernel
def _propose(runs: Runs, target_prior: TargetPrior, redraws: float, scratch: Array, rng: np.random.Generator) -> None:
    """Take a random number of turns, so that some proposals are short enough to be accepted under a poor surrogate."""
    count, states = len(runs.counts), len(target_prior.proposals) - 1
    effort = min(1 + target_prior.rate * runs.terms.shape[1], _MOST_EFFORT)
    for _ in range(1 + int(2 * count * rng.random())):
        slot = int((count + 1) * rng.random())
        if slot == count:
            for _ in range(_FILLINGS):
                moves.fill_or_clear(runs, target_prior, rng)
            continue
        sum_others(runs, slot)
        if rng.random() * states < redraws * effort:
            markov.redraw(runs, slot, target_prior.probabilities[slot, :states], target_prior.rate, rng)
        else:
            moves.random_moves(runs, slot, target_prior, int(_MOVES * effort), scratch, rng)


@kernel
def sample(
    density: Density,
    targets: Targets,
    quadratic: Array,
    hyperprior: Hyperprior,
    proposals: Array,
    slots: Slots,
    values: Array,
    sweeps: int,
    redraws: float,
    rng: np.random.Generator,
) -> float:
    """Update the `slots` and the hyperparameters' `values` in place, and return the acceptance rate.

    Neither the `quadratic` surrogate nor the (N, 2, S + 1) `proposals`, which are the two of a `TargetPrior`, may
    depend on the slots. A slot's turn redraws its whole path with probability `redraws` over the number of states,
    since that costs as many moves.
    """
    runs, nodes = workspace(targets, slots), len(slots.paths)
    scratch, excesses = np.zeros((2, len(targets.slope) + 1)), np.zeros(nodes)
    accepted = 0
    for sweep in range(sweeps):
        probabilities = prior.fresh_chances(hyperprior, values, targets.source_of.shape[1])
        for node in range(nodes):
            states = targets.first_edge[node + 1] - targets.first_edge[node] + 1
            target_prior = TargetPrior(
                probabilities[node], values[RATE], proposals[node, 0, : states + 1], proposals[node, 1, : states + 1]
            )
            read(runs, targets, quadratic, slots, node)
            if sweep == 0:
                excesses[node] = excess(density, targets, runs, node)
            _propose(runs, target_prior, redraws, scratch, rng)
            tried = excess(density, targets, runs, node)
            if tried - excesses[node] > -rng.standard_exponential() or not math.isfinite(excesses[node]):
                excesses[node] = tried
                accepted += 1
            else:
                read(runs, targets, quadratic, slots, node)
            for _ in range(len(runs.counts)):
                moves.merge_or_divide(runs, target_prior, rng)
                moves.swap(runs, target_prior, rng)
            _rescale(runs.weights, rng)
            write(runs, slots, node)
        prior.update(hyperprior, slots.paths, values, rng)
    return accepted / (sweeps * nodes)


@kernel
def _rescale(weights: Array, rng: np.random.Generator) -> None:
    """Only the weights' ratios matter to the likelihood, so their sum is drawn from its prior."""
    total = 0.0
    for weight in weights:
        total += weight
    scale = rng.standard_gamma(WEIGHT_SHAPE * len(weights)) / total
    for slot in range(len(weights)):
        weights[slot] *= scale
