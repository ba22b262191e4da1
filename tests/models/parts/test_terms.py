"""Each term, by comparing a static fit with a regression on columns that are written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spillover as sp
from tests.panels import covariate_table, paths, rebuilt, simulated


def static_fit(panel, **options):
    model = sp.NetworkVAR(evolution="static", prior_sd=300.0, **options)
    return paths(sp.fit(model, panel, method="filter", seed=0)).iloc[-1]


def assert_is_regression(found, columns, response, **options):
    design = pd.DataFrame({name: np.broadcast_to(column, response.shape).ravel() for name, column in columns.items()})
    assert list(found.index) == list(design.columns)
    assert_allclose(found, sm.GLM(response.ravel(), design, **options).fit().params, atol=1e-4)


def weights(panel, name="network"):
    return panel.networks[name].weights[0].toarray()


def test_lags_hops_and_several_networks():
    base = simulated(12, 60)
    panel = rebuilt(base, network={"road": base.networks["network"], "rail": sp.simulate_network(12, seed=5)})
    y, road, rail = panel.values, weights(panel, "road").T, weights(panel, "rail").T
    columns = {
        "road_lag2": y[1:-2] @ road,
        "road_hop2_lag2": y[1:-2] @ road @ road,
        "rail_lag2": y[1:-2] @ rail,
        "rail_hop2_lag2": y[1:-2] @ rail @ rail,
        "own_lag1": y[2:-1],
        "own_lag3": y[:-3],
    }
    assert_is_regression(static_fit(panel, intercept=False, network_lags=(2,), own_lags=(1, 3), hops=2), columns, y[3:])


def test_covariates_of_every_shape_season_groups_and_an_offset():
    base, rng = simulated(6, 50), np.random.default_rng(0)
    cells = covariate_table(base)
    by_node = pd.DataFrame({"node": base.nodes, "area": rng.normal(size=6)})
    by_time = pd.DataFrame({"time": base.times, "rate": rng.normal(size=50)})
    east = np.arange(6) < 3
    groups = dict(zip(base.nodes, np.where(east, "east", "west"), strict=True))
    panel = rebuilt(base, covariates=[cells.iloc[::-1], by_node.iloc[::-1], by_time], groups=groups)
    y, angle = panel.values, 2 * np.pi * np.arange(1, 50)[:, None] / 4
    columns = {
        "intercept": 1.0,
        "own_lag1[east]": y[:-1] * east,
        "own_lag1[west]": y[:-1] * ~east,
        "x": cells["x"].to_numpy().reshape(50, 6)[1:],
        "area": by_node["area"],
        "rate": by_time[["rate"]][1:],
        "season_sin1": np.sin(angle),
        "season_cos1": np.cos(angle),
        "season_cos2": np.cos(2 * angle),
    }
    found = static_fit(panel, network_lags=0, by_group="own", offset="size", season=4, harmonics=2)
    assert_is_regression(found, columns, y[1:], offset=cells["size"].to_numpy()[6:])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_memory_and_node_level(family):
    panel = simulated(10, 80, family=family, intercept=0.5)
    frame, spread, counts = panel.to_frame(), weights(panel).T, family == "poisson"
    lagged = np.log1p if counts else np.asarray
    memory = lagged(frame.ewm(alpha=0.4).mean().shift(1).fillna(frame).to_numpy()[:-1])
    decays = np.tril(0.98 ** np.subtract.outer(*[np.arange(79)] * 2))
    own = decays @ panel.values[:-1]
    everyone = own.mean(axis=1, keepdims=True)
    level = np.log((own + 1) / (everyone + 1)) if counts else (own - everyone) / (decays.sum(axis=1, keepdims=True) + 1)
    columns = {"intercept": 1.0}
    for name, values in {"lag1": lagged(panel.values[:-1]), "memory": memory, "level": level}.items():
        columns |= {f"network_{name}": values @ spread, f"own_{name}": values}
    found = static_fit(panel, family=family, memory=True, node_level=True)
    assert_is_regression(found, columns, panel.values[1:], family=sm.families.Poisson() if counts else None)


def test_raw_lags_and_an_exposure():
    base = simulated(10, 80, family="poisson")
    cells = covariate_table(base)[["time", "node", "size"]]
    found = static_fit(rebuilt(base, covariates=cells), family="poisson", raw_lags=True, offset="size")
    columns = {
        "intercept": 1.0,
        "network_lag1": base.values[:-1] @ weights(base).T,
        "own_lag1": base.values[:-1],
    }
    assert_is_regression(
        found, columns, base.values[1:], family=sm.families.Poisson(), exposure=cells["size"].to_numpy()[10:]
    )


def test_additive_link_recovers_an_endemic_epidemic_model():
    rng, network = np.random.default_rng(0), sp.simulate_network(40, seed=0)
    size, counts = rng.uniform(1, 5, 40), np.zeros((400, 40))
    for t in range(1, 400):
        endemic = 0.8 * size * np.exp(0.5 * np.sin(2 * np.pi * t / 12))
        counts[t] = rng.poisson(endemic + 0.3 * network.weights[0] @ counts[t - 1] + 0.2 * counts[t - 1])
    panel = sp.Panel(counts, network=network, covariates=pd.DataFrame({"node": range(40), "size": size}))
    model = sp.NetworkVAR(family="poisson", link="additive", evolution="static", season=12, offset="size")
    summary = sp.fit(model, panel, method="filter", seed=0).summary()
    assert (abs(summary["mean"] - [0.8, 0.3, 0.2, 0.5, 0]) < 3.5 * summary["sd"]).all()
    assert summary["sd"].max() < 0.02


@pytest.mark.parametrize(
    ("static", "held"),
    [("own", ["own_lag1"]), (("intercept", "network_lag1"), ["intercept", "network_lag1"])],
)
def test_static_terms_stay_constant_in_the_users_units(static, held):
    fit = sp.fit(sp.NetworkVAR(static=static), simulated(30, 60, intercept=1.0, drift_sd=0.02), method="filter", seed=0)
    ranges = paths(fit).max() - paths(fit).min()
    assert list(ranges.index[ranges < 1e-9]) == held


def test_time_steps_before_the_first_network_are_left_out_with_a_note():
    base = simulated(5, 20)
    late = base.networks["network"].to_frame().assign(time=6)
    model = sp.NetworkVAR(evolution="static", prior_sd=1.0, noise_sd=0.5)
    fit = sp.fit(model, rebuilt(base, network=late), method="filter")
    assert fit.log_evidence == pytest.approx(
        sp.fit(model, rebuilt(base, base.to_frame()[5:]), method="filter").log_evidence
    )
    assert any("25 observations served only as lags" in note for note in fit.notes)
