"""A fitted latent network as tables and as words."""

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.models.core import summaries
from spillover.models.core.posterior import EdgeWeights
from spillover.models.latent.options import EDGE_PARAMETERS

CONFIDENT = 0.9
_LARGE_CHANGE, _MOST_TOLD = 0.15, 4


def hyperparameter_rows(draws: xr.Dataset, edge_covariates: list[str], level: float) -> list[xr.Dataset]:
    named = {name: draws[name] for name in EDGE_PARAMETERS if name in draws}
    for index, name in enumerate(edge_covariates):
        named[f"edge_effect[{name}]"] = draws["edge_effect"][..., index]
    return [summaries.of_draws(each, level).expand_dims(parameter=[name]) for name, each in named.items()]


def findings(found: EdgeWeights, log_weights: np.ndarray, names: list[str], knots: list[str]) -> list[str]:
    confident = np.flatnonzero(found.probability.max(axis=0) >= CONFIDENT)
    if not len(confident):
        return [f"No edge stands out: the data single out none of the {len(names):,} candidates."]
    strongest = confident[np.argsort(-found.mean.mean(axis=0)[confident])[:_MOST_TOLD]]
    sentences = [
        f"{counted(len(confident), 'edge')} of {len(names):,} candidates stood out at some time, with more than "
        f"an even share at probability {CONFIDENT} or more. The strongest, by mean weight: "
        f"{', '.join(f'{names[edge]} ({found.mean[:, edge].mean():.2f})' for edge in strongest)}."
    ]
    if len(knots) == 1:
        return sentences
    return [*sentences, _rewiring(log_weights, names, knots)]


def _rewiring(log_weights: np.ndarray, names: list[str], knots: list[str]) -> str:
    """Each edge is compared between the knots of its lowest and its highest mean."""
    draws = np.exp(log_weights.reshape(-1, len(knots), len(names)))
    edges = np.arange(len(names))
    mean = draws.mean(axis=0)
    low, high = mean.argmin(axis=0), mean.argmax(axis=0)
    rise = draws[:, high, edges] - draws[:, low, edges]
    changed = np.flatnonzero((rise > _LARGE_CHANGE).mean(axis=0) >= CONFIDENT)
    if not len(changed):
        return "No edge clearly changed its weight."
    told = [
        f"{names[edge]} "
        f"({' to '.join(f'{mean[at, edge]:.2f} in {knots[at]}' for at in sorted((low[edge], high[edge])))})"
        for edge in changed[np.argsort(-rise.mean(axis=0)[changed])[:_MOST_TOLD]]
    ]
    return f"The network rewired: {counted(len(changed), 'edge')} changed, most of all {', '.join(told)}."
