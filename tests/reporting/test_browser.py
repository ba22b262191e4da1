"""The report, driven in Chromium."""

import shutil

import pytest

import spillover as sp
from tests.reporting.pages import AWKWARD, chain_fit, squares

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")]


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture(scope="module", params=["map", "graph"])
def address(request, tmp_path_factory):
    fit = chain_fit(AWKWARD, squares(AWKWARD) if request.param == "map" else None)
    return sp.report(fit, tmp_path_factory.mktemp("page") / "report.html").as_uri()


@pytest.mark.parametrize("width", [1280, 375])
def test_a_node_can_be_picked_and_nothing_is_requested(browser, address, width):
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    events = []
    page.on("request", lambda request: events.append(request.url))
    page.on("pageerror", events.append)
    page.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))
    page.goto(address)
    charts = {page.inner_html("#chart")}
    page.select_option("#picker", label=AWKWARD[1])
    charts.add(page.inner_html("#chart"))
    page.locator(".map").first.locator('use[href="#n4"]').first.click()
    charts.add(page.inner_html("#chart"))
    assert len(charts) == 3
    assert page.inner_text("#picker option:checked") == AWKWARD[4]
    assert page.locator("#chart circle").count() == 60
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [each for each in events if not str(each).startswith("data:")] == [address]


def test_it_reads_without_scripts(browser, address):
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(address)
    assert page.locator(".map").first.is_visible()
    assert page.locator("noscript img").is_visible()
    assert not page.locator("#picker").is_visible()
