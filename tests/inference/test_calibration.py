"""The calibration study passes what is exact and catches what is wrong. `make calibrate` runs all of it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import cases
from benchmarks.calibration.ranks import among, judge


def test_the_exact_filter_passes():
    assert judge(cases.run("filter/known", 60)[0]).is_calibrated


@pytest.mark.parametrize("name", ["planted/overconfident", "planted/ignores-data"])
def test_a_planted_error_is_caught(name):
    assert not judge(cases.run(name, 60)[0]).is_calibrated


def test_the_verdict_has_its_level_with_tied_and_correlated_quantities():
    rng = np.random.default_rng(0)

    def study():
        counts = rng.poisson(2, (50, 31))
        ranks = [among(each[0], each[1:], rng) for each in counts]
        return judge(pd.DataFrame({"count": ranks, "again": ranks, "other": rng.random(50)})).p_value

    assert np.mean([study() < 0.1 for _ in range(200)]) < 0.15


def test_an_executor_gives_the_same_ranks():
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            cases.run("filter/arima", 2, executor=executor)[0], cases.run("filter/arima", 2)[0]
        )
