"""The sampler of undirected links, against enumeration with dense Gaussians."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

from spillover.filters.links import inverse
from spillover.filters.links.chain import OF_KIND, Hyperprior, LinkChain
from spillover.filters.links.gibbs import Scores

PAIRS, BOUNDS = np.array([[0, 1], [0, 2], [1, 2]]), np.array([0, 6, 12])
BETA, GAMMA, DIAGONAL, CHANCE, RATE = 0.4, 0.7, np.array([0.8, 1.0, 1.5]), 0.4, 0.1


def log_likelihood(scores, period, present, kinds):
    acts, precision = np.zeros((3, 3)), np.diag(DIAGONAL)
    for (first, second), kind in zip(PAIRS[present], kinds[present], strict=True):
        acts[first, second], acts[second, first] = kind != 2, kind != 1
        gap = np.eye(3)[first] - np.eye(3)[second]
        precision = precision + GAMMA * np.outer(gap, gap)
    residuals = (scores.now - BETA * acts @ scores.lagged)[:, BOUNDS[period] : BOUNDS[period + 1]]
    return stats.multivariate_normal.logpdf(residuals.T, cov=np.linalg.inv(precision)).sum()


def enumerated(scores):
    """(pair, kind, period)"""
    redraw, weights, outcomes = 1 - (1 - RATE) ** 6, [], []
    for kinds in map(np.array, product(range(3), repeat=3)):
        graphs = list(map(np.array, product([False, True], repeat=3)))
        fits = [[log_likelihood(scores, period, graph, kinds) for graph in graphs] for period in range(2)]
        for (i, before), (j, after) in product(enumerate(graphs), repeat=2):
            moves = redraw * np.where(after, CHANCE, 1 - CHANCE) + (1 - redraw) * (before == after)
            prior = OF_KIND[kinds] * np.where(before, CHANCE, 1 - CHANCE) * moves
            weights.append(np.log(prior).sum() + scores.power * (fits[0][i] + fits[1][j]))
            outcomes.append(np.eye(3)[kinds][..., None] * np.column_stack([before, after])[:, None])
    return np.tensordot(softmax(weights), outcomes, 1)


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_the_sweeps_give_the_enumerated_probabilities(power):
    rng = np.random.default_rng(0)
    lagged = rng.normal(size=(3, 12))
    scores = Scores(0.4 * lagged[[1, 0, 0]] + 0.7 * rng.normal(size=(3, 12)), lagged, BOUNDS, PAIRS, power)
    chain = LinkChain(scores, Hyperprior(np.full((2, 2), np.nan), np.array([CHANCE, RATE]), np.zeros((0, 3))), rng)
    chain.beta, chain.gamma, chain.diagonal = BETA, GAMMA, DIAGONAL
    residuals, inverses = scores.now.copy(), inverse.Inverses.of(np.array([np.diag(DIAGONAL)] * 2))
    found = np.mean([chain.sweep(residuals, inverses) for _ in range(6000)], axis=0)
    expected = enumerated(scores)
    assert np.ptp(expected.sum(axis=1)) > 0.3  # the data matter
    assert_allclose(found, expected, atol=0.01)


@given(st.integers(0, 1000), st.integers(1, 80))
def test_delayed_updates_equal_the_inverse(seed, count):
    rng, precision = np.random.default_rng(seed), np.eye(5)
    inverses = inverse.Inverses.of(precision[None].copy())
    for _ in range(count):
        (first, second), weight = rng.choice(5, 2, replace=False), rng.random()
        gap = np.eye(5)[first] - np.eye(5)[second]
        precision += weight * np.outer(gap, gap)
        inverse.add(inverses, 0, first, second, -1.0, weight)
    assert_allclose(inverse.variance(inverses, 0, first, second, -1.0), gap @ np.linalg.solve(precision, gap))
