"""Each simulated path's own network, row by row."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from spillover.models.base import Estimate
from spillover.models.latent.edges import Edges
from spillover.models.latent.sampling import drift_sd
from spillover.models.priors import Values
from spillover.models.terms import Spreader


def _mixed(edges: Edges, logits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """W y under each of the (draw, E) logits. Observed sources stand in for missing ones."""
    totals = sparse.csr_array((np.ones(len(edges)), (np.arange(len(edges)), edges.target)), (len(edges), edges.nodes))
    weights, sources = np.exp(logits, dtype=np.float64), values[..., edges.source]
    with np.errstate(invalid="ignore"):
        mixed = (weights * np.nan_to_num(sources)) @ totals / ((weights * ~np.isnan(sources)) @ totals)
    return np.where(edges.degree > 0, mixed, 0.0)


def future(
    edges: Edges, estimate: Estimate, draws: Values, waiting: int, rng: np.random.Generator
) -> Iterator[Spreader]:
    """The last row's for `waiting` rows, then drifting on."""
    logits, sd = draws["log_weights"][:, -1], drift_sd(edges, estimate, draws)
    yield from [partial(_mixed, edges, logits)] * waiting
    while True:
        logits = logits + sd * rng.standard_normal(logits.shape)
        yield partial(_mixed, edges, logits)


def between_knots(edges: Edges, drawn: xr.Dataset, knots: np.ndarray) -> Iterator[Spreader]:
    logits = drawn["log_weights"].to_numpy()
    for place in np.interp(np.arange(drawn.sizes["time"]), knots, np.arange(len(knots))):
        left, right = logits[:, int(place)], logits[:, int(np.ceil(place))]
        yield partial(_mixed, edges, left + place % 1 * (right - left))
