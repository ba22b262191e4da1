"""Every registered evolution's simulated steps and filter dynamics, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.states import StateDraws, states_for

SMALL, JUMP, RATE, THRESHOLD, PERSISTENCE = 0.2, 1.0, 0.3, 0.25, 0.6
LARGE = np.hypot(SMALL, JUMP)
VALUES = Hyperparameters(
    state_sd=np.array([SMALL]),
    persistence=np.array([PERSISTENCE]),
    break_sd=np.array([JUMP]),
    break_rate=np.array([RATE]),
    threshold=np.array([THRESHOLD]),
)
COUNT = 20_000


def thresholded(x):
    inside = stats.truncnorm(-THRESHOLD / SMALL, THRESHOLD / SMALL, scale=SMALL).cdf(x)
    upper = stats.truncnorm(THRESHOLD / LARGE, np.inf, scale=LARGE)
    return (1 - RATE) * inside + RATE * (upper.cdf(x) + upper.sf(-x)) / 2


# The distribution function of a coefficient's step, from states of 1 and after a large step.
STEPS = {
    "shrinkage": stats.norm(0, SMALL).cdf,
    "random-walk": stats.norm(0, SMALL).cdf,
    "mean-reverting": stats.norm(PERSISTENCE - 1, SMALL).cdf,
    "mixture": lambda x: (1 - RATE) * stats.norm(0, SMALL).cdf(x) + RATE * stats.norm(0, LARGE).cdf(x),
    "threshold": thresholded,
    "lagged-threshold": stats.norm(0, LARGE).cdf,
}


def states_and_steps(name):
    evolution = EVOLUTIONS[name]
    states = states_for(evolution)(np.array([evolution.moves]), np.zeros(1, bool), evolution, np.ones(1), np.eye(1))
    before = StateDraws(np.ones((COUNT, len(states.column_of))), np.full((COUNT, 1), 5.0))
    after = states.moved(before, VALUES, 1.0, np.random.default_rng(0))
    return states, (after.states - before.states).sum(axis=1)


@pytest.mark.parametrize("name", EVOLUTIONS)
def test_simulated_steps_have_their_distribution(name):
    _, steps = states_and_steps(name)
    if EVOLUTIONS[name].moves:
        assert stats.kstest(steps, STEPS[name]).pvalue > 0.001
    else:
        assert not steps.any()


@pytest.mark.parametrize("name", [name for name, each in EVOLUTIONS.items() if getattr(each, "filter_is_exact", True)])
def test_the_filters_dynamics_have_the_moments_of_those_steps(name):
    states, steps = states_and_steps(name)
    dynamics = states.dynamics(VALUES, 2)
    expected = (dynamics.transition - 1).sum(), np.linalg.norm(dynamics.step_sd[1])
    assert_allclose([steps.mean(), steps.std()], expected, atol=0.015)
