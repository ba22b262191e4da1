"""A built model works with pymc-extras, which `make test-oldest` installs."""

import pytest

import spillover as sp
from tests.panels import simulated

pmx = pytest.importorskip("pymc_extras")


def test_a_laplace_approximation_agrees_with_the_fit():
    model, panel = sp.NetworkVAR(evolution="static"), simulated(8, 60)
    with model.build(panel, fast=True):  # the plain form takes a minute to compile
        found = pmx.fit_laplace(random_seed=1, progressbar=False).posterior["noise_sd"]
    expected = sp.fit(model, panel, seed=1).idata.posterior["noise_sd"]
    assert float(found.mean()) == pytest.approx(float(expected.mean()), abs=0.3 * float(expected.std()))
    assert float(found.std()) == pytest.approx(float(expected.std()), rel=0.15)
