"""`LowRankVAR`. It recovers a simulated truth, and its likelihood is checked against something else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spillover as sp
from tests.models.recovery import filtered
from tests.panels import long

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def low_rank_panel(size, rows, seed):
    rng = np.random.default_rng(seed)
    u, v = rng.choice([-1, 1], size) / size**0.5, np.zeros((rows, size))
    angle = np.linspace(0, np.pi / 2, rows)
    v[:, 0], v[:, 1], cells = 1.5 * np.cos(angle), 1.5 * np.sin(angle), np.zeros((rows + 1, size))
    for t in range(rows):
        cells[t + 1] = u * (v[t] @ cells[t]) + rng.normal(size=size)
    return cells + 3, u[:, None] * v[:, None]


@pytest.mark.parametrize("method", ["filter", long("nuts")])
def test_a_low_rank_var_follows_a_turning_factor(method):
    cells, truth = low_rank_panel(6, 300, 5)
    fit = sp.fit(sp.LowRankVAR(rank=1, knots=4), cells, method=method, seed=1, chains=2, draws=600)
    table = sp.LearnedNetwork(fit).weights()
    errors = table["mean"] - truth.ravel()
    assert np.sqrt(np.mean(errors**2)) < 0.45 * truth.std()
    assert (np.abs(errors) < 1.645 * table["sd"]).mean() > 0.8
    assert method == "filter" or fit.diagnostics.max_rhat < 1.03


def test_a_shared_shock_is_not_silently_taken_for_edges():
    rng = np.random.default_rng(12)
    own, shared = rng.normal(size=(60, 8)), rng.normal(size=(60, 1))
    for cells, is_warned in ((own, False), (own + shared, True)):
        assert ("mean correlation" in " ".join(filtered(sp.LowRankVAR(rank=1), cells).warnings)) == is_warned


def test_the_low_rank_likelihood_and_its_jacobian_equal_the_dense_var():
    rng, model = np.random.default_rng(6), sp.LowRankVAR(rank=2, lags=3, own_lag=True, state_sd=0.0, noise_sd=0.7)
    panel = sp.Panel(rng.normal(size=(20, 4)))
    system, state = model._first_state_space(panel), rng.normal(size=26)
    u, v, profiles, own = state[:8].reshape(4, 2), state[8:16].reshape(4, 2), state[16:22].reshape(3, 2), state[22:]
    matrices, cells = (
        np.einsum("ir,jr,lr->lij", u, v, profiles) + np.diag(own) * np.eye(3)[0, :, None, None],
        system.observed,
    )
    means = np.array([sum(matrices[k] @ cells[t - 1 - k] for k in range(3)) for t in range(3, 20)])
    built = model.build(panel)
    value = built.compile_logp(built["y"], mode="FAST_COMPILE")({"first": state / system.prior_sd})
    assert value == pytest.approx(stats.norm(means, 0.7).logpdf(cells[3:]).sum())
    slopes = optimize.approx_fprime(state, lambda at: system.mean(at[None], system.first_lags())[0])
    assert_allclose(system.jacobian(state, system.first_lags()), slopes, atol=1e-5)
