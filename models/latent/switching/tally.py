"""The edges' moments by row, summed over a sampler's sweeps."""

from collections.abc import Sequence

import numpy as np

from spillover.filters import slots as kernels
from spillover.filters.compiled import cores, in_threads
from spillover.filters.densities import Density
from spillover.filters.slots import Slots, Targets
from spillover.models.latent.switching.design import EdgePrior, SlotDesign
from spillover.models.posterior import EdgeWeights

_RARE = 0.05


class Tally:
    """Counting cannot rank the edges that are seldom drawn. So once in `every` sweeps, all edges' chances given the
    other slots are summed too, and stand for the rare ones."""

    def __init__(self, design: SlotDesign, rows: int, every: int) -> None:
        self.design, self.every = design, every
        self.counted = np.zeros((3, len(design), rows), dtype=np.float32)
        self.expected = np.zeros((2, len(design), rows), dtype=np.float32)
        self.sweeps = 0

    def add(self, density: Density, targets: Targets, slots: Slots, prior: EdgePrior, threads: int = 1) -> None:
        design = self.design
        kernels.add_moments(slots, design.first_edge, self.counted)
        if self.sweeps % self.every == 0:
            given = density, targets, slots, design.chances(prior), float(prior.switch_rate), design.first_edge
            chunks = np.array_split(np.arange(design.nodes), min(threads, cores()))
            in_threads(lambda nodes: kernels.add_chances(*given, nodes, self.expected), chunks)
        self.sweeps += 1

    def overall(self) -> np.ndarray:
        """(E,) probabilities, averaged over the rows."""
        return self.counted[2].mean(axis=1) / self.sweeps


def edge_weights(tallies: Sequence[Tally]) -> EdgeWeights:
    counted, expected = tallies[0].counted.copy(), tallies[0].expected.copy()
    for each in tallies[1:]:
        counted += each.counted
        expected += each.expected
    counted /= sum(each.sweeps for each in tallies)
    expected /= sum(-(-each.sweeps // each.every) for each in tallies)
    expected /= 1 + expected[1]  # the slots' chances overlap, and so cannot simply add
    is_rare = counted[2] < _RARE
    np.copyto(counted[::2], expected, where=is_rare)
    np.copyto(counted[1], expected[0] ** 2 / np.maximum(expected[1], 1e-30), where=is_rare)
    mean, square, probability = np.ascontiguousarray(counted.mT)
    design = tallies[0].design
    sd = np.sqrt((square - mean**2).clip(0))
    return EdgeWeights.by_discovery_rate(design.source, design.target, mean, sd, probability)
