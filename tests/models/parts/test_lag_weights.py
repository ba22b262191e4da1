"""Every term that draws on the past passes a shock on as its finite differences do."""

from contextlib import suppress
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from spillover.models.parts.past import Past
from spillover.models.parts.terms import basic, memories
from spillover.models.parts.terms.basic import NodeTerm
from tests.panels import simulated

KINDS = [
    each for each in (vars(basic) | vars(memories)).values() if isinstance(each, type) and issubclass(each, NodeTerm)
]
KINDS.remove(NodeTerm)
ROWS = np.random.default_rng(0).normal(size=(60, 4))
REACH = 3
# With every switch on that adds a term, a model has one of each kind.
SWITCHES = [each.name for each in fields(sp.NetworkVAR) if each.default is False]
MODELS = [sp.NetworkVAR(lags=REACH, mean_lags=1, factors=1, node_effects="factors")]
for name in SWITCHES:
    with suppress(sp.InputError):  # one that needs another option adds no term alone
        MODELS.append(sp.NetworkVAR(family="poisson", **{name: True}))
TERMS = {term for model in MODELS for term in model.terms(simulated()) if isinstance(term, NodeTerm)}


def own(term, rows, change=0.0):
    past = Past(
        max(REACH, term.reach), filter(None, [term.running_summary]), log_lags=False, is_count=False, contrasts=ROWS[:1]
    )
    for row in rows:
        past.push(row)
    past.shift_last(change * np.ones(4))
    return term.own(past)


def shocked(order):
    rows = ROWS.copy()
    rows[-order, 0] += 1
    return rows


@pytest.mark.parametrize("kind", KINDS)
def test_lag_weights_are_finite_differences(kind):
    """Or the term says in a note what they leave out."""
    instances = [term for term in TERMS if type(term) is kind]
    assert instances, "No option of NetworkVAR that this test turns on gives such a term."
    for term in instances:
        weights = term.lag_weights(max(REACH, term.reach))
        claimed = np.outer([weights.get(order, 0.0) for order in range(1, 50)], np.eye(4)[0])
        found = [own(term, shocked(order)) - own(term, ROWS) for order in range(1, 50)]
        assert np.allclose(found, claimed, atol=1e-6) != bool(term.propagation_note)
        assert_allclose(own(term, ROWS, np.eye(4)[0]), own(term, shocked(1)))


def test_a_baselines_lag_weights_are_finite_differences_once_it_has_converged():
    rows = np.random.default_rng(0).normal(size=(600, 4))
    for term in sp.NetworkVAR(lags=0, intercept=False, levels=True, damped_trend=True, profiles=7).terms(simulated()):
        for order in (1, 2, 6):
            moved = rows.copy()
            moved[-order] += 1
            assert_allclose(own(term, moved) - own(term, rows), term.lag_weights(1).get(order, 0), atol=1e-5)
        assert_allclose(own(term, rows, 1.0) - own(term, rows), term.lag_weights(1).get(1, 0), atol=1e-5)
