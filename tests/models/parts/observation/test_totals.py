"""Known sums over the nodes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from tests.models.recovery import filtered, lagged
from tests.panels import rebuilt, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


@pytest.mark.parametrize("total_sd", [0.0, 0.3])
def test_a_known_total_has_the_right_joint_distribution_and_sharpens_missing_parts(total_sd):
    base, rng = simulated(6, 12), np.random.default_rng(8)
    frame, fixed = base.to_frame(), {"evolution": "random-walk", "state_sd": 0.1, "prior_sd": 1.0, "noise_sd": 0.5}
    totals = pd.DataFrame({"time": frame.index, "sum": frame.sum(axis=1) + total_sd * rng.normal(size=12)})
    with_total, without = sp.NetworkVAR(totals="sum", total_sd=total_sd, **fixed), sp.NetworkVAR(covariates=(), **fixed)
    whole = [filtered(each, rebuilt(base, frame, covariates=totals)) for each in (with_total, without)]
    pd.testing.assert_frame_equal(whole[0].coefficients(), whole[1].coefficients())
    assert whole[0].log_evidence == whole[1].log_evidence
    frame.iloc[-1, :2] = np.nan
    sharp, vague = (filtered(each, rebuilt(base, frame, covariates=totals)) for each in (with_total, without))
    # The last time step's values and their total, jointly, by equation 16.
    design, times = lagged(base).reshape(-1, 3), np.repeat(np.arange(1, 12), 6)
    prior = design @ design.T * (1 + 0.01 * np.minimum.outer(times, times)) + 0.25 * np.eye(66)
    seen = np.vstack([np.delete(np.eye(66), [60, 61], axis=0), np.arange(66) >= 60])
    covariance = seen @ prior @ seen.T + np.diag(np.arange(65) == 64) * total_sd**2
    gain = prior[60:62] @ seen.T @ np.linalg.inv(covariance)
    mean = gain @ np.append(frame[1:].stack().dropna(), totals["sum"].iloc[-1])
    found, sd = sharp.missing(draws=20_000), np.sqrt(np.diag(prior[60:62, 60:62] - gain @ seen @ prior[:, 60:62]))
    assert_allclose(found["mean"], mean, atol=0.012)
    assert_allclose(found["upper"] - found["lower"], 2 * 1.645 * sd, rtol=0.025)
    assert (found.eval("upper - lower") < 0.8 * vague.missing().eval("upper - lower")).all()
    with pytest.raises(sp.InputError, match="from the nodes' sum"):
        filtered(with_total, rebuilt(base, frame, covariates=totals.assign(sum=totals["sum"] + 5)))


def test_a_forecast_starts_from_what_a_total_reveals():
    base = simulated(6, 60, own_lag=0.6)
    frame = base.to_frame()
    frame.iloc[-1, 0] += 3
    totals, gap = frame.sum(axis=1).rename("sum").reset_index(), frame.copy()
    gap.iloc[-1, 0] = np.nan
    fits = (
        filtered(sp.NetworkVAR(totals="sum", evolution="static"), rebuilt(base, each, covariates=totals))
        for each in (frame, gap)
    )
    assert_allclose(*(each.forecast(1).values.mean(axis=0) for each in fits), atol=0.05)
