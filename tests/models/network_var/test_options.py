"""Combinations of parts: those that make sense work, and the rest are refused with the reason."""

import copy
import dataclasses
import pickle
from operator import setitem

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spillover as sp
from tests.panels import covariate_table, rebuilt, simulated, with_holes


@st.composite
def sensible_options(draw):
    family = draw(st.sampled_from(["gaussian", "student-t", "poisson", "negative-binomial", "bernoulli"]))
    choices = {
        "evolution": ["shrinkage", "random-walk", "mean-reverting", "static"],
        "noise": {
            "gaussian": ["scalar", "node", "stochastic", "given"],
            "student-t": ["scalar", "node", "stochastic"],
        }.get(family, ["scalar"]),
        "link": ["log", "additive"] if family in ("poisson", "negative-binomial") else ["log"],
        "node_effects": [(), ("intercept",), ("intercept", "own_lag")],
        "by_group": [(), ("network",), ("intercept", "own")],
        "static": [(), ("own",), ("all",)],
        "covariates": [(), ("x",)],
        "offset": [None, "size"],
        "season": [None, 4],
        "lags": [1, 2],
        **{flag: [False, True] for flag in ("common_shock", "memory", "node_level")},
    }
    return {"family": family} | {name: draw(st.sampled_from(values)) for name, values in choices.items()}


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning", "error::RuntimeWarning")
@given(sensible_options())
def test_every_sensible_combination_filters_updates_and_forecasts(options):
    base = simulated(8, 24, family=options["family"])
    frame, groups = with_holes(base, 0.05), {node: int(node) % 2 for node in base.nodes}
    panel = rebuilt(
        base, frame[:22], covariates=covariate_table(base, ahead=2), groups=groups, noise_covariance=np.eye(8)
    )
    fit = sp.fit(sp.NetworkVAR(**options), panel, method="filter", seed=0).update(frame[22:])
    assert np.isfinite(fit.log_evidence)
    assert np.isfinite(fit.coefficients().iloc[:, 2:]).all(axis=None)
    assert np.isfinite(fit.forecast(2, draws=50).values).all()
    assert fit.findings()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "normal"}, "Unknown family"),
        ({"link": "additive"}, "is for counts"),
        ({"family": "poisson", "link": "additive", "intercept": False}, "needs the intercept"),
        ({"family": "poisson", "noise": "node"}, "no noise variance"),
        ({"family": "bernoulli", "noise_sd": 1}, "no noise variance"),
        ({"family": "student-t", "noise": "given"}, "needs the Gaussian family"),
        ({"noise": "stochastic", "noise_sd": 1}, "Drop one"),
        ({"evolution": "static", "state_sd": 0.1}, "takes no steps"),
        ({"static": "all", "state_sd": 0.1}, "takes no steps"),
        ({"static": "intercept", "center": True}, "cannot be static"),
        ({"noise_sd": 1e-80, "prior_sd": 1e80}, "numerical precision"),
        ({"raw_lags": True}, "raw already"),
        ({"lags": -1}, "at least 0"),
        ({"lags": 1.5}, "whole number"),
        ({"state_sd": -1}, "state_sd must be"),
        ({"prior_sd": float("nan")}, "positive number"),
        ({"season": 1}, "cannot carry"),
        ({"own_lags": 0, "node_effects": "own_lag"}, "first own lag"),
        ({"intercept": False, "lags": 0}, "no terms"),
        ({"static": "netwrk"}, "did you mean 'network'"),
        ({"by_group": "own"}, "has groups"),
        ({"offset": "people"}, "no covariate 'people'"),
        ({"noise": "given"}, "no noise covariance"),
        ({"priors": {"noise": 1.0}}, "did you mean 'noise_sd'"),
        ({"evolution": "mean-reverting", "priors": {"persistence": 1.0}}, "between 0 and 1"),
        ({"state_sd": {"intercept": 0.1}}, "each moving coefficient"),
        ({"lags": 39}, "Too few time steps"),
        ({"family": "poisson"}, "time 0, column '.' holds .* needs counts"),
        ({"family": "bernoulli"}, "needs 0 or 1"),
    ],
)
def test_senseless_combinations_are_refused(options, message):
    with pytest.raises(sp.InputError, match=message):
        sp.fit(sp.NetworkVAR(**options), simulated(), method="filter")


def test_data_without_noise_are_refused():
    with pytest.raises(sp.InputError, match="no noise to learn"):
        sp.fit(sp.NetworkVAR(), np.full((20, 3), 2.0), method="filter")


def test_a_model_is_a_frozen_value():
    static = ["own"]
    model = sp.NetworkVAR(static=static, priors={"noise_sd": sp.Prior("half-normal", scale=2)})
    static.append("network")
    assert {model} == {sp.NetworkVAR.from_options(model.options())}
    assert repr(model) == "NetworkVAR(static=('own',), priors={'noise_sd': Prior('half-normal', scale=2)})"
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.lags = 2


def test_priors_cannot_be_changed_after_validation():
    model = sp.NetworkVAR(priors={"noise_sd": sp.Prior("half-normal", scale=2)})
    prior = model.priors["noise_sd"]
    for change in (
        lambda: model.priors.update(dof=-1),
        model.priors.clear,
        lambda: setitem(prior.arguments, "scale", 0),
    ):
        with pytest.raises(TypeError, match="cannot be changed"):
            change()
    with pytest.raises(AttributeError):
        prior.kind = "beta"
    assert copy.deepcopy(model) == pickle.loads(pickle.dumps(model)) == model
