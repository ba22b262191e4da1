"""Times: their gaps, their continuation, and when a network is known."""

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from tests.data.examples import EDGES, FRAME


@pytest.mark.parametrize(
    ("labels", "n_steps", "following"),
    [
        (["1990", "1995", "2005"], 4, "2010"),
        (["2020-01-01", "2020-02-01", "2020-04-01"], 4, "2020-05-01"),
        (["2019-11-30", "2019-12-31", "2020-01-31"], 3, "2020-02-29"),
        (["2020-01-15", "2020-04-15", "2020-07-15"], 3, "2020-10-15"),
        (["2020-12-14", "2020-12-21", "2020-12-28"], 3, "2021-01-04"),
        (["2020-12-03", "2020-12-04", "2020-12-07", "2020-12-11"], 4, "2020-12-14"),
        (["2020-12-04", "2020-12-05", "2020-12-07"], 4, "2020-12-08"),
        (["2020-12-04 21:00", "2020-12-04 22:00"], 2, "2020-12-04 23:00:00"),
        (["2020-01-31", "2020-02-28", "2020-04-30"], 4, "2020-05-29"),
        (["2020-11-02", "2020-11-03", "2020-11-04", "2020-11-20"], 15, "2020-11-23"),
        (["2020Q2", "2020Q3", "2020Q4"], 3, "2021Q1"),
        (["2020-10", "2020-11", "2020-12"], 3, "2021-01"),
    ],
)
def test_calendars_fill_their_gaps_and_extend(labels, n_steps, following, tmp_path):
    panel = sp.Panel(pd.DataFrame(np.random.default_rng(0).normal(size=(len(labels), 2)), labels))
    assert len(panel.times) == n_steps
    assert any("skipped" in note for note in panel.notes) == (n_steps > len(labels))
    sp.fit(sp.NetworkVAR(lags=0), panel, method="filter").save(tmp_path / "fit.nc")
    assert sp.load(tmp_path).forecast(1).summary()["time"].astype(str)[0] == following


def test_a_network_from_within_a_quarter_is_not_known_at_its_start():
    panel = sp.Panel(FRAME.set_axis(["2005Q1", "2005Q2", "2005Q3"]), network=EDGES.assign(time="2005-03-31"))
    assert [each is None for each in panel.networks["network"].at(panel.times)] == [True, False, False]
