"""Each form of spillover is a whole member of the model, by both methods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from benchmarks.spillover_designs import decaying_panel, grid, normalised, ring, spatial_panel

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
LINKS = grid(3, 4)
SAME_PERIOD = spatial_panel(normalised(LINKS), 52, 1, rho=0.4).to_frame()
LAGGED, COUNTS = (decaying_panel(LINKS, 52, 1, counts=counts).to_frame() for counts in (False, True))
HOLES = np.random.default_rng(0).random(LAGGED.shape) < 0.05
COVARIATES = {
    "z": pd.DataFrame(np.random.default_rng(1).normal(size=(60, 12)), columns=LAGGED.columns),
    "size": pd.DataFrame(np.tile(np.linspace(1, 2, 12), (60, 1)), columns=LAGGED.columns),
}
MODIFIED = {"modifiers": {"network": "z", "own": "z"}, "node_effects": "network_lag"}
DECAY, LAG_0 = {"decay": "power-law"}, {"network_lags": (0, 1)}
FORMS = {
    "same-period": (SAME_PERIOD, LAG_0 | {"network_covariates": "z"}),
    "same-period-gaps": (SAME_PERIOD.mask(HOLES), LAG_0 | {"family": "student-t", "noise": "node"}),
    "same-period-effects": (SAME_PERIOD, LAG_0 | {"node_effects": "intercept", "within": True, "common_shock": True}),
    "same-period-volatility": (SAME_PERIOD, LAG_0 | {"noise": "stochastic"}),
    "same-period-breaks": (SAME_PERIOD, LAG_0 | {"evolution": "mixture"}),
    "decay": (LAGGED.mask(HOLES), DECAY | MODIFIED | {"network_noise": True}),
    "decay-breaks": (LAGGED, DECAY | {"evolution": "threshold"}),
    "endemic-epidemic": (COUNTS, DECAY | MODIFIED | {"family": "poisson", "link": "additive", "evolution": "static"}),
    "rates": (COUNTS.mask(HOLES), DECAY | {"family": "poisson", "offset": "size", "rate_lags": True, "memory": True}),
    "two-networks": (SAME_PERIOD, {"network_noise": True}),
}


def fitted(name, method):
    frame, options = FORMS[name]
    network = {"map": LINKS, "trade": ring(12, 5)} if name == "two-networks" else LINKS
    panel = sp.Panel(frame[:50], network=network, covariates=COVARIATES)
    return sp.fit(sp.NetworkVAR(covariates="z", **options), panel, method=method, seed=1, draws=500, chains=2)


def assert_whole(fit, later, path):
    fit.save(path)
    loaded = sp.load(path)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert_array_equal(loaded.update(later).forecast(2).values, fit.update(later).forecast(2).values)
    assert np.isfinite(fit.forecast(3).values).all()
    assert np.isfinite(fit.log_evidence)
    assert np.isfinite(sp.check(fit).summary()["value"]).all()
    assert fit.components()["share"].sum() == pytest.approx(1)
    assert np.isfinite(sp.Spillovers(fit, draws=20).impulse("n05", 3).total()["mean"]).all()


@pytest.mark.parametrize("name", FORMS)
def test_the_filter_serves_it(name, tmp_path):
    assert_whole(fitted(name, "filter"), FORMS[name][0][50:], tmp_path / "fit.nc")


@pytest.mark.long
@pytest.mark.parametrize("name", FORMS)
def test_nuts_serves_it_and_agrees_with_the_filter(name, tmp_path):
    exact, approximate = fitted(name, "nuts"), fitted(name, "filter")
    assert_whole(exact, FORMS[name][0][50:], tmp_path / "fit.nc")
    one, other = (
        each.summary().filter(regex=r"^(network_|own_|map_|decay|noise_rho)", axis=0) for each in (exact, approximate)
    )
    assert_allclose((one["mean"] - other["mean"]) / one["sd"], 0, atol=0.75)
    if "stochastic" not in FORMS[name][1].values():  # the filter discounts the variances instead
        assert exact.log_evidence == pytest.approx(approximate.log_evidence, abs=3)
