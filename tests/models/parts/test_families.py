"""Every registered family, against SciPy and finite differences. A new one needs its line in tests/distributions.py."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from spillover.filters.likelihoods import densities
from spillover.filters.runtime.callbacks import Callback, call_for_one
from spillover.models.parts.families import FAMILIES
from tests.distributions import SCIPY, log_density
from tests.models.toy_parts import TOY_FAMILIES

ALL = FAMILIES | TOY_FAMILIES
SD, SHAPE, STEP = 1.5, 4.0, 1e-4
ETA = np.linspace(-2, 3, 60).reshape(3, 20)


def those(condition):
    return pytest.mark.parametrize("name", [name for name, family in ALL.items() if condition(family)])


def cells(name):
    return SCIPY[name](ETA, SD, SHAPE).rvs(random_state=0).astype(float)


def terms_at(name, y, eta):
    return densities.density_terms(ALL[name].observation_density.at(SHAPE), y, eta, np.full((1, y.shape[1]), SD**2))


def assert_drawn_from(draws, distribution):
    """By the randomised probability integral transform, which serves discrete distributions too."""
    below = distribution.cdf(draws - 1e-9)
    ranks = below + np.random.default_rng(0).random(draws.shape) * (distribution.cdf(draws) - below)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ALL)
def test_the_compiled_density_has_scipys_value_slope_and_curvature(name):
    y = cells(name)
    density = partial(log_density, name, sd=SD, shape=SHAPE)
    terms = terms_at(name, y, ETA)
    assert_allclose(terms.log_density, density(y, ETA), rtol=1e-12)
    assert_allclose(terms.score, (density(y, ETA + STEP) - density(y, ETA - STEP)) / (2 * STEP), atol=1e-6)
    curvature = (2 * density(y, ETA) - density(y, ETA + STEP) - density(y, ETA - STEP)) / STEP**2
    if ALL[name].is_continuous:  # Fisher's, which for Gaussian observations is the same
        curvature = SCIPY[name](0, SD, SHAPE).expect(
            lambda e: ((density(e, STEP) - density(e, -STEP)) / (2 * STEP)) ** 2
        )
    assert_allclose(terms.weight, curvature, atol=2e-5)


@pytest.mark.parametrize("name", ALL)
def test_pymc_has_scipys_density(name):
    distribution, arguments = ALL[name].in_pymc(pt.as_tensor(ETA), SD, np.float64(SHAPE))
    found = pm.logp(getattr(pm, distribution).dist(**arguments), cells(name)).eval(mode="FAST_COMPILE")
    assert_allclose(found, log_density(name, cells(name), ETA, SD, SHAPE), rtol=1e-6)


@pytest.mark.parametrize("name", ALL)
def test_the_sampler_and_the_mean_are_scipys(name):
    eta = np.tile(ETA, (300, 1))
    assert_drawn_from(ALL[name].sample(eta, SD, SHAPE, np.random.default_rng(1)), SCIPY[name](eta, SD, SHAPE))
    assert_allclose(ALL[name].mean(ETA), SCIPY[name](ETA, SD, SHAPE).mean())


@those(lambda family: family.is_continuous)
def test_the_fisher_information_about_the_scale(name):
    def slope(error):
        at = [log_density(name, error, 0.0, SD * np.exp(change), SHAPE) for change in (STEP, -STEP)]
        return (at[0] - at[1]) / (2 * STEP)

    errors = cells(name) - ETA
    squares = densities.weighted_squares(ALL[name].observation_density.at(SHAPE), errors**2, np.full((1, 20), SD**2))
    assert_allclose(squares / SD**2 - 1, slope(errors), atol=1e-6)
    information = SCIPY[name](0, SD, SHAPE).expect(lambda error: slope(error) ** 2)
    assert ALL[name].log_sd_information(SHAPE) == pytest.approx(information, rel=1e-5)


@those(lambda family: not family.is_continuous)
def test_discrete_observations_have_scipys_variance_and_are_coupled_in_order(name):
    family = ALL[name]
    assert_allclose(family.variance(family.mean(ETA), SHAPE), SCIPY[name](ETA, SD, SHAPE).var())
    eta = np.array([np.tile(ETA + shift, (200, 1)) for shift in (0, 0.3)])
    coupled = family.coupled(family.mean(eta), SHAPE, np.random.default_rng(1))
    assert (coupled[1] >= coupled[0]).all()
    for draws, predictor in zip(coupled, eta, strict=True):
        assert_drawn_from(draws, SCIPY[name](predictor, SD, SHAPE))


@those(lambda family: not family.is_continuous)
def test_a_small_lag_coefficient_moves_the_mean_by_its_derivative(name):
    family = ALL[name]
    assert_allclose(family.lag_effect(STEP, family.mean(ETA)), family.mean(ETA + STEP) - family.mean(ETA), rtol=1e-3)


@those(lambda family: family.is_count)
def test_counts_have_scipys_distribution_function_and_quantiles(name):
    family = ALL[name]
    rng = np.random.default_rng(9)
    eta = rng.uniform(-4, 9, (50, 40))
    chances = rng.random(eta.shape)
    counts = family.quantile(chances, np.exp(eta), 0.7)
    assert_array_equal(counts, SCIPY[name](eta, SD, 0.7).ppf(chances))
    assert_allclose(family.cdf(counts, np.exp(eta), 0.7), SCIPY[name](eta, SD, 0.7).cdf(counts))
    assert_allclose(
        densities.density_terms(family.observation_density.at(0.7), counts, eta, np.ones((1, 40))).log_density,
        log_density(name, counts, eta, SD, 0.7),
        rtol=1e-7,
    )


def returns_one(y, eta, variance, shape):
    return y - eta


def returns_an_integer(y, shape):
    return 0


def test_a_density_of_the_wrong_form_is_refused():
    with pytest.raises(TypeError, match="must take 4 floats and return 3"):
        densities.GAUSSIAN._replace(expansion=Callback(returns_one)).at()
    with pytest.raises(TypeError, match="one float or three"):
        densities.GAUSSIAN._replace(normaliser=Callback(returns_an_integer)).at()


def test_closures_over_different_numbers_have_their_own_code():
    def times(factor):
        return Callback(lambda x: factor * x)

    call = njit(lambda address: call_for_one(address, (1.0,)))
    assert [call(times(factor).address(1, 1)) for factor in (3.0, 30.0)] == [3.0, 30.0]
    with pytest.raises(TypeError, match="only numbers"):
        times(np.ones(1)).address(1, 1)
