"""Public files, as their publishers save them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def inspected(capsys, *words, code="0"):
    with pytest.raises(SystemExit, match=code):
        main(["inspect", *map(str, words)])
    return " ".join("".join(capsys.readouterr()).split())


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("eurostat_une.xlsx", "37 series by 21 time steps, from 2003 to 2023"),
        ("flusight.csv", "53 series by 230 time steps, from 2022-02-05 to 2026-06-27"),
        ("french_factors.csv", "4 series by 1,142 time steps, from 1926-07 to 2021-08"),
        ("jhu_global.csv", "266 series by 210 time steps, from 2020-01-22 to 2020-08-18"),
        ("mexico.csv", "32 series by 7 time steps, from 1940 to 2000"),
        ("spi_download.csv", "60 series by 40 time steps, from 1969 to 2008"),
        ("tec00114.tsv", "43 series by 12 time steps, from 2001 to 2012"),
        ("usjoin.csv", "48 series by 81 time steps, from 1929 to 2009"),
        ("volks_data.csv", "3 series by 325 time steps, from 2011-01-02 to 2017-03-19"),
        ("wb_pop.csv", "264 series by 58 time steps, from 1960 to 2017"),
        ("yf1.csv", "5 series by 20 time steps, from 2025-05-01 to 2025-05-29"),
        ("airlines.graphml", "235 nodes, 2,594 edges"),
        ("baltim_k4.gwt", "211 nodes, 844 edges"),
        ("county_adjacency.txt", "3,234 nodes, 18,966 edges"),
        ("flights-airport.csv", "11 nodes, 16 edges"),
        ("los_adj.csv", "207 nodes, 2,626 edges"),
        ("states48.gal", "48 nodes, 214 edges"),
        ("wmat.mtx", "49 nodes, 232 edges"),
        ("baltimore.geojson", "211 points"),
        ("flusight_locations.csv", "a table of 53 rows"),
    ],
)
def test_these_are_read_without_options(file, read, published, capsys):
    assert read in inspected(capsys, published / file)


@pytest.mark.parametrize(
    ("file", "remedy", "read"),
    [
        ("ILINet.csv", r'--columns "[^"]+"', "55 series by 422 time steps"),
        ("fredmd.csv", "--dates month-first", "126 series by 782 time steps, from 1959-01-01 to 2024-02-01"),
        ("kansas_longer2.dta", r"--columns \S+", "51 series by 219 time steps, from 1963Q1 to 2017Q3"),
        ("oecd.csv", r"--where \S+", "50 series by 8 time steps, from 2021Q2 to 2023Q1"),
        ("us-states.csv", r"--columns \S+", "55 series by 224 time steps, from 2020-01-21 to 2020-08-31"),
    ],
)
def test_these_are_refused_with_a_remedy_that_works(file, remedy, read, published, capsys):
    advice = re.search(remedy, inspected(capsys, published / file, code="2"))[0]
    assert read in inspected(capsys, published / file, *shlex.split(advice))


def test_chicagos_own_files_equal_the_example(mirror):
    folder, expected = mirror / "chicago", sp.example("chicago").panel()
    panel = sp.read_panel(folder / "crime.csv", network=folder / "neighborhood.mtx", covariates=folder / "pop.csv")
    np.testing.assert_array_equal(panel.values, expected.values)
    assert (panel.networks["network"].weights[0] != expected.networks["network"].weights[0]).nnz == 0
    assert list(panel.times) == list(pd.period_range("2010-01", "2015-12", freq="M"))


def test_nearest_neighbours_equal_the_published_ones(published):
    listed = sp.read_network(published / "baltim_k4.gwt")
    cells = pd.DataFrame(np.zeros((3, 211)), columns=listed.nodes)
    given = sp.Panel(cells, network=listed).networks["network"].weights[0]
    found = sp.Panel(cells, places={"STATION": published / "baltimore.geojson"}).networks["network"].weights[0]
    assert (found != 0).multiply(given != 0).nnz > 0.97 * given.nnz  # the rest are equally distant
