"""A network VAR without its network, or with static coefficients, for a backtest to compare it with."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spillover.data.panel import Panel
from spillover.models.core.model import Trainable
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.options import NetworkOptions

_OF_DRIFT = ("state_sd", "shrinkage_scale", "persistence", "break_sd", "break_rate", "threshold")


def _static(model: NetworkOptions) -> NetworkOptions:
    priors = {name: prior for name, prior in model.priors.items() if name not in _OF_DRIFT}
    return replace(model, evolution="static", state_sd=None, priors=priors)


def _no_network(model: NetworkOptions, panel: Panel) -> NetworkOptions:
    """Options that name a network term are dropped with it."""
    bare = Design(replace(model, network_lags=0, hops=1, stages=None, static=(), by_group=()), panel)
    known = {"all"}.union(*(term.selectors for term in bare.terms))

    def applies(word: str) -> bool:
        return word.partition("[")[0] in known

    state_sd = model.state_sd
    if isinstance(state_sd, Mapping):
        state_sd = {name: sd for name, sd in state_sd.items() if applies(name)}
    priors = {name: prior for name, prior in model.priors.items() if name != "noise_rho"}
    chosen: dict[str, Any] = {name: tuple(filter(applies, getattr(model, name))) for name in ("static", "by_group")}
    return replace(
        model, network_lags=0, hops=1, stages=None, network_noise=False, state_sd=state_sd, priors=priors, **chosen
    )


def ablations(model: NetworkOptions, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
    found = {"no network": _no_network(model, panel)} if model.uses_network(panel) else {}
    if model.evolution != "static":
        found |= {"static": _static(model)} | {f"static, {name}": _static(each) for name, each in found.items()}
    return {name: (each, panel) for name, each in found.items()}
