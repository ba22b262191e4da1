"""Each simulated path's own network, whose slots go on switching."""

from typing import NamedTuple, Self

import numpy as np

from spillover.models.latent.switching.design import SlotDesign


def drawn_states(chances: np.ndarray, uniforms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A state for each of the `uniforms`, by inverting the row of the (row, S) `chances` that `rows` names."""
    edges = (chances / chances.sum(axis=1, keepdims=True)).cumsum(axis=1) + np.arange(len(chances))[:, None]
    size = chances.shape[1]
    return np.minimum(np.searchsorted(edges.ravel(), rows + uniforms, side="right") - rows * size, size - 1)


class SlotDraws(NamedTuple):
    """At one time step."""

    sources: np.ndarray  # (draw, N, L) nodes; N for none
    weights: np.ndarray  # (draw, N, L)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """(draw, N): W y under each draw. A missing source counts as none."""
        count, nodes, _ = self.sources.shape
        padded = np.broadcast_to(np.insert(values, nodes, np.nan, axis=-1), (count, nodes + 1))
        taken = np.take_along_axis(padded, self.sources.reshape(count, -1), axis=1).reshape(self.sources.shape)
        weights = self.weights * ~np.isnan(taken)
        return np.vecdot(weights, np.nan_to_num(taken)) / np.maximum(weights.sum(axis=2), 1e-30)

    def switched(self, design: SlotDesign, chances: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> Self:
        """With each slot drawn afresh from the (N, S) `chances`, at its draw's rate."""
        is_fresh = rng.random(self.sources.shape) < np.reshape(rates, (-1, 1, 1))
        nodes, sources = np.nonzero(is_fresh)[1], self.sources.copy()
        sources[is_fresh] = design.source_of[nodes, drawn_states(chances, rng.random(len(nodes)), nodes)]
        return self._replace(sources=sources)

    def mean_weights(self, design: SlotDesign) -> np.ndarray:
        """(3, E): over the draws, each edge's mean weight, its mean square, and its probability."""
        count, nodes, _ = self.sources.shape
        is_held = self.sources < nodes
        shares = self.weights * is_held / np.maximum((self.weights * is_held).sum(axis=2, keepdims=True), 1e-30)
        draw, target, _ = np.nonzero(is_held)
        edges = np.searchsorted(design.target * nodes + design.source, target * nodes + self.sources[is_held])
        pairs, places = np.unique(draw * len(design) + edges, return_inverse=True)
        merged = np.bincount(places, shares[is_held])
        return np.array([np.bincount(pairs % len(design), merged**power, len(design)) for power in (1, 2, 0)]) / count
