"""Published values, and the default settings on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spillover as sp
from benchmarks.forecasts import TARGETS, real_panel
from tests.panels import long, paths


def read(reference, folder, panel, edges="edges", **options):
    return sp.read_panel(reference / folder / f"{panel}.csv", network=reference / folder / f"{edges}.csv", **options)


@pytest.mark.parametrize(("network_lags", "expected"), [(0, [0.9820367]), (1, [0.2021576, 0.7913236])])
def test_gnar_on_uk_wind(reference, network_lags, expected):
    model = sp.NetworkVAR(evolution="static", intercept=False, network_lags=network_lags, prior_sd=1e3)
    fit = sp.fit(model, read(reference, "uk_wind", "log_wind_speed"), method="filter")
    assert_allclose(paths(fit).iloc[-1], expected, atol=1e-7, rtol=0)


def test_pnar_on_chicago(reference):
    model = sp.NetworkVAR(family="poisson", link="additive", evolution="static", prior_sd=100.0)
    fit = sp.fit(model, read(reference, "chicago_burglary", "counts"), method="filter")
    mode = np.sqrt(paths(fit, "lower") * paths(fit, "upper")).iloc[-1]
    assert_allclose(mode, [0.45505, 0.32153, 0.28360], atol=2e-5, rtol=0)


def test_the_papers_rolling_scores_on_chicago(reference):
    """Table 5 of Papamichalis, Ruane and Papamichalis, whose log score is summed over the nodes; and its placebo."""
    panel = read(reference, "chicago_burglary", "counts")
    model = sp.NetworkVAR(family="poisson", raw_lags=True, state_sd=1e-3**0.5)
    scores = sp.stress_test(model, panel, last=12, draws=1000).scores().set_index("model")
    summed = 552 * scores["log_score"]
    assert list(summed[["original", "no network"]]) == pytest.approx([-684.5, -687.8], abs=1.5)
    assert list(scores.loc[["original", "no network"], "mae"]) == pytest.approx([0.825, 0.826], abs=0.01)
    assert summed["original"] - summed["no network"] > 2 > 1 > summed["permute labels"] - summed["no network"]


@pytest.mark.parametrize("name", TARGETS)
def test_the_automatic_pool_beats_the_best_peer(reference, name):
    _, _, _, last, _, target = TARGETS[name]
    assert sp.backtest(sp.Auto(), real_panel(name), last=last, seed=0).scores()["log_score"].item() >= target


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [{}, {"priors": {"noise_sd": sp.Prior("gamma", shape=10, rate=1)}}],
    ids=["defaults", "with the noise kept as far from zero"],
)
def test_shrinktvp_on_us_inflation(reference, options):
    data = pd.read_csv(reference / "us_macro" / "usmacro_update.csv", index_col="date")
    panel = sp.Panel(data[["inf"]], covariates=data[["une", "tbi"]].shift(1))
    posterior = sp.fit(sp.NetworkVAR(**options), panel, seed=1).idata.posterior
    published = [
        (posterior["coefficients"].isel(time=0), [0.415, 0.733, -0.144, 0.008]),
        (posterior["state_sd"], [0.144, 0.044, 0.003, 0.001]),
        (posterior["noise_sd"] ** 2, 0.018),
    ]
    for draws, values in published:
        assert (abs(draws.mean(["chain", "draw"]) - values) < 2 * draws.std(["chain", "draw"])).all()


@pytest.mark.parametrize("name", ["income", long("chicago"), long("chickenpox"), long("gdp")])
def test_default_settings_converge(name, request):
    if name == "income":
        panel = sp.example("income").panel(transform="log-diff")
    elif name == "gdp":
        panel = read(
            request.getfixturevalue("reference"),
            "gvar",
            "log_real_gdp",
            "trade_weights_static",
            transform="diff",
        )
    else:
        panel = read(
            request.getfixturevalue("reference"),
            {"chicago": "chicago_burglary"}.get(name, "hungary_chickenpox"),
            "counts",
        )
    fit = sp.fit(sp.NetworkVAR(family="poisson" if name.startswith("chic") else "gaussian"), panel, seed=1)
    assert fit.diagnostics.max_rhat < 1.01
    assert fit.diagnostics.min_ess > 400
    assert fit.diagnostics.divergences == 0
    approximate = sp.fit(fit.model, panel, method="filter", seed=1)
    assert (abs(paths(approximate) - paths(fit)) / paths(fit, "sd")).mean(axis=None) < 0.15
    if name == "chicago":
        for seed in range(3):
            assert fit.forecast(8, seed=seed).summary()["mean"].between(0, panel.values.max()).all()
