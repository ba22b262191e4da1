"""A Gaussian copula between the counts of a row (Papamichalis, Ruane and Papamichalis 2025, section 2.3.2).

    exchangeable    z = sqrt(c) common + sqrt(1 - c) e,  so that any two scores have the correlation c
    network         z = e + c W e, scaled to unit variance

The margins are fitted first. Then c maximises the likelihood of pairs of cells.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri, owens_t

from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.parts.families import TAIL, CountFamily
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.past import StepInputs

_MOST_PAIRS = 100_000  # over all rows


def sample(
    space: StateSpace, row: StepInputs, eta: np.ndarray, shape: np.ndarray, strength: Any, rng: np.random.Generator
) -> np.ndarray:
    """(draw, N) dependent counts."""
    assert isinstance(space.family, CountFamily)
    scores = _scores(_ties(space, row), np.reshape(strength, (-1, 1)), eta.shape, rng)
    return space.family.quantile(ndtr(scores), np.exp(eta), shape)


def _ties(space: StateSpace, row: StepInputs) -> Any:
    """The first network's W, or None for the exchangeable copula."""
    if space.model.copula != "network":
        return None
    weights = next(iter(row.networks.values()))
    return sparse.csr_array((space.nodes, space.nodes)) if weights is None else weights


def _scores(weights: Any, strength: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    own = rng.standard_normal(shape)
    if weights is None:
        return np.sqrt(strength) * rng.standard_normal((shape[0], 1)) + np.sqrt(1 - strength) * own
    return (own + strength * (weights @ own.T).T) / np.sqrt(1 + strength**2 * (weights * weights).sum(axis=1))


def both_below(one: np.ndarray, other: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The standard bivariate normal's distribution function, by Owen's (1956) T."""
    one = np.where(one == 0, 1e-9, one)
    other = np.where(other == 0, 1e-9, other)
    root = np.sqrt(1 - correlation**2)
    tails = owens_t(one, (other / one - correlation) / root) + owens_t(other, (one / other - correlation) / root)
    return (ndtr(one) + ndtr(other)) / 2 - tails - (one * other < 0) / 2


def _pairs(weights: Any, nodes: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """(6, pairs): the two nodes, then for a network w_ij + w_ji, their rows' product, and each row's square."""
    if weights is None:
        first = np.resize(rng.permutation(nodes), min(most, nodes * (nodes - 1)))
        return np.array([first, (first + rng.integers(1, nodes, len(first))) % nodes, *np.zeros((4, len(first)))])
    linked = sparse.triu(weights + weights.T, 1, "coo")
    kept = rng.permutation(linked.nnz)[:most]
    first, second = linked.row[kept], linked.col[kept]
    squares = (weights * weights).sum(axis=1)
    shared = (weights[first] * weights[second]).sum(axis=1)
    return np.array([first, second, linked.data[kept], shared, squares[first], squares[second]])


def _normal_score(family: CountFamily, counts: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
    below = np.where(counts < 0, 0.0, family.cdf(np.maximum(counts, 0), means, shape))
    return ndtri(np.clip(below, TAIL, 1 - TAIL))


def estimated(smoother: Smoother) -> Hyperparameters:
    """The smoother's values, with any copula's strength given its margins, and a sandwich error over the rows."""
    space, values = smoother.space, smoother.values
    if not space.model.copula:
        return values
    from scipy.optimize import minimize_scalar

    assert isinstance(space.family, CountFamily)
    rng = np.random.default_rng(0)
    most = max(_MOST_PAIRS // space.length, 1)
    by_step = [_pairs(_ties(space, row), space.nodes, most, rng) for row in space.design.inputs_from(space.start)]
    pairs = np.hstack(by_step)
    t = np.repeat(np.arange(space.length), [each.shape[1] for each in by_step])
    is_seen = space.used[t, pairs[:2].astype(int)].all(axis=0)
    t, pairs = t[is_seen], pairs[:, is_seen]
    nodes = pairs[:2].astype(int)
    direct, shared, squares = pairs[2], pairs[3], pairs[4:]
    counts = space.cells.response[t, nodes]
    means = np.exp(smoother.predictor().mean[t, nodes])
    low = _normal_score(space.family, counts - 1, means, values.shape)
    high = _normal_score(space.family, counts, means, values.shape)
    is_network = space.model.copula == "network"

    def log_likelihood_by_row(c: float) -> np.ndarray:
        correlation = np.full(len(t), c)
        if is_network:
            correlation = (c * direct + c**2 * shared) / np.sqrt(np.prod(1 + c**2 * squares, axis=0))
        correlation = np.clip(correlation, -0.999, 0.999)
        corners = both_below(np.array([high[0], low[0]])[:, None], np.array([high[1], low[1]]), correlation)
        box = corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]
        return np.bincount(t, np.log(np.maximum(box, TAIL)), space.length)

    bounds = (-0.99 if is_network else 0.0, 0.99)
    best = minimize_scalar(lambda c: -log_likelihood_by_row(c).sum(), bounds=bounds, options={"xatol": 1e-3}).x
    below, at, above = (log_likelihood_by_row(best + step) for step in (-0.005, 0, 0.005))
    curvature = abs((2 * at - below - above).sum()) / 0.005**2
    error = np.linalg.norm(above - below) / 0.01 / curvature if curvature else np.inf
    return values._replace(copula=np.asarray(best if len(t) else 0.0), copula_se=np.asarray(error))
