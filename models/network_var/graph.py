"""The network VAR as a PyMC model, in four forms that have the same posterior.

plain        the generative model, with the usual non-centred path
marginal     Gaussian cells, with the path integrated out by the Kalman filter
transported  any family: the path is a draw from a Gaussian approximation, and a potential corrects it
conditional  with breaks: the likelihood given the path, which a step of the model's own moves
"""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from spillover.data.calendar import as_coordinate
from spillover.data.errors import InputError
from spillover.filters.algebra import square_roots
from spillover.filters.laplace import lift, loading
from spillover.models import ops, variables
from spillover.models.base import Extension, OwnStep
from spillover.models.breaks import Chain
from spillover.models.evolutions import MOVING, STEP_PARAMETERS, Mixture
from spillover.models.network_var.gaussian import GaussianRows, StateRows
from spillover.models.network_var.layout import RowDesign
from spillover.models.network_var.pilot import Pilot
from spillover.models.network_var.problem import Problem
from spillover.models.ops import data
from spillover.models.priors import Values


class Graph:
    def __init__(self, problem: Problem, *, fast: bool, extend: Extension | None = None) -> None:
        self.problem, self.fast, self.pilot = problem, fast, Pilot(problem)
        self.is_conditional = fast and problem.evolution.breaks
        self.is_quadratic = fast and problem.is_gaussian and extend is None
        self.is_marginal = self.is_quadratic and not self.is_conditional
        self.parameters = problem.parameters(online=False)
        self.values: Values = {}
        self.extra_term = None
        panel = problem.panel
        coords = {"time": as_coordinate(panel.times[problem.start :]), "node": panel.nodes, **problem.labels}
        with pm.Model(coords=coords) as self.model:
            self._add_hyperparameters()
            self._add_noise()
            self._add_node_effects()
            if self.is_marginal:
                self._integrate_path()
                return
            path = (
                self._free_path() if self.is_conditional else self._transported_path() if fast else self._plain_path()
            )
            self._report(path)
            self.extra_term = None if extend is None else extend(self.model)
            self._observe(path)

    def _add_hyperparameters(self) -> None:
        for name, parameter in self.parameters.items():
            if name == "noise_sd" and self.problem.noise.by_time:
                continue
            if self.is_conditional and name in STEP_PARAMETERS and parameter.is_free:
                self.values[name] = pm.Flat(name, dims=parameter.dim)
                continue
            options = {}
            # Far out, the log likelihood falls linearly in a random walk's step sd, and quadratically in others.
            if self.problem.evolution.breaks and name in STEP_PARAMETERS:
                pass
            elif name == "state_sd" and parameter.is_free:
                options["default_transform"] = variables.SoftPower(self.pilot.drift_resolution(), 2)
            elif name.endswith("_sd") and name != "noise_sd" and parameter.is_free:
                options["default_transform"] = variables.SoftPower(self.pilot.resolution(parameter), 1)
            self.values[name] = variables.hyperparameter(parameter, self.values, **options)

    @property
    def _pooled(self) -> Any:
        return variables.pooled_fast if self.fast else variables.pooled_plain

    def _add_noise(self) -> None:
        problem, own = self.problem, np.flatnonzero(self.problem.has_own_noise)
        if problem.noise.by_node:
            logs = pt.zeros(problem.nodes)
            if len(own):
                spread = self.values["node_noise_sd"]
                logs = logs[own].set(self._pooled("node_noise", spread, *self.pilot.node_noise()))
            self.values["node_noise"] = pm.Deterministic("node_noise", pt.exp(logs), dims="node")
        if problem.noise.by_time:
            self.values["noise_sd"] = pm.Deterministic("noise_sd", self._volatility(), dims="time")

    def _volatility(self) -> Any:
        """A random walk of the log sd, which starts from the prior of `noise_sd`."""
        prior, length = self.parameters["noise_sd"].prior, self.problem.length
        if getattr(prior, "kind", None) != "log-normal":
            raise InputError("Under stochastic volatility, noise_sd needs a log-normal prior. Give one, or none.")
        median, sigma, step_sd = (
            prior.arguments["median"],
            prior.arguments["sigma"],
            self.values["volatility_sd"],
        )
        if not self.fast:
            steps = pm.Normal("volatility_steps", dims="time")
            return median * pt.exp(pm.Normal("volatility_start", 0, sigma) + step_sd * pt.cumsum(steps))
        information, log_sd = self.pilot.row_noise()
        path = _transported(
            "volatility",
            information[:, None, None],
            data(information * (log_sd - np.log(median)))[:, None],
            np.ones(1),
            step_sd * data(np.ones((length, 1))),
            np.full((1, 1), sigma**2),
        )
        return data(median) * pt.exp(path[:, 0])

    def _add_node_effects(self) -> None:
        for index, name in enumerate(self.problem.effects):
            effects = self._pooled(name, self.values[f"{name}_sd"], *self.pilot.node_effect(index))
            self.values[name] = pm.Deterministic(name, effects, dims="node")

    @cached_property
    def _dynamics(self) -> tuple[Any, Any, np.ndarray]:
        states, is_first = self.problem.states, data(np.eye(self.problem.length, 1))
        return (
            states.transition(self.values),
            states.steps(self.values, is_first, data),
            states.initial_covariance,
        )

    @cached_property
    def _rows(self) -> StateRows:
        return GaussianRows(self.problem, data, pt)(self.values)

    def _integrate_path(self) -> None:
        information, potential, constant = self._rows
        pm.Potential("likelihood", constant + ops.log_normaliser(information, potential, *self._dynamics))

    def _plain_path(self) -> Any:
        transition, step_sd, covariance = self._dynamics
        size = len(covariance)
        start = square_roots(covariance[None])[0] @ pm.Normal("path_start", shape=size)
        noise = pm.Normal("path_steps", shape=(self.problem.length, size))
        steps = step_sd * noise
        if isinstance(evolution := self.problem.evolution, Mixture):
            states = self.problem.states
            moving = variables.breaking_steps(evolution, self.values, noise[:, np.flatnonzero(states.moves)])
            steps = steps * states.is_shock + moving @ data((states.driven * states.scale[states.moves]).T)
        if "persistence" not in self.values:
            return transition * (start + pt.cumsum(steps, axis=0)) + (1 - transition) * steps
        return pytensor.scan(
            lambda step, state, decay: decay * state + step,
            sequences=steps,
            outputs_info=pt.specify_shape(start, steps.type.shape[1:]),
            non_sequences=transition,
            return_updates=False,
        )

    def _free_path(self) -> Any:
        pm.Flat("is_break", dims=("time", MOVING))
        return pm.Flat("path", shape=(self.problem.length, len(self.problem.states.column_of)))

    def own_step(self) -> OwnStep:
        """For the conditional form. Rows that are not exact keep the pilot's curvature, and take their slope from
        the model as it stands, so they follow the dispersion, the node effects and any extension."""
        problem, path, about = self.problem, self.model["path"], self.pilot.smoother.conditional.mean
        if self.is_quadratic:
            rows = tuple(map(pt.as_tensor, self._rows[:2]))
        else:
            information, value = self.pilot.smoother.lifted[0], self.model.rvs_to_values[path]
            slope = graph_replace(pt.grad(self.model.logp(), value), {value: data(about)}, strict=False)
            rows = data(information), slope + data(np.einsum("tij,tj->ti", information, about))
        start = {
            name: each.initial() for name, each in self.parameters.items() if name in STEP_PARAMETERS and each.is_free
        }
        start |= {"path": about, "is_break": np.zeros((problem.length, problem.layout.moves.sum()))}
        return OwnStep(
            start,
            rows,
            self.is_quadratic,
            lambda tune, rng: Chain(problem.states, self.parameters, problem.length, tune, rng, passes=2).advance,
        )

    def _transported_path(self) -> Any:
        problem, smoother = self.problem, self.pilot.smoother
        information, potential = lift(smoother.rows, problem.states.column_of)
        shifted = data(potential)
        if problem.effects:  # the approximation follows the effects, or the two would fight
            cross = smoother.coupling.cross.take(problem.states.column_of, axis=1).reshape(potential.size, -1)
            change = pt.concatenate([self.values[name] for name in problem.effects])
            change = change - data(problem.flat_effects(smoother.values))
            shifted = shifted - (data(cross) @ change).reshape(shifted.shape)
        transition, step_sd, covariance = self._dynamics
        if problem.layout.moves.any() or problem.model.common_shock:
            return _transported("path", information, shifted, transition, step_sd, covariance)
        # Constant coefficients see all the rows as one.
        summed = information.sum(axis=0, keepdims=True), shifted.sum(axis=0, keepdims=True)
        return pt.broadcast_to(_transported("path", *summed, transition, step_sd[:1], covariance)[0], potential.shape)

    def _report(self, path: Any) -> None:
        problem, scaling = self.problem, self.problem.scaling
        linear = path @ data(scaling.basis.T[problem.states.column_of]) + data(scaling.basis @ scaling.reference)
        if problem.layout.additive:
            linear = pt.switch(problem.layout.is_logged, pt.exp(linear), linear)
        pm.Deterministic("coefficients", linear, dims=("time", "coefficient"))
        pm.Deterministic("last_state", path[-1])

    def _column_states(self, path: Any) -> Any:
        problem = self.problem
        summed = path @ loading(problem.states.column_of) if problem.evolution.reverts else path
        return summed + data(problem.scaling.reference)

    def _predictor(self, path: Any) -> Any:
        problem, cells, states = self.problem, self.problem.cells, self._column_states(path)
        coefficients = [states[:, k, None] for k in range(len(problem.layout.columns))]
        for name, sizes in zip(problem.effects, problem.effect_loading, strict=True):
            for k in np.flatnonzero(sizes):
                coefficients[k] = coefficients[k] + data(sizes[k]) * self.values[name]
        columns, bases = ([data(each) for each in array.swapaxes(0, 1)] for array in (cells.design, cells.base))
        design = RowDesign(columns, bases, data(cells.offset) if problem.model.offset else 0.0)
        predictor = problem.layout.predictor(design, coefficients, pt.log, pt.exp)
        return predictor if self.extra_term is None else predictor + self.extra_term

    def _fused_likelihood(self, path: Any) -> Any:
        """The same as the sum of PyMC's log densities for the cells, by one kernel."""
        problem, values, cells, used = self.problem, self.values, self.problem.cells, self.problem.used
        family, states, parts = problem.family, self._column_states(path), {}
        if problem.layout.additive:  # the kernel's own predictor is linear, so it is given this one whole
            cells = cells._replace(design=cells.design[:, :0], offset=np.zeros_like(cells.offset))
            states = data(np.zeros((problem.length, 0)))
            parts["shift"] = self._predictor(path)
        else:
            if problem.effects:
                loadings = zip(problem.effects, problem.effect_loading, strict=True)
                parts["deviation"] = sum(data(sizes[:, None]) * values[name] for name, sizes in loadings)
            if self.extra_term is not None:
                parts["shift"] = self.extra_term + data(np.zeros(used.shape))
        if family.shape:
            parts["shape"] = values[family.shape.name]
        if problem.model.zero_inflated:
            parts["zero_share"] = values["zero_share"]
        total = family.log_normaliser(cells.response[used], values)
        if family.is_continuous:
            row_sd = values["noise_sd"] * data(np.ones(problem.length))
            node_sd = values.get("node_noise", data(np.ones(problem.nodes)))
            parts["precisions"] = row_sd**-2, node_sd**-2
            total -= (data(used.sum(axis=1)) * pt.log(row_sd)).sum() + (data(used.sum(axis=0)) * pt.log(node_sd)).sum()
        return total + ops.cell_log_likelihood(family.code, cells, states, **parts)

    def _observe(self, path: Any) -> None:
        problem, values, cells = self.problem, self.values, self.problem.cells
        response, used = cells.response, problem.used
        if self.is_quadratic:
            slope = self._rows.potential - (self._rows.information * path[:, None]).sum(axis=-1) / 2
            pm.Potential("likelihood", self._rows.constant + (slope * path).sum())
            return
        if self.fast and not problem.noise.is_given:
            pm.Potential("likelihood", self._fused_likelihood(path))
            return
        predictor = self._predictor(path)
        if problem.noise.is_given:
            for index, (rows, seen) in enumerate(each for each in problem.correlated.patterns if each[1].any()):
                cov, block = problem.correlated.covariance[np.ix_(seen, seen)], np.ix_(rows, seen)
                pm.MvNormal(f"y{index or ''}", mu=predictor[block], cov=cov, observed=response[block])
            return
        sd = pt.shape_padright(values.get("noise_sd", 1.0)) * values.get("node_noise", 1.0)
        dims: tuple[str, ...] | None = ("time", "node")
        if not used.all():
            kept = np.flatnonzero(used)
            sd = pt.broadcast_to(sd, used.shape).ravel()[kept] if problem.noise.by_node else sd
            predictor, response, dims = predictor.ravel()[kept], response[used], None
        name, arguments = problem.family.in_pymc(predictor, sd, values)
        getattr(pm, name)("y", **arguments, observed=data(response), dims=dims)


def _transported(
    name: str, information: np.ndarray, potential: Any, transition: Any, step_sd: Any, covariance: np.ndarray
) -> Any:
    noise = pm.Normal(f"{name}_noise", shape=(2 * len(information) + 1, len(covariance)))
    path, log_ratio = ops.transport(information, potential, transition, step_sd, covariance, noise)
    pm.Potential(f"{name}_correction", log_ratio)
    return path
