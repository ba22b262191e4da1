"""What every registered model owes its users, by each of its methods. So do the toy parts."""

import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from spillover.models import MODELS
from spillover.models.core.model import Model
from spillover.models.core.posterior import FilteredPosterior, Posterior, SampledPosterior
from tests.models import toy_parts
from tests.panels import changing_network, long, simulated

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
NAMES = ["<script>", "=1+1", "$x$", "a/b", "Zürich", "01"]
NEEDS = {"Intervention": {"at": "2021-09-01", "treated": ["a/b"], "samples": 300}}
NEEDS["SyntheticControl"] = NEEDS["Intervention"]
NEEDS["SpatialWeights"] = {"own_lag": True, "particles": 200, "iterations": 3}
BASE = simulated(6, 32)
FRAME = BASE.to_frame().set_axis(NAMES, axis=1).set_axis(pd.date_range("2020-01-01", periods=32, freq="MS"))
NEEDS |= {
    "DynamicEdges": {"family": "gaussian"},
    "LowRankVAR": {"rank": 1, "knots": 3},
    "NetworkARIMA": {"order": (1, 1, 1)},
}
NEEDS["ToyVAR"] = {"family": "logistic", "momentum": True}
CHANGING = changing_network(NAMES, FRAME.index[:30])
CASES = [(name, method) for name, model in MODELS.items() for method in model.methods]
NEEDS["switching"] = {"rewiring": "switch", "adjust": False, "evolution": "static"}
NEEDS["undirected"] = NEEDS["switching"] | {"undirected": True}
CASES += [(name, method) for name in ("switching", "undirected") for method in ("nuts", "filter")]
NEEDS |= {name: {"evolution": name} for name in ("threshold", "lagged-threshold", "mixture")}
KINDS = {"switching": sp.LatentNetwork, "undirected": sp.LatentNetwork, "adjusted": sp.adjusted}
CASES += [
    (name, method) for name in ("ToyVAR", "ExchangeableVAR", "adjusted", "threshold") for method in ("nuts", "filter")
]
CASES += [("lagged-threshold", "filter"), ("mixture", "filter")]
SLOW = [("DynamicField", "nuts")]  # its graph takes a minute to compile


@pytest.fixture(scope="module", params=[long(case) if case in SLOW else case for case in CASES], ids="-".join)
def fit(request):
    name, method = request.param
    network = CHANGING if name == "NodesAndEdges" else BASE.networks["network"].matrices[0]
    panel = sp.Panel(FRAME[:30], network=network, standardize=True)
    with toy_parts.registered():
        kind = (MODELS | KINDS).get(name, sp.NetworkVAR)
        yield sp.fit(kind(**NEEDS.get(name, {})), panel, method=method, seed=1, draws=300, chains=2)


def test_a_model_and_its_posterior_each_owe_few_methods():
    assert len(Model.__abstractmethods__) <= 8
    assert len(FilteredPosterior.__abstractmethods__) <= 8
    assert len(SampledPosterior.__abstractmethods__ - Posterior.__abstractmethods__) == 2


def assert_same_fit(one, other):
    assert one.model == other.model
    assert (one.evidence, one.diagnostics, one.notes, one.warnings) == (
        other.evidence,
        other.diagnostics,
        other.notes,
        other.warnings,
    )
    xr.testing.assert_equal(one.idata, other.idata)
    pd.testing.assert_frame_equal(one.summary(), other.summary())
    for name, table in one.tables().items():
        pd.testing.assert_frame_equal(table, other.tables()[name])
    assert_array_equal(one.forecast(2).values, other.forecast(2).values)


def test_results_are_labelled(fit):
    assert list(fit.idata.observed_data["node"]) == NAMES
    assert fit.idata.observed_data["time"][-1] == FRAME.index[29]
    assert len(az.summary(fit.idata.isel(time=[-1], missing_dims="ignore")))
    assert np.isfinite(fit.summary()["mean"]).all()
    for name, table in fit.tables().items():
        has_two_times = isinstance(fit.model, sp.SyntheticControl) and name == "counterfactual_coefficients"
        assert list(table["time"].unique()) == list(FRAME.index[[19, 29]] if has_two_times else fit.times)
    assert fit.plot().axes
    assert fit.findings()


def test_it_has_a_column_in_a_table(fit):
    column = sp.table([fit])["(1)"]
    assert column.iloc[:-4].str.fullmatch(r"\S+( \(\S+, \S+\))?").all()
    assert len(column) > 4
    assert column["Log evidence"].startswith(f"{fit.log_evidence:.1f}")


