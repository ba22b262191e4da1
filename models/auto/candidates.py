"""The specifications that are pooled. Every hyperparameter is fixed, on a coarse grid about the data's own scale."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.cells import predictor_moments
from spillover.models.auto import reading
from spillover.models.evolutions import MOVING
from spillover.models.families import FAMILIES
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.passes import run_online
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.scaling import Scaling

# A step's sd, in units that move the predictor by one noise sd or by one on a link's scale, and the persistence.
_DRIFTS = {"slow": (0.008, 0.99), "fast": (0.07, 0.9)}
_LINK_DRIFTS = {"slow": (0.004, 0.99), "fast": (0.02, 0.98)}
_SHOCKS = {"small": 0.4, "large": 1.3}  # times the pilot's
_DISCOUNTS = {"steady": (0.95, 0.97, 1.0), "quick": (0.6, 0.85, 2.0)}  # common, by node, and the pooling
# Each multiplies the noise sd, or that of a count's gamma factor, when a candidate predicts.
WIDTHS = {
    "negative-binomial": (0.25, 0.5, 0.7, 1.0, 1.5, 2.2, 3.5),
    "student-t": (0.4, 0.65, 1.0, 1.5),
    "bernoulli": (1.0,),
}
_DOF, _PILOT_RUNS = 5.0, 3
_MOST_CELLS = 3 * 10**6


class Candidate(NamedTuple):
    name: str
    model: NetworkVAR
    scaling: Scaling


def _designs(panel: Panel, shared: dict[str, Any]) -> dict[str, NetworkVAR]:
    family = reading.family_of(panel)
    season, harmonics = reading.season_of(panel, FAMILIES[family].is_count)
    base = NetworkVAR(
        family=family, evolution="mean-reverting", noise="stochastic" if family == "student-t" else "scalar",
        node_level=len(panel.nodes) > 1, common_shock=True, center=True, season=season, harmonics=harmonics,
        static=("season",) * bool(season), **shared,
    )  # fmt: skip
    links = ("log", "additive") if family == "negative-binomial" else ("log",)
    if any((matrix.data < 0).any() for network in panel.networks.values() for matrix in network.matrices):
        links = ("log",)
    return {
        f"{link} link, " * (len(links) > 1) + ("memory" if memory else "one lag"): replace(
            base, link=link, memory=memory
        )
        for link, memory in product(links, (False, True))
    }


def _pilot(problem: Problem) -> tuple[float, float, dict[str, float]]:
    """From a few runs of the filter: the size of the common shock, the unit of drift, and the family's parameters."""
    unit, family = float(problem.scaling.unit), problem.model.family
    k, later, shock = int(np.flatnonzero(problem.layout.is_shock)[0]), slice(problem.length // 10, None), 0.3 * unit
    own = {"dof": _DOF, "noise_sd": unit} if family == "student-t" else {}
    initial, pace = {name: each.initial() for name, each in problem.parameters(online=True).items()}, 1.0
    for _ in range(_PILOT_RUNS):
        values = initial | own | {"state_sd": initial["state_sd"] / 10 * pace, "shock_sd": np.array(shock)}
        mean, covariance = run_online(problem, values, problem.states.dynamics(values, problem.length)).filtered
        # MacKay's update: the squared shocks, over how many of them the data determined.
        determined = np.sum(1 - covariance[later, k, k] / shock**2)
        shock = max(float(np.sqrt(np.sum(mean[later, k] ** 2) / max(determined, 1e-9))), 1e-3 * unit * pace)
        if family == "negative-binomial":
            path = mean @ np.eye(len(problem.layout.columns))[problem.states.column_of]
            expected = np.exp(predictor_moments(problem.cells, path, np.zeros(path.shape + path.shape[1:])).mean)
            # Each cell's excess variance, weighed so that neither the largest counts nor the smallest decide.
            weight = problem.used / (5 + expected) ** 2
            excess = np.nansum(weight * ((problem.cells.response - expected) ** 2 - expected)) / np.sum(
                weight * expected**2
            )
            sampling = 1 / expected[problem.used].mean()
            own = {"dispersion": float(1 / np.clip(excess, min(0.01 * sampling, 1), 10))}
            pace = min(1.0, 2 * np.sqrt(sampling + 1 / own["dispersion"]))  # large, steady counts need small steps
    return shock, pace, own


def choose(panel: Panel, shared: dict[str, Any]) -> list[Candidate]:
    if panel.values.size > _MOST_CELLS:
        raise InputError(
            f"The automatic pool is limited to {_MOST_CELLS:,} cells, and this panel has {panel.values.size:,}. "
            "Choose one model, and fit it by the filter."
        )
    if np.isnan(panel.values).all():
        raise InputError("Every cell of the panel is missing. Check the file.")
    problems = {name: Problem(design, panel) for name, design in _designs(panel, shared).items()}
    shock, unit, own = _pilot(list(problems.values())[1])
    drifts, found = _DRIFTS if "dof" in own else _LINK_DRIFTS, []
    for (name, problem), (pace, (drift, persistence)), (size, factor) in product(
        problems.items(), drifts.items(), _SHOCKS.items()
    ):
        steps = drift * unit * problem.scaling.unit / problem.scaling.scale[problem.layout.moves]
        state_sd = dict(zip(problem.labels[MOVING], steps.tolist(), strict=True))
        noises = {
            f", {speed} noise": dict(zip(("common_discount", "node_discount", "pooling"), discounts, strict=True))
            for speed, discounts in _DISCOUNTS.items()
        }
        for suffix, discounts in (noises if problem.noise.by_time else {"": {}}).items():
            priors = own | discounts | {"persistence": persistence, "shock_sd": factor * shock}
            model = replace(problem.model, state_sd=state_sd, priors=priors)
            assert isinstance(model, NetworkVAR)
            found.append(Candidate(f"{name}, {pace} drift, {size} shock{suffix}", model, problem.scaling))
    return found
