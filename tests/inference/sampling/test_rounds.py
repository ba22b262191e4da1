"""Sampling until the diagnostics pass, and the ways of calling the density."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pytensor
import pytest
import xarray as xr

import spillover as sp
from spillover.inference.sampling import chains, nuts
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.models.network_var.sampling import nuts as plans
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def fitted(**options):
    return sp.fit(sp.NetworkVAR(), simulated(), seed=3, progress=False, **options)


def noise_sd(fit):
    return fit.idata.posterior["noise_sd"].to_numpy()


def test_rounds_go_on_until_they_pass_and_give_the_draws_of_one_long_run(monkeypatch):
    monkeypatch.setattr(plans, "DRAWS", 50)
    fit = fitted()
    length = noise_sd(fit).shape[1]
    assert 50 < length < nuts.MOST_DRAWS and fit.diagnostics.has_converged
    np.testing.assert_array_equal(noise_sd(fit), noise_sd(fitted(draws=length + 30))[:, :length])
    with ThreadPoolExecutor(1) as executor:
        np.testing.assert_array_equal(noise_sd(fit), noise_sd(fitted(executor=executor)))
    monkeypatch.setattr(nuts, "MOST_DRAWS", 60)
    capped = fitted()
    assert noise_sd(capped).shape[1] == 60 and any("effective draws" in each for each in capped.warnings)


def test_a_changed_private_interface_falls_back_to_the_public_one(monkeypatch):
    direct = fitted(draws=50)
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    through_python = fitted(draws=50)
    assert chains.THROUGH_PYTHON in through_python.notes and chains.THROUGH_PYTHON not in direct.notes
    np.testing.assert_allclose(np.median(noise_sd(through_python)), np.median(noise_sd(direct)), rtol=0.03)


def test_single_precision_is_refused_by_name():
    with pytensor.config.change_flags(floatX="float32"):
        for attempt in (fitted, lambda: sp.NetworkVAR().build(simulated())):
            with pytest.raises(sp.InputError, match="floatX=float32"):
                attempt()


def many_parameters(seed):
    """Autocorrelated about as NUTS's draws are."""
    draws = np.random.default_rng(seed).normal(size=(4, 301, 1500))
    draws = draws[:, 1:] + 0.25 * draws[:, :-1]
    return xr.Dataset(
        {"effects": (("chain", "draw", "node"), draws[..., 1:]), "sd": (("chain", "draw"), draws[..., 0])}
    )


def test_the_largest_rhat_of_many_is_arvizs_and_passes_unless_a_chain_is_off():
    posterior = many_parameters(0)
    found = Diagnostics.of(posterior, xr.Dataset())
    assert found.max_rhat == pytest.approx(float(az.rhat(posterior)["effects"].max()))
    assert found.min_ess == pytest.approx(float(az.ess(posterior)["effects"].min()), rel=0.1)
    assert found.max_rhat > 1.01 and found.has_converged
    posterior["effects"][0, :, 700] += 1
    assert not Diagnostics.of(posterior, xr.Dataset()).has_converged


def test_a_hyperparameter_gets_no_allowance():
    posterior = many_parameters(0)
    posterior["sd"][0] += 0.4
    found = Diagnostics.of(posterior, xr.Dataset())
    assert found.rhat_limit == 1.01 and "chains disagree" in found.warnings()[0]
