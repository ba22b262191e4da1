"""The break filter and samplers against enumeration, and against importance sampling from the rules as written."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from spillover.filters.breaks import block_moves, indicators, online, steps
from spillover.filters.breaks.innovations import (
    CURRENT,
    LAGGED,
    MIXTURE,
    InnovationDistribution,
    draw_breaks,
    scales_of,
)
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.numerics import normal
from spillover.models.network_var.changepoints.chain import BreakChain
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.priors import Parameter, Prior
from spillover.models.parts.states import BreakingStates
from tests import dense

RULES = {"mixture": MIXTURE, "threshold": CURRENT, "lagged-threshold": LAGGED}


def regression(n_steps, size, seed):
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(n_steps, 3, size))
    values = np.einsum("tnk,tk->tn", designs, 1.0 * (np.arange(n_steps) >= 2)[:, None] * np.eye(size)[-1])
    values += rng.normal(size=values.shape)
    return designs, values, designs.swapaxes(1, 2) @ designs, np.einsum("tnk,tn->tk", designs, values)


def walk_from(n_steps, size):
    return Dynamics(np.ones(size), np.zeros((n_steps, size)), np.zeros(size), np.eye(size))


@given(st.floats(-690, -1e-3))
def test_the_normal_quantile_equals_scipys(log_p):
    assert normal.quantile(np.exp(log_p)) == pytest.approx(special.ndtri(np.exp(log_p)), abs=1e-11)


def enumerated(designs, values, prior):
    """Each pattern of breaks with its log joint density and its dense posterior."""
    n_steps, _, size = designs.shape
    small, jump, rate, _ = prior.values
    for pattern in itertools.product([0, 1], repeat=(n_steps - 1) * size):
        breaks = np.reshape([0] * size + list(pattern), (n_steps, size))
        sds = np.sqrt(small**2 + breaks * jump**2)
        solution = dense.solve(designs, np.eye(3), values, np.ones(size), sds, np.zeros(size), np.eye(size))
        yield breaks, solution.evidence + stats.bernoulli.logpmf(breaks[1:], rate).sum(), solution


def test_the_mixture_filter_and_the_moves_equal_enumeration():
    designs, values, information, potential = regression(4, 2, seed=1)
    prior = InnovationDistribution(MIXTURE, np.array([[0.1, 0.05], [0.8, 1.2], [0.2, 0.1], [0, 0]]), np.zeros(2, bool))
    patterns, logs, solutions = zip(*enumerated(designs, values, prior), strict=True)
    weights, rng, dynamics = special.softmax(logs), np.random.default_rng(0), walk_from(4, 2)
    exact = np.tensordot(weights, patterns, 1)

    def filtered(most):
        return online.run(information, potential, dynamics.transition, prior, online.start(dynamics), most, rng)

    found, evidence = filtered(64), special.logsumexp(logs) - stats.norm.logpdf(values).sum()
    assert found.log_normaliser.sum() == pytest.approx(evidence)
    assert_allclose(found.probability[-1], exact[-1])
    assert_allclose(found.moments.mean[-1], weights @ [each.filtered_mean[-1] for each in solutions])
    assert np.mean([np.exp(filtered(3).log_normaliser.sum() - evidence) for _ in range(4000)]) == pytest.approx(
        1, abs=0.02
    )
    breaks, total = np.zeros((4, 2), bool), 0
    for _ in range(20000):
        breaks = indicators.relocate(information, potential, dynamics, prior, breaks, (0, 4), 1, rng)
        breaks = block_moves.move_blocks(information, potential, dynamics, prior, breaks, (0, 4), 10, rng)
        total = total + breaks
    assert_allclose(total / 20000, exact, atol=0.015)


def test_the_filter_keeps_a_history_that_a_later_states_break_redeems():
    """The data fit a break in the second state perfectly, and one in the first state only in part."""
    information = np.tile(1e4 * np.array([[1, 0.7], [0.7, 1]]), (12, 1, 1))
    potential = np.einsum("tij,tj->ti", information, np.outer(np.arange(12) >= 8, [0, 1.0]))
    prior = InnovationDistribution(MIXTURE, np.array([[0.0, 0], [1, 1], [0.01, 0.01], [0, 0]]), np.zeros(2, bool))
    start = online.start(walk_from(12, 2))
    found = online.run(information, potential, np.ones(2), prior, start, 20, np.random.default_rng(0))
    assert_allclose(found.probability[8], [0, 1], atol=0.05)


@given(st.sampled_from(list(RULES.values())), st.integers(0, 10**6))
def test_the_walk_obeys_the_thresholds_and_can_be_inverted(rule, seed):
    rng, quadratic = np.random.default_rng(seed), regression(8, 2, seed)[2:]
    prior = InnovationDistribution(
        rule, rng.uniform([[0.05], [0.5], [0.1], [0.05]], [[0.3], [2], [0.4], [0.5]], (4, 2)), np.zeros(2, bool)
    )
    scales, noise = scales_of(prior), rng.normal(size=(9, 2))
    breaks = indicators.relocate(*quadratic, walk_from(8, 2), prior, np.zeros((8, 2), bool), (0, 8), 20, rng)
    there = steps.walk(*quadratic, walk_from(8, 2), prior, breaks, noise, True)
    back = steps.walk(*quadratic, walk_from(8, 2), prior, breaks, there.innovations, False)
    assert_allclose(back.noise, noise, atol=1e-6)
    assert back.log_weight == pytest.approx(there.log_weight)
    assert_allclose(there.path, there.innovations.cumsum(axis=0)[1:])
    passes = np.abs(there.innovations[1:]) > scales.threshold
    expected = {MIXTURE: breaks[1:], CURRENT: passes[1:], LAGGED: passes[1:] & passes[:-1]}[rule]
    assert (breaks[1:] == expected).all()
    assert not draw_breaks(prior, scales, 8, rng)[0].any()


def from_the_prior(evolution, count, n_steps, rng):
    """The rules as the manual states them, with rejection for the truncations."""
    drawn = {
        "state_sd": stats.lognorm(0.4, scale=0.2).rvs(count, rng),
        "break_sd": stats.lognorm(0.4, scale=1.0).rvs(count, rng),
        "break_rate": rng.beta(3, 12, count),
        "threshold": stats.lognorm(0.4, scale=0.3).rvs(count, rng),
    }
    small, large_sd = drawn["state_sd"], np.hypot(drawn["state_sd"], drawn["break_sd"])
    lagged_threshold, step, moves, breaks = small * stats.norm.isf(drawn["break_rate"] / 2), np.zeros(count), [], []
    for t in range(n_steps):
        is_large = (rng.random(count) < drawn["break_rate"]) & (t > 0)
        if evolution == "lagged-threshold":
            is_large = np.abs(step) > lagged_threshold
        sd = np.where(is_large, large_sd, small)
        step = rng.normal(0, sd)
        while evolution == "threshold" and (wrong := (np.abs(step) > drawn["threshold"]) != is_large).sum() > 5:
            step[wrong] = rng.normal(0, sd[wrong])
        moves.append(step)
        breaks.append(is_large & (np.abs(step) > lagged_threshold) if evolution == "lagged-threshold" else is_large)
    return drawn, rng.normal(size=count) + np.cumsum(moves, axis=0), np.array(breaks)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("evolution", RULES)
def test_the_chain_equals_brute_force(evolution, family):
    """The counts get a rough Gaussian surrogate, and two windows, so the correction has work to do."""
    rng, counts = np.random.default_rng(0), np.array([[1.0], [2], [1], [7], [9], [6]])
    exact = {
        "gaussian": lambda path: stats.norm.logpdf(np.log(counts), path, 0.4).sum(axis=0),
        "poisson": lambda path: (counts * path - np.exp(path)).sum(axis=0),
    }[family]
    drawn, paths, breaks = from_the_prior(evolution, 1_500_000, 6, rng)
    weights = special.softmax(exact(paths))
    priors = {
        "state_sd": Prior("log-normal", median=0.2, sigma=0.4),
        "break_sd": Prior("log-normal", median=1.0, sigma=0.4),
        "break_rate": Prior("beta", a=3, b=12),
        "threshold": Prior("log-normal", median=0.3, sigma=0.4),
    }
    names = [each.name for each in EVOLUTIONS[evolution].parameters(np.ones(1), 0.2)]
    parameters = {name: Parameter(name, priors[name], "k", 1, name == "break_rate") for name in names}
    states = BreakingStates(np.ones(1, bool), np.zeros(1, bool), EVOLUTIONS[evolution], np.ones(1), np.eye(1))
    information = np.full((6, 1), 0.4**-2) if family == "gaussian" else counts / 2
    quadratic, chain = (
        (information[..., None], information * np.log(counts)),
        BreakChain(states, parameters.values(), 6, 200, rng),
    )
    correction = None if family == "gaussian" else lambda draw: exact(draw.path)[0]
    for _ in range(200):
        chain.advance(quadratic, correction)
    chain._windows = 1 + (family == "poisson")
    draws = [chain.advance(quadratic, correction) for _ in range(12000)]
    draws = [draw._asdict() | draw.values._asdict() for draw in draws]

    for name, values in {"is_break": breaks, "path": paths, **{name: drawn[name] for name in names}}.items():
        sampled, expected = np.array([draw[name] for draw in draws])[..., 0], values @ weights
        batches = sampled.reshape(30, -1, *sampled.shape[1:]).mean(axis=1)
        se = np.sqrt(batches.var(axis=0, ddof=1) / 30 + (values.T - expected).T ** 2 @ weights**2)
        assert np.all(np.abs(sampled.mean(axis=0) - expected) <= 4 * se), name
        assert np.all(se < 0.02)
