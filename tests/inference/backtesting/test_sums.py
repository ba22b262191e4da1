"""Backtests of totals and groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from tests.weekly import REGIONS, STATES, admissions

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_sums_are_scored_on_the_original_scale_without_counting_twice():
    frame = admissions(nation=True)
    frame.iloc[-3, 0] = np.nan
    model, panel = sp.NetworkVAR(network_lags=0, evolution="static"), sp.Panel(frame, transform="log")
    result = sp.backtest(model, panel, last=6, horizons=[1, 2], totals=True, groups=REGIONS, seed=1)
    sums, nodes = result.forecasts(totals=True), result.forecasts()
    total = sums.query("group == 'US' and horizon == 2")
    assert_allclose(total["observed"], frame[STATES][-6:].sum(axis=1))
    # Each node's forecast is nearly lognormal, so its median and its upper bound give its mean.
    own = nodes.query("node != 'US' and horizon == 2").dropna(subset="observed")
    means = np.exp(own["median"] + ((own["upper"] - own["median"]) / 1.645) ** 2 / 2)
    assert_allclose(total["mean"], means.groupby(own["time"]).sum(), rtol=0.03)
    scores = result.scores(totals=True).set_index(["group", "horizon"]).loc["US", 2]
    assert scores["mae"] == pytest.approx((total["mean"] - total["observed"]).abs().mean())
    assert scores["coverage"] == total["observed"].between(total["lower"], total["upper"]).mean()
    plain = sp.backtest(model, panel, last=6, horizons=[1, 2], seed=1)
    assert plain.scores().equals(result.scores())
    with pytest.raises(sp.InputError, match="totals=True"):
        plain.scores(totals=True)


def test_the_total_shows_dependence_that_the_nodes_hide():
    rng = np.random.default_rng(0)
    walks = (rng.normal(size=(160, 1)) + 0.5 * rng.normal(size=(160, 15))).cumsum(axis=0)
    models = {
        name: sp.NetworkVAR(network_lags=0, evolution="static", common_shock=name == "shared")
        for name in ("shared", "apart")
    }
    result = sp.backtest(models, sp.Panel(walks, transform="diff"), last=80, horizons=2, totals=True, draws=300, seed=1)
    assert (result.scores()["coverage"] > 0.8).all()
    shared, apart = result.scores(totals=True)["coverage"]
    assert shared > 0.8 and apart < 0.55
    assert "shared does best on the sums" in result.findings()[-1]
