"""The slots' sampler, against enumeration of every path and quadrature over the weights and the hyperparameters."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

from spillover.filters.likelihoods.densities import GAUSSIAN, POISSON
from spillover.filters.slots import markov, online, prior, runs, sampler
from spillover.filters.slots.prior import EFFECT_SD, Hyperprior
from spillover.filters.slots.state import WEIGHT_SHAPE, Slots, Targets, add_moments

STEPS, RATE, FRESH = 4, 0.3, np.array([[0.5, 0.3, 0.2]])
LAGS = np.vstack([np.random.default_rng(0).normal(size=(3, STEPS)), np.zeros(STEPS)])
PATHS = np.array(list(product(range(3), repeat=STEPS)))
FIRST_EDGE, NODES, COVARIATE = np.array([0, 2]), np.arange(1), np.array([[0.5, -0.5]])
FAMILIES = {
    "gaussian": (
        GAUSSIAN,
        [0.6 * LAGS[1, 0], LAGS[2, 1], np.nan, -0.3],
        lambda y, x: stats.norm.logpdf(y, x, 0.2**0.5),
    ),
    "poisson": (POISSON, [0.0, 1.0, np.nan, 6.0], lambda y, x: stats.poisson.logpmf(y, np.exp(x))),
}


def targets_of(family):
    response = np.array([FAMILIES[family][1]])
    return Targets(
        response, 0 * LAGS[:1], np.full((1, STEPS), 0.2), np.ones(STEPS), LAGS, np.array([[3, 1, 2]]), FIRST_EDGE
    )


def likelihood(family, column):
    _, response, log_density = FAMILIES[family]
    return np.exp(np.nansum(log_density(np.array(response), column), axis=-1))


def path_priors(probabilities=FRESH[0], rate=RATE):
    steps = rate * probabilities[PATHS[:, 1:]] + (1 - rate) * (PATHS[:, 1:] == PATHS[:, :-1])
    return probabilities[PATHS[:, 0]] * steps.prod(axis=1)


def midpoints(count):
    return (np.arange(count) + 0.5) / count


def exact(family):
    """For two slots: the (2, edge, time) mean weights and probabilities, and the hyperparameters' means."""
    shares, first, second = midpoints(30), PATHS[:, None, None], PATHS[None, :, None]
    sizes = shares[:, None] * (first > 0), (1 - shares[:, None]) * (second > 0)
    total = np.maximum(sum(sizes), 1e-300)
    weights = np.array([(sizes[0] * (first == state) + sizes[1] * (second == state)) / total for state in (1, 2)])
    fit = likelihood(family, weights[0] * LAGS[1] + weights[1] * LAGS[2])
    fit *= stats.beta.pdf(shares, WEIGHT_SHAPE, WEIGHT_SHAPE)
    occupancies = midpoints(20)
    masses = stats.beta.pdf(occupancies, 2, 2), stats.beta.pdf(occupancies, 3, 1)
    pairs, sums = np.zeros(fit.shape[:2]), np.zeros(4)
    for rate, effect in product(midpoints(20), np.linspace(-4, 4, 17) * EFFECT_SD):
        priors = np.array(
            [path_priors(np.append(1 - p, p * softmax(effect * COVARIATE[0])), rate) for p in occupancies]
        )
        mass = stats.beta.pdf(rate, 2, 4) * stats.norm.pdf(effect / EFFECT_SD)
        pairs += mass * np.outer(masses[0] @ priors, masses[1] @ priors)
        joint = mass * np.outer(*masses) * (priors @ fit.sum(axis=2) @ priors.T)
        sums += [
            rate * joint.sum(),
            joint.sum(axis=1) @ occupancies,
            joint.sum(axis=0) @ occupancies,
            effect * joint.sum(),
        ]
    posterior = fit * pairs[..., None]
    moments = np.einsum("abs,keabst->ket", posterior, np.array([weights, weights > 0]))
    return moments / posterior.sum(), sums / posterior.sum()


@pytest.mark.parametrize(("family", "redraws"), [("gaussian", 0.0), ("poisson", 0.0), ("poisson", 1.0)])
def test_the_sampler_equals_enumeration(family, redraws):
    rng, draws, targets, density = np.random.default_rng(1), 40_000, targets_of(family), FAMILIES[family][0].at()
    slots, moments = Slots(np.zeros((1, 2, STEPS), np.int16), np.ones((1, 2))), np.zeros((3, 2, STEPS), np.float32)
    hyperprior = Hyperprior(np.array([[2.0, 4.0], [2.0, 2.0], [3.0, 1.0]]), COVARIATE, FIRST_EDGE)
    poor = runs.expanded(density, targets, np.full((1, STEPS), -0.5))
    proposals = np.array([[[0, 0.2, 0.35, 1], [0, 0, 0.9, 1]]])
    values, sums = np.array([0.3, 0.5, 0.5, 0.0]), np.zeros(4)
    for _ in range(draws):
        sampler.sample(density, targets, poor, hyperprior, proposals, slots, values, 5, redraws, rng)
        add_moments(slots, FIRST_EDGE, moments)
        sums += values
    expected_moments, expected_values = exact(family)
    assert_allclose(moments[::2] / draws, expected_moments, atol=0.012)
    assert_allclose(sums[:3] / draws, expected_values[:3], atol=0.005)
    assert sums[3] / draws == pytest.approx(expected_values[3], abs=0.025)


def test_fixed_hyperparameters_stay_and_a_target_without_candidates_has_no_source():
    hyperprior = Hyperprior(np.full((2, 2), np.nan), COVARIATE, np.array([0, 2, 2]))
    values = np.array([0.1, 0.4, 1.0])
    assert_allclose(prior.fresh_chances(hyperprior, values, 3)[:, 0], [[0.6, *0.4 * softmax(COVARIATE[0])], [1, 0, 0]])
    prior.update(hyperprior, np.zeros((2, 1, STEPS), np.int16), values, np.random.default_rng(0))
    assert values[:2].tolist() == [0.1, 0.4]


def test_one_slots_probabilities_are_exact_when_smoothed_and_at_the_filters_last_step():
    targets = targets_of("gaussian")
    posterior = path_priors() * likelihood("gaussian", LAGS[targets.source_of[0, PATHS], np.arange(STEPS)])
    expected = np.array([posterior @ (state == PATHS) for state in (1, 2)]).T / posterior.sum()
    slots, sums = Slots(np.zeros((1, 1, STEPS), np.int16), np.ones((1, 1))), np.zeros((2, STEPS, 2), np.float32)
    quadratic = runs.expanded(GAUSSIAN.at(), targets, np.zeros((1, STEPS)))
    markov.add_chances(targets, quadratic, slots, FRESH[None], RATE, NODES, sums)
    assert_allclose(sums[1], expected, atol=1e-6)
    found = np.zeros((3, STEPS, 2), np.float32)
    online.follow(GAUSSIAN.at(), targets, FRESH[None].copy(), slots.weights, FRESH, RATE, NODES, found)
    assert_allclose(found[2, -1], expected[-1], atol=1e-6)
