"""What a `DynamicField` finds, what it refuses, and how it is used."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.field_designs import TRUTH, contagious, counts, nearest, signals
from spillover.cli import main
from spillover.models.field import empirical_bayes
from tests.panels import changing_network, rebuilt

pytestmark = pytest.mark.filterwarnings("error::spillover.StatisticalWarning")
MODEL = sp.DynamicField(diffusion=True, family="poisson", season=0)
SMALL = counts(0, nodes=10, steps=30)[0]


def diffusion(panel, model=MODEL):
    return sp.fit(model, panel, seed=1).summary().loc["diffusion"]


@pytest.mark.parametrize(
    "world",
    [{}, {"diffusion": 0.15}, {"diffusion": 0.15, "directed": True}, {"common_sd": 0.4, "common_persistence": 0.9}],
    ids=["none", "some", "directed", "common-shock"],
)
def test_it_recovers_the_diffusion_from_counts(world):
    found = pd.DataFrame([diffusion(counts(seed, **world)[0]) for seed in range(3)])
    assert abs(found["mean"].mean() - world.get("diffusion", 0)) < 3 * found["sd"].mean() / 3**0.5 < 0.1


def test_diffusion_follows_the_direction_of_the_edges():
    rng, chain = np.random.default_rng(0), np.eye(20, k=-1)
    values = pd.DataFrame(rng.poisson(np.exp(3 + signals(chain, 100, TRUTH | {"diffusion": 0.3}, rng))))
    fit = sp.fit(MODEL, sp.Panel(values, network=chain), seed=1)
    assert fit.summary().loc["diffusion", "lower"] > 0.2 > diffusion(sp.Panel(values, network=chain.T))["upper"]
    assert any("The network is directed" in note for note in fit.notes)


def test_a_shuffled_map_has_no_diffusion():
    panel = counts(0, diffusion=0.25)[0]
    shuffled = panel.to_frame().sample(frac=1, axis=1, random_state=0).set_axis(panel.nodes, axis=1)
    found = diffusion(rebuilt(panel, shuffled))
    assert abs(found["mean"]) < 3 * found["sd"]


def test_the_smoothed_rates_cover_the_truth_and_beat_the_counts():
    panel, truth = counts(0, level=0.5)
    fit = sp.fit(sp.DynamicField(), panel, seed=1)
    rates, truth = fit.tables()["rates"], truth.ravel()
    assert ((rates["lower"] < truth) & (truth < rates["upper"])).mean() == pytest.approx(0.9, abs=0.04)
    assert np.std(rates["mean"] - truth) < 0.5 * np.std(panel.values.ravel() - truth)
    assert sp.check(fit).passed


@pytest.mark.parametrize("is_field", [True, False])
def test_compare_picks_the_true_model(is_field):
    panel = counts(0)[0] if is_field else contagious(0)
    fits = {
        "field": sp.fit(sp.DynamicField(), panel, seed=1),
        "var": sp.fit(sp.adjusted(), panel, method="filter", seed=1),
    }
    assert sp.compare(fits).summary()["log_evidence"].idxmax() == ("field" if is_field else "var")


def test_a_gross_outlier_is_discounted():
    rng = np.random.default_rng(0)
    links = nearest(12, rng)[1]
    truth = signals(links, 60, TRUTH, rng)
    values = truth + 0.2 * rng.standard_t(4, truth.shape)
    values[30, 3] = 500
    with pytest.warns(sp.StatisticalWarning, match="times as much"):
        fit = sp.fit(sp.DynamicField(), sp.Panel(values, network=links, outliers="keep"), seed=1)
    assert (fit.model.family, len(fit.warnings)) == ("student-t", 1)
    assert np.abs(fit.tables()["rates"]["mean"] - truth.ravel()).max() < 1.5


def test_the_results_follow_the_units_of_the_data_and_of_a_covariate():
    rng = np.random.default_rng(0)
    x, model = rng.normal(size=SMALL.values.shape), sp.DynamicField(family="gaussian", season=0)
    values = np.log1p(SMALL.values) + 0.3 * x
    one, other = (
        sp.fit(model, rebuilt(SMALL, pd.DataFrame(y), covariates={"x": pd.DataFrame(given)}), seed=1)
        for y, given in ((values, x), (1e6 + 1e3 * values, 2000 + 10 * x))
    )
    first, second = one.summary()["mean"], other.summary()["mean"]
    assert_allclose(second[["x", "persistence"]], [100 * first["x"], first["persistence"]], rtol=1e-3)
    assert second["intercept"] == pytest.approx(1e6 + 1e3 * first["intercept"] - 2000 * second["x"], abs=1)
    assert other.log_evidence == pytest.approx(one.log_evidence - values.size * np.log(1e3), abs=0.01)


def test_starting_on_parts_of_a_large_graph_finds_the_same_mode(monkeypatch):
    panel = counts(0, steps=40, diffusion=0.15)[0]
    whole = sp.fit(MODEL, panel, seed=1)
    monkeypatch.setattr(empirical_bayes, "_LARGE", 15)
    monkeypatch.setattr(empirical_bayes, "_PART", 10)
    parts = sp.fit(MODEL, panel, seed=1)
    assert (np.abs(parts.summary()["mean"] - whole.summary()["mean"]) < 0.5 * whole.summary()["sd"]).all()
    assert parts.log_evidence == pytest.approx(whole.log_evidence, abs=whole.evidence.se)


def test_a_search_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(empirical_bayes, "_MOST_PASSES", 2)
    with pytest.warns(sp.StatisticalWarning, match="did not converge"):
        sp.fit(MODEL, SMALL, seed=1)


def test_a_backtest_scores_it_against_no_network():
    scores = sp.backtest(
        {"field": MODEL}, counts(0, nodes=20, steps=50)[0], last=10, baselines=True, seed=1, progress=False
    ).scores()
    assert np.isfinite(scores["log_score"]).all()
    assert any("no network" in name for name in scores["model"])


def test_a_missing_covariate_leaves_its_observation_out():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=SMALL.values.shape))
    x.iloc[3, 2] = np.nan
    fit = sp.fit(MODEL, rebuilt(SMALL, covariates={"x": x}), seed=1)
    assert "Left out for want of a covariate: 1 observation." in fit.notes
    assert fit.tables()["rates"]["mean"].isna().sum() == 1
    with pytest.raises(sp.InputError, match="future value of the covariate 'x'"):
        fit.forecast(1)
    with pytest.raises(sp.InputError, match="An update"):
        fit.update(SMALL.values[:1])


LINKS = SMALL.networks["network"].matrices[0].toarray()
ONES = pd.DataFrame(np.ones(SMALL.values.shape))


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"diffusion": 0.1}, {}, "True or False"),
        ({"season": -1}, {}, "0 for none"),
        ({"harmonics": 2}, {}, "belong to a season"),
        ({"priors": {"difusion": 0.1}}, {}, "no hyperparameter"),
        ({"priors": {"persistence": 1.0}}, {}, "between 0 and 1"),
        ({"family": "bernoulli"}, {}, "needs 0 or 1"),
        ({"offset": "size"}, {}, "no covariate"),
        ({"offset": "size"}, {"covariates": {"size": 0 * ONES}}, "must be positive"),
        ({}, {"covariates": {"x": ONES}}, "never varies"),
        ({}, {"covariates": {"persistence": ONES}}, "Rename"),
        ({"diffusion": True}, {"network": None}, "runs along edges"),
        ({}, {"network": {"road": LINKS, "rail": LINKS}}, "field_network"),
        ({}, {"network": -LINKS}, "negative weights"),
        ({}, {"network": changing_network(SMALL.nodes, SMALL.times)}, "changes over time"),
    ],
)
def test_it_refuses_what_it_cannot_model(options, given, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.DynamicField(**options), rebuilt(SMALL, **given), seed=1)


def test_the_command_line_writes_the_rates_and_their_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SMALL.to_frame().to_csv("panel.csv")
    SMALL.networks["network"].to_frame().to_csv("edges.csv", index=False)
    words = "fit panel.csv --network road=edges.csv --network rail=edges.csv --diffusion --field-network rail --seed 1"
    for more, code in (("", 2), ("--model field --lags 2", 2), ("--model field --priors smoothness=1", 0)):
        with pytest.raises(SystemExit) as exit:
            main([*words.split(), *more.split()])
        assert exit.value.code == code
    assert json.loads((tmp_path / "run/summary.json").read_text())["parameters"]["smoothness"]["mean"] == 1
    assert len(pd.read_csv("run/rates.csv").dropna()) == SMALL.values.size
    assert "The smoothed rate in 29" in (tmp_path / "run/report.html").read_text("utf-8")
