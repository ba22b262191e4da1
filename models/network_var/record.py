"""The named arrays that an `Estimate` of a network VAR holds. They are saved, so their names are a format."""

from typing import Any

import numpy as np
import xarray as xr

from spillover.filters.cells import Rows, predictor_moments
from spillover.filters.kalman import Moments
from spillover.models.base import Estimate
from spillover.models.evolutions import MOVING
from spillover.models.network_var import copula
from spillover.models.network_var.movement import probability_of_moving
from spillover.models.network_var.passes import Smoother
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.scaling import Scaling
from spillover.models.priors import Values

type Arrays = dict[str, tuple[Any, np.ndarray]]

_COLUMNS = ("coefficient", "coefficient_2")
_VALUE, _DRAWN = "value_", "drawn_"
# The dimensions of whatever is not a single number. noise_sd has one only under stochastic volatility.
_DIMS = {
    "coefficients": ("time", "coefficient"),
    "last_state": ("state",),
    "state_sd": (MOVING,),
    **dict.fromkeys(("persistence", "break_sd", "break_rate", "threshold", "breaks", "last_step"), (MOVING,)),
    "is_break": ("time", MOVING),
    "break_share": ("time", MOVING),
    "noise_sd": ("time",),
    "node_noise": ("node",),
    "node_intercept": ("node",),
    "node_own_lag": ("node",),
    "next_noise_sd": ("node",),
    "cell_variance": ("time", "node"),
    "tally": ("tally_kind", "tally_entry"),
}


def as_draws(values: Values, leading: tuple[str, ...]) -> xr.Dataset:
    def dims(name: str, value: np.ndarray) -> tuple[str, ...]:
        return leading + (_DIMS[name] if np.ndim(value) > len(leading) else ())

    return xr.Dataset({name: (dims(name, value), value) for name, value in values.items()})


def of_settings(smoother: Smoother) -> Arrays:
    """The hyperparameters and the scaling. A copula is estimated here, given the margins."""
    problem, values = smoother.problem, smoother.values
    if problem.model.copula:
        values = values | copula.estimate(
            problem, values, predictor_moments(problem.cells_with(values), *smoother.columns).mean
        )
    arrays: Arrays = {f"{_VALUE}{name}": (each.dims, each.to_numpy()) for name, each in as_draws(values, ()).items()}
    return arrays | {
        f"scaling_{name}": (_COLUMNS[: each.ndim], each) for name, each in problem.scaling._asdict().items()
    }


def common(smoother: Smoother, filtered: Moments, cells_used: np.ndarray) -> Arrays:
    """What both engines keep. `smoother` is at the filter's hyperparameters, or at NUTS's medians."""
    problem = smoother.problem
    return (
        of_settings(smoother)
        | of_moments(problem, "filtered", filtered)
        | {
            "cells_used": ("node", cells_used),
            "is_logged": ("coefficient", problem.layout.is_logged),
            "is_network": (
                "coefficient",
                problem.layout.where(lambda term: term.is_feedback and bool(term.network)),
            ),
            "probability_moves": ("coefficient", probability_of_moving(smoother)),
        }
    )


def of_moments(problem: Problem, kind: str, moments: Moments) -> Arrays:
    """The coefficients' Gaussian moments; of their logs, where the additive link holds logs."""
    to_user = problem.scaling.basis[:, problem.states.column_of]
    variance = np.einsum("ka,tab,kb->tk", to_user, moments.covariance, to_user)
    return {
        f"{kind}_mean": (_DIMS["coefficients"], problem.linear_coefficients(moments.mean)),
        f"{kind}_sd": (_DIMS["coefficients"], np.sqrt(variance)),
    }


def of_rows(kind: str, rows: Rows) -> Arrays:
    return {f"{kind}_{name}": (("time", *_COLUMNS)[: array.ndim], array) for name, array in rows._asdict().items()}


def rows_of(estimate: Estimate, kind: str) -> Rows:
    return Rows(*(estimate.state[f"{kind}_{name}"].to_numpy() for name in Rows._fields))


def scaling_of(estimate: Estimate) -> Scaling:
    return Scaling(*(estimate.state[f"scaling_{name}"].to_numpy() for name in Scaling._fields))


def values_of(estimate: Estimate) -> Values:
    named = {str(name): array for name, array in estimate.state.items()}
    return {name.removeprefix(_VALUE): array.to_numpy() for name, array in named.items() if name.startswith(_VALUE)}


def of_draws(draws: xr.Dataset) -> Arrays:
    return {f"{_DRAWN}{name}": (array.dims, array.to_numpy()) for name, array in draws.items()}


def draws_of(estimate: Estimate) -> xr.Dataset | None:
    """The sampler's draws, or those of a filter whose smoother has to sample; None if there are only moments."""
    if estimate.posterior is not None:
        return estimate.posterior
    names = {name: str(name).removeprefix(_DRAWN) for name in estimate.state if str(name).startswith(_DRAWN)}
    return estimate.state[list(names)].rename(names) if names else None


def some_draws(posterior: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
    """So many of them, in order along one dimension."""
    chosen = np.sort(np.resize(rng.permutation(posterior.sizes["chain"] * posterior.sizes["draw"]), count))
    flat = flat_draws(posterior)
    return xr.Dataset({name: (each.dims[1:], flat[str(name)][chosen]) for name, each in posterior.items()})


def flat_draws(posterior: xr.Dataset) -> Values:
    """The draws of all chains along one first axis."""
    return {str(name): array.to_numpy().reshape(-1, *array.shape[2:]) for name, array in posterior.items()}
