"""The slots' sampler, against enumeration of every path and quadrature over the weights."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spillover.filters import slots as kernels
from spillover.filters.densities import GAUSSIAN
from spillover.filters.slots import WEIGHT_SHAPE, Slots, Targets

ROWS, RATE, PRIOR = 4, 0.3, np.array([[0.5, 0.3, 0.2]])
RNG = np.random.default_rng(0)
LAGS = np.vstack([RNG.normal(size=(3, ROWS)), np.zeros(ROWS)])
CELLS = np.array([[0.6 * LAGS[1, 0], LAGS[2, 1], np.nan, -0.3]])
TARGETS = Targets(CELLS, np.zeros((1, ROWS)), np.full((1, ROWS), 0.2), np.ones(ROWS), LAGS, np.array([[3, 1, 2]]))
PATHS = np.array(list(product(range(3), repeat=ROWS)))
FIRST_EDGE, NODES = np.array([0, 2]), np.arange(1)


def path_priors():
    steps = RATE * PRIOR[0, PATHS[:, 1:]] + (1 - RATE) * (PATHS[:, 1:] == PATHS[:, :-1])
    return PRIOR[0, PATHS[:, 0]] * steps.prod(axis=1)


def exact(shares, share_weights):
    """(2, edge, row) mean weights and probabilities, with two slots of which the first has one of these `shares`."""
    first, second = PATHS[:, None, None], PATHS[None, :, None]
    sizes = shares[:, None] * (first > 0), (1 - shares[:, None]) * (second > 0)
    total = np.maximum(sum(sizes), 1e-300)
    weights = np.array([(sizes[0] * (first == state) + sizes[1] * (second == state)) / total for state in (1, 2)])
    column = weights[0] * LAGS[1] + weights[1] * LAGS[2]
    posterior = np.exp(np.nansum(-((CELLS[0] - column) ** 2) / 0.4, axis=-1)) * share_weights
    posterior *= np.outer(path_priors(), path_priors())[..., None]
    return np.einsum("abs,keabst->ket", posterior / posterior.sum(), np.array([weights, weights > 0]))


@pytest.mark.parametrize("inclusion", [(1.0, 1.0, 1.0), (1.0, 0.15, 0.4)])
def test_the_sampler_equals_enumeration(inclusion):
    rng, sweeps = np.random.default_rng(1), 40_000
    slots, moments = Slots(np.zeros((1, 2, ROWS), np.int16), np.ones((1, 2))), np.zeros((3, 2, ROWS), np.float32)
    density, pooled = GAUSSIAN.at(), np.array([inclusion])
    for _ in range(sweeps):
        kernels.sweep(density, TARGETS, slots, PRIOR, RATE, pooled, NODES, rng)
        kernels.add_moments(slots, FIRST_EDGE, moments)
    shares = (np.arange(40) + 0.5) / 40
    assert_allclose(
        moments[::2] / sweeps, exact(shares, stats.beta.pdf(shares, WEIGHT_SHAPE, WEIGHT_SHAPE)), atol=0.015
    )


def test_one_slots_chances_are_exact_when_smoothed_and_at_the_filters_last_row():
    column = LAGS[TARGETS.source_of[0, PATHS], np.arange(ROWS)]
    posterior = path_priors() * np.exp(np.nansum(-((CELLS[0] - column) ** 2) / 0.4, axis=1))
    expected = np.array([posterior @ (state == PATHS) for state in (1, 2)]) / posterior.sum()
    slots, sums = Slots(np.zeros((1, 1, ROWS), np.int16), np.ones((1, 1))), np.zeros((2, 2, ROWS), np.float32)
    kernels.add_chances(GAUSSIAN.at(), TARGETS, slots, PRIOR, RATE, FIRST_EDGE, NODES, sums)
    assert_allclose(sums[1], expected, atol=1e-6)
    found = np.zeros((3, ROWS, 2), np.float32)
    kernels.follow(GAUSSIAN.at(), TARGETS, PRIOR[None].copy(), slots.weights, PRIOR, RATE, FIRST_EDGE, NODES, found)
    assert_allclose(found[2, -1], expected[:, -1], atol=1e-6)
