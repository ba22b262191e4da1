"""`DynamicEdges`. It recovers a simulated truth, and its likelihood is checked against something else."""

import numpy as np
import pytest
from scipy import special, stats

import spillover as sp
from tests.models.recovery import NODES, assert_covers
from tests.panels import changing_network, paths

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def test_edges_recover_persistence_reciprocity_and_a_falling_density():
    intercept = np.linspace(-1, -3, 80)
    edges = changing_network(NODES, range(80), 1, lambda t, last: special.expit(intercept[t] + 2 * last + last.T))
    fit = sp.fit(sp.DynamicEdges(), edges[edges["time"] < 78], seed=1).update(edges[edges["time"] >= 78])
    assert_covers(fit, own_lag1=2, reverse_lag1=1, same_source_lag1=0, intercept=-3)
    assert np.corrcoef(paths(fit)["intercept"], intercept[1:])[0, 1] > 0.9
    assert set(np.unique(fit.forecast(2).values)) == {0, 1}
    assert fit.panel.to_frame().iloc[-1].sum() == (edges["time"] == 79).sum()


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_the_edges_likelihood_equals_quadrature(family):
    rng = np.random.default_rng(2)
    edges = changing_network(NODES[:6], range(30)).query("source < target")
    edges["weight"] = 1 + rng.poisson(0.5, len(edges))
    fit = sp.fit(
        sp.DynamicEdges(family=family, evolution="static", lags=0, prior_sd=2), sp.Network(edges, undirected=True)
    )
    cells = np.append(edges["weight"] if family == "poisson" else np.ones(len(edges)), np.zeros(15 * 30 - len(edges)))
    grid = np.linspace(-2, 1, 1201)[:, None]
    logs = (stats.poisson(np.exp(grid)) if family == "poisson" else stats.bernoulli(special.expit(grid))).logpmf(cells)
    expected = special.logsumexp(logs.sum(axis=1) + stats.norm(0, 2).logpdf(grid[:, 0])) + np.log(0.0025)
    assert fit.log_evidence == pytest.approx(expected, abs=0.15)
