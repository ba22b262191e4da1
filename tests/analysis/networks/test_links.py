"""Ranked links, discoveries, placebos, and a learned network beside a known one."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.special import ndtr

import spillover as sp
from benchmarks.links import linked
from spillover.data.perturbations import shifted_in_time
from spillover.models.core.learned import EdgeWeights
from tests.cli.commands import run

PERSISTENT = signal.lfilter([1], [1, -0.95], np.random.default_rng(3).normal(size=(200, 8)), axis=0)

pytestmark = pytest.mark.usefixtures("with_placebos")


@pytest.mark.filterwarnings("ignore:The typical series")
@pytest.mark.parametrize("kind", [sp.LowRankVAR, sp.SpatialWeights])
def test_links_from_persistence_are_warned_of_for_good_and_the_remedy_removes_them(kind, tmp_path):
    with pytest.warns(sp.StatisticalWarning, match="may all be false.*`own_lag`"):
        sp.fit(kind(), PERSISTENT[:-1], seed=1).update(PERSISTENT[-1:]).save(tmp_path / "fit.nc")
    with pytest.warns(sp.StatisticalWarning, match="may all be false"):
        assert len(sp.LearnedNetwork(sp.load(tmp_path / "fit.nc")).discoveries())
    assert sp.LearnedNetwork(sp.fit(kind(own_lag=True), PERSISTENT, seed=1)).discoveries().empty


def test_true_links_pass_their_placebos():
    frame, _ = linked(1, nodes=8, lagged=0, rows=200)
    fit = sp.fit(sp.SpatialWeights(own_lag=True), frame, seed=1)
    assert not fit.warnings
    assert any("shifted in time" in note for note in fit.notes)


def test_signs_that_are_sure_by_chance_at_some_time_are_no_discoveries():
    rng, target, source = np.random.default_rng(0), *np.nonzero(1 - np.eye(12))
    has_false, found = [], []
    for _ in range(200):
        scores = signal.lfilter([0.19**0.5], [1, -0.9], rng.normal(size=(250, 132)), axis=0)[50:]
        scores[100:, :10] += 5
        edges = EdgeWeights(source, target, scores, 0 * scores + 1, ndtr(abs(scores)), 0.975, is_of_sign=True)
        chosen = edges.discoveries(0.05)
        has_false.append((chosen >= 10).mean())
        found.append((chosen < 10).sum())
    assert np.mean(has_false) < 0.05
    assert np.mean(found) > 9.5


@given(st.lists(st.integers(0, 39), min_size=2, max_size=9))
def test_a_shift_keeps_each_series_with_its_covariate(offsets):
    values = np.arange(40.0)[:, None] + 100 * np.arange(len(offsets))
    panel = sp.Panel(values).with_covariate("x", -values)
    shifted = shifted_in_time(panel, np.array(offsets))
    assert np.array_equal(np.sort(shifted.values, axis=0), values)
    assert np.array_equal(shifted.covariates["x"].at(panel.times), -shifted.values)
    assert list(shifted.values[0] % 100) == offsets


def test_links_that_first_appear_in_an_update_get_their_placebo():
    first = sp.fit(sp.LowRankVAR(), PERSISTENT[:9], seed=1)
    assert sp.LearnedNetwork(first).edges().empty
    with pytest.warns(sp.StatisticalWarning, match="shifted in time"):
        first.update(PERSISTENT[9:])


def test_the_command_ranks_each_pair_once_and_sets_the_links_beside_a_known_network(tmp_path):
    frame, truth = linked(1, nodes=10)
    frame.add_prefix("n").to_csv(tmp_path / "panel.csv", index_label="time")
    edges = pd.DataFrame(np.argwhere(np.triu(truth)), columns=["source", "target"]).map("n{}".format)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    command = f"network {tmp_path}/panel.csv --model latent --rewiring switch --method filter --seed 1 --out {tmp_path}"
    run(f"{command}/run --undirected --known {tmp_path}/edges.csv")
    links = pd.read_csv(tmp_path / "run/links.csv")
    assert len({frozenset(pair) for pair in zip(links["source"], links["target"], strict=True)}) == len(links) == 45
    assert links["probability"].is_monotonic_decreasing
    assert links["known"].sum() == len(edges)
    assert links["known"][:5].all()
    assert "beside the known one" in (tmp_path / "run/report.html").read_text()
    network = sp.LearnedNetwork(sp.load(tmp_path / "run/fit.nc"))
    found = network.discoveries()
    shared = truth[found["source"].str[1:].astype(int), found["target"].str[1:].astype(int)].sum() // 2
    learned, known = network.plot_map(tmp_path / "edges.csv").axes
    assert [len(each.get_segments()) for each in learned.collections[1:3]] == [len(found) // 2, shared]
    assert [len(each.get_segments()) for each in known.collections[1:3]] == [len(edges), shared]

    # Beside candidates the flag keeps its released meaning.
    for flag, is_undirected in (("--undirected", False), ("--symmetric", True)):
        run(f"{command}/other {flag} --candidates {tmp_path}/edges.csv --no-report")
        assert json.loads((tmp_path / "other/summary.json").read_text())["options"]["undirected"] == is_undirected
