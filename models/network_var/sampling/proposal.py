"""Extending sampled paths over new time steps, as one step of sequential importance sampling.

For each draw of the hyperparameters theta and the last state x_T, the new states are proposed from a Gaussian
approximation q to their posterior, and weighted exactly:

    w = p(x_new | x_T, theta) p(y_new | x_new, theta) / q(x_new)

All draws share one quadratic approximation to the new likelihood, made at their medians. Under stochastic volatility,
the new log sds are proposed and weighted in the same way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.filters.gaussian import transport
from spillover.filters.gaussian.kalman import Dynamics, solve
from spillover.filters.gaussian.laplace import lift, loading
from spillover.filters.likelihoods.expansion import QuadraticLikelihood, log_likelihood, predictor_moments
from spillover.models.core.arrays import count_of, flattened
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.empirical_bayes import expected_squares
from spillover.models.network_var.filtering.filter import refine, run_online
from spillover.models.network_var.sampling.pilot import log_sd_by_row
from spillover.models.parts.hyperparameters import Hyperparameters

SAMPLE_DIMS = ("chain", "draw")
_VOLATILITY_ROUNDS = 4  # of estimating the path and the sds in turn; it affects only the weights' variance

type Shift = Callable[[int, np.ndarray], Any]  # what a draw, with these coefficients, adds to the predictor


def hyperparameter_draws(space: StateSpace, draws: xr.Dataset) -> Hyperparameters:
    """The fixed ones too, with one entry a draw."""
    return space.values_from(flattened(draws), space.initial_values.repeated(count_of(draws)))


def path_variables(space: StateSpace, paths: np.ndarray) -> xr.Dataset:
    """From (chain, draw, T, S) states."""
    return xr.Dataset(
        {
            "coefficients": ((*SAMPLE_DIMS, "time", "coefficient"), space.coefficients(paths)),
            "last_state": ((*SAMPLE_DIMS, "state"), paths[:, :, -1].copy()),
        }
    )


class PathProposal:
    """For the time steps of `fresh`, which follow those of the `draws`."""

    def __init__(self, fresh: StateSpace, draws: xr.Dataset, rng: np.random.Generator) -> None:
        self.fresh = fresh
        self.draws = draws
        self.rng = rng
        self.last = flattened(draws[["last_state"]])["last_state"]
        self.values = hyperparameter_draws(fresh, draws)
        self.to_columns = loading(fresh.states.column_of)
        quadratic, self.volatility_likelihood = self._approximation(self.values.medians())
        self.lifted = lift(quadratic, fresh.states.column_of)

    def _approximation(self, values: Hyperparameters) -> tuple[QuadraticLikelihood, tuple[np.ndarray, np.ndarray]]:
        """The new data's quadratic likelihood, and under stochastic volatility the (J, h) of their log sds."""
        fresh = self.fresh
        spread = np.atleast_2d(np.cov(self.last.T, bias=True))
        dynamics = fresh.states.dynamics(values, fresh.length, after=(self.last.mean(axis=0), spread))
        information = log_sd = np.zeros(fresh.length)
        if fresh.noise.by_time:
            values = values._replace(noise_sd=values.noise_sd[-1])
        for _ in range(_VOLATILITY_ROUNDS):
            variance = fresh.variances(values)
            quadratic = refine(
                fresh, values, variance, run_online(fresh, values, dynamics).quadratic, dynamics
            ).quadratic
            if not (fresh.noise.by_time and fresh.used.any()):
                break
            mean, covariance = solve(*lift(quadratic, fresh.states.column_of), dynamics).smoothed
            moments = mean @ self.to_columns, self.to_columns.T @ covariance @ self.to_columns
            squares = expected_squares(fresh, values, variance, predictor_moments(fresh.data_with(values), *moments))
            information, log_sd = log_sd_by_row(fresh, values, squares / values.node_noise**2)
            values = values._replace(noise_sd=np.exp(log_sd))
        return quadratic, (information.reshape(-1, 1, 1), (information * log_sd).reshape(-1, 1))

    def _volatility(self, values: Hyperparameters) -> tuple[np.ndarray, float]:
        steps = np.full((self.fresh.length, 1), values.volatility_sd)
        walk = Dynamics(np.ones(1), steps, np.log(values.noise_sd[-1:]), np.zeros((1, 1)))
        logs, log_ratio = transport.propose_path(*self.volatility_likelihood, walk, self.rng)
        return np.exp(logs[:, 0]), log_ratio

    def _path(self, index: int, values: Hyperparameters, dynamics: Dynamics) -> tuple[np.ndarray, float]:
        """One draw's states, and their log ratio of prior to proposal."""
        return transport.propose_path(*self.lifted, dynamics, self.rng)

    def _by_chain(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self.draws.sizes["chain"], self.draws.sizes["draw"], *array.shape[1:])

    def propose(self, shift: Shift | None = None) -> tuple[xr.Dataset, np.ndarray]:
        """The draws over all time steps, and their log importance weights."""
        fresh = self.fresh
        count, size = self.last.shape
        paths = np.empty((count, fresh.length, size))
        noise_sd = np.empty((count, fresh.length))
        log_weights = np.zeros(count)
        for index, state in enumerate(self.last):
            values = self.values.take(index)
            if fresh.noise.by_time:
                noise_sd[index], log_weights[index] = self._volatility(values)
                values = values._replace(noise_sd=noise_sd[index])
            dynamics = fresh.states.dynamics(values, fresh.length, after=(state, np.zeros((size, size))))
            paths[index], log_ratio = self._path(index, values, dynamics)
            columns = paths[index] @ self.to_columns
            added = shift(index, fresh.coefficients(paths[index])) if shift else None
            quadratic = fresh.expand(values, fresh.variances(values), columns, added)
            log_weights[index] += log_ratio + log_likelihood(quadratic, columns)
        new = path_variables(fresh, self._by_chain(paths))
        if fresh.noise.by_time:
            new["noise_sd"] = (*SAMPLE_DIMS, "time"), self._by_chain(noise_sd)
        return self._appended(new), log_weights

    def _appended(self, new: xr.Dataset) -> xr.Dataset:
        timed = [name for name, each in self.draws.items() if "time" in each.dims]
        if stranded := [str(name) for name in timed if name not in new]:
            raise InputError(f"The extension's '{stranded[0]}' varies over time and cannot be carried on. Fit again.")
        longer = xr.concat([self.draws[timed], new[timed]], "time")
        return self.draws.drop_vars(timed).assign(longer).assign(last_state=new["last_state"])
