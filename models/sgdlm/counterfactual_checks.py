"""Reasons to doubt a counterfactual."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.filters.sgdlm.system import adjacency
from spillover.models.sgdlm.design import Equations

_FEWEST_ANCESTORS = 100
_PERSISTENCE_LEVEL = 0.01  # for all the treated series together


def _normal_scores(ranks: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(ranks, 1e-15, 1 - 1e-15))


def unlinked(equations: Equations, parents: np.ndarray, treated: np.ndarray) -> list[str]:
    _, labels = connected_components(adjacency(np.hstack([parents, equations.lags.series])), directed=False)
    alone = treated[~np.isin(labels[treated], np.delete(labels, treated))]
    if not len(alone):
        return []
    return [
        f"No parent or lag links {listing(equations.panel.nodes[alone])} to a control, so the counterfactual is "
        "only a forecast from the past. Give parents (--parents), or find controls that move with it."
    ]


def unused_copies(panel: Panel, starts: np.ndarray, parents: np.ndarray) -> list[str]:
    """Selection passes over a series' exact copy, which would leave its equation no noise."""
    is_control, found = starts == len(panel.times), []
    for series in np.flatnonzero(~is_control):
        earlier = panel.values[: starts.min()]
        is_copy = is_control & np.isclose(earlier, earlier[:, [series]], rtol=1e-9, atol=0, equal_nan=True).all(axis=0)
        if is_copy.any() and not is_copy[parents[series][parents[series] >= 0]].any():
            found.append(
                f"{listing(panel.nodes[is_copy])} equals '{panel.nodes[series]}' before the intervention, but is "
                "not its parent. Give no parents, so that it is used."
            )
    return found


def persistent_errors(ranks: np.ndarray, treated: np.ndarray, panel: Panel) -> list[str]:
    """Errors that carry over from row to row add up faster than the model expects."""
    scores = _normal_scores(ranks[:, treated])
    pairs = scores[1:] * scores[:-1]
    correlation = np.nansum(pairs, axis=0) / np.maximum(np.nansum(scores**2, axis=0), 1e-300)
    evident = correlation * np.sqrt((~np.isnan(pairs)).sum(axis=0)) > -ndtri(_PERSISTENCE_LEVEL / len(treated))
    if not evident.any():
        return []
    return [
        f"Before the intervention, the errors of {listing(panel.nodes[treated[evident]])} persist from row to row, "
        "so the intervals are too narrow. Let the level wander (--wandering-level), or give no parents."
    ]


def few_ancestors(ancestors: np.ndarray) -> list[str]:
    alive = np.arange(ancestors.shape[1])
    for parents in ancestors[:0:-1]:
        alive = np.unique(parents[alive])
    if len(alive) >= min(_FEWEST_ANCESTORS, ancestors.shape[1] // 2):
        return []
    return [
        f"Only {len(alive)} distinct paths reach back to the intervention, so cumulative effects are rough. Use more "
        "samples (--samples), or a graph in which no control has a treated parent."
    ]