def test_the_workflow_serves_it(fit):
    assert np.isfinite(fit.log_evidence + fit.evidence.se)
    assert np.isfinite(sp.check(fit).summary()["value"]).all()
    tree = fit.predictive(20)
    for group in ("prior_predictive", "posterior_predictive"):
        for name in ("y", "y_free"):
            assert tree[group][name].sizes == {"chain": 1, "draw": 20, "time": len(fit.times), "node": 6}
            assert np.isfinite(tree[group][name]).mean() > 0.9
    assert tree["prior"].sizes["draw"] == 20
    az.plot_ppc_dist(fit.idata, backend="none")
    az.plot_ppc_pit(fit.idata, method="prit_c", backend="none")
    az.plot_ppc_pit(fit.idata.sel(node="01"), backend="none")


@pytest.mark.filterwarnings("ignore::UserWarning:arviz_stats", "ignore::RuntimeWarning:arviz_stats")
def test_arviz_summarises_and_traces_it(fit):
    draws, table = fit.idata.posterior, az.summary(fit.idata, round_to="none")
    means = np.concatenate([each.mean(("chain", "draw")).to_numpy().ravel() for each in draws.values()])
    assert np.isfinite(means).all()
    assert_allclose(np.sort(table["mean"]), np.sort(means), rtol=1e-4, atol=1e-6)
    ours = fit.summary()
    for name in set(draws.coords.get("coefficient", xr.DataArray([])).to_numpy()) & set(ours.index):
        last = fit.idata_at(fit.times[-1]).posterior["coefficients"].sel(coefficient=name)
        assert last.mean() == pytest.approx(ours.loc[name, "mean"], abs=0.5 * ours.loc[name, "sd"])
    few = fit.idata.isel(dict.fromkeys(set(draws.dims) - {"chain", "draw"}, slice(1)), missing_dims="ignore")
    # ArviZ draws no histogram of a constant, such as the first time step's break, and by default 40 plots at most.
    shown = [name for name, each in few.posterior.items() if each.dtype.kind == "f" or each.std() > 0]
    with az.rc_context({"plot.max_subplots": 60}):
        assert az.plot_trace_dist(few, var_names=shown, backend="none").viz["plot"]


@pytest.mark.filterwarnings("ignore::UserWarning:arviz_stats", "ignore::RuntimeWarning:arviz_stats")
def test_arviz_scores_and_compares_it(fit):
    densities = fit.idata.log_likelihood["y"]
    assert densities.dims == ("chain", "draw", "time")
    assert list(densities.indexes["time"]) == list(FRAME.index[max(30 - len(fit.times), 1) : 30])
    vague = sp.fit(sp.NetworkVAR(lags=0, noise_sd=30.0, evolution="static"), fit.panel, method="filter", seed=1)
    shared = {name: each.idata.sel(time=densities["time"]) for name, each in (("own", fit), ("vague", vague))}
    assert list(az.compare(shared).index) == ["own", "vague"]
    # Under either, a row of six cells has about the density that its spread implies.
    spread = np.log(fit.panel.transform.spread).sum()
    assert az.loo(shared["vague"]).elpd / densities.sizes["time"] == pytest.approx(-25.9 - spread, abs=1.5)
    running = sp.compare({"own": fit, "vague": vague}).running["own"].diff()
    if fit.evidence.se < 2:  # `running` takes in the evidence's error
        assert densities[..., -10:].mean() == pytest.approx(running[-10:].mean(), abs=1.0)
    if fit.method == "nuts":
        sensitivity = az.psense_summary(fit.idata, var_names="noise_sd").loc["noise_sd"]
        assert sensitivity["prior"] > 0
        assert sensitivity["likelihood"] > 0.05  # ArviZ's threshold for data that say something


