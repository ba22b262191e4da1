"""The one-step densities under each draw of the hyperparameters, and each draw's density under the priors."""

import copy
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from spillover.filters.gaussian.laplace import loading
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.drift import DriftLikelihood
from spillover.models.network_var.filtering.empirical_bayes import Blocks
from spillover.models.network_var.filtering.filter import FilterState, Smoother, run_online
from spillover.models.network_var.results.pymc_draws import state_paths
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import log_priors

type StepScorer = Callable[[Hyperparameters], np.ndarray]  # (T,) log densities
type ColumnChanges = Mapping[int, np.ndarray]  # what to add to some coefficients' (T, N) regressors


def by_drift(space: StateSpace, values: Hyperparameters) -> StepScorer:
    """For draws that differ from these `values` only in their drift. They need no pass over the observations."""
    online = run_online(space, values, space.states.dynamics(values, space.length))
    likelihood = DriftLikelihood(Smoother(space, values, online.quadratic, FilterState(online.discounted)))
    rest = online.step_evidence - likelihood.by_step(values)
    return lambda drawn: rest + likelihood.by_step(drawn)


def optimism(smoother: Smoother) -> np.ndarray:
    """(T,) the log density that a filter gains from estimates that were fitted to the same data, as in AIC."""
    counts = smoother.space.used.sum(axis=1)
    return Blocks(smoother).effective_count() * counts / counts.sum()


def with_changes(space: StateSpace, changes: ColumnChanges) -> StateSpace:
    observations, design = copy.copy(space.observations), space.data.design.copy()
    for k, change in changes.items():
        design += space.scaling.basis[k][:, None] * (change * space.used)[:, None]
    observations.data = space.data._replace(design=design)
    return StateSpace(space.model, observations, space.noise)


def log_prior(space: StateSpace, draws: xr.Dataset, batch: Hyperparameters) -> xr.Dataset:
    """Of the hyperparameters, and of the first coefficients. The later innovations and the node effects are conditional
    on those, and are left out: scaling their priors would only undo the hyperparameters'."""
    parameters = [each for name, each in space.parameters.items() if not (name == "noise_sd" and space.noise.by_time)]
    to_columns = loading(space.states.column_of)[:, ~space.design.is_shock]
    first = state_paths(draws.isel(time=[0]), space, space)[:, 0] @ to_columns
    no_breaks = np.zeros((space.length, space.design.moves.sum()))
    densities = np.empty(len(first))
    for index, state in enumerate(first):
        dynamics = space.states.dynamics(batch.take(index), space.length, break_share=no_breaks)
        covariance = to_columns.T @ (dynamics.covariance + np.diag(dynamics.step_sd[0] ** 2)) @ to_columns
        square = state @ np.linalg.solve(covariance, state)
        densities[index] = -(square + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return log_priors(parameters, draws, batch).assign(coefficients=("draw", densities))
