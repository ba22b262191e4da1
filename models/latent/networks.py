"""Each simulated path's own network, row by row."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from spillover.models.base import Estimate
from spillover.models.latent.edges import Edges
from spillover.models.latent.sampling import drift_sd
from spillover.models.priors import Values
from spillover.models.propagation import Matrix
from spillover.models.terms import Past, Row, Spreader, spread_by_path


def _mixed(edges: Edges, logits: np.ndarray, values: np.ndarray) -> np.ndarray:
    return spread_by_path(edges.source, edges.target, np.exp(logits, dtype=np.float64), True, values)


def future(
    edges: Edges,
    estimate: Estimate,
    rows: Iterator[Row],
    draws: Values,
    waiting: int,
    past: Past,
    rng: np.random.Generator,
) -> Iterator[Row]:
    """The last row's network for `waiting` rows, then drifting on."""
    logits, sd = draws["log_weights"][:, -1], drift_sd(edges, estimate, draws)
    for step, row in enumerate(rows):
        logits = logits if step < waiting else logits + sd * rng.standard_normal(logits.shape)
        yield row._replace(networks={"network": partial(_mixed, edges, logits)})


def _between(logits: np.ndarray, knots: np.ndarray, row: int) -> np.ndarray:
    place = float(np.interp(row, knots, np.arange(len(knots))))
    left, right = logits[:, int(place)], logits[:, int(np.ceil(place))]
    return left + place % 1 * (right - left)


def between_knots(edges: Edges, drawn: xr.Dataset, knots: np.ndarray) -> Iterator[Spreader]:
    for row in range(drawn.sizes["time"]):
        yield partial(_mixed, edges, _between(drawn["log_weights"].to_numpy(), knots, row))


def matrices(edges: Edges, logits: np.ndarray, knots: np.ndarray, row: int) -> dict[str, Matrix]:
    weights = np.zeros((len(logits), edges.nodes, edges.nodes))
    weights[:, edges.target, edges.source] = np.exp(_between(logits, knots, row))
    return {"network": weights / np.fmax(weights.sum(axis=2, keepdims=True), 1e-300)}
