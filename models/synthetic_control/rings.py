"""Placebos for the treated nodes and the rings round them.

Neighbours share shocks, so the mean of a ring errs by more than that of as many scattered nodes. The ring's own
pre-period shows part of that. The rest comes from placebos that move the whole pattern onto the donors:

1. Draw as many centres as the treated nodes form clusters, and rank the donors by their distance from those.
2. The nearest stand for the treated nodes, the next for the first ring, and so on. If the pattern would take more than
   half of the donors, every ring shrinks in proportion.
3. Predict each ring's mean from the remaining donors (`contrasts`). The mean square of the standardised errors,
   shrunk towards one, is the factor for that ring's variance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from spillover.models.synthetic_control.design import Study

_PATTERNS = 20  # more would mostly overlap these
_MOST_TAKEN = 0.5  # of the donors, by a moved pattern
_PRIOR_PATTERNS = 4  # the factor is shrunk towards one, with the weight of this many patterns that do not overlap


class Rings(NamedTuple):
    edges: sparse.csr_array  # by source and target
    nodes: list[np.ndarray]  # of each ring, from the treated outwards


def moved_patterns(study: Study, rings: Rings) -> Iterator[list[np.ndarray]]:
    """Each one's rings, and then the remaining donors. There are none if the donors are too few."""
    sizes = np.array([len(each) for each in rings.nodes])
    share = min(_MOST_TAKEN * len(study.controls) / sizes.sum(), 1)
    sizes = np.where(sizes > 0, np.maximum(np.round(share * sizes), 1), 0).astype(int)
    if sizes.sum() >= len(study.controls) - 1:
        return
    treated = rings.nodes[0]
    clusters = connected_components(rings.edges[treated][:, treated], directed=False)[0]
    rng = np.random.default_rng(0)  # fixed, so that a test's result does not depend on the user's seed
    by_name = study.controls[np.argsort(study.panel.nodes[study.controls])]  # nor on the columns' order
    for _ in range(_PATTERNS):
        donors = rng.permutation(by_name)
        centres = donors[: max(round(share * clusters), 1)]
        hops = dijkstra(rings.edges, directed=False, indices=centres, unweighted=True, min_only=True)
        yield np.split(donors[np.argsort(hops[donors], kind="stable")], sizes.cumsum())


def widening(scores: np.ndarray, n_disjoint: float) -> float:
    """The factor for an sd, from the moved patterns' standardised errors. So many of them fit without overlapping."""
    squares = np.square([each for each in scores if abs(each) > 0])  # zero for a mean that is missing or constant
    count = min(len(squares), n_disjoint)
    return float(np.sqrt((_PRIOR_PATTERNS + count * squares.mean()) / (_PRIOR_PATTERNS + count))) if count else 1.0
