"""A run's pages, driven in Chromium at a desktop's width and a phone's."""

import json
import shutil
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from tests.cli.commands import run
from tests.reporting.pages import AWKWARD, chain_fit, squares

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")]

RUN = "a #1 <b>&run"
PAGES = ["report", "forecast", "checks", "impulse", "analysis"]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-background-networking"])


@pytest.fixture(scope="module", params=["map", "graph"])
def folder(request, tmp_path_factory):
    base = tmp_path_factory.mktemp("site")
    chain_fit(AWKWARD).panel.to_frame().to_csv(base / "panel.csv")
    pd.DataFrame({"source": AWKWARD[:-1], "target": AWKWARD[1:]}).to_csv(base / "edges.csv", index=False)
    (base / "places.geojson").write_text(json.dumps({"type": "FeatureCollection"} | squares(AWKWARD)))
    places, folder = f"--places {base}/places.geojson" * (request.param == "map"), base / RUN
    run(f"fit {base}/panel.csv --network {base}/edges.csv {places} --method filter --seed 1 --out '{folder}' --quiet")
    for command in ("forecast --horizon 3", "check", "impulse --node a&b", "analyze"):
        run(f"{command} '{folder}' --quiet")
    run(f"backtest '{folder}' --last 5 --out {base}/backtest --quiet")
    return folder


@pytest.fixture(params=[1280, 375], ids=["desktop", "phone"])
def page(request, browser):
    """No page may fetch anything, fail or open a dialog."""
    page = browser.new_page(viewport={"width": request.param, "height": 800}, offline=True, has_touch=True)
    events = []
    page.on("request", lambda request: request.is_navigation_request() or events.append(request.url))
    page.on("pageerror", events.append)
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert [each for each in events if not str(each).startswith("data:")] == []


def picked(page):
    return page.inner_text("#picker option:checked")


def test_back_returns_to_the_pick_with_its_own_numbers(page, folder):
    page.goto((folder / "report.html").as_uri())
    first = page.inner_html("#chart")
    page.select_option("#picker", label=AWKWARD[3])
    chart, caption = page.inner_html("#chart"), page.inner_text("#caption")
    assert chart != first
    page.click("nav >> text=Forecast")
    page.wait_for_url("**/forecast.html")
    page.go_back()
    page.wait_for_function("document.readyState === 'complete'")
    assert (picked(page), page.inner_html("#chart"), page.inner_text("#caption")) == (AWKWARD[3], chart, caption)
    assert caption.startswith(AWKWARD[3])


@pytest.mark.parametrize(("name", "table"), [("report", "maps"), ("forecast", "forecast_maps")])
def test_a_tap_on_each_map_gives_the_nodes_value_there(page, folder, name, table):
    page.goto((folder / f"{name}.html").as_uri())
    values = pd.read_csv(folder / f"{table}.csv").drop_duplicates(["map", "node"])["value"].to_numpy().reshape(-1, 6)
    maps = page.locator("figure:has(.map)").all()
    assert len(maps) == 1 + len(values)
    for index, figure in enumerate(maps):
        node = 1 + index % 4
        shape = figure.locator(f'.shapes use[href="#n{node}"]')
        shape.scroll_into_view_if_needed()
        before = shape.bounding_box()
        page.touchscreen.tap(before["x"] + before["width"] / 2, before["y"] + before["height"] / 2)
        assert shape.bounding_box()["y"] == pytest.approx(before["y"], abs=1.5)
        assert picked(page) == AWKWARD[node]
        reading = figure.locator(".reading").inner_text()
        assert reading.startswith(AWKWARD[node])
        if index:
            assert float(reading.rpartition(": ")[2]) == pytest.approx(values[index - 1, node], rel=0.006)
        marked = {each.get_attribute("href") for each in figure.locator(".neighbour").all()}
        assert marked == {f"#n{node - 1}", f"#n{node + 1}"}
        assert AWKWARD[node][:24] in figure.locator(".labels text").all_text_contents()


def test_the_keys_reach_the_nodes_and_every_horizon_has_its_value(page, folder):
    page.goto((folder / "forecast.html").as_uri())
    page.locator(".layer .map").focus()
    reached = {picked(page)}
    for key in np.random.default_rng(0).choice(["ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown"], 60):
        page.keyboard.press(key)
        reached.add(picked(page))
    assert reached == set(AWKWARD)
    page.select_option("#picker", label="a&b")
    medians = pd.read_csv(folder / "forecast.csv").query("node == 'a&b'")["median"]
    for horizon, median in enumerate(medians):
        page.select_option(".horizon", index=horizon)
        in_table = page.locator("#ahead tbody tr").nth(horizon).locator("td").nth(1).inner_text()
        assert page.inner_text(".layer .reading") == f"a&b: {in_table}"
        assert float(in_table) == pytest.approx(median, rel=0.006)


def test_every_link_leads_somewhere_and_each_page_fits_the_screen(page, folder):
    own = [folder / f"{name}.html" for name in PAGES]
    for path in [*own, folder.parent / "backtest/backtest.html"]:
        page.goto(path.as_uri())
        targets = [Path(url2pathname(urlparse(each).path)) for each in page.evaluate("[...document.links].map(String)")]
        assert all(each.is_file() for each in targets)
        assert set(own if path in own else own[:1]) <= set(targets)
        assert page.locator(".plot").count() == page.locator('.plot a[href$=".csv"]').count() > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
        assert page.locator("#trust strong").first.bounding_box()["y"] < page.viewport_size["height"]
    page.click(f"nav >> text={RUN}")
    assert page.inner_text("h1") == RUN
    with page.expect_download() as download:
        page.locator(".plot a").first.click()
    assert download.value.suggested_filename == "coefficients.csv"


def test_it_reads_without_scripts(browser, tmp_path):
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(sp.report(chain_fit(AWKWARD), tmp_path / "page.html").as_uri())
    assert page.locator(".map").first.is_visible()
    assert page.locator("noscript img").is_visible()
    assert not page.locator("#picker").is_visible()
