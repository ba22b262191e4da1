"""A network VAR without its network, or with static coefficients, for a backtest to compare it with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spillover.data.panel import Panel
from spillover.models.core.model import Trainable
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.terms.decay import DECAY

_OF_DRIFT = ("state_sd", "shrinkage_scale", "persistence", "break_sd", "break_rate", "threshold")


def _static(model: NetworkOptions) -> NetworkOptions:
    priors = {name: prior for name, prior in model.priors.items() if name not in _OF_DRIFT}
    return replace(model, evolution="static", state_sd=None, priors=priors)


def _no_network(model: NetworkOptions, panel: Panel) -> NetworkOptions:
    """Options that name a network term are dropped with it."""
    dropped: dict[str, Any] = {
        "network_lags": 0,
        "hops": 1,
        "stages": None,
        "decay": None,
        "network_covariates": (),
        "network_noise": False,
        "noise_network": model.noise_network if model.copula else None,
        "modifiers": {source: names for source, names in model.modifiers.items() if source == "own"},
        "node_effects": tuple(kind for kind in model.node_effects if kind != "network_lag"),
    }
    bare = Design(replace(model, **dropped, static=(), by_group=()), panel)
    known = {"all"}.union(*(term.selectors for term in bare.terms))

    def applies(word: str) -> bool:
        return word.partition("[")[0] in known

    state_sd = model.state_sd
    if isinstance(state_sd, Mapping):
        state_sd = {name: sd for name, sd in state_sd.items() if applies(name)}
    whole = Design(model, panel)
    lost = {DECAY.name, *(each.name for each in whole.observation.correlations)}
    lost |= {f"{term.effect_name}_sd" for term in whole.effect_terms if term not in bare.effect_terms}
    lost |= {name for each in whole.columns if not applies(each.name) for name in (each.name, each.term.name)}
    priors = {name: prior for name, prior in model.priors.items() if name not in lost}
    chosen: dict[str, Any] = {name: tuple(filter(applies, getattr(model, name))) for name in ("static", "by_group")}
    return replace(model, **dropped, state_sd=state_sd, priors=priors, **chosen)


def ablations(model: NetworkOptions, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
    found = {"no network": _no_network(model, panel)} if model.uses_network(panel) else {}
    if model.evolution != "static":
        found |= {"static": _static(model)} | {f"static, {name}": _static(each) for name, each in found.items()}
    return {name: (each, panel) for name, each in found.items()}
