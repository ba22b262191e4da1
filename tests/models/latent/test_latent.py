"""`LatentNetwork` against dense arithmetic and a planted network."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import spillover as sp
from benchmarks.designs import auc, hidden_network
from spillover.analysis.networks.communities import communities
from spillover.cli import main
from spillover.filters.numerics import softmax

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
FRAME, BEFORE, AFTER = hidden_network(0, nodes=7, rows=203, rewired=3)


def dense_weights(logits, knots, rows):
    between = np.array([np.interp(np.arange(rows), knots, unit) for unit in np.eye(len(knots))]).T
    return special.softmax(np.tensordot(between, logits, 1), axis=1)


@given(st.integers(0, 10**6), st.sampled_from([(0,), (0, 18), (0, 3, 4, 18), tuple(range(19))]))
def test_the_kernels_equal_dense_softmaxes_and_finite_differences(seed, knots):
    rng, knots = np.random.default_rng(seed), np.array(knots, float)
    logits, sources = 3 * rng.normal(size=(len(knots), 3, 4)), rng.integers(4, size=(3, 4))
    values = np.where(rng.random((19, 4)) < 0.3, np.nan, rng.normal(size=(19, 4)))
    weights, fixed = dense_weights(logits, knots, 19), (knots, 1.0 * sources, softmax.arranged(values))
    seen = weights * ~np.isnan(values[:, sources])
    out, *kept = softmax.mix(logits, *fixed)
    assert_allclose(out.T * seen.sum(axis=1), np.nansum(seen * values[:, sources], axis=1), atol=1e-12)
    assert_allclose(softmax.moments(logits[None], knots, 1.0 * sources, 19)[0], np.moveaxis(weights, 0, 2))
    cotangent, direction = rng.normal(size=out.shape), rng.normal(size=logits.shape)
    above, below = (softmax.mix(logits + step * direction, *fixed)[0] for step in (1e-5, -1e-5))
    gradient = softmax.pullback(*fixed, out, *kept, cotangent)
    assert np.vdot(gradient, direction) == pytest.approx(np.vdot(above - below, cotangent) / 2e-5, abs=1e-6)


@pytest.mark.parametrize("options", [{"knots": "all"}, {"rank": 2, "candidates": "near", "edge_covariates": "far"}])
def test_the_pymc_model_has_the_likelihood_of_its_equation(options):
    rng, frame = np.random.default_rng(0), FRAME[:12]
    near = (rng.random((7, 7)) < 0.5) & ~np.eye(7, dtype=bool) & (np.arange(7) > 0)[:, None]
    panel = sp.Panel(frame, network={"near": near, "far": rng.random((7, 7))})
    model = sp.LatentNetwork(family="poisson", evolution="random-walk", **options).build(panel)
    point = {name: value + 0.3 * rng.normal(size=value.shape) for name, value in model.initial_point().items()}
    outputs = [*model.replace_rvs_by_values([model["logits"], model["coefficients"]]), model.observedlogp]
    logits, slopes, found = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    full, lags = np.full((len(logits), 7, 7), -1e3), np.log1p(frame.to_numpy()[:-1])
    for edge, column in zip(model.coords["edge"], logits.T, strict=True):
        source, target = map(int, edge.split(" -> "))
        full[:, source, target] = column
    weights = dense_weights(full, np.array(model.coords["knot"], dtype=int) - 1, 11) * (full[0] > -1e3)
    predictor = slopes[:, :1] + slopes[:, 1:2] * np.einsum("tsn,ts->tn", weights, lags) + slopes[:, 2:] * lags
    assert found == pytest.approx(stats.poisson.logpmf(frame[1:], np.exp(predictor)).sum())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("latent")
    FRAME[:200].to_csv(folder / "panel.csv")
    flags = (
        f"--model latent --family poisson --evolution static --knots 3 --draws 400 --seed 1 --every 2 --out {folder}"
    )
    with pytest.raises(SystemExit, match="0"):
        main(["network", str(folder / "panel.csv"), *flags.split()])
    return folder


@pytest.mark.long
def test_a_planted_rewiring_is_followed_and_carried_forward(run):
    fit, summary = sp.load(run), json.loads((run / "summary.json").read_text())
    learned = sp.LearnedNetwork(fit)
    assert min(auc(learned.matrix(1), BEFORE), auc(learned.matrix(), AFTER)) > 0.95
    assert auc(learned.matrix(), AFTER) > auc(learned.matrix(), BEFORE)
    assert summary["divergences"] == summary["saturated"] == 0
    assert any(line.startswith("The network rewired") for line in summary["findings"])
    weights = pd.read_csv(run / "weights.csv")
    assert list(weights.columns[:5]) == ["time", "source", "target", "mean", "sd"]
    assert list(weights["time"].unique()) == list(range(1, 200, 2))
    assert_allclose(weights.groupby(["time", "target"])["mean"].sum(), 1, atol=1e-5)
    assert list(pd.read_csv(run / "communities.csv").columns) == ["time", "node", "community"]
    assert "The network over time" in (run / "report.html").read_text()

    # One step ahead, the forecast and the update's weights are both plain sums over the draws.
    draws, rng = fit.idata.posterior.to_dataset().stack(sample=("chain", "draw")), np.random.default_rng(0)
    logits = draws["log_weights"][-1].to_numpy().T.reshape(-1, 7, 6)
    logits = logits + draws["edge_drift_sd"].to_numpy()[:, None, None] * rng.normal(size=logits.shape)
    lags, (level, network, own) = np.log1p(FRAME.iloc[199].to_numpy()), draws["coefficients"][-1].to_numpy()[..., None]
    others = np.array([np.delete(lags, node) for node in range(7)])
    means = np.exp(level + network * (special.softmax(logits, axis=2) * others).sum(axis=2) + own * lags)
    forecast = fit.forecast(1, draws=40000).values[:, 0]
    assert_allclose(forecast.mean(axis=0), means.mean(axis=0), rtol=0.01)
    assert_allclose(forecast.var(axis=0), means.mean(axis=0) + means.var(axis=0), rtol=0.04)
    share = special.softmax(stats.poisson.logpmf(FRAME.iloc[200].to_numpy(), means).sum(axis=1))
    updated = fit.update(FRAME[200:201])
    assert updated.diagnostics.weight_share == pytest.approx(1 / (share @ share) / len(share), abs=0.05)
    assert auc(sp.LearnedNetwork(updated.update(FRAME[201:])).matrix(202), AFTER) > 0.95


def test_communities_keep_their_labels_when_a_node_moves():
    def blocks(members):
        return sparse.csr_array(np.equal.outer(members, members) - np.eye(len(members)))

    found = communities(
        [blocks(each) for each in ([0, 0, 0, 0, 1, 1, 1], [1, 0, 0, 0, 1, 1, 1], [1, 0, 0, 0, 1, 2, 2])], 0
    )
    assert found[:2].tolist() == [[0, 0, 0, 0, 1, 1, 1], [1, 0, 0, 0, 1, 1, 1]]
    assert set(found[2, 1:4]) == {0}
    assert set(found[2]) == {0, 1, 2}


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        (2, {}, "at least three series"),
        (120, {}, "candidates.*low-rank"),
        (400, {"rank": 2}, "candidates.*low-rank"),
        (5, {"candidates": "borders"}, "no network 'borders'"),
        (5, {"knots": 0}, "knots"),
        (5, {"hops": 2}, "one hop"),
        (5, {"sources": 1}, "above 1"),
    ],
)
def test_what_cannot_work_is_refused(nodes, options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.LatentNetwork(**options), np.random.default_rng(0).normal(size=(20, nodes)))
