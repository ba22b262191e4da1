"""Draws in the plain PyMC model's own variables.

That model makes the path and the node effects of standard normals, which `fit` never samples. PyMC would draw any that
it does not find from their prior, so they are worked out again here.
"""

import numpy as np
import xarray as xr

from spillover.filters.numerics.algebra import square_roots
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.noises import DiscountedVariances


def state_paths(draws: xr.Dataset, own: StateSpace, built: StateSpace) -> np.ndarray:
    """(draw, T, S) in the coordinates of the `built` state space, which after an update are not the fit's `own`."""
    scaling, moves = built.scaling, built.design.moves

    def columns(linear: np.ndarray) -> np.ndarray:
        return linear @ np.linalg.inv(scaling.basis).T - scaling.reference

    paths = columns(own.design.linear(draws["coefficients"].to_numpy()))
    if not built.design.evolution.reverts:
        return paths
    lasting = draws["last_state"].to_numpy() * (np.arange(len(own.states.column_of)) < len(moves))
    means = columns(own.linear_coefficients(lasting))[:, None]
    return np.concatenate([np.where(moves, means, paths), (paths - means)[..., moves]], axis=2)


def _of_paths(
    space: StateSpace, paths: np.ndarray, batch: Hyperparameters, draws: xr.Dataset, rng: np.random.Generator
) -> dict:
    root = square_roots(space.states.initial_covariance[None])[0]
    inverse = np.linalg.pinv(root)
    starts, noise = rng.standard_normal(paths[:, 0].shape), rng.standard_normal(paths.shape)
    is_break = draws["is_break"].to_numpy() if "is_break" in draws else [None] * len(paths)
    for index, path in enumerate(paths):
        before, noise[index] = space.states.standard_normals(batch.take(index), path, noise[index], is_break[index])
        starts[index] += inverse @ (before - root @ starts[index])
    return {"path_start": (("draw", "state"), starts), "path_steps": (("draw", "time", "state"), noise)}


def _as_volatility(space: StateSpace, batch: Hyperparameters, discounted: DiscountedVariances) -> Hyperparameters:
    """The closest that a common path and constant multipliers come to the filter's variances."""
    logs, own = np.log(discounted.variances) / 2, space.has_own_noise
    by_step = logs[:, own].mean(axis=1) if own.any() else logs.mean(axis=1)
    by_node = (logs - by_step[:, None]).mean(axis=0)
    values = space.initial_values._replace(noise_sd=np.exp(by_step), node_noise=np.exp(by_node))
    values = values.repeated(len(batch.noise_sd))
    names = "noise_sd", "node_noise", "node_noise_sd", "volatility_sd"
    return batch._replace(**{name: getattr(values, name) for name in names})


def _of_noise(space: StateSpace, batch: Hyperparameters, rng: np.random.Generator) -> dict:
    found: dict = {}
    if space.has_own_noise.any():
        logs = np.log(batch.node_noise[:, space.has_own_noise])
        found["node_noise_standard"] = ("draw", "varying_node"), logs / batch.node_noise_sd[:, None]
    if space.noise.by_time:
        logs = np.log(batch.noise_sd / space.parameters["noise_sd"].initial())
        start = logs[:, 0] - batch.volatility_sd * rng.standard_normal(len(logs))
        steps = np.diff(logs, prepend=start[:, None]) / batch.volatility_sd[:, None]
        found |= {"volatility_start": ("draw", start), "volatility_steps": (("draw", "time"), steps)}
    return found


def free_variables(
    draws: xr.Dataset,
    batch: Hyperparameters,
    discounted: DiscountedVariances | None,
    own: StateSpace,
    built: StateSpace,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The free variables that the `draws` lack. `batch` has their hyperparameters, or estimates of any not drawn."""
    if discounted is not None:
        batch = _as_volatility(built, batch, discounted)
    found = _of_paths(built, state_paths(draws, own, built), batch, draws, rng) | _of_noise(built, batch, rng)
    for name, effect, sd in zip(built.effects, batch.effects, batch.effect_sds, strict=True):
        found[f"{name}_standard"] = ("draw", "node"), effect / sd[:, None]
    for name, each in built.parameters.items():
        if each.is_free and name not in draws:
            value = np.array(each.read(batch))
            found[name] = ("draw", each.dim or "time")[: value.ndim], value
    return xr.Dataset(found)
