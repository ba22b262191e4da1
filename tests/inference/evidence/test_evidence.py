"""The marginal likelihood against quadrature, and `compare` against a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import spillover as sp
from spillover.inference.evidence import bridge
from tests.panels import rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
DRIFT = sp.Prior("log-normal", median=0.3, sigma=0.5)


def filtered(panel, **options):
    return sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=1)


def assert_within_three_errors(evidence, exact):
    assert abs(evidence.value - exact) < 3 * evidence.se < 0.3


def test_gaussian_evidence_by_every_route_equals_quadrature(tmp_path):
    rng = np.random.default_rng(0)
    values = 10 * (rng.normal(size=(9, 2)) + rng.normal(0, 0.4, (9, 1)).cumsum(axis=0))
    noise = sp.Prior("log-normal", median=0.7, sigma=0.5)
    model = sp.NetworkVAR(lags=0, evolution="random-walk", prior_sd=1, priors={"state_sd": DRIFT, "noise_sd": noise})
    panel = sp.Panel(values[:8], standardize=True)
    points, weights = special.roots_hermitenorm(20)

    def exact(rows):
        cells, times = (
            ((values - panel.transform.centre) / panel.transform.spread)[:rows].ravel(),
            np.arange(1, rows + 1).repeat(2),
        )
        logs = [
            stats.multivariate_normal.logpdf(
                cells, cov=1 + drift**2 * np.minimum.outer(times, times) + sd**2 * np.eye(2 * rows)
            )
            for drift in 0.3 * np.exp(points / 2)
            for sd in 0.7 * np.exp(points / 2)
        ]
        return (
            special.logsumexp(logs, b=np.outer(weights, weights).ravel() / (2 * np.pi))
            - rows * np.log(panel.transform.spread).sum()
        )

    fit = sp.fit(model, panel, seed=1, chains=2)
    for evidence in (fit.evidence, fit.smc_evidence(500, 8), sp.fit(model, panel, method="filter", seed=1).evidence):
        assert evidence.charge == pytest.approx(fit.evidence.charge)
        assert_within_three_errors(evidence, exact(8) - evidence.charge)
    assert fit.evidence.method == "bridge sampling"
    assert fit.evidence.charge > 1
    fit.save(tmp_path / "fit.nc")
    later = sp.load(tmp_path).update(values[8:])
    assert_within_three_errors(later.evidence, exact(9) - fit.evidence.charge)
    assert later.smc_evidence(50, 2).charge == pytest.approx(fit.evidence.charge)


def test_poisson_evidence_equals_quadrature():
    counts, grid = np.array([[0.0, 2, 1], [3, 1, 4], [2, 6, 3], [1, 0, 0], [0, 1, 0]]), np.linspace(-7, 6, 900)
    points, weights = special.roots_hermitenorm(15)
    exact = 0.0
    for drift, weight in zip(0.3 * np.exp(points / 2), weights / weights.sum(), strict=True):
        kernel, belief = (
            special.softmax(stats.norm.logpdf(grid[:, None], grid, drift), axis=0),
            special.softmax(-(grid**2) / 2),
        )
        for row in counts:
            belief = kernel @ belief * stats.poisson.pmf(row[:, None], np.exp(grid)).prod(axis=0)
        exact += weight * belief.sum()
    model = sp.NetworkVAR(family="poisson", lags=0, evolution="random-walk", prior_sd=1, priors={"state_sd": DRIFT})
    assert_within_three_errors(sp.fit(model, counts, seed=1, chains=2).evidence, np.log(exact))
    assert sp.fit(model, counts, method="filter", seed=1).log_evidence == pytest.approx(np.log(exact), abs=0.3)


@pytest.mark.parametrize(("size", "correlation", "is_trusted"), [(3, 0.8, True), (2000, 0.0, True), (300, 0.9, False)])
def test_the_bridge_knows_when_it_fails(size, correlation, is_trusted):
    rng = np.random.default_rng(0)
    law = stats.multivariate_normal(np.zeros(size), correlation ** np.abs(np.subtract.outer(range(size), range(size))))
    draws = law.rvs((2, 600), rng)
    found = bridge.evidence(draws, law.logpdf(draws) + 7, lambda x: law.logpdf(x) + 7, [slice(0, size)], rng)
    assert found.is_trusted == is_trusted
    assert abs(found.value - 7) < 3 * found.se + 0.01


@pytest.mark.parametrize("network", [0.0, 0.4])
@pytest.mark.parametrize("drift", [0.0, 0.04])
def test_the_true_model_wins(network, drift):
    panel = simulated(40, 80, network_lag=network, drift_sd=[drift, 0, 0])
    fits = {
        f"{lags} {evolution}": filtered(panel, network_lags=lags, evolution=evolution)
        for lags in (0, 1)
        for evolution in ("static", "random-walk")
    }
    result = sp.compare(fits)
    table, truth = result.summary(), f"{int(network > 0)} {'random-walk' if drift else 'static'}"
    assert table.loc[truth, "probability"] > 0.8
    assert table.loc[truth, "elpd_difference"] > -3
    assert_allclose(table[["probability", "weight"]].sum(), 1)
    assert_allclose(result.bayes_factors().loc[truth], -table["log_bayes_factor"])
    assert truth in result.findings()[0].partition(" over ")[0]


def test_different_lags_are_aligned_to_the_same_cells():
    panel, fixed = simulated(10, 40), {"state_sd": 0.02, "noise_sd": 0.5, "prior_sd": 1}
    fits = {"short": filtered(panel, **fixed), "long": filtered(panel, lags=3, **fixed)}
    result, drifted = sp.compare(fits, last=10), {"prior_sd": np.sqrt(1 + 2 * 0.02**2)}  # over the two rows left out
    later = filtered(rebuilt(panel, panel.to_frame()[2:]), **fixed | drifted)
    assert_allclose(result.summary()["log_evidence"], [later.log_evidence, fits["long"].log_evidence])
    assert_allclose(result.running.iloc[-1], result.summary()["log_evidence"])
    assert list(result.running.index) == list(range(3, 40))
    before = filtered(panel.head(30), lags=3, **fixed)
    assert result.summary().loc["long", "elpd"] == pytest.approx(fits["long"].log_evidence - before.log_evidence)
    assert result.plot().axes


def test_an_sgdlm_is_compared_on_the_same_cells_and_scale():
    panel = simulated(6, 60, network_lag=0.5)
    frame = 100 * with_holes(panel, 0.03)
    fits = {
        "var": filtered(rebuilt(panel, frame)),
        "scaled": filtered(rebuilt(panel, frame, standardize=True)),
        "sgdlm": sp.fit(sp.SGDLM(parents=0, samples=200), rebuilt(panel, frame), seed=1),
    }
    table = sp.compare(fits).summary()
    assert table.loc["var", "log_evidence"] > table.loc["sgdlm", "log_evidence"]
    assert np.ptp(table["elpd"]) < 60  # one unshared cell costs 5, and a lost Jacobian 4 for every cell


def test_different_data_are_refused():
    panel = simulated(6, 30, family="poisson")
    frame, base = panel.to_frame(), filtered(panel)
    others = {
        "different values": filtered(frame + 1),
        "different times": filtered(frame[1:]),
        "different series": filtered(frame.iloc[:, 1:]),
        "different transforms": filtered(sp.Panel(frame, transform="diff")),
        "densities": filtered(panel, family="poisson"),
        "two fits": pd.DataFrame(),
    }
    for message, other in others.items():
        with pytest.raises(sp.InputError, match=message):
            sp.compare({"a": base, "b": other})
