"""What to do about a failed check: the first of its remedies that this fit can take, and does not have already."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.inference.results.fit import Fit
from spillover.models.network_var.model import NetworkVAR
from spillover.models.parts.families import FAMILIES


class Remedy(NamedTuple):
    action: str
    options: dict[str, Any]  # of the model, apart from ``transform`` and ``preset``

    def __str__(self) -> str:
        if "preset" in self.options:
            return f"{self.action} (--preset adjusted, or sp.adjusted())."
        spelled = (f"`{name}={value!r}`".replace("'", '"') for name, value in self.options.items())
        return f"{self.action} ({' '.join(spelled)})."


NEGATIVE_BINOMIAL = Remedy("Use the negative-binomial family", {"family": "negative-binomial"})
HEAVY_TAILS = Remedy("Use Student's t family", {"family": "student-t"})
VARYING_NOISE = Remedy("Let the noise vary by node and time", {"noise": "stochastic"})
LEARNED_NOISE = Remedy("Let the noise be learned", {"noise_sd": None})
LEARNED_DRIFT = Remedy("Let the coefficients' drift be learned", {"state_sd": None})
ADJUSTED = Remedy("Give each node its own level, lags and season", {"preset": "adjusted"})
LOGS = Remedy("Model the logs", {"transform": "log"})
LOG_COUNTS = Remedy("Model the logs", {"family": "gaussian", "transform": "log", "noise": "stochastic"})
DIFFERENCES = Remedy("Difference the data", {"transform": "diff"})
ZERO_INFLATION = Remedy("Allow for extra zeros, such as unreported periods", {"zero_inflated": True})
PERSISTENCE = Remedy("Add each series' own last value", {"own_lag": True})
CORRELATED_ERRORS = Remedy("Correlate the errors along the network", {"network_noise": True})
COPULA = Remedy("Make neighbours' counts dependent", {"copula": "network"})
COMMON_SHOCK = Remedy("Add a common shock", {"common_shock": True})
EQUICORRELATION = Remedy("Correlate all the errors alike", {"noise": "equicorrelated"})
CONSTANT = Remedy("Hold the coefficients constant", {"evolution": "static"})
OWN_LAGS = Remedy("Take more own lags", {"own_lags": 4})
NETWORK_LAG = Remedy("Add the neighbours' last values", {"network_lags": 1})


def _is_in_use(model: Any, name: str, value: Any) -> bool:
    if name.endswith("_lags") and hasattr(model, "orders"):
        return set(range(1, value + 1)) <= set(model.orders(name))
    return bool(getattr(model, name)) if value is True else getattr(model, name) == value


def _suits_data(fit: Fit, options: dict[str, Any]) -> bool:
    panel, kind = fit.panel, options.get("transform")
    family = FAMILIES[options["family"]] if "family" in options else fit._posterior.family
    if kind and not (family.is_continuous and panel.transform.kind == "none"):
        return False
    return kind != "log" or bool(np.nanmin(panel.original) > 0)


def is_open(remedy: Remedy, fit: Fit) -> bool:
    """Whether the fit lacks it, and would be valid with it."""
    model = fit.model
    if "preset" in remedy.options:
        return type(model) is NetworkVAR and not model.within
    own = {name: value for name, value in remedy.options.items() if name != "transform"}
    if not (model.has_options and own.keys() <= {each.name for each in fields(model)}):
        return False
    in_effect = getattr(model, "regression", model)  # a latent network adds options to its regression
    if own and all(hasattr(in_effect, name) and _is_in_use(in_effect, name, value) for name, value in own.items()):
        return False
    try:
        replace(model, **own).family_on(fit.panel).validate(fit.panel)
    except InputError:
        return False
    return _suits_data(fit, remedy.options)


def advice(fit: Fit, candidates: list[Remedy]) -> str:
    found: Iterator[Remedy] = (each for each in candidates if is_open(each, fit))
    if (remedy := next(found, None)) is None:
        return f"No further option of this model addresses that. {fit.model.remedies}"
    if None in remedy.options.values():
        return f"{remedy.action}: drop `{next(iter(remedy.options))}`."
    return str(remedy)
