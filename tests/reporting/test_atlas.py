"""The report's maps and single nodes."""

import base64
import json
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import spillover as sp
from spillover.reporting.maps import by_node
from tests.reporting.pages import AWKWARD, chain_fit, squares

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)

    def numbers(self):
        return json.loads(re.search(r'id="numbers">(.*?)</script>', self.source)[1])


@pytest.fixture(scope="module")
def fit():
    return chain_fit(AWKWARD, squares(AWKWARD))


def test_names_stay_text_and_nothing_is_fetched(fit, tmp_path):
    page = Page(sp.report(fit, tmp_path / "page.html"))
    assert set(AWKWARD) <= set(page.text)
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert not [each for _, each in page.tags if "onerror" in each]
    addresses = [each[name] for _, each in page.tags for name in ("src", "href") if name in each]
    assert all(each.startswith(("#", "data:")) for each in addresses)


def test_the_page_holds_each_nodes_data(fit, tmp_path):
    numbers = Page(sp.report(fit, tmp_path / "page.html")).numbers()
    for node, (packed, (low, high)) in enumerate(zip(numbers["series"], numbers["scales"], strict=True)):
        shares = np.frombuffer(base64.b64decode(packed), np.uint8)[: numbers["seen"]] / 254
        np.testing.assert_allclose(low + shares * (high - low), fit.panel.values[:, node], atol=(high - low) / 500)


def test_giving_and_receiving_equal_dense_powers(fit):
    operator = by_node.mean_operator(fit)
    transition = operator.apply(1, np.eye(6)[None])[0]
    own = np.diag(np.diag(transition))
    summed = sum(np.linalg.matrix_power(transition, power) - own**power for power in range(1, 11))
    given, received = by_node.flows(operator)
    np.testing.assert_allclose([given, received], [summed.sum(axis=0), summed.sum(axis=1)], atol=1e-12)
    assert (given.argmax(), received.argmax()) == (0, 5)
    np.testing.assert_allclose(by_node.spread(operator, 0), np.eye(3, 6, k=1) * summed[:, 0], atol=1e-12)


def test_a_node_that_the_model_misses_stands_out():
    frame = chain_fit(list("abcdef")).panel.to_frame()
    frame["d"] *= 4
    fit = sp.fit(sp.NetworkVAR(evolution="static"), sp.Panel(frame), method="filter", seed=1)
    assert by_node.one_step(fit, 50, 0.9).misfit.argmax() == 3


@pytest.mark.parametrize(("size", "shown"), [(552, 552), (1500, 800)])
def test_a_graph_is_drawn_without_places_and_the_page_stays_small(size, shown, tmp_path):
    path = sp.report(chain_fit([f"block {node}" for node in range(size)], rows=72), tmp_path / "page.html")
    page = Page(path)
    assert 'class="map dots"' in page.source
    assert len(page.numbers()["series"]) == shown
    assert (f"This shows {shown:,} of" in page.source) == (shown < size)
    assert path.stat().st_size < 5e6


RESULTS = {
    "forecast": lambda fit: fit.forecast(3),
    "total": lambda fit: fit.forecast(3).total(),
    "scenario": lambda fit: fit.forecast(3, given={AWKWARD[0]: [1.0]}),
    "free": lambda fit: fit.forecast(3, given={AWKWARD[0]: [1.0]}).free,
    "checks": sp.check,
    "comparison": lambda fit: sp.compare({"one": fit, "other": sp.fit(sp.SGDLM(), fit.panel, seed=1)}),
    "backtest": lambda fit: sp.backtest({"one": fit}, last=5),
    "spillovers": sp.Spillovers,
    "impulse": lambda fit: sp.Spillovers(fit).impulse(AWKWARD[0], 3),
    "counterfactual": lambda fit: sp.counterfactual(sp.SGDLM(), fit.panel, treated=AWKWARD[:1], at=50, seed=1),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_has_a_page_and_a_view_for_notebooks(kind, fit, tmp_path):
    result = RESULTS[kind](fit)
    tags = [tag for tag, _ in Page(sp.report(result, tmp_path / "page.html")).tags]
    assert "h1" in tags
    assert "<p>" in result._repr_html_()
    assert "<script" not in result._repr_html_()


@pytest.mark.parametrize("kind", ["forecast", "checks", "impulse"])
def test_a_result_travels_between_processes_without_its_fit_and_still_has_a_page(kind, fit, tmp_path):
    result = pickle.loads(pickle.dumps(RESULTS[kind](fit)))
    assert result._fit is None
    assert "h1" in [tag for tag, _ in Page(sp.report(result, tmp_path / "page.html")).tags]


def test_anything_else_is_refused(tmp_path):
    with pytest.raises(sp.InputError, match="no report of a dict"):
        sp.report({}, tmp_path / "page.html")
