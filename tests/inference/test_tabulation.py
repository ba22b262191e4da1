"""`table`, against least squares and the draws of the paths."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spillover as sp
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("error:The log evidence of:spillover.StatisticalWarning")
PANEL = simulated(10, 120)


def fitted(panel=PANEL, **options):
    return sp.fit(sp.NetworkVAR(**{"evolution": "static"} | options), panel, method="filter", seed=1)


def numbers(cell):
    return [float(each) for each in re.findall(r"[-\d.e]+", cell)]


def test_a_static_column_is_that_of_least_squares():
    fit, lagged = fitted(), PANEL.values[:-1]
    around = lagged @ PANEL.networks["network"].weights[0].T
    peer = sm.OLS(PANEL.values[1:].ravel(), sm.add_constant(np.column_stack([around.ravel(), lagged.ravel()]))).fit()
    column = sp.table([fit], level=0.95)["(1)"]
    found = [numbers(column[name]) for name in ("intercept", "network_lag1", "own_lag1")]
    assert_allclose(found, np.column_stack([peer.params, peer.conf_int(0.05)]), atol=0.01)
    assert column.iloc[-4:].tolist() == ["95%", "Gaussian", "1,190", f"{fit.log_evidence:.1f}"]


def test_a_moving_coefficient_has_the_interval_of_its_average():
    rng, values = np.random.default_rng(0), np.zeros((200, 20))
    for t in range(1, 200):
        values[t] = (0.8 if t < 100 else 0) * values[t - 1] + rng.normal(size=20)
    fit = sp.fit(sp.NetworkVAR(), pd.DataFrame(values), method="filter", seed=1)
    draws = fit.idata.posterior["coefficients"].sel(coefficient="own_lag1").mean("time")
    found = numbers(sp.table(fit).loc["own_lag1", "(1)"])
    assert_allclose(found, [draws.mean(), *draws.quantile([0.05, 0.95])], atol=0.005)
    assert found[0] == pytest.approx(0.4, abs=0.05)


def test_unlike_models_line_up():
    sgdlm = sp.fit(sp.SGDLM(parents=[], own_lags=1), PANEL, seed=1)
    found = sp.table({"own": fitted(network_lags=()), "errors": fitted(network_noise=True), "SGDLM": sgdlm})
    assert (found.loc["network_lag1"] != "").tolist() == (found.loc["noise_rho"] != "").tolist() == [False, True, False]
    assert found.loc["Interval"].tolist() == ["90%", "90%", "90%, pointwise"]
    path = sgdlm.coefficients().query("node == '3' and coefficient == 'own_lag1'")["mean"]
    assert numbers(found.loc["3: own_lag1", "SGDLM"])[0] == pytest.approx(path[11:].mean(), abs=0.001)


def test_names_stay_text_and_latex_escapes_them():
    frame = PANEL.to_frame()
    panel = sp.Panel(frame, covariates={"R&D_%": 1e6 * frame.sample(frac=1, random_state=0).set_axis(frame.index)})
    found = sp.table({"$5 & up": fitted(panel), "01": fitted(panel), 2020: fitted(panel)})
    assert list(found) == ["$5 & up", "01", "2020"]
    assert "e-" in found.loc["R&D_%", "01"]
    for latex in (found.to_latex(), found.drop("intercept").to_latex(caption="Fits"), found.to_latex(escape=True)):
        assert all(each in latex for each in (r"\$5 \& up", r"R\&D\_\%", r"own\_lag1", r"90\%"))
    assert "R&D_%" in found.to_latex(escape=False)


def test_evidence_of_different_observations_gets_a_warning():
    with pytest.warns(sp.StatisticalWarning, match=r"\(1\) and \(2\) is not comparable"):
        assert sp.table([fitted(), fitted(lags=2)]).loc["Observations"].tolist() == ["1,190", "1,180"]
    sp.table([fitted(), fitted(simulated(4, 30))])


def test_bad_input_is_refused():
    fit = fitted()
    for fits in ([], {}, "run", None, [fit, sp.NetworkVAR()]):
        with pytest.raises(sp.InputError, match="list of fits"):
            sp.table(fits)
    for fits, options in (({1: fit, "1": fit}, {}), ([fit], {"level": 90}), ([fit], {"digits": -1})):
        with pytest.raises(sp.InputError):
            sp.table(fits, **options)
