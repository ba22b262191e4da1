"""What simple correlations say of each candidate edge.

In real networks, linked nodes also move together contemporaneously, and links tend to run both ways. Neither is
evidence of the edge's own lagged effect, so each can serve as an edge covariate, whose effect the model estimates.
"""

from typing import NamedTuple, Self

import numpy as np

from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models import gaps
from spillover.models.latent.design import Candidates
from spillover.models.parts.families import FAMILIES

DERIVED_COVARIATES = ("comovement", "reciprocity")


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


class PairCorrelations(NamedTuple):
    """(E,) partial correlations, given each node's own last two values and the panel's mean."""

    lagged: np.ndarray  # the target's with the source's lag
    comovement: np.ndarray  # contemporaneous
    reciprocity: np.ndarray  # the source's with the target's lag

    @classmethod
    def of(cls, edges: Candidates) -> Self:
        values, order = edges.panel.values, edges.model.orders("network_lags")[0]
        filled = gaps.by_two_way_means(np.log1p(values) if FAMILIES[edges.model.family].is_count else values)
        padded = np.pad(filled, ((2, 0), (0, 0)), "edge")
        mean = np.broadcast_to(padded.mean(axis=1, keepdims=True), padded.shape)
        is_seen = ~np.isnan(values) & ~edges.panel.constant
        given = NodeRegressions(np.stack([padded[1:-1], padded[:-2], mean[2:], mean[1:-1]], axis=1), is_seen)
        errors = _unit(is_seen * given.residuals(filled))
        of_sources = NodeRegressions(mean[2:, None], is_seen)
        lags = np.pad(_unit(is_seen * of_sources.residuals(filled)), ((order, 0), (0, 0)))[: len(filled)]

        def by_edge(of_target: np.ndarray, of_source: np.ndarray) -> np.ndarray:
            found = np.empty(len(edges))
            for slot in range(len(edges.slots)):
                chosen = edges.slot == slot
                targets, sources = of_target[:, edges.target[chosen]], of_source[:, edges.source[chosen]]
                found[chosen] = np.einsum("te,te->e", targets, sources)
            return found

        return cls(by_edge(errors, lags), by_edge(errors, errors), by_edge(lags, errors))
