"""Time steps that are unevenly spaced."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from tests.models.recovery import filtered, lagged, regression_evidence
from tests.panels import paths, rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_irregular_times_drift_in_proportion_to_their_gaps():
    base, days = simulated(5, 10), np.array([0, 2, 4, 5, 40, 42, 43, 45, 90, 92])
    frame = base.to_frame().set_axis(pd.Timestamp("2020-01-03") + pd.to_timedelta(days, "D"))
    model = sp.NetworkVAR(evolution="random-walk", state_sd=0.1, prior_sd=1.0, noise_sd=0.5)
    with pytest.raises(sp.InputError, match="--irregular"):
        rebuilt(base, frame)
    fit = filtered(model, rebuilt(base, frame[:8], irregular=True)).update(frame[8:])
    expected = regression_evidence(
        lagged(base).reshape(-1, 3), base.values[1:].ravel(), np.repeat(days[1:] / 2, 5), 1, 0.1, np.eye(45) / 4
    )
    assert fit.log_evidence == pytest.approx(expected)
    assert fit.forecast(1).times[0] == frame.index[-1] + pd.Timedelta(days=2)
    with pytest.raises(sp.InputError, match="needs evenly spaced time steps"):
        sp.fit(sp.SGDLM(), fit.panel)


def test_the_drift_of_irregular_times_is_recovered():
    rng = np.random.default_rng(11)
    gaps = rng.choice([1, 1, 25], 200)
    base = simulated(60, 200, intercept=np.cumsum(0.03 * np.sqrt(gaps) * rng.normal(size=200)))
    model = sp.NetworkVAR(evolution="random-walk", static="lag")
    fit = filtered(model, rebuilt(base, base.to_frame().set_axis(gaps.cumsum()), irregular=True))
    assert fit.summary()["mean"]["state_sd[intercept]"] == pytest.approx(0.03, rel=0.25)
    assert fit.log_evidence > filtered(model, base).log_evidence + 10


@pytest.mark.long
def test_nuts_takes_unreported_zeros_irregular_times_and_totals_as_the_filter_does():
    counts = simulated(20, 40, family="poisson", intercept=1.0, zero_share=0.2, drift_sd=[0.03, 0, 0])
    uneven = counts.to_frame().set_axis(np.random.default_rng(0).choice([1, 9], 40).cumsum())
    base = simulated(10, 40)
    frame = base.to_frame()
    totals = frame.sum(axis=1).rename("sum").reset_index()
    frame.iloc[::3, :6] = np.nan
    for model, panel in (
        (sp.NetworkVAR(family="poisson", zero_inflated=True, static="lag"), rebuilt(counts, uneven, irregular=True)),
        (sp.NetworkVAR(totals="sum", evolution="static"), rebuilt(base, frame, covariates=totals)),
    ):
        sampled, online = sp.fit(model, panel, seed=1, chains=2), filtered(model, panel)
        assert (abs(paths(sampled) - paths(online)) < 0.5 * paths(sampled, "sd")).all(axis=None)
        assert sampled.log_evidence == pytest.approx(online.log_evidence, abs=1)
        assert np.isfinite(sampled.forecast(2).values).all()
