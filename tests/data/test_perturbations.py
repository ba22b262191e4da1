"""Networks damaged for the stress test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spillover as sp
from spillover.data import perturbations

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@given(st.integers(0, 10**6))
def test_damage_keeps_what_it_should(seed):
    network, rng = sp.simulate_network(20, seed=seed), np.random.default_rng(seed)
    before, after = (each.matrices[0].toarray() for each in (network, perturbations.rewired(network, rng)))
    assert all((before.sum(axis) == after.sum(axis)).all() for axis in (0, 1))
    assert (after.max(), after.trace()) == (1, 0)
    assert perturbations.thinned(network, 0.5, rng).matrices[0].nnz == before.sum() / 2
    assert_allclose(perturbations.blurred(network, 0.3).matrices[0].sum(axis=1), before.sum(axis=1))
    assert sorted(perturbations.permuted(network, rng).matrices[0].sum(axis=1)) == sorted(before.sum(axis=1))
