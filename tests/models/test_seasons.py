"""The harmonics, the seasonal profiles and the synthetic control agree on a panel's season."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.models.selection import profiles, seasons


def weekly(seed, is_dated, amplitude=4.0):
    """A yearly wave with a spike in one week, whose size differs by node."""
    rng, weeks = np.random.default_rng(seed), np.arange(312)
    cycle = np.sin(2 * np.pi * weeks / 52) + 2.0 * (weeks % 52 < 2) - 2.0 * (weeks % 13 == 5)
    values = 50 + amplitude * cycle[:, None] * rng.uniform(0.5, 1.5, 12) + rng.standard_normal((312, 12))
    return pd.DataFrame(values, pd.date_range("2015-01-05", periods=312, freq="7D") if is_dated else weeks)


@pytest.mark.parametrize("is_dated", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_harmonics_and_profiles_find_the_same_52_weeks(seed, is_dated):
    panel = sp.Panel(weekly(seed, is_dated))
    period, _ = seasons.season_of(panel, False)
    assert round(period) == 52
    assert 52 in [each.period for each in profiles.candidates(panel, period)]


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_synthetic_control_follows_a_52_week_cycle_that_its_donors_lack(is_dated):
    frame = weekly(0, is_dated, amplitude=0.0)
    wave = 6 * np.sin(2 * np.pi * np.arange(312) / 52)
    frame[0] += wave
    study = sp.counterfactual(sp.SyntheticControl(samples=500), frame, treated=["0"], at=frame.index[-39], seed=1)
    assert np.abs(study.paths()["median"] - (50 + wave[-39:])).mean() < 1


def test_white_noise_has_no_season():
    found = [seasons.season_of(sp.Panel(weekly(seed, False, amplitude=0.0)), False)[0] for seed in range(10)]
    assert found == [None] * 10


def test_placebo_shifts_are_whole_seasons():
    assert list(seasons.whole_season_shifts(52.18, 60, 209)) == [104, 157, 209]
