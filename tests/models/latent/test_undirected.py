"""Undirected links, on simulations that are not of the model's own form, and on a real map."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import spillover as sp
from benchmarks.designs import auc
from benchmarks.links import latent, linked, partial_correlations, probabilities
from spillover.models.latent.undirected.scores import inflation


def fitted(panel, **options):
    frame = panel.to_frame() if isinstance(panel, sp.Panel) else panel
    return sp.fit(latent(frame, undirected=True, **options), panel, method="filter", seed=1, progress=False)


@pytest.mark.parametrize("design", [{}, {"same_step": 0}, {"lagged": 0}, {"is_count": True}], ids=str)
def test_links_are_recovered_from_either_kind_of_dependence(design):
    frame, truth = linked(1, nodes=20, **design)
    fit = fitted(frame)
    found = sp.LearnedNetwork(fit).discoveries()
    assert auc(probabilities(fit), truth) > 0.95
    assert len(found) > truth.sum() / 3
    assert truth[found["source"].astype(int), found["target"].astype(int)].mean() > 0.85


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: signal.lfilter([1], [1, -0.95], rng.normal(size=(300, 12)), axis=0),
        lambda rng: rng.poisson(0.05, (80, 12)),
        lambda rng: rng.lognormal(0, 1.2, (80, 12)),
        lambda rng: np.where(
            rng.random((150, 12)) < 0.2, np.nan, rng.normal(size=(150, 12)) + rng.normal(size=(150, 1))
        ),
        lambda rng: rng.poisson(np.exp(rng.normal(size=(300, 1)) + rng.normal(1, 1.5, 12))),
    ],
    ids=["persistent", "sparse counts", "log-normal", "a common shock, with gaps", "a shared rate"],
)
def test_unlinked_series_give_no_links(make):
    network = sp.LearnedNetwork(fitted(pd.DataFrame(make(np.random.default_rng(3))), family="gaussian"))
    assert network.discoveries().empty
    assert len(network.links()) == 66


def test_an_indirect_correlation_is_no_link_and_a_clear_direction_is_reported():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 6))
    for t in range(1, len(values)):
        values[t, 1:3] += 0.6 * values[t - 1, :2]
    network = sp.LearnedNetwork(fitted(pd.DataFrame(values, columns=list("abcdef"))))
    links = network.links()
    for table in (network.edges(), network.discoveries()):
        assert set(table["source"] + table["target"]) == {"ab", "bc"}
    assert set(links["source"][:2] + links["target"][:2]) == {"ab", "bc"}
    assert list(links["directed"]) == [True] * 2 + [False] * 13
    assert links["probability"][2] < 0.5


def test_a_link_that_appears_is_dated_to_its_period():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 8))
    values[:, 2:4] += 2 * rng.normal(size=(400, 1))
    values[200:, :2] = 0.4 * values[200:, :2] + rng.normal(size=(200, 1))
    changes = sp.LearnedNetwork(fitted(pd.DataFrame(values), adjust=False)).changes()
    assert set(changes["source"] + changes["target"]) == {"01", "10"}
    assert (changes["change"] == "appeared").all()
    assert (changes["time"] == 200).all()


def test_only_candidates_are_ranked():
    frame, truth = linked(1, nodes=12, rows=100)
    allowed = truth | np.eye(12, k=1, dtype=bool)
    links = sp.LearnedNetwork(fitted(sp.Panel(frame, network=1.0 * allowed), candidates="network")).links()
    assert len(links) == np.triu(allowed | allowed.T).sum()
    assert "known" not in links


def test_a_backtest_compares_it_with_no_network():
    frame, _ = linked(1, nodes=8, rows=80)
    result = sp.backtest(latent(frame, undirected=True), frame, last=3, baselines=True, seed=1, progress=False)
    assert "no network" in set(result.scores()["model"])


def test_the_inflation_is_bartletts():
    values = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2000, 30)), axis=0)
    assert inflation(values, values) == pytest.approx((1 + 0.36) / (1 - 0.36), rel=0.05)


def test_it_needs_switching():
    with pytest.raises(sp.InputError, match='rewiring="switch"'):
        sp.LatentNetwork(undirected=True)


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
def test_it_passes_the_partial_correlations_on_influenza(reference):
    folder = reference.parent / "forecast" / "us_flu_admissions"
    panel = sp.read_panel(folder / "panel.csv", network=folder / "edges.csv")
    truth = panel.networks["network"].matrices[0].toarray()
    assert auc(probabilities(fitted(panel)), truth) > auc(partial_correlations(panel.to_frame()), truth)
