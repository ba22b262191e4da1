"""The order in which networks are listed means nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from benchmarks.spillover_designs import ring, spatial_panel

NETWORKS = {"trade": ring(20), "finance": ring(20, 7)}
FRAME = spatial_panel(NETWORKS["trade"], 100, 1, rho=0.6, lagged=0.15, in_errors=True).to_frame()


def in_both_orders(model):
    panels = (sp.Panel(FRAME, network=dict(each)) for each in (NETWORKS.items(), reversed(NETWORKS.items())))
    return [sp.fit(model, panel, method="filter", seed=1) for panel in panels]


@pytest.mark.parametrize("model", [sp.adjusted(), sp.NetworkVAR(network_noise=True)], ids=["adjusted", "spelled-out"])
def test_either_order_gives_the_same_fit(model):
    one, other = in_both_orders(model)
    names = ["trade_lag1", "finance_lag1", "own_lag1"]
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=0.5)
    apart = (one.summary()["mean"] - other.summary()["mean"]) / one.summary()["sd"]
    assert_allclose(apart[names], 0, atol=0.2)  # the importance sample's error, as between two seeds
    assert not any(each.startswith("Spillover changed") for each in one.findings() + other.findings())


def test_the_errors_network_is_found_and_can_be_named():
    found = in_both_orders(sp.NetworkVAR(network_noise=True, evolution="static"))[1]
    assert found.summary().loc["noise_rho", "mean"] == pytest.approx(0.6, abs=0.06)
    assert found.summary().loc["noise_share_finance", "mean"] < 0.1
    right, wrong = (in_both_orders(sp.NetworkVAR(network_noise=True, noise_network=name))[0] for name in NETWORKS)
    assert right.log_evidence > wrong.log_evidence + 100


def test_two_networks_evidence_equals_a_dense_gaussian():
    priors = {"noise_rho": 0.5, "noise_share_finance": 0.3}
    model = sp.NetworkVAR(network_noise=True, evolution="static", noise_sd=1.0, prior_sd=2.0, priors=priors)
    fit = sp.fit(model, sp.Panel(FRAME[:10], network=NETWORKS), method="filter", seed=1)
    past = FRAME.to_numpy()[:9]
    design = np.column_stack([np.ones(180), past.ravel(), *((past @ each.T).ravel() for each in NETWORKS.values())])
    root = np.linalg.inv((np.eye(20) - 0.15 * NETWORKS["finance"]) @ (np.eye(20) - 0.35 * NETWORKS["trade"]))
    covariance = np.kron(np.eye(9), root @ root.T) + 4 * design @ design.T
    assert fit.log_evidence == pytest.approx(
        stats.multivariate_normal.logpdf(FRAME[1:10].to_numpy().ravel(), cov=covariance)
    )
