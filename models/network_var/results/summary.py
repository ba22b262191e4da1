"""The findings on a network VAR's network coefficients, and the tables that restate its coefficients."""

import numpy as np
import pandas as pd
import xarray as xr

from spillover.models.core import summaries
from spillover.models.core.findings import (
    CrossEffect,
    DistanceDecay,
    Finding,
    Interval,
    Modification,
    NeighboursCovariate,
    NoNetworkTerm,
    PathRange,
    SamePeriod,
    Spillover,
)
from spillover.models.network_var.design.regressors import Design
from spillover.models.parts.terms.cross import CrossLag
from spillover.models.parts.terms.spatial import Modifier, NetworkRegressor

_CONSTANT = 1e-6  # a path whose range is below this share of its sd is constant but for rounding


def _path_range(path: xr.Dataset, times: pd.Index) -> list[Finding]:
    """It is reported only if it exceeds the path's typical posterior sd."""
    mean, labels = path["mean"].to_numpy(), times.astype(str)
    if np.ptp(mean) <= float(path["sd"].median()):
        return []
    lowest, highest = ((mean[t], labels[t]) for t in (mean.argmin(), mean.argmax()))
    return [PathRange(lowest, highest, (Interval.of(path.isel(time=-1)), labels[-1]))]


def _on_column(design: Design, k: int, estimate: Interval, is_average: bool) -> Finding | None:
    name, term, _ = design.columns[k]
    if term.is_contemporaneous:
        return SamePeriod(name, estimate, is_average)
    if isinstance(term, Modifier):
        return Modification(name, estimate, term.covariate, term.parent.name, not design.link.is_linear)
    if isinstance(term, NetworkRegressor):
        return NeighboursCovariate(name, estimate, term.covariate)
    if isinstance(term, CrossLag) and not term.network and term.order == 1:
        return CrossEffect(name, estimate, is_average, term.variable, design.panel.variables[design.variable_of(k)])
    if not design.is_network[k]:
        return None
    network = design.networks[getattr(term, "network", "")]
    is_mean = network.normalize if term not in design.decaying else design.link.is_linear
    return Spillover(name, estimate, is_average, bool(design.is_logged[k]), is_mean)


def on_spillover(design: Design, paths: xr.Dataset, averages: xr.Dataset, times: pd.Index) -> list[Finding]:
    found: list[Finding] = []
    for k in range(len(design.columns)):
        path = paths.isel(coefficient=k)
        moves = bool(np.ptp(path["mean"].to_numpy()) > _CONSTANT * float(path["sd"].median()))
        estimate = Interval.of(averages.isel(coefficient=k) if moves else path.isel(time=-1))
        if finding := _on_column(design, k, estimate, moves):
            found += [finding, *_path_range(path, times)]
    has_network_term = any(isinstance(each, SamePeriod | Spillover | NeighboursCovariate) for each in found)
    return found if has_network_term else [NoNetworkTerm(), *found]


def on_decay(design: Design, table: xr.Dataset) -> Finding:
    """`table` has no interval if the decay was fixed, or only estimated."""
    estimate = Interval(*(float(table.get(name, np.nan)) for name in Interval._fields))
    return DistanceDecay(estimate, max(len(term.weights.rings) for term in design.decaying))


def by_node(design: Design, draws: list[np.ndarray], level: float) -> xr.Dataset:
    """Each node's own network coefficients, from each column's (draw, 1 or N) linear ones."""
    parts = []
    for k in np.flatnonzero(design.is_network & design.where(lambda term: term in design.effect_terms)):
        nodes = np.flatnonzero(design.columns[k].within_group(np.ones(len(design.panel.nodes))))
        own = np.exp(draws[k][:, nodes]) if design.is_logged[k] else draws[k][:, nodes]
        table = summaries.of_draws(xr.DataArray(own, dims=("draw", "entry")), level, ["draw"])
        parts.append(summaries.entries(node=nodes, coefficient=np.full(len(nodes), k)).assign(table))
    return xr.concat(parts, "entry")
