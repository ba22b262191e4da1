"""Whole panels simulated again, from draws of the prior or of the posterior."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting.simulator import Simulator, cap_for
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.predictive import Predictive
from spillover.models.parts.past import Spreader

if TYPE_CHECKING:
    import pymc as pm


class PathDraws(NamedTuple):
    """Draws of all that the modelled time steps depend on."""

    coefficients: np.ndarray  # (draw, T, K)
    values: Hyperparameters
    noise_sd: np.ndarray  # as `Noise.past_sd` gives it


# The mean, and the coordinates from which the plain model makes its paths.
_UNREPORTED = (
    "mu",
    "last_state",
    "path_start",
    "path_steps",
    "volatility_start",
    "volatility_steps",
    "logit_level",
    "logit_drift",
    "logit_loading",
)


def prior_draws(model: "pm.Model", count: int, rng: np.random.Generator) -> xr.Dataset:
    """Prior draws of the variables that a fit reports."""
    import pymc as pm

    dims = model.named_vars_to_dims
    kept = [each for each in model.free_RVs + model.deterministics if dims.get(each.name) or each.ndim == 0]
    kept = [each for each in kept if each.name not in _UNREPORTED and not each.name.endswith("_standard")]
    with np.errstate(all="ignore"):  # a few hundred draws take less time than compiling would
        drawn = pm.draw(kept, max(count, 2), random_seed=rng, mode="FAST_COMPILE")
    return xr.Dataset(
        {
            each.name: (("draw", *dims.get(each.name, ())), values[:count])
            for each, values in zip(kept, drawn, strict=True)
        }
    )


def replicated(
    space: StateSpace, draws: PathDraws, free: bool, rng: np.random.Generator, networks: Iterator[Spreader] | None
) -> np.ndarray:
    """(draw, T, N). The lags are the observed ones, or if `free` each path's own after the panel's first time steps."""
    return np.stack(list(_steps(space, draws, free, rng, networks)), axis=1)


def missing_values(space: StateSpace, draws: PathDraws, rng: np.random.Generator) -> np.ndarray:
    """Draws of the missing values. Each path keeps the observed ones, and carries its own draws into its lags."""
    conditioned = partial(space.observation.conditioned, rng=rng)
    pairs = zip(_steps(space, draws, True, rng, None, conditioned), space.panel.values[space.start :], strict=True)
    return np.hstack([drawn[:, np.isnan(observed)] for drawn, observed in pairs])


def _steps(
    space: StateSpace,
    draws: PathDraws,
    free: bool,
    rng: np.random.Generator,
    networks: Iterator[Spreader] | None,
    condition: Callable[[np.ndarray, Predictive, int], np.ndarray] = lambda simulated, *_: simulated,
) -> Iterator[np.ndarray]:
    design, observed = space.design, space.panel.values
    linear = design.linear(draws.coefficients)
    simulator = Simulator(space, draws.values, len(linear), rng, cap_for(np.nanmax(observed)))
    past = design.past(space.start)
    for t, inputs in enumerate(design.inputs_from(space.start)):
        if networks:
            inputs = inputs._replace(networks={"network": next(networks)})
        noise_sd = draws.noise_sd[:, t % draws.noise_sd.shape[1]]
        found = simulator.step(past, inputs, linear[:, t], noise_sd)
        simulated = condition(found.values, found.distribution, inputs.position)
        yield simulated
        # The last value is carried forward where a covariate or a network is unknown.
        past.push(np.where(np.isnan(simulated), past.last, simulated) if free else design.lags.values[inputs.position])
