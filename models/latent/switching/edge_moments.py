"""The edges' posterior moments at each time step, accumulated over a sampler's draws."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from spillover.filters.slots.state import add_moments
from spillover.models.core.learned import EdgeWeights
from spillover.models.latent.switching.chain import SlotChain
from spillover.models.latent.switching.design import SlotDesign

_RARE = 0.05  # the share of draws below which counting is too noisy, and the conditional probabilities are used


class EdgeSums:
    """Counting cannot rank the edges that are seldom drawn. So once in `every` draws, all edges' probabilities given
    the other slots are summed too, which is a Rao-Blackwellised estimate for the rare ones."""

    def __init__(self, chain: SlotChain, every: int) -> None:
        self.every = every
        edges, n_steps = len(chain.design), chain.slots.paths.shape[2]
        self.counted = np.zeros((3, edges, n_steps), dtype=np.float32)
        self.expected = np.zeros((2, n_steps, edges), dtype=np.float32)
        self.draws = 0

    def add(self, chain: SlotChain, threads: int = 1) -> None:
        add_moments(chain.slots, chain.design.first_edge, self.counted)
        if self.draws % self.every == 0:
            chain.add_chances(self.expected, threads)
        self.draws += 1

    def copy(self) -> Self:
        other = copy.copy(self)
        other.counted, other.expected = self.counted.copy(), self.expected.copy()
        return other

    def overall(self) -> np.ndarray:
        """(E,) probabilities, averaged over time."""
        return self.counted[2].mean(axis=1) / self.draws


def edge_weights(design: SlotDesign, all_sums: Sequence[EdgeSums]) -> EdgeWeights:
    """It overwrites the first of the sums, since there may be no room for a copy."""
    counted, expected = all_sums[0].counted, all_sums[0].expected
    for each in all_sums[1:]:
        counted += each.counted
        expected += each.expected
    counted /= sum(each.draws for each in all_sums)
    expected /= sum(-(-each.draws // each.every) for each in all_sums)
    expected /= 1 + expected[1]  # the slots' probabilities overlap, and so cannot simply add
    moments = np.ascontiguousarray(counted.mT)
    is_rare = moments[2] < _RARE
    np.copyto(moments[::2], expected, where=is_rare)
    np.copyto(moments[1], expected[0] ** 2 / np.maximum(expected[1], 1e-30), where=is_rare)
    mean, square, probability = moments
    sd = np.sqrt((square - mean**2).clip(0))
    return EdgeWeights.by_discovery_rate(design.source, design.target, mean, sd, probability)
