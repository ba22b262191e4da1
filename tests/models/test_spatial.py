"""`SpatialWeights` from the outside: recovery, closed forms, what is kept apart, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import spillover as sp
from benchmarks.designs import adjusted_rand, european_banks, weight_errors
from spillover.analysis.networks.communities import communities

pytestmark = pytest.mark.filterwarnings("ignore:The last W")
TEN = sp.simulate_spatial(10, seed=1)
SMALL = sp.simulate_spatial(5, 60, seed=2).panel.to_frame()
FIXED = {"state_sd": 0.003, "noise_sd": 1.0, "prior_mean": 0.1, "prior_sd": 0.1, "center": False}
RING = np.roll(np.eye(5), 1, axis=1)


def fitted(data=SMALL, method=None, **options):
    return sp.fit(sp.SpatialWeights(**options), data, method=method, seed=1)


def last(fit):
    return sp.LearnedNetwork(fit).matrix().to_numpy()


@pytest.fixture(scope="module")
def ten():
    return fitted(TEN.panel)


def test_the_default_learns_the_weights_the_noise_and_the_blocks(ten):
    filtered, smoothed = weight_errors(ten, TEN.weights)
    assert smoothed < filtered < 0.8 * 0.00336
    assert ten.summary()["mean"]["noise_sd"] == pytest.approx(1, abs=0.05)
    found = sp.LearnedNetwork(ten)
    assert adjusted_rand(found.communities().query("time == 0")["community"], np.arange(10) // 5) == 1
    table = found.weights()
    lasting = TEN.weights.mean(axis=0)  # each time step's own perturbation cannot be learned
    truth = lasting[table["target"].astype(int), table["source"].astype(int)]
    assert 0.82 < (np.abs(table["mean"] - truth) < 1.645 * table["sd"]).mean() < 0.97
    assert (found.edges()[["source", "target"]].astype(int) // 5).eval("source == target").mean() > 0.9


def test_the_form_that_scales_is_close_to_the_full_one(ten):
    scaled = fitted(TEN.panel, covariance="by-target")
    full, by_target = (last(each) - TEN.weights[-1] for each in (ten, scaled))
    assert np.std(by_target + by_target.T) < 1.2 * np.std(full + full.T)
    assert np.corrcoef((last(ten) + last(ten).T).ravel(), (last(scaled) + last(scaled).T).ravel())[0, 1] > 0.99
    assert scaled.log_evidence == pytest.approx(ten.log_evidence, rel=0.003)


def test_rho_influence_and_the_normalised_matrix_agree_with_the_weights(ten):
    found, matrix = sp.LearnedNetwork(ten), last(ten)
    assert_allclose([found.rho().iloc[-1], ten.tables()["rho"]["rho"].iloc[-1]], matrix.sum(axis=1).max())
    assert_allclose(found.matrix(normalized=True) * found.rho().iloc[-1], matrix)
    assert_allclose(found.influence()[["given", "received"]][-10:].T, [matrix.sum(axis=0), matrix.sum(axis=1)])


def test_the_network_can_be_handed_on(ten):
    frame, found = TEN.panel.to_frame(), sp.LearnedNetwork(ten, filtered=True)
    with_parents, without = (sp.fit(sp.SGDLM(parents=each), frame, seed=1) for each in (found.network(), 0))
    assert with_parents.log_evidence > without.log_evidence + 100
    panel = sp.Panel(frame, network=found.network(every=100, probability=0.0))
    ties = (found.matrix(200) + found.matrix(200).T.to_numpy()).to_numpy() / 2
    assert_allclose(panel.networks["network"].matrices[2].toarray(), ties.astype("float32"))
    assert "network_lag1" in sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1).summary().index


def test_a_static_kalman_fit_is_ridge_regression_and_the_other_filters_follow_it():
    options, cells = FIXED | {"state_sd": 0.0, "order": 1}, SMALL.to_numpy()
    fit, evidence = fitted(**options), 0
    for node in range(5):
        others = np.delete(cells, node, axis=1)
        ridge = np.linalg.solve(others.T @ others + 100 * np.eye(4), others.T @ cells[:, node] + 10)
        assert_allclose(np.delete(last(fit)[node], node), ridge, atol=1e-6)
        law = stats.multivariate_normal(others.sum(axis=1) / 10, np.eye(60) + others @ others.T / 100)
        evidence += law.logpdf(cells[:, node])
    together = fitted(**options, noise="equicorrelated", correlation=0.0)
    assert_allclose([fit.log_evidence, together.log_evidence], evidence)
    members = fitted(method="ensemble", **options)
    assert_allclose(last(members), last(fit), atol=0.01)
    assert abs(members.log_evidence - evidence) < 4 * members.evidence.se < 3


def test_one_share_of_a_known_network_agrees_with_quadrature():
    rng, grid = np.random.default_rng(3), np.linspace(-0.9, 0.9, 901)
    cells = np.linalg.solve(np.eye(5) - 0.4 * RING, rng.normal(size=(5, 80))).T
    logs = stats.norm(0, 0.2).logpdf(grid) + [
        stats.multivariate_normal(cov=np.linalg.inv(a.T @ a)).logpdf(cells).sum()
        for a in np.eye(5) - grid[:, None, None] * RING
    ]
    density = np.exp(logs - logs.max())
    mean, sd = np.average(grid, weights=density), np.cov(grid, aweights=density) ** 0.5
    options = {"basis": "network", "state_sd": 0.0, "noise_sd": 1.0, "prior_sd": 0.2, "center": False}
    for method, slack in (("particle", 0.15), ("likelihood", 0.5)):
        fit = fitted(sp.Panel(cells, network=RING), method, **options)
        share = fit.summary().loc["share[network]"]
        assert abs(share["mean"] - mean) < slack * sd
        assert share["sd"] == pytest.approx(sd, rel=0.15)
        assert fit.log_evidence == pytest.approx(logs.max() + np.log(np.trapezoid(density, grid)), abs=slack)
        assert not fit.warnings


def test_a_moving_mix_own_lags_and_correlated_noise_are_recovered_through_gaps():
    rng, rows, size = np.random.default_rng(4), 300, 12
    bases = {name: np.roll(np.eye(size), shift, axis=1) for name, shift in (("near", 1), ("far", 5))}
    shares, cells = np.linspace([0.6, 0.0], [0.0, 0.6], rows), np.zeros((rows + 1, size))
    for t, (near, far) in enumerate(shares):
        noise = 2 * (np.sqrt(0.8) * rng.normal(size=size) + np.sqrt(0.2) * rng.normal())
        cells[t + 1] = 0.4 * cells[t] + np.linalg.solve(np.eye(size) - near * bases["near"] - far * bases["far"], noise)
    cells = np.where(rng.random(cells.shape) < 0.05, np.nan, cells + 50)
    fit = fitted(sp.Panel(cells, network=bases), basis=list(bases), own_lag=True, noise="equicorrelated")
    paths = fit.coefficients().pivot(index="time", columns="coefficient", values="mean")
    assert np.abs(paths[["share[near]", "share[far]"]] - shares).to_numpy().mean() < 0.05
    assert paths.filter(like="own_lag").to_numpy().mean() == pytest.approx(0.4, abs=0.05)
    assert_allclose(fit.summary()["mean"][["noise_sd", "correlation"]], [2, 0.2], atol=0.1)
    assert sp.check(fit).summary()["passed"][["coverage", "autocorrelation"]].all()


@pytest.mark.parametrize("method", ["likelihood", "kalman", "extended"])
def test_symmetry_and_candidates_hold(method):
    symmetric = last(fitted(method=method, symmetric=True, **FIXED))
    assert_allclose(symmetric, symmetric.T)
    allowed = RING + RING.T * (np.arange(5) < 2)
    assert ((last(fitted(sp.Panel(SMALL, network=allowed), method, candidates="network")) != 0) == allowed).all()


@pytest.mark.parametrize("method", ["likelihood", "kalman", "extended"])
def test_a_nowcast_sees_the_other_series_and_a_filtered_weight_no_later_one(method):
    changed = SMALL.copy()
    changed.iloc[40, 0] += 3
    one, other = (fitted(each, method, own_lag=True, **FIXED) for each in (SMALL, changed))
    before, after = (fit.tables()["nowcasts"].query("time == 40")["mean"].to_numpy() for fit in (one, other))
    assert before[0] == pytest.approx(after[0])
    assert np.abs(before - after)[1:].min() > 1e-3
    weights = (sp.LearnedNetwork(fit, filtered=True).weights().query("time < 40") for fit in (one, other))
    pd.testing.assert_frame_equal(*weights, check_exact=True)
    updated = fitted(SMALL[:45], method, own_lag=True, **FIXED).update(SMALL[45:])
    pd.testing.assert_frame_equal(updated.coefficients(), one.coefficients())


def test_forecasts_have_the_covariance_of_the_model_and_pseudo_evidence_is_not_compared(ten):
    response = np.linalg.inv(np.eye(10) - TEN.weights.mean(axis=0))
    assert np.abs(ten.forecast(1).covariance(1).to_numpy() - response @ response.T).mean() < 0.15
    regression = fitted(TEN.panel, "kalman")
    assert regression.log_evidence > ten.log_evidence + 100
    assert sp.compare({"M2": ten, "M1": regression}).summary()["probability"]["M2"] > 0.99


def test_variational_smc_learns_and_says_that_its_particles_collapsed():
    simulated = sp.simulate_spatial(5, 150, seed=5)
    with pytest.warns(sp.StatisticalWarning, match="collapsed.*likelihood filter"):
        fit = fitted(simulated.panel, "variational", particles=200, iterations=30, **FIXED)
    reference = last(fitted(simulated.panel, sparse=False, **FIXED))
    assert np.abs(last(fit) - reference).mean() < 0.5 * np.abs(0.1 * (1 - np.eye(5)) - reference).mean()
    assert not fit.evidence.is_trusted


@pytest.mark.parametrize(
    ("data", "method", "options", "message"),
    [
        (SMALL, None, FIXED | {"prior_mean": 0.3}, "I - W became singular.*let them be learned"),
        (SMALL.assign(flat=1.0), None, {}, "'flat': constant"),
        (SMALL[:5], None, {}, "needs 10 time steps"),
        (SMALL, "kalman", {"order": 2}, "not linear"),
        (SMALL, "particle", {"order": 1}, "has no order"),
        (SMALL, None, {"basis": "trade"}, "no network 'trade'"),
        (np.arange(12 * 301).reshape(12, -1), None, {}, "2 to 300 series.*SGDLM"),
        (np.arange(12 * 60).reshape(12, -1), "extended", {}, "limited to 2,500 weights.*`candidates`"),
        (np.arange(12 * 60).reshape(12, -1), "ensemble", {}, "fewer particles"),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(data, method, options, message):
    with pytest.raises(sp.InputError, match=message):
        fitted(data, method, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SMALL * [1, 1, 1, 1, 9], "`standardize`"),
        (SMALL.cumsum(), "Difference"),
        (SMALL.assign(x=SMALL["0"]), "repeat"),
    ],
)
@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
def test_awkward_data_are_named(data, message):
    assert message in " ".join(fitted(data, "kalman").warnings)


def test_the_simulators_follow_their_algorithms():
    drifting = sp.simulate_spatial(10, 200, scenario="drifting", seed=1).weights
    assert_allclose(drifting.sum(axis=2).max(axis=1), 0.9, atol=0.015)
    assert TEN.weights[:, :5, 5:].std() == pytest.approx(0.01, rel=0.03)
    uniform = sp.simulate_spatial(6, 5000, scenario="uniform", correlation=0.2, seed=1)
    noise = np.matvec(np.eye(6) - uniform.weights, uniform.panel.values)
    assert_allclose(np.cov(noise.T), 0.2 + 0.8 * np.eye(6), atol=0.06)


def test_a_community_keeps_its_label_when_a_node_moves():
    groups = np.array([[0, 0, 0, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1, 1]])
    assert (communities([sparse.csr_array((each == each[:, None]) - np.eye(7)) for each in groups], 1) == groups).all()


def test_the_banks_communities_follow_their_countries(reference):
    panel, countries = european_banks(reference)
    labels = (
        sp.LearnedNetwork(fitted(panel, own_lag=True)).communities(every=10)["community"].to_numpy().reshape(-1, 18)
    )
    assert np.mean([adjusted_rand(each, countries) for each in labels[20:]]) >= 0.8
