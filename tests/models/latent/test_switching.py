"""A latent network whose edges switch: what it finds, what it does not, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import spillover as sp
from benchmarks.designs import auc, hidden_network
from benchmarks.worlds import panel_of
from spillover.models.core.learned import EdgeWeights, discovery_threshold
from tests.cli.test_clusters import Pickling
from tests.panels import with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
FRAME, BEFORE, AFTER = hidden_network(1, nodes=15, rows=300, rewired=4)


def fitted(panel, method="filter", family="poisson", **options):
    model = sp.LatentNetwork(rewiring="switch", family=family, **options)
    return sp.fit(model, panel, method=method, seed=1, draws=100, chains=2, tune=150)


def is_in(table, weights):
    return weights[table["target"].astype(int), table["source"].astype(int)] > 0


def test_the_filter_finds_and_dates_the_edges_despite_gaps():
    network = sp.LearnedNetwork(fitted(with_holes(sp.Panel(FRAME), 0.03)))
    assert min(auc(network.matrix(70), BEFORE), auc(network.matrix(230), AFTER)) > 0.95
    assert is_in(network.discoveries(), BEFORE + AFTER).mean() > 0.9
    appeared = network.changes().query("change == 'appeared'")
    assert is_in(appeared, AFTER - BEFORE).sum() >= 4
    assert (appeared["time"] - 150).abs().median() < 15


@pytest.mark.long
def test_two_rounds_give_the_edges_of_one_run_as_long_on_any_executor(monkeypatch):
    monkeypatch.setattr("spillover.models.latent.switching.nuts._default_draws", lambda nodes: 20)
    monkeypatch.setattr("spillover.inference.sampling.nuts.MOST_DRAWS", 40)
    model, options = sp.LatentNetwork(rewiring="switch", family="poisson"), {"seed": 1, "chains": 2, "tune": 30}
    whole, executor = sp.fit(model, FRAME[:60], method="nuts", draws=40, **options), Pickling()
    for each in (None, executor):
        rounds = sp.fit(model, FRAME[:60], method="nuts", executor=each, **options)
        xr.testing.assert_equal(rounds.idata.posterior, whole.idata.posterior)
        matrices = (sp.LearnedNetwork(fit).matrix() for fit in (rounds, whole))
        pd.testing.assert_frame_equal(*matrices, check_exact=True)
    assert executor.jobs == 2 * 2  # chains and rounds


def test_an_update_follows_a_rewiring_and_leaves_the_earlier_estimates():
    early = fitted(FRAME[:150])
    later = sp.LearnedNetwork(early.update(FRAME[150:]))
    pd.testing.assert_frame_equal(later.matrix(100), sp.LearnedNetwork(early).matrix(100))
    is_new = (AFTER > 0) & (BEFORE == 0)
    assert later.matrix(149).to_numpy()[is_new].mean() < 0.05 < 0.25 < later.matrix().to_numpy()[is_new].mean()


def test_an_update_keeps_the_edges_of_a_network_that_stays():
    early = fitted(FRAME[:120])
    before, after = (sp.LearnedNetwork(each) for each in (early, early.update(FRAME[120:121])))
    assert np.abs(after.matrix() - before.matrix()).max(axis=None) < 0.25
    assert len(after.edges()) >= 0.9 * len(before.edges()) > 10


def test_edges_whose_coefficient_swings_in_sign_get_a_caution():
    rng, cells = np.random.default_rng(0), np.zeros((200, 15))
    for t in range(1, 200):
        cells[t] = 0.8 * np.sin(t / 10) * BEFORE @ cells[t - 1] + rng.normal(size=15)
    assert "swings between signs" in str(fitted(pd.DataFrame(cells), family="gaussian", evolution="random-walk"))
    assert "network" in fitted(pd.DataFrame(cells), family="gaussian").model.static  # no pair is clear
    assert "network" not in fitted(FRAME[:150]).model.static
    assert "swings between signs" not in str(fitted(FRAME[:150]))


def test_its_forecasts_beat_those_without_a_network():
    model = sp.LatentNetwork(rewiring="switch", family="poisson")
    scores = sp.backtest(model, FRAME[:150], last=30, baselines=True, seed=1).summary()["log_score"]
    assert scores["model", 1] > scores["no network", 1] + 0.02


@pytest.mark.parametrize("world", ["levels", "factor", "waves"])
def test_shared_levels_shocks_and_seasons_make_no_edges(world):
    frame = panel_of(world, 0, nodes=15).to_frame()
    family = "negative-binomial" if (frame % 1 == 0).all(axis=None) else "gaussian"
    assert sp.LearnedNetwork(fitted(frame, family=family)).discoveries().empty


@pytest.mark.parametrize("method", ["filter", pytest.param("nuts", marks=pytest.mark.long)])
def test_candidates_limit_the_edges_and_a_covariate_learns_where_they_are(method):
    rng = np.random.default_rng(0)
    allowed = ((BEFORE > 0) | (rng.random(BEFORE.shape) < 0.6)) & ~np.eye(15, dtype=bool)
    allowed[3] = False
    networks = {"allowed": allowed * 1.0, "near": allowed * (1 + 2 * (BEFORE > 0) + rng.random(BEFORE.shape))}
    panel = sp.Panel(FRAME[:150], network={name: sparse.csr_array(each) for name, each in networks.items()})
    fit = fitted(panel, method, candidates="allowed", edge_covariates="near")
    assert not sp.LearnedNetwork(fit).matrix().to_numpy()[~allowed].any()
    assert fit.summary().loc["edge_effect[near]", "mean"] > 0.5


@pytest.mark.long
def test_breaks_and_switches_are_sampled_together():
    fit = fitted(FRAME[:100], "nuts", evolution="threshold", adjust=False)
    assert auc(sp.LearnedNetwork(fit).matrix(), BEFORE) > 0.9
    assert "breaks" in fit.tables()


def test_the_discovery_threshold_keeps_the_expected_share_of_false_edges():
    assert discovery_threshold(np.array([1.0, 1.0, 0.9, 0.85, 0.6, 0.1]), 0.07) == 0.85
    assert discovery_threshold(np.array([0.9, 0.8]), 0.05) > 0.9


def test_a_change_is_dated_where_its_probability_passes_half_way():
    probability = np.array([[0, 0, 0.1, 0.6, 0.99, 1, 1, 0.3, 0, 0]]).T
    edges = EdgeWeights(np.array([0]), np.array([1]), probability, probability, probability, 0.9)
    assert [each[1:] for each in edges.changes()] == [(True, 3, 2, 4), (False, 7, 7, 8)]


def test_changes_at_adjacent_time_steps_are_both_dated():
    probability = np.array([[0, 0, 1, 0, 0.0]]).T
    edges = EdgeWeights(np.array([0]), np.array([1]), probability, probability, probability, 0.9)
    assert [each[1:3] for each in edges.changes()] == [(True, 2), (False, 3)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.LatentNetwork(rewiring="switch", rank=2), "knots and rank"),
        (lambda: sp.LatentNetwork(rewiring="switch", network_lags=2), "at one lag"),
        (lambda: sp.fit(sp.LatentNetwork(), FRAME, method="filter"), 'rewiring="switch"'),
        (lambda: sp.fit(sp.LatentNetwork(), np.ones((30, 400))), 'rewiring="switch"'),
    ],
)
def test_what_cannot_be_done_is_refused(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


def test_a_misspelt_prior_of_the_switches_is_named():
    with pytest.raises(sp.InputError, match="did you mean 'switch_rate'"):
        sp.fit(sp.LatentNetwork(rewiring="switch", priors={"swich_rate": 0.01}), np.eye(30, 4), method="filter")
