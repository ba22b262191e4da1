"""A Gaussian copula between the counts of a row (Papamichalis, Ruane and Papamichalis 2025, section 2.3.2).

    exchangeable    z = sqrt(c) common + sqrt(1 - c) e,  so that any two scores have the correlation c
    network         z = e + c W e, scaled to unit variance

The margins are fitted first. Then c maximises the likelihood of pairs of cells.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betainc, ndtr, ndtri, owens_t, pdtr

from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values
from spillover.models.terms import Row

_MOST_PAIRS, _TAIL = 100_000, 1e-12  # over all rows; the probability past which scores stop


def cdf(counts: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:
    whole = np.maximum(counts, 0)
    found = (
        pdtr(whole, means) if dispersion is None else betainc(dispersion, whole + 1, dispersion / (dispersion + means))
    )
    return np.where(counts < 0, 0.0, found)


def quantile(chances: np.ndarray, means: np.ndarray, dispersion: Any) -> np.ndarray:
    """The least count whose `cdf` reaches each chance, by doubling steps from a normal guess and then halving."""
    shape, chances, means = chances.shape, np.clip(chances, _TAIL, 1 - _TAIL).ravel(), means.ravel()
    sizes = None if dispersion is None else np.broadcast_to(dispersion, shape).ravel()
    sd = np.sqrt(means + (0 if sizes is None else means**2 / sizes))
    probe, reach = np.floor(np.maximum(means + sd * ndtri(chances), 0)), np.ceil(sd / 8)
    low, high, open_ = np.full(len(means), -1.0), np.full(len(means), np.inf), np.arange(len(means))
    while len(open_):
        is_enough = cdf(probe, means[open_], None if sizes is None else sizes[open_]) >= chances[open_]
        high[open_[is_enough]], low[open_[~is_enough]] = probe[is_enough], probe[~is_enough]
        probe = probe + np.where(is_enough, -reach[open_], reach[open_])
        reach[open_] *= 2
        probe = np.where((probe > low[open_]) & (probe < high[open_]), probe, np.floor((low[open_] + high[open_]) / 2))
        is_open = high[open_] - low[open_] > 1
        probe, open_ = probe[is_open], open_[is_open]
    return high.reshape(shape)


def ties(problem: Problem, row: Row) -> Any:
    """The first network's W, or None for the exchangeable copula."""
    if problem.model.copula != "network":
        return None
    weights = next(iter(row.networks.values()))
    return sparse.csr_array((problem.nodes, problem.nodes)) if weights is None else weights


def scores(weights: Any, strength: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    own = rng.standard_normal(shape)
    if weights is None:
        return np.sqrt(strength) * rng.standard_normal((shape[0], 1)) + np.sqrt(1 - strength) * own
    return (own + strength * (weights @ own.T).T) / np.sqrt(1 + strength**2 * (weights * weights).sum(axis=1))


def both_below(one: np.ndarray, other: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The standard bivariate normal's distribution function, by Owen's (1956) T."""
    one, other, root = np.where(one == 0, 1e-9, one), np.where(other == 0, 1e-9, other), np.sqrt(1 - correlation**2)
    tails = owens_t(one, (other / one - correlation) / root) + owens_t(other, (one / other - correlation) / root)
    return (ndtr(one) + ndtr(other)) / 2 - tails - (one * other < 0) / 2


def _pairs(weights: Any, nodes: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """(6, pairs): the two nodes, then for a network w_ij + w_ji, their rows' product, and each row's square."""
    if weights is None:
        first = np.resize(rng.permutation(nodes), min(most, nodes * (nodes - 1)))
        return np.array([first, (first + rng.integers(1, nodes, len(first))) % nodes, *np.zeros((4, len(first)))])
    linked = sparse.triu(weights + weights.T, 1, "coo")
    kept = rng.permutation(linked.nnz)[:most]
    first, second, squares = linked.row[kept], linked.col[kept], (weights * weights).sum(axis=1)
    shared = (weights[first] * weights[second]).sum(axis=1)
    return np.array([first, second, linked.data[kept], shared, squares[first], squares[second]])


def estimate(problem: Problem, values: Values, predictor: np.ndarray) -> Values:
    """`copula` and its standard error, by the sandwich over the rows, given the cells' (T, N) predictors."""
    from scipy.optimize import minimize_scalar

    rng, rows = np.random.default_rng(0), problem.layout.rows(problem.start, problem.panel.times[problem.start :])
    found = [_pairs(ties(problem, row), problem.nodes, max(_MOST_PAIRS // problem.length, 1), rng) for row in rows]
    pairs, t = np.hstack(found), np.repeat(np.arange(problem.length), [each.shape[1] for each in found])
    nodes = pairs[:2].astype(int)
    seen = problem.used[t, nodes].all(axis=0)
    t, nodes, (direct, shared, *squares) = t[seen], nodes[:, seen], pairs[2:, seen]
    counts, means = problem.cells.response[t, nodes], np.exp(predictor[t, nodes])
    low, high = (ndtri(np.clip(cdf(counts - k, means, values.get("dispersion")), _TAIL, 1 - _TAIL)) for k in (1, 0))
    is_network = problem.model.copula == "network"

    def by_row(c: float) -> np.ndarray:
        r = (
            (c * direct + c**2 * shared) / np.sqrt(np.prod(1 + c**2 * np.array(squares), axis=0))
            if is_network
            else c + 0 * direct
        )
        r = np.clip(r, -0.999, 0.999)
        corners = both_below(np.array([high[0], low[0]])[:, None], np.array([high[1], low[1]]), r)
        box = corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]
        return np.bincount(t, np.log(np.maximum(box, _TAIL)), problem.length)

    best = minimize_scalar(lambda c: -by_row(c).sum(), bounds=(-0.99 * is_network, 0.99), options={"xatol": 1e-3}).x
    below, at, above = (by_row(best + step) for step in (-0.005, 0, 0.005))
    curvature = abs((2 * at - below - above).sum()) / 0.005**2
    error = np.linalg.norm(above - below) / 0.01 / curvature if curvature else np.inf
    return {"copula": np.asarray(best if len(t) else 0.0), "copula_se": np.asarray(error)}
