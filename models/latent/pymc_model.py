"""The drifting latent network in PyMC (after Papamichalis, Ruane and Papamichalis 2025, appendix B.1).

    W[i, j, t] = softmax over the candidates j of logit[i, j, t]
    logit[i, j, t] = level[i, j] + a centred random walk + edge covariates' effects

The walk is sampled at a few knots, in its principal components, and is linear between them. Under `rank`, the logits
are a product of drifting factors for the targets and constant loadings for the sources.

The network VAR is built on a fixed pilot network, from a ridge regression. The difference that the latent network makes
is then added to its linear predictor, so the pilot shapes only the sampler's coordinates and the default priors' scale.
"""

from typing import Any

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core.model import Extension
from spillover.models.latent.design import CandidateEdges, network_columns
from spillover.models.network_var.design.state_space import StateSpace

COORDINATES = ("logit_level", "logit_drift", "logit_loading")  # a fit keeps them only if the logits have a low rank
EFFECT_SD = 2.0  # a priori, of one sd of an edge covariate on the logit: enough for it to decide the sources
_EVEN_SHARE = 0.1  # of the pilot network's weight is spread evenly, so that no candidate has none


def _centred(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))


def _pilot_weights(edges: CandidateEdges) -> np.ndarray:
    """Each node's non-negative ridge regression on its candidates' lags."""
    from scipy.optimize import nnls

    space = StateSpace.of(edges.model.regression, edges.with_weights(np.ones(len(edges))))
    edges.require_feasible(space.length)
    lags = _centred(network_columns(space)[0].values)
    response = _centred(np.log1p(space.data.response) if space.family.is_count else space.data.response)
    weights = np.empty(len(edges))
    for node in np.flatnonzero(edges.degree):
        own = edges.target == node
        sources = lags[:, edges.source[own]]
        both = np.column_stack([response[:, node], sources])
        both -= np.outer(lags[:, node], lags[:, node] @ both) / (lags[:, node] @ lags[:, node] or 1)
        ridge = np.sqrt(own.sum()) * sources.std() * np.eye(own.sum())
        found = nnls(np.vstack([both[:, 1:], ridge]), np.append(both[:, 0], np.zeros(own.sum())))[0]
        weights[own] = (1 - _EVEN_SHARE) * found / (found.sum() or 1) + _EVEN_SHARE / own.sum()
    return weights


def _walk_basis(knots: np.ndarray) -> np.ndarray:
    """(G, G - 1): turns standard normals into a random walk at the knots, less its mean. The columns are its
    principal components, which the data tell apart best."""
    centring = np.eye(len(knots)) - 1 / len(knots)
    variances, shapes = np.linalg.eigh(centring @ np.minimum.outer(knots, knots) @ centring)
    return shapes[:, 1:] * np.sqrt(variances[1:])


def _logits(edges: CandidateEdges, n_steps: int, is_plain: bool) -> Any:
    """(G, E), added to the model in context."""
    import pymc as pm

    from spillover.models.parts import pymc_variables
    from spillover.models.pymc.ops import data

    def normal(name: str, **lengths: int) -> Any:
        # A fit keeps the fast form's under the names that its dimensions have always had.
        return pm.Normal(name, **(pymc_variables.axes(**lengths) if is_plain else {"shape": tuple(lengths.values())}))

    knots = edges.knots(n_steps)
    rank = edges.model.rank
    logit_sd, *drift_sd = map(pymc_variables.hyperparameter, edges.parameters(n_steps).values())
    size = {"edge": len(edges)} if rank is None else {"node_factor": edges.nodes * rank}
    logits = logit_sd * normal("logit_level", level=1, **size)
    if len(knots) > 1:
        drift = data(_walk_basis(knots)) @ normal("logit_drift", component=len(knots) - 1, **size)
        logits = logits + drift_sd[0] * drift
    if rank is not None:
        loading = normal("logit_loading", node=edges.nodes, factor=rank)[edges.source] / np.sqrt(rank)
        logits = (logits.reshape((len(knots), edges.nodes, rank))[:, edges.target] * loading).sum(axis=-1)
    if len(edges.covariates):
        logits = logits + pm.Normal("edge_effect", 0, EFFECT_SD, dims="edge_covariate") @ data(edges.covariates)
    return logits


def standard_normals(
    edges: CandidateEdges, knots: np.ndarray, log_weights: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Those from which `_logits` makes these (draw, G, E) weights at its own `knots`, unless it has a rank. A
    target's mean logit changes no weight, and is drawn from the prior."""
    count, basis = len(log_weights), _walk_basis(knots)
    sds = [
        np.asarray(draws.get(name, each.initial())).reshape(-1, 1, 1)
        for name, each in edges.parameters(int(knots[-1]) + 1).items()
    ]
    means = sds[0] * rng.standard_normal((count, 1, edges.nodes))
    if len(knots) > 1:
        means = means + sds[1] * basis @ rng.standard_normal((count, len(knots) - 1, edges.nodes))
    logits = log_weights.astype(float)
    if len(edges.covariates):
        logits -= draws["edge_effect"].to_numpy()[:, None] @ edges.covariates
    degree = edges.degree[edges.target]
    sums = logits @ (edges.target[:, None] == np.arange(edges.nodes))
    logits += means[..., edges.target] / np.sqrt(degree) - sums[..., edges.target] / degree
    found = xr.Dataset({"logit_level": (("draw", "level", "edge"), logits.mean(axis=1, keepdims=True) / sds[0])})
    if len(knots) > 1:
        found["logit_drift"] = ("draw", "component", "edge"), np.linalg.pinv(basis) @ logits / sds[1]
    return found


def pilot_panel(edges: CandidateEdges) -> Panel:
    return edges.with_weights(_pilot_weights(edges))


def as_extension(edges: CandidateEdges, is_plain: bool = False) -> tuple[Panel, Extension]:
    """The panel with the pilot network, and the extension that replaces that by the latent one."""
    import pymc as pm

    from spillover.models.pymc import ops

    space = StateSpace.of(edges.model.regression, pilot_panel(edges))
    knots = edges.knots(space.length)

    def extend(model: Any) -> Any:
        model.add_coords({name: each for name, each in edges.labels(knots, space.start).items() if each})
        logits = edges.to_slots(
            pm.Deterministic("logits", _logits(edges, space.length, is_plain), dims=("knot", "edge"))
        )
        return sum(
            model["coefficients"][:, each.position, None]
            * (ops.mix(logits, knots, edges.slots, each.values) - ops.data(each.known))
            * each.nodes
            for each in network_columns(space)
        )

    return space.panel, extend
