"""Each simulated path's own drifting network. Logits are (draw, knot, E), or (draw, E) at one time step."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spillover.models.core.propagation import Matrix
from spillover.models.latent.design import CandidateEdges
from spillover.models.parts.past import Spreader, spread_by_path


def _mixed(edges: CandidateEdges, logits: np.ndarray, values: np.ndarray) -> np.ndarray:
    return spread_by_path(edges.source, edges.target, np.exp(logits, dtype=np.float64), True, values)


def drifting(edges: CandidateEdges, logits: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> Iterator[Spreader]:
    """The network with these logits, and then at each later time step of their random walks."""
    while True:
        yield partial(_mixed, edges, logits)
        logits = logits + sd * rng.standard_normal(logits.shape)


def _between(logits: np.ndarray, knots: np.ndarray, t: int) -> np.ndarray:
    place = float(np.interp(t, knots, np.arange(len(knots))))
    left, right = logits[:, int(place)], logits[:, int(np.ceil(place))]
    return left + place % 1 * (right - left)


def between_knots(edges: CandidateEdges, logits: np.ndarray, knots: np.ndarray, n_steps: int) -> Iterator[Spreader]:
    return (partial(_mixed, edges, _between(logits, knots, t)) for t in range(n_steps))


def matrices(edges: CandidateEdges, logits: np.ndarray, knots: np.ndarray, t: int) -> dict[str, Matrix]:
    weights = np.zeros((len(logits), edges.nodes, edges.nodes))
    weights[:, edges.target, edges.source] = np.exp(_between(logits, knots, t))
    return {"network": weights / np.fmax(weights.sum(axis=2, keepdims=True), 1e-300)}
