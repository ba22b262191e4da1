"""Every builder's plain PyMC model can be read: named data, dims, a mean, and priors that print."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spillover as sp
from spillover.models import MODELS
from spillover.models.core.model import Samplable
from tests.panels import covariate_table, rebuilt, simulated, with_holes

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
PAGE = Path(__file__).parents[2] / "docs/pymc-models.md"
QUICKLY = {"random_seed": 1, "mode": "FAST_COMPILE"}

LEVELS = simulated(6, 25, network_lag=0.4, intercept=2.0)
HOLES = rebuilt(LEVELS, with_holes(LEVELS, 0.02), noise_covariance=np.eye(6) + 0.1)
COUNTS = simulated(5, 25, family="poisson", intercept=0.8)
EXPOSED = rebuilt(COUNTS, covariates=covariate_table(COUNTS))
# Under the headings of the manual's page.
SHOWN = {
    "Network VAR": (sp.NetworkVAR(), LEVELS),
    "Breaks": (sp.NetworkVAR(evolution="mixture"), LEVELS),
    "Dynamic field": (sp.DynamicField(family="poisson", diffusion=True), COUNTS),
    "Edges that drift": (sp.LatentNetwork(family="poisson", evolution="static"), COUNTS.to_frame()),
    "Edges that switch": (
        sp.LatentNetwork(family="poisson", evolution="static", rewiring="switch", adjust=False),
        COUNTS.to_frame(),
    ),
    "Low-rank VAR": (sp.LowRankVAR(rank=1), LEVELS.to_frame()),
}
CASES = SHOWN | {
    "adjusted": (sp.adjusted(network_noise=True), LEVELS),
    "missing": (sp.NetworkVAR(family="student-t", noise="stochastic", evolution="mean-reverting"), HOLES),
    "given": (sp.NetworkVAR(noise="given"), HOLES),
    "contemporaneous": (sp.NetworkVAR(network_lags=(0, 1), evolution="lagged-threshold"), LEVELS),
    "additive": (sp.NetworkVAR(family="negative-binomial", link="additive", offset="size"), EXPOSED),
    "binary": (sp.NetworkVAR(family="bernoulli"), rebuilt(COUNTS, (COUNTS.to_frame() > 2) * 1.0)),
    "field, missing": (sp.DynamicField(family="gaussian"), rebuilt(LEVELS, with_holes(LEVELS))),
    "rank": (sp.LatentNetwork(family="poisson", knots=2, rank=1), COUNTS.to_frame()),
    "low rank, missing": (sp.LowRankVAR(rank=1, lags=2), with_holes(LEVELS)),
}


@cache
def built(name):
    model, panel = CASES[name]
    return model.build(panel)


def edges(text):
    return sorted(line for line in text.splitlines() if "-->" in line)


def test_each_model_with_a_pymc_form_is_covered():
    builders = {each.pymc_model for each in MODELS.values() if issubclass(each, Samplable)}
    assert builders <= {type(model).pymc_model for model, _ in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_the_plain_model_is_readable(name):
    model = built(name)
    dims = model.named_vars_to_dims
    assert {"regressors", "y_observed"} <= {each.name for each in model.data_vars}
    assert dims["mu"] == ("time", "node")
    assert [key for key, each in model.named_vars.items() if len(dims.get(key, ())) != each.ndim] == []
    labelled = [model[key] for key in dims]
    for each, drawn in zip(labelled, pm.draw(labelled, **QUICKLY), strict=True):
        assert drawn.shape == tuple(len(model.coords[dim]) for dim in dims[each.name]), each.name

    printed = dict(re.findall(r"(\S+) ~ (.*)", model.str_repr()))
    assert not re.search(r"f\(\)|CustomDist|Unknown", " ".join(printed.values()))
    for each in model.free_RVs:
        assert each.ndim or re.fullmatch(r"\w+\([-+\d.e, ]+\)", printed[each.name]), printed[each.name]
    assert "mu --> y" in edges(pm.model_to_mermaid(model)) or name == "binary"


def test_the_mean_is_the_regressors_as_given_times_the_coefficients():
    priors = {"noise_sd": sp.Prior("half-normal", scale=0.3)}
    model = sp.NetworkVAR(center=True, priors=priors).build(LEVELS)
    assert "noise_sd ~ HalfNormal(0, 0.3)" in model.str_repr()
    regressors = model["regressors"].get_value()
    assert_allclose(regressors[..., model.coords["coefficient"].index("own_lag1")], LEVELS.values[:-1])
    pm.set_data({"regressors": 2 * regressors}, model)
    mean, coefficients = pm.draw([model["mu"], model["coefficients"]], **QUICKLY)
    assert_allclose(mean, np.matvec(2 * regressors, coefficients))


def test_counts_have_the_named_mean_and_can_be_replaced():
    model = sp.NetworkVAR(family="poisson", evolution="static").build(COUNTS)
    pm.set_data({"y_observed": COUNTS.values[1:] + 1}, model)
    outputs = [*model.replace_rvs_by_values([model["mu"]]), model.observedlogp]
    point = {"path_start": np.full(3, 0.1), "path_steps": np.zeros((24, 3))}
    mean, density = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    assert density == pytest.approx(stats.poisson.logpmf(COUNTS.values[1:] + 1, mean).sum())


@pytest.mark.parametrize("name", SHOWN)
def test_the_manual_shows_the_models_own_graph(name):
    section = PAGE.read_text(encoding="utf-8").partition(f"\n## {name}\n")[2].partition("\n## ")[0]
    assert edges(section) == edges(pm.model_to_mermaid(built(name)))
