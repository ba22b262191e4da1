"""Connectedness through time: known changes, placebos, and a least-squares VAR."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import spillover as sp
from spillover.analysis.shocks import covariance
from spillover.reporting import analyses
from tests.analysis.shocks.operators import variance_shares
from tests.panels import simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def equicorrelated(correlations, size, seed=0, own=0.4):
    """Its true connectedness is k / (1 + k), with k = (size - 1) correlation^2."""
    rng, share = np.random.default_rng(seed), np.asarray(correlations)[:, None]
    values = np.sqrt(1 - share) * rng.normal(size=(len(share), size)) + np.sqrt(share) * rng.normal(size=share.shape)
    for t in range(1, len(values)):
        values[t] += own * values[t - 1]
    return pd.DataFrame(values).rename(columns=str)


def connectedness(model, frame, **options):
    panel = frame
    if not isinstance(model, sp.SGDLM):
        panel = sp.Panel(frame, network=sp.Network(np.roll(np.eye(frame.shape[1]), 1, axis=1)))
    spillovers = sp.Spillovers(sp.fit(model, panel, method="filter", seed=1), draws=40)
    return spillovers.connectedness(**options), spillovers.notes


@pytest.mark.parametrize(
    "model",
    [sp.NetworkVAR(evolution="static"), sp.adjusted(), sp.SGDLM(parents=[], discount=0.999)],
    ids=["plain", "adjusted", "SGDLM"],
)
def test_it_follows_a_change_in_the_covariance(model):
    """The truth is 0, and then 0.82. A reading rests on some 30 time steps, so one in twenty may stray."""
    found, notes = connectedness(model, equicorrelated(np.repeat([0, 0.8], 200), 8), every=2)
    total = found.total.set_index("time")["mean"]
    assert total.loc[:199].quantile(0.95) < 0.15
    assert total.loc[249:].quantile(0.05) > 0.7
    assert "covariance moves" in notes[-1]


def test_a_weak_correlation_is_followed_in_a_wide_panel_and_its_peak_is_reported():
    frame = equicorrelated(np.repeat([0, 0.2, 0], [100, 100, 150]), 60)
    frame = frame.mask(np.random.default_rng(1).random(frame.shape) < 0.1)
    found, _ = connectedness(sp.NetworkVAR(evolution="static"), frame, every=10)
    total = found.total.set_index("time")["mean"]
    regimes = [total.loc[start:end].mean() for start, end in ((0, 99), (130, 199), (260, 349))]
    assert_allclose(regimes, [0, 0.7, 0], atol=0.15)
    assert 100 <= total.idxmax() < 200
    assert found.findings()[1].startswith(f"It was highest in {total.idxmax()}")


@pytest.mark.parametrize("seed", range(3))
def test_a_constant_correlation_stays_flat_under_heavy_tails_and_a_common_volatility(seed):
    scale = np.repeat([1, 3], 150) / np.sqrt(np.random.default_rng(seed).chisquare(4, 300))
    frame = equicorrelated(np.full(300, 0.4), 6, seed, own=0).mul(scale, axis=0)
    found, notes = connectedness(sp.NetworkVAR(evolution="static"), frame, every=50)
    assert found.discount == 1
    assert np.ptp(found.total["mean"]) < 1e-9
    assert "held constant" in notes[-1]


def test_series_that_start_late_do_not_make_the_covariance_move():
    frame = equicorrelated(np.full(200, 0.4), 8)
    frame.iloc[:120, :4] = np.nan
    assert connectedness(sp.NetworkVAR(evolution="static"), frame, every=100)[0].discount == 1


def test_a_filters_burn_in_is_not_its_peak():
    model = sp.SGDLM(own_lags=4, lagged=list("0123"), discount=0.995)
    found, _ = connectedness(model, equicorrelated(np.zeros(300), 4, own=0), every=3)
    assert found.total["time"].min() >= 24
    assert not any("highest" in each for each in found.findings())


def test_the_burn_in_is_longer_where_each_series_has_many_coefficients():
    frame = equicorrelated(np.zeros(120), 12, own=0)
    found, notes = connectedness(sp.SGDLM(parents=[], lagged=list(frame), discount=1.0), frame, every=4)
    assert found.total["time"].min() > 36
    assert any("the first 36 time steps" in each for each in notes)


def test_a_clear_correlation_is_the_exponentially_weighted_one():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(900, 3)) * [1, 2, 3]
    errors[:500, 1] += 2 * errors[:500, 0]
    errors[500:, 2] -= 4 * errors[500:, 0]
    residuals = covariance.ResidualCorrelation(errors, np.eye(3), 200, rng)
    for end, draws in zip((450, 900), covariance.moving(residuals, 0.99, (450, 900)), strict=True):
        expected = pd.DataFrame(errors[:end]).ewm(alpha=0.01).cov().to_numpy()[-3:]
        assert_allclose(covariance.correlation(draws.mean(axis=0)), covariance.correlation(expected), atol=0.05)
        assert_allclose(np.diag(draws.mean(axis=0)), np.diag(expected), rtol=0.1)


def test_the_recipes_table_is_that_of_a_least_squares_var():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 3)) @ np.array([[1, 0.5, 0], [0, 1, 0.4], [0, 0, 2]])
    for t in range(1, len(values)):
        values[t] += np.array([[0.5, 0, 0], [0.4, 0.3, 0], [0, -0.5, 0.2]]) @ values[t - 1]
    peer = VAR(values).fit(1)
    expected = 100 * variance_shares(peer.ma_rep(9), peer.sigma_u)
    model = sp.SGDLM(parents=[], lagged=list("012"), discount=1.0, volatility_discount=1.0)
    table = connectedness(model, pd.DataFrame(values).rename(columns=str), every=2000, discount=1)[0].table()
    others = expected - np.diag(np.diag(expected))
    assert_allclose(table.iloc[:3, :3], expected, atol=1)
    assert_allclose(table["from others"][:4], [*others.sum(axis=1), others.sum() / 3], atol=1)
    assert_allclose(table.loc["net"][:3], others.sum(axis=0) - others.sum(axis=1), atol=1)


def test_a_series_that_is_always_zero_is_not_ranked():
    base = simulated(6, 80, family="poisson")
    panel = sp.Panel(base.to_frame().assign(**{"2": 0}), network=base.networks["network"])
    spillovers = sp.Spillovers(sp.fit(sp.NetworkVAR(family="poisson", link="additive"), panel, method="filter", seed=1))
    found = spillovers.connectedness(every=80)
    assert sorted(found.summary().index) == list("01345")
    assert_allclose(found.matrix.sum(axis=1), 1)
    assert any(note.startswith("Always zero") and "2" in note for note in spillovers.notes)
    told = " ".join(analyses.of_spillovers(spillovers, "run", 10, 80, None, None).findings)
    assert "share of variance, not of cases" in told
    assert "components.csv" in told
    for discount in (0, 1.1, "slow", np.nan):
        with pytest.raises(sp.InputError, match="discount"):
            spillovers.connectedness(discount=discount)