@pytest.mark.filterwarnings("ignore::UserWarning:arviz_stats", "ignore::RuntimeWarning:arviz_stats")
def test_arviz_checks_it_by_loo(fit):
    tree, by_step = fit.idata_by_observation(), fit.idata.sel(time=[fit.times[-1]])
    # ArviZ would spend most of its time on the posterior's effective sample sizes.
    posterior = tree["posterior"].to_dataset()
    name = "coefficients" if "coefficients" in posterior else "factors"
    tree["posterior"] = by_step["posterior"] = posterior[[name]].isel(time=[-1], missing_dims="ignore")
    pit = az.loo_pit(tree)["y"].set_index(observation=["time", "node"]).unstack()
    assert pit.sizes == {"time": fit.idata.log_likelihood.sizes["time"], "node": 6}
    assert pit.mean() == pytest.approx(0.5, abs=0.15)
    assert_allclose(az.loo_pit(by_step.sel(node="01"))["y"], pit.sel(node="01")[-1])
    assert np.isfinite(az.loo_score(tree).mean)
    last = tree.isel(observation=slice(-6, None))
    assert_allclose(az.loo_expectations(last)[0], az.loo_expectations(by_step)[0].squeeze("time"))
    assert np.isfinite(az.loo_metrics(last).mean)


def test_any_rows_can_be_drawn(fit):
    chosen = fit.idata_at([fit.times[10], str(fit.times[-1].date())])
    assert list(chosen.posterior.indexes["time"]) == [fit.times[10], fit.times[-1]]
    assert "time" in chosen.posterior["coefficients"].dims
    with pytest.raises(sp.InputError, match="outside the data"):
        fit.idata_at("1999-01-01")


def test_a_shock_can_be_followed(fit):
    if fit.evidence.is_pseudo:
        with pytest.raises(sp.InputError, match="likelihood filter"):
            sp.Spillovers(fit)
        return
    spillovers = sp.Spillovers(fit, draws=20)
    impulse = spillovers.impulse("a/b", 3)
    summed = impulse.summary().groupby(["horizon", "node"], sort=False)["mean"].sum()
    assert_allclose(summed, impulse.total()["mean"], atol=1e-9)
    effects = spillovers.effects(3).set_index(["node", "effect"])["mean"]
    assert_allclose(effects["a/b", "total"], summed.sum())
    tables = (
        spillovers.connectedness(every=10).by_node,
        spillovers.stability(every=10),
        spillovers.aggregate(every=10).remainder,
    )
    assert all(np.isfinite(each[["mean", "lower", "upper"]]).all(axis=None) for each in tables)
    assert impulse.plot().axes


def test_forecasts_start_after_the_last_row(fit):
    forecast = fit.forecast(2)
    assert list(forecast.times) == list(FRAME.index[30:])
    assert list(forecast.summary().columns) == ["time", "node", "horizon", "mean", "median", "lower", "upper"]
    assert forecast.values.std(axis=0).min() > 0.25  # the noise is included
    assert not np.array_equal(forecast.values, fit.forecast(2, seed=2).values)
    forecast.plot().draw_without_rendering()


def test_it_forecasts_given_a_scenario(fit):
    free = fit.forecast(3, draws=200, seed=1)
    assumed = np.sort(free.values[:, :2, 1], axis=0)[140]
    found = fit.forecast(3, given={fit.panel.nodes[1]: assumed}, draws=200, seed=1)
    np.testing.assert_array_equal(found.values[:, :2, 1], np.tile(assumed, (200, 1)))
    np.testing.assert_array_equal(found.free.values, free.values)
    assert np.isfinite(found.values).all()
    np.testing.assert_array_equal(fit.forecast(3, given={}, draws=200, seed=1).values, free.values)


def test_a_saved_fit_is_the_live_one_also_after_an_update(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, fit)
    loaded.update(FRAME[30:31]).save(tmp_path / "fit.nc")
    assert_same_fit(sp.load(tmp_path).update(FRAME[31:]), fit.update(FRAME[30:31]).update(FRAME[31:]))
    assert len(fit.panel.times) == 30


def test_the_same_seed_gives_the_same_fit_in_a_new_process(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    script = (
        f"import sys, spillover as sp; sys.path.append({str(Path(__file__).parents[2])!r});"
        "from tests.models import toy_parts; toy_parts.register(); old = sp.load('fit.nc');"
        "sp.fit(old.model, old.panel, method=old.method, seed=1, draws=300, chains=2).save('again.nc');"
        "assert old.method == 'nuts' or not {'pymc', 'pytensor', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], cwd=tmp_path, check=True)
    xr.testing.assert_equal(sp.load(tmp_path / "again.nc").idata, fit.idata)


def test_damaged_and_newer_files_are_refused(fit, tmp_path):
    path = tmp_path / "fit.nc"
    fit.save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sp.InputError, match="format version 99"):
        sp.load(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(sp.InputError, match="damaged"):
        sp.load(path)
