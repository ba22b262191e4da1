"""Each simulated path's own network, row by row. Logits are (draw, knot, E), or (draw, E) at one row."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from spillover.models.core.propagation import Matrix
from spillover.models.latent.design import CandidateEdges
from spillover.models.parts.past import Past, Spreader, StepInputs, spread_by_path


def _mixed(edges: CandidateEdges, logits: np.ndarray, values: np.ndarray) -> np.ndarray:
    return spread_by_path(edges.source, edges.target, np.exp(logits, dtype=np.float64), True, values)


def drifting(
    edges: CandidateEdges,
    logits: np.ndarray,
    drift_sd: np.ndarray,
    rows: Iterable[StepInputs],
    waiting: int,
    past: Past,
    rng: np.random.Generator,
) -> Iterator[StepInputs]:
    """The last row's network for `waiting` rows, then drifting on."""
    for step, row in enumerate(rows):
        if step >= waiting:
            logits = logits + drift_sd * rng.standard_normal(logits.shape)
        yield row._replace(networks={"network": partial(_mixed, edges, logits)})


def _between(logits: np.ndarray, knots: np.ndarray, row: int) -> np.ndarray:
    place = float(np.interp(row, knots, np.arange(len(knots))))
    left, right = logits[:, int(place)], logits[:, int(np.ceil(place))]
    return left + place % 1 * (right - left)


def between_knots(edges: CandidateEdges, logits: np.ndarray, knots: np.ndarray, rows: int) -> Iterator[Spreader]:
    for row in range(rows):
        yield partial(_mixed, edges, _between(logits, knots, row))


def matrices(edges: CandidateEdges, logits: np.ndarray, knots: np.ndarray, row: int) -> dict[str, Matrix]:
    weights = np.zeros((len(logits), edges.nodes, edges.nodes))
    weights[:, edges.target, edges.source] = np.exp(_between(logits, knots, row))
    return {"network": weights / np.fmax(weights.sum(axis=2, keepdims=True), 1e-300)}
