"""Every kind of prior, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import spillover as sp
from spillover.models.parts.priors import KINDS, double_gamma_log_density
from spillover.models.parts.pymc_variables import SoftPower

SCIPY = {
    sp.Prior("normal", mean=-1, sd=2): stats.norm(-1, 2),
    sp.Prior("half-normal", scale=2): stats.halfnorm(scale=2),
    sp.Prior("half-cauchy", scale=2): stats.halfcauchy(scale=2),
    sp.Prior("log-normal", median=2, sigma=0.5): stats.lognorm(0.5, scale=2),
    sp.Prior("gamma", shape=2, rate=3): stats.gamma(2, scale=1 / 3),
    sp.Prior("beta", a=2, b=3): stats.beta(2, 3),
}


@pytest.mark.parametrize("kind", KINDS)
def test_both_engines_read_a_prior_as_scipy_does(kind):
    ((prior, reference),) = (pair for pair in SCIPY.items() if pair[0].kind == kind)
    name, arguments = prior.in_pymc()
    in_pymc = pm.logp(getattr(pm, name).dist(**arguments), np.float64(0.4)).eval(mode="FAST_COMPILE")
    assert prior.log_density(0.4) == pytest.approx(reference.logpdf(0.4))
    assert in_pymc == pytest.approx(reference.logpdf(0.4))


@pytest.mark.parametrize("shape", [0.1, 0.2, 0.5, 1.5])
@pytest.mark.parametrize("size", [0.01, 0.3, 2.0])
def test_double_gamma_is_the_normal_gamma_mixture(shape, size):
    def integrand(log_variance):
        variance = np.exp(log_variance)
        return (
            stats.halfnorm.pdf(size, scale=variance**0.5)
            * stats.gamma.pdf(variance, shape, scale=0.7**2 / shape)
            * variance
        )

    assert np.exp(double_gamma_log_density(size, shape, 0.7)) == pytest.approx(integrate.quad(integrand, -20, 8)[0])


@pytest.mark.parametrize("power", [1, 2])
def test_soft_power_inverts_and_has_the_right_jacobian(power):
    transform, points = SoftPower(0.3, power), np.array([-8.0, -1, 0.5, 20])

    def value(tensor):
        return tensor.eval(mode="FAST_COMPILE")

    slope = (value(transform.backward(points + 1e-6)) - value(transform.backward(points - 1e-6))) / 2e-6
    assert value(transform.forward(transform.backward(points))) == pytest.approx(points)
    assert value(transform.log_jac_det(points)) == pytest.approx(np.log(slope), abs=1e-6)
