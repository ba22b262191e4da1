"""Graphs that compile once: they compute what PyMC does, and a kind of model has one key for all panels."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import spillover as sp
from spillover.inference.sampling.density import FlatModel
from spillover.inference.sampling.graphs.function import GraphFunction
from spillover.inference.sampling.graphs.template import Template
from tests.panels import long, rebuilt, simulated, with_holes

KINDS = [
    sp.NetworkVAR(),
    sp.NetworkVAR(evolution="mean-reverting", noise="given"),
    sp.NetworkVAR(noise="stochastic", node_effects=("intercept", "own_lag")),
    sp.NetworkVAR(family="student-t", noise="node", common_shock=True),
    sp.NetworkVAR(family="poisson", evolution="static", node_effects="intercept"),
    sp.NetworkVAR(family="negative-binomial", link="additive", zero_inflated=True),
    sp.NetworkVAR(family="bernoulli", evolution="random-walk"),
    sp.NetworkVAR(family="negative-binomial", evolution="threshold"),
    sp.NetworkVAR(
        family="student-t",
        noise="stochastic",
        network_noise=True,
        common_shock=True,
        within=True,
        static="intercept",
        node_effects=("intercept", "own_lag", "common_shock"),
    ),
    sp.LatentNetwork(family="poisson", rank=2),
    sp.LowRankVAR(lags=2, own_lag=True),
]


def plan_on(model, nodes, rows, seed, holes=False):
    base = simulated(nodes, rows, seed, family=getattr(model, "family", "gaussian"))
    given = {"noise_covariance": 0.2 * np.eye(nodes) + 0.1} if getattr(model, "noise", "") == "given" else {}
    return model.plan(rebuilt(base, with_holes(base, 0.05) if holes else None, **given), None)


def keys(plan):
    model = plan.model
    kept = [*(each for step in plan.own_steps for each in step.given), *(model[name] for name in plan.keep)]
    return [Template.of(model.value_vars, each).key for each in ([model.logp()], model.replace_rvs_by_values(kept))]


@pytest.mark.parametrize("model", KINDS, ids=repr)
def test_a_kind_of_model_has_one_graph_for_all_panels(model):
    small, large = keys(plan_on(model, 6, 14, seed=0)), keys(plan_on(model, 9, 23, seed=1, holes=True))
    assert None not in small
    assert small == large


@pytest.mark.parametrize("model", [KINDS[0], *map(long, KINDS[1:])], ids=repr)
def test_the_compiled_density_and_gradient_are_pymcs_on_panels_of_any_size(model):
    rng = np.random.default_rng(0)
    for plan in (plan_on(model, 6, 14, seed=0), plan_on(model, 9, 23, seed=1, holes=True)):
        flat = FlatModel(plan.model, plan.held)
        point = flat.start + rng.normal(0, 0.1, flat.start.shape)
        named = {name: point[flat.spans[name]].reshape(each.shape) for name, each in plan.model.initial_point().items()}
        value, gradient = flat.log_density_and_gradient()(point)
        moved = [plan.model.values_to_rvs[each] for each in flat.moved]
        # Term by term, since a large model has more of them than one NumPy addition takes.
        terms = plan.model.compile_logp(sum=False, mode="FAST_COMPILE")(named)
        assert value == pytest.approx(sum(each.sum() for each in terms), rel=1e-11)
        assert_allclose(gradient, plan.model.compile_dlogp(moved, mode="FAST_COMPILE")(named), rtol=1e-7, atol=1e-7)


def test_graphs_that_compute_different_things_have_different_keys():
    x = pt.matrix()
    outputs = [x + 1, x + 2, x - 1, 1 - x, x * 1, x.T, x.sum(0), x.sum(1), x.prod(0), x[0], x[1], x[:1], x[1:], x[:, 0]]
    outputs += [pt.cumsum(x, 0), pt.cumprod(x, 0), x.astype("float32"), x.astype("int64"), pt.exp(x), pt.expm1(x)]
    assert len({Template.of([x], [each]).key for each in outputs}) == len(outputs)


class Doubled(Op):
    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = 2 * inputs[0]


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_an_op_of_the_users_own_runs_but_is_never_cached():
    x = pt.vector()
    assert Template.of([x], [Doubled()(x)]).key is None
    function = GraphFunction({x: (3,)}, [Doubled()(x)])
    assert_allclose(function(np.arange(3.0))[0], [0, 2, 4])
    with pytest.raises(ValueError, match="3 entries"):
        function(np.zeros(2))


def test_a_discrete_variable_is_refused():
    with pytest.raises(sp.InputError, match="discrete variable switch"):
        sp.fit(sp.NetworkVAR(), simulated(), extend=lambda model: pm.Bernoulli("switch", 0.5) * 1.0)


def test_another_process_compiles_nothing_for_a_panel_of_another_size():
    settings = {"seed": 1, "draws": 50, "chains": 1, "tune": 50}
    with pytest.warns(sp.StatisticalWarning):
        sp.fit(sp.NetworkVAR(), simulated(6, 32), **settings)
    script = f"""
import spillover as sp
from numba.core import event
panel = sp.simulate_panel(sp.simulate_network(11, degree=3, seed=5), 17, seed=5).panel
with event.install_recorder("numba:compile") as compilations:
    sp.fit(sp.NetworkVAR(), panel, **{settings})
compiled = {{each.data["dispatcher"].py_func.__name__ for _, each in compilations.buffer}}
assert compiled <= {{"get_ptr_func"}}, compiled  # PyTensor's way to find a SciPy function's address
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
