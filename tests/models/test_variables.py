"""Several variables a node, from the table to the report."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spillover as sp
from tests import systems_of_variables as system
from tests.panels import long
from tests.systems_of_variables import NAMES, NETWORK, OWN, UNITS, in_units

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")

TABLE = system.simulate()
STATIC = sp.NetworkVAR(evolution="static")


def panel_of(table=TABLE, variables=NAMES, **options):
    return sp.Panel(table, network=system.edges(table["node"].nunique()), variables=variables, **options)


def fitted(model, panel, method="filter"):
    return sp.fit(model, panel, method=method, seed=1, progress=False)


def matrix(column, kind):
    """By target and source."""
    names = [[f"{kind}{'' if u == v else f'_{u}'}_lag1[{v}]" for u in NAMES] for v in NAMES]
    return np.array([column[row].to_numpy() for row in names])


def transition(estimates, nodes):
    return np.kron(matrix(estimates, "own"), np.eye(nodes)) + np.kron(
        matrix(estimates, "network"), system.weights(nodes)
    )


@pytest.fixture(scope="module")
def long_run():
    return fitted(STATIC, panel_of(system.simulate(length=600)))


def test_columns_and_labels_make_the_same_panel(tmp_path):
    panel = panel_of()
    assert list(panel.nodes[[0, 11, 12]]) == ["n0:gdp", "n11:gdp", "n0:prices"]
    assert_array_equal(panel.to_frame()["n3:prices"], TABLE.query("node == 'n3'")["prices"])
    labelled = TABLE.melt(["time", "node"], var_name="measure")
    labelled.to_csv(tmp_path / "labelled.csv", index=False)
    TABLE.assign(unused=TABLE["gdp"] + 1).to_csv(tmp_path / "columns.csv", index=False)
    for each in (panel_of(labelled), *(sp.read_panel(path, variables=NAMES) for path in tmp_path.iterdir())):
        assert each.variables == tuple(NAMES)
        assert_allclose(each.to_frame()[panel.nodes], panel.values)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"variables": ["gdp", "price"]}, "no variable 'price'.*prices"),
        ({"variables": ["gdp", "GDP"]}, "different names"),
        ({"variables": None}, "several columns of values.*--variables"),
        ({"variables": None, "columns": ["time", "node", "gdp+prices"]}, "joins 2 columns of values"),
        ({"columns": ["time", "node", "gdp"]}, "names only the time and the node"),
        ({"exclude": ["n1:gdp"]}, "cannot be excluded alone"),
        ({"transform": {"rate": "diff"}}, "names no variable.*rate"),
    ],
)
def test_a_mistake_is_named(options, told):
    with pytest.raises(sp.InputError, match=told):
        panel_of(**options)


@pytest.mark.parametrize("model", [sp.NetworkVAR(), sp.adjusted(), sp.Auto()], ids=["plain", "adjusted", "auto"])
def test_one_variable_is_a_plain_panel(model):
    wide = TABLE.pivot(index="time", columns="node", values="gdp")[TABLE["node"].unique()]
    one, plain = fitted(model, panel_of(variables=["gdp"])), fitted(model, sp.Panel(wide, network=system.edges(12)))
    pd.testing.assert_frame_equal(one.summary(), plain.summary())
    pd.testing.assert_frame_equal(one.forecast(2, draws=50).summary(), plain.forecast(2, draws=50).summary())


def test_the_coefficients_are_those_of_weighted_least_squares(long_run):
    values, weights = np.split(long_run.panel.original, 2, axis=1), system.weights(12)
    columns = [*(each[:-1] for each in values), *(each[:-1] @ weights.T for each in values)]
    design = np.column_stack([*(each.ravel() for each in columns), np.ones(columns[0].size)])
    table = long_run.summary()
    means, sds = (np.hstack([matrix(table[each], "own"), matrix(table[each], "network")]) for each in ("mean", "sd"))
    for v, response in enumerate(values):
        estimate, (squares,), *_ = np.linalg.lstsq(design, response[1:].ravel())
        errors = np.sqrt(squares / len(design) * np.diag(np.linalg.inv(design.T @ design)))[:4]
        assert np.abs((means[v] - estimate[:4]) / errors).max() < 0.3
        assert_allclose(sds[v], errors, rtol=0.1)


@pytest.mark.parametrize(
    ("model", "common", "method"),
    [(STATIC, 0.0, "filter"), (sp.adjusted(), 1.0, "filter"), long(sp.adjusted(), 1.0, "nuts")],
)
def test_a_two_variable_var_is_recovered(model, common, method):
    fit = fitted(model, panel_of(system.simulate(30, 150, common=common)), method)
    means = fit.coefficients().groupby("coefficient")["mean"].mean()
    for kind, truth in (("own", OWN), ("network", NETWORK)):
        assert_allclose(matrix(means, kind) / in_units(np.ones((2, 2))), truth, atol=0.07)


def test_the_units_do_not_matter():
    first, second = (fitted(sp.adjusted(), panel_of(TABLE.assign(gdp=TABLE["gdp"] * each))) for each in (1, 1024))
    ratio = np.array([[1, 1024], [1 / 1024, 1]])
    assert_allclose(matrix(second.summary()["mean"], "own"), ratio * matrix(first.summary()["mean"], "own"), rtol=1e-3)
    one, other = (each.forecast(1, draws=10_000).values for each in (first, second))
    other = other / np.repeat([1024, 1], 12)
    assert np.abs((other.mean(axis=0) - one.mean(axis=0)) / one.std(axis=0)).max() < 0.06  # four standard errors
    assert_allclose(other.std(axis=0), one.std(axis=0), rtol=0.05)


def test_counts_pass_from_one_variable_to_the_other():
    model = sp.NetworkVAR(family="poisson", link="additive", evolution="static")
    table = fitted(model, panel_of(system.simulate_counts())).summary()
    means, sds = (matrix(table[each], "own")[:, 0] for each in ("mean", "sd"))
    assert (np.abs(means - [0.7, 0.1]) < 3 * sds).all()
    assert (sds < 0.02).all()


def test_the_verdict_finds_the_cross_effect_that_is_there():
    found = fitted(sp.adjusted(own_lags=1, mean_lags=1), panel_of(system.simulate(30, 120, common=1.0))).verdict()
    assert found.loc["network_gdp_lag1[prices]", "placebo_p"] < 0.01
    assert found.loc["network_prices_lag1[gdp]", "placebo_p"] > 0.05


def test_a_response_is_a_power_of_the_stacked_matrix(long_run):
    found = sp.Spillovers(long_run).impulse("n2:gdp", 2)
    expected = np.linalg.matrix_power(transition(long_run.summary()["mean"], 12), 2)[:, 2]
    units = UNITS.repeat(12) / UNITS[0]
    assert_allclose(found.total().query("horizon == 2")["mean"] / units, expected / units, atol=0.005)
    sums = found.aggregate().query("horizon == 2 and series == 'sum'").set_index("variable")["mean"]
    assert_allclose(sums[NAMES], expected.reshape(2, 12).sum(axis=1), rtol=0.03)
    with pytest.raises(sp.InputError, match="as in 'n2:gdp'"):
        sp.Spillovers(long_run).impulse("n2", 2)


def test_a_given_variable_moves_the_other(long_run):
    free = long_run.forecast(2, draws=20_000).values.mean(axis=0)
    found = long_run.forecast(2, given={"n2:gdp": [free[0, 2] + 2 * UNITS[0]]}, draws=20_000).scenario()
    expected = 2 * UNITS[0] * transition(long_run.summary()["mean"], 12)[:, 2]
    assert_allclose(found["difference"][24:] / UNITS.repeat(12), expected / UNITS.repeat(12), atol=0.03)


def test_a_scenario_may_name_one_variable_in_any_layout(long_run, tmp_path):
    files = {
        "wide": "time,n2:gdp\n600,0.1\n601,\n",
        "series": "time,node,value\n600,n2:gdp,0.1\n",
        "column": "time,node,gdp\n600,n2,0.1\n",
        "blank": "time,node,gdp,prices\n600,n2,0.1,\n",
        "horizons": "horizon,node,GDP,prices\n1,n2,0.1,\n2,n2,,\n",
        "labels": "time,node,measure,value\n600,n2,gdp,0.1\n",
    }
    expected = long_run.forecast(2, given={"n2:gdp": [0.1]}, draws=20).values
    for name, text in files.items():
        (path := tmp_path / f"{name}.csv").write_text(text)
        for given in (path, pd.read_csv(path)):
            assert_array_equal(long_run.forecast(2, given=given, draws=20).values, expected, name)
    with pytest.raises(sp.InputError, match="as in 'n2:gdp'"):
        long_run.forecast(2, given={"n2": [0.1]})
    misspelt = pd.DataFrame({"time": [600], "node": "n2", "gdp": 0.1, "price": 1.0})
    for given in (misspelt, misspelt.melt(["time", "node"])):
        with pytest.raises(sp.InputError, match=r"gives 'price'.*did you mean 'prices'"):
            long_run.forecast(2, given=given)


def test_a_series_that_is_never_observed_takes_its_variables_level():
    table = TABLE.assign(prices=TABLE["prices"] + 5000)
    gap = table.assign(prices=table["prices"].where(table["node"] != "n3"))
    whole, found = (fitted(sp.adjusted(), panel_of(each)).forecast(1).values for each in (table, gap))
    moves = np.abs((found.mean(axis=0) - whole.mean(axis=0)) / whole.std(axis=0))
    assert np.delete(moves, 15).max() < 0.5
    assert abs(found[..., 15].mean() - table["prices"].mean()) < table["prices"].std()


def test_the_evidence_and_the_aggregates_follow_the_units(long_run):
    first, second = (
        fitted(STATIC, panel_of(TABLE.assign(gdp=TABLE["gdp"] * each), standardize=True)) for each in (1, 1024)
    )
    assert second.evidence.charge == pytest.approx(first.evidence.charge)
    found = sp.Spillovers(long_run).aggregate(every=1000)
    assert found.summary().loc["all:prices", "all:gdp"] == pytest.approx(in_units(OWN + NETWORK)[1, 0], rel=0.15)
    assert found.series["all:prices"].mean() == pytest.approx(long_run.panel.original[:, 12:].mean(), rel=0.05)


def test_totals_are_by_variable(long_run):
    forecast = long_run.forecast(2, draws=50)
    assert list(forecast.total().history.columns) == ["total:gdp", "total:prices"]
    assert_allclose(forecast.total().values, forecast.values.reshape(50, 2, 2, 12).sum(axis=-1))
    halves = forecast.total({f"n{each}": "ab"[each // 6] for each in range(12)})
    assert_allclose(halves.draws.sel(node="b:prices"), forecast.values[..., 18:].sum(axis=-1))


def test_auto_gains_from_a_leading_variable():
    table = system.simulate(length=120, own=np.array([[0.2, 0.0], [0.9, 0.1]]), network=np.zeros((2, 2)))
    together, alone = (
        sp.backtest({"Auto": sp.Auto()}, panel_of(table, each), last=20, horizons=[1], seed=1, baselines=False).scores()
        for each in (NAMES, ["prices"])
    )
    assert together.set_index("variable").loc["prices", "crps"] < 0.85 * alone["crps"].item()
    assert together["coverage"].between(0.83, 0.96).all()


def test_auto_forecasts_one_variable_given_the_other():
    table = system.simulate(length=122, own=np.array([[0.2, 0.0], [0.9, 0.1]]), network=np.zeros((2, 2)))
    past, future = table.query("time < 120"), table.query("time >= 120")
    found = fitted(sp.Auto(), panel_of(past)).forecast(2, given=future[["time", "node", "gdp"]]).scenario()
    surprises, responses = found["difference"][:12] / UNITS[0], found["difference"][36:] / UNITS[1]
    assert np.polyfit(surprises, responses, 1)[0] == pytest.approx(0.9, abs=0.15)


@pytest.mark.parametrize("model", [sp.adjusted(), sp.Auto(), sp.SGDLM()], ids=["adjusted", "auto", "sgdlm"])
def test_a_saved_fit_takes_new_rows_and_keeps_each_transform(model, tmp_path):
    table = TABLE.assign(gdp=np.exp(TABLE.groupby("node")["gdp"].cumsum()))
    fit = fitted(model, panel_of(table.query("time < 78"), transform={"gdp": "log-diff"}))
    fit.save(tmp_path / "fit.nc")
    live, loaded = (each.update(table.query("time >= 78")) for each in (fit, sp.load(tmp_path / "fit.nc")))
    original = loaded.forecast(1, scale="original", draws=20, seed=1).values[:, 0]
    transformed = live.forecast(1, draws=20, seed=1).values[:, 0]
    assert_allclose(original[:, :12], table["gdp"].to_numpy()[-12:] * np.exp(transformed[:, :12]))
    assert_allclose(original[:, 12:], transformed[:, 12:])


def test_unlike_families_and_unsuited_models_are_refused():
    mixed = panel_of(system.simulate_counts(length=80).assign(prices=TABLE["prices"]))
    for model in (sp.adjusted(), sp.Auto()):
        with pytest.raises(sp.InputError, match=r"different families.*'gdp' holds counts.*'prices' is continuous"):
            fitted(model, mixed)
    for model in (sp.DynamicField(), sp.LatentNetwork(), sp.SpatialWeights(), sp.LowRankVAR()):
        with pytest.raises(sp.InputError, match="one variable a node"):
            fitted(model, panel_of())
