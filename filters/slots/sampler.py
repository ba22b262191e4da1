"""The exact sampler of the slots and of their hyperparameters, given the rest of the model.

Each target takes many cheap moves that are reversible under the stand-in of `runs`. Their outcome is then accepted or
not by the true likelihood's excess over the stand-in, which makes the whole exact: Liu's surrogate transitions. The
number of sources and their chance fix each other closely, as do the switches and their rate, so the hyperparameters
move after every sweep.
"""

import math

import numpy as np

from spillover.filters.likelihoods.densities import Density
from spillover.filters.runtime.compiled import Array, kernel
from spillover.filters.slots import markov, moves, prior
from spillover.filters.slots.moves import SlotLaw
from spillover.filters.slots.prior import RATE, Hyperprior
from spillover.filters.slots.runs import Runs, excess, read, room_for, sum_others, write
from spillover.filters.slots.state import WEIGHT_SHAPE, Slots, Targets

_MOVES, _MOST_EFFORT = 8, 4.0  # at a slot's turn; and their largest multiple, for slots that often switch
_FILLINGS = 3  # tries at a turn


@kernel
def _propose(runs: Runs, law: SlotLaw, redraws: float, room: Array, rng: np.random.Generator) -> None:
    """A random number of turns, so that a poor stand-in still has short ways to go."""
    count, states = len(runs.counts), len(law.proposals) - 1
    effort = min(1 + law.rate * runs.rows.shape[1], _MOST_EFFORT)
    for _ in range(1 + int(2 * count * rng.random())):
        slot = int((count + 1) * rng.random())
        if slot == count:
            for _ in range(_FILLINGS):
                moves.fill_or_clear(runs, law, rng)
            continue
        sum_others(runs, slot)
        if rng.random() * states < redraws * effort:
            markov.redraw(runs, slot, law.chances[slot, :states], law.rate, rng)
        else:
            moves.wander(runs, slot, law, int(_MOVES * effort), room, rng)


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
    """Move the `slots` and the hyperparameters' `values` in place; give the share of outcomes that were accepted.

    Neither the `quadratic` stand-in nor the (N, 2, S + 1) `proposals`, which are the two of a `SlotLaw`, may depend on
    the slots. A slot's turn redraws its whole path with the chance `redraws` over the number of states, since that
    costs as many moves.
    """
    runs, nodes = room_for(targets, slots), len(slots.paths)
    room, excesses = np.zeros((2, len(targets.slope) + 1)), np.zeros(nodes)
    accepted = 0
    for sweep in range(sweeps):
        chances = prior.fresh_chances(hyperprior, values, targets.source_of.shape[1])
        for node in range(nodes):
            states = targets.first_edge[node + 1] - targets.first_edge[node] + 1
            law = SlotLaw(
                chances[node], values[RATE], proposals[node, 0, : states + 1], proposals[node, 1, : states + 1]
            )
            read(runs, targets, quadratic, slots, node)
            if sweep == 0:
                excesses[node] = excess(density, targets, runs, node)
            _propose(runs, law, redraws, room, rng)
            tried = excess(density, targets, runs, node)
            if tried - excesses[node] > -rng.standard_exponential() or not math.isfinite(excesses[node]):
                excesses[node] = tried
                accepted += 1
            else:
                read(runs, targets, quadratic, slots, node)
            for _ in range(len(runs.counts)):
                moves.merge_or_divide(runs, law, rng)
                moves.swap(runs, law, rng)
            _rescale(runs.weights, rng)
            write(runs, slots, node)
        prior.update(hyperprior, slots.paths, values, rng)
    return accepted / (sweeps * nodes)


@kernel
def _rescale(weights: Array, rng: np.random.Generator) -> None:
    """Only the weights' ratios matter to the cells, so their sum is drawn from its prior."""
    total = 0.0
    for weight in weights:
        total += weight
    scale = rng.standard_gamma(WEIGHT_SHAPE * len(weights)) / total
    for slot in range(len(weights)):
        weights[slot] *= scale
