"""The low-rank VAR in PyMC, with the factors' walks linear between knots."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spillover.data.time.calendar import as_coordinate
from spillover.models.nonlinear.filter import steps
from spillover.models.nonlinear.posterior import NonlinearPosterior
from spillover.models.nonlinear.state_space import RecentLags, WalkAndNoiseSds
from spillover.models.parts.priors import Parameter

if TYPE_CHECKING:
    import pymc as pm


def interpolation(n_steps: int, n_sampled: int, knots: int) -> np.ndarray:
    """(T, knots) weights. The knots are evenly spaced over the sampled period, with one for each later time step."""
    places = np.append(np.linspace(0, n_sampled - 1, knots - (n_steps - n_sampled)), np.arange(n_sampled, n_steps))
    return np.array([np.interp(np.arange(n_steps), places.astype(float), unit) for unit in np.eye(knots)]).T


def knot_count(knots: int | str, n_steps: int) -> int:
    return n_steps if knots == "all" else min(int(knots), n_steps)


def standard_normals(path: np.ndarray, state_sd: np.ndarray, n_steps: int) -> xr.Dataset:
    """Those from which `build` makes this (draw, knot, n) path, which is in prior sds."""
    found = xr.Dataset({"first": (("draw", "slot"), path[:, 0] / np.sqrt(1 + state_sd**2))})
    if not state_sd.any():
        return found
    step_sd = state_sd[..., None] * np.sqrt((n_steps - 1) / (path.shape[1] - 1))
    return found.assign(steps=(("draw", "step", "slot"), np.diff(path, axis=1) / step_sd))


def build(pilot: NonlinearPosterior, parameters: list[Parameter], knots: int | str, *, flat: bool) -> "pm.Model":
    """Missing lags are the `pilot` filter's forecasts. The observations are a vector if any is missing; if `flat`
    they always are, so that all panels share one compiled graph."""
    import pymc as pm
    import pytensor.tensor as pt

    from spillover.models.parts import pymc_variables
    from spillover.models.pymc.ops import data

    space = pilot.space
    centred = space.observed[space.first_step :]
    lags = np.array([step.before.lags for step in steps(space, pilot.mode)])
    count = knot_count(knots, len(centred))
    prior_sd = space.walk(pilot.mode.values).initial_sd[0]
    coords = {"time": as_coordinate(pilot.times), "node": pilot.panel.nodes, "lag": range(1, lags.shape[1] + 1)}
    with pm.Model(coords=coords | {"knot": range(count), "slot": range(len(prior_sd))}) as model:
        values = WalkAndNoiseSds()
        for each in parameters:
            values = each.write(values, pymc_variables.hyperparameter(each))
        path = pm.Normal("first", dims="slot") * pt.sqrt(1 + values.state_sd**2) * np.ones((count, 1))
        if pilot.mode.values.state_sd:
            moves = pm.Normal("steps", **pymc_variables.axes(step=count - 1, slot=len(prior_sd))) * values.state_sd
            path = path + np.tri(count, count - 1, -1) * np.sqrt((len(centred) - 1) / (count - 1)) @ moves
        factors = pm.Deterministic("factors", path * prior_sd, dims=("knot", "slot"))
        states = interpolation(len(centred), len(centred), count) @ factors
        regressors = pymc_variables.named_data("regressors", lags.swapaxes(1, 2), "time", "node", "lag")
        recent = RecentLags(tuple(regressors[..., index] for index in range(lags.shape[1])), ())
        mean = space.mean(states, recent) + data(space.centre)
        if not flat:
            mean = pymc_variables.named_mean(mean)
        observed = centred + space.centre
        seen = ~np.isnan(centred)
        if flat or not seen.all():
            mean, observed = mean[seen], observed[seen]
        pm.Normal("y", mean, values.noise_sd, **pymc_variables.observed(observed))
    return model
