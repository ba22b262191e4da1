"""A fitted latent network as tables and as words."""

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.data.panel import Panel
from spillover.models import summaries
from spillover.models.base import Estimate, Weights
from spillover.models.latent.options import EDGE_PARAMETERS

CONFIDENT = 0.9
_LARGE_CHANGE, _MOST_TOLD = 0.15, 4


def weights(estimate: Estimate) -> Weights:
    names = ("edge_source", "edge_target", "weight_mean", "weight_sd", "weight_probability")
    return Weights(*(estimate.state[name].to_numpy() for name in names))


def summary(estimate: Estimate, level: float) -> list[xr.Dataset]:
    assert estimate.posterior is not None
    draws = {name: estimate.posterior[name] for name in EDGE_PARAMETERS if name in estimate.posterior}
    for index, name in enumerate(estimate.labels["edge_covariate"]):
        draws[f"edge_effect[{name}]"] = estimate.posterior["edge_effect"][..., index]
    return [summaries.of_draws(each, level).expand_dims(parameter=[name]) for name, each in draws.items()]


def findings(estimate: Estimate, panel: Panel) -> list[str]:
    assert estimate.posterior is not None
    found, names, knots = weights(estimate), estimate.labels["edge"], estimate.labels["knot"]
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
    first, last = np.exp(
        estimate.posterior["log_weights"][:, :, [0, -1]].to_numpy().reshape(-1, 2, len(names))
    ).swapaxes(0, 1)
    change = (last - first).mean(axis=0)
    changed = np.flatnonzero((np.sign(change) * (last - first) > _LARGE_CHANGE).mean(axis=0) >= CONFIDENT)
    if not len(changed):
        return [*sentences, f"No edge clearly changed its weight between {knots[0]} and {knots[-1]}."]
    largest = changed[np.argsort(-np.abs(change[changed]))[:_MOST_TOLD]]
    told = ", ".join(f"{names[edge]} ({found.mean[0, edge]:.2f} to {found.mean[-1, edge]:.2f})" for edge in largest)
    return [
        *sentences,
        f"The network rewired: {counted(len(changed), 'edge')} changed between {knots[0]} and {knots[-1]}, "
        f"most of all {told}.",
    ]
