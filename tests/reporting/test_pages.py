"""What a page says first, what it carries over from its fit, and how a folder's pages are joined."""

import re

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.data.io.titles import Titles
from spillover.reporting.maps.layers import Layer
from tests.cli.commands import run
from tests.reporting.test_atlas import Page

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

STATES = {"25": "Massachusetts", "28": "Mississippi", "09": "Connecticut", "44": "Rhode Island", "50": "Vermont"}


def text_of(path):
    return " ".join(re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", path.read_text(), flags=re.DOTALL).split())


def test_the_demo_passes_its_checks_rises_and_has_one_number_for_its_spillover(tmp_path):
    fit = sp.fit(sp.adjusted(), sp.example("income").panel(transform="log-diff"), method="filter", seed=1)
    assert sp.check(fit).passed
    forecast = fit.forecast(5, scale="original")
    assert (np.median(forecast.values[:, -1], axis=0) > forecast.history.iloc[-1]).all()
    text, verdict = text_of(sp.report(fit, tmp_path / "page.html")), fit.verdict().iloc[0]
    assert text.index(f"grows {verdict['mean']:.2g} points faster") < text.index("passed all") < text.index("Method")
    assert "In this fit" not in text
    assert re.findall(r"(?<!\[)network_lag1 (?:positive unclear )?(-?\d[\d.]*)", text) == [f"{verdict['mean']:.2g}"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Overdispersed counts by code, with names beside them, under a Poisson fit."""
    base, rng = tmp_path_factory.mktemp("run"), np.random.default_rng(0)
    sizes = pd.Series([7e6, 3e6, 4e6, 1e6, 6e5], STATES, name="population")
    counts = pd.DataFrame(rng.negative_binomial(2, 2 / (2 + sizes / 1e5), (80, 5)), columns=list(STATES))
    table = counts.rename_axis("time").melt(ignore_index=False, var_name="location", value_name="admissions")
    table.assign(location_name=table["location"].map(STATES)).to_csv(base / "panel.csv")
    sizes.rename_axis("node").to_csv(base / "sizes.csv")
    pd.DataFrame({"source": list(STATES), "target": np.roll(list(STATES), 1)}).to_csv(base / "edges.csv", index=False)
    options = f"--network {base}/edges.csv --covariates {base}/sizes.csv --offset population --family poisson"
    run(f"fit {base}/panel.csv {options} --method filter --seed 1 --out {base}/run --quiet")
    run(f"forecast {base}/run --horizon 2 --quiet")
    run(f"impulse {base}/run --node 25 --quiet")
    return base / "run"


@pytest.mark.parametrize("name", ["report", "forecast", "impulse"])
def test_each_page_has_the_failed_checks_once_and_the_nodes_names(folder, name):
    page = folder / f"{name}.html"
    assert text_of(page).count("--family negative-binomial") == 1
    assert 'class="box sound"' not in page.read_text()
    assert "Massachusetts" in text_of(page)
    assert "admissions" in text_of(page)


def test_the_forecast_gives_the_next_total_and_rates_but_its_files_keep_the_codes(folder):
    totals = pd.read_csv(folder / "forecast_totals.csv")
    for row in totals.itertuples():
        assert f"{row.median:.0f} in {row.time} (90% interval {row.lower:.0f} to" in text_of(folder / "forecast.html")
    maps = pd.read_csv(folder / "forecast_maps.csv", dtype={"node": str}).query("node == '25'")
    rate, count = maps.groupby("map")["value"].first()[["The forecast as a rate", "The forecast"]]
    per = int(re.search(r"per ([\d,]+) of population", text_of(folder / "forecast.html"))[1].replace(",", ""))
    assert rate == pytest.approx(per * count / 7e6)


def test_the_menus_follow_the_folder_and_an_edited_page_is_left_alone(folder):
    def linked(name):
        return {each["href"] for tag, each in Page(folder / name).tags if tag == "a" and ".html" in each["href"]}

    assert linked("report.html") == linked("forecast.html") == {"report.html", "forecast.html", "impulse.html"}
    edited = (folder / "impulse.html").read_text() + "mine"
    (folder / "impulse.html").write_text(edited)
    run(f"check {folder} --quiet")
    assert "checks.html" in linked("report.html")
    assert (folder / "impulse.html").read_text() == edited
    run(f"check {folder} --quiet --no-report")
    assert "checks.html" not in linked("report.html")
    run(f"forecast {folder} --horizon 2 --quiet")  # a new menu is no edit, so that page is simply replaced
    assert not list(folder.parent.glob("run-replaced-*/forecast.html"))


def test_a_warning_is_carried_to_a_forecast_from_python(tmp_path):
    values = np.random.default_rng(0).normal(size=(60, 5))
    values[30, 2] = 500
    fit = sp.fit(sp.NetworkVAR(evolution="static"), values, method="filter", seed=1)
    page = sp.report(fit.forecast(2), tmp_path / "page.html")
    assert text_of(page).count("is 500 at") == 1
    assert 'class="box unreliable"' in page.read_text()


def test_a_key_marks_the_ends_that_values_pass():
    assert Layer("", "", np.arange(101.0)).key == ("≤ 2", "≥ 98")
    assert Layer("", "", np.array([0.9, 1.1]), (1.0, 0.5)).key == ("0.5", "1.5")


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [(["25", "09"], "Massachusetts"), (["MA", "CT"], "Massachusetts"), (["Massachusetts", "Connecticut"], None)],
)
def test_only_codes_are_given_names(nodes, expected):
    table = pd.DataFrame({"id": ["09", "25"], "code": ["CT", "MA"], "name": ["Connecticut", "Massachusetts"]})
    assert Titles.found_in([table], pd.Index(nodes), "value").of_nodes.get(nodes[0]) == expected
