"""The network VAR as a PyMC model, in forms that have the same posterior.

PlainForm        the generative model, with the usual non-centred path
MarginalForm     Gaussian observations, with the path integrated out by the Kalman filter
TransportedForm  any family: the path is a draw from a Gaussian approximation, and a potential corrects it

The path x and its innovation sds are strongly dependent, whether it is centred or not, and NUTS then mixes slowly. So
the transported form samples standard normals z, and maps them through the simulation smoother of a quadratic
approximation to the likelihood (Durbin and Koopman 2002). With q that approximate posterior, the target is

    N(z; 0, I) p(x | theta) p(y | x, theta) p(theta) / q(x | theta),    x = x(z, theta)

which is close to a standard normal in z, and exact whatever q is. A fourth form, for breaks, is in `changepoints`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from spillover.data.errors import InputError
from spillover.data.time.calendar import as_coordinate
from spillover.filters.numerics.algebra import square_roots
from spillover.models.core.model import Extension
from spillover.models.network_var.sampling.gaussian_likelihood import StateLikelihood, gaussian_likelihood
from spillover.models.network_var.sampling.pilot import Pilot
from spillover.models.network_var.sampling.pymc_likelihood import PymcLikelihood
from spillover.models.parts import pymc_variables
from spillover.models.parts.priors import Parameter
from spillover.models.pymc import ops
from spillover.models.pymc.ops import data

_ROUNDING = 1e-9  # a prior covariance below this share of the total variance is zero but for rounding

type Messages = Callable[[], tuple[np.ndarray, np.ndarray]]  # the pilot's information and potential, when asked for


class Form(ABC):
    """Making one builds its `model`."""

    def __init__(self, pilot: Pilot, extend: Extension | None = None) -> None:
        self.pilot = pilot
        self.space = space = pilot.space
        self.extend = extend
        self.values = space.neutral_values
        self.extra_term = None
        self.starts: dict[str, np.ndarray] = {}  # a prior's typical sd can be hundreds of times the posterior's
        self._effects: Any = None  # (kind, node), since a graph is quicker with one array than with its rows
        coords = {"time": as_coordinate(space.panel.times[space.start :]), "node": space.panel.nodes}
        with pm.Model(coords=coords | space.design.labels) as self.model:
            self._add_hyperparameters()
            self._add_noise()
            self._add_node_effects()
            self._add_path_and_likelihood()

    @abstractmethod
    def _pooled(self, names: list[str], sds: Sequence[Any], size: int, messages: Messages) -> Any:
        """(kind, size) normal effects that sum to zero."""

    @abstractmethod
    def _volatility(self, median: Any, sigma: Any) -> Any:
        """(T,) sds whose log is a random walk from a normal start."""

    @abstractmethod
    def _add_path_and_likelihood(self) -> None: ...

    def _add_hyperparameters(self) -> None:
        for name, parameter in self.space.parameters.items():
            if not (name == "noise_sd" and self.space.noise.by_time):
                self.values = parameter.write(self.values, self._hyperparameter(parameter))

    def _hyperparameter(self, parameter: Parameter) -> Any:
        name, options = parameter.name, {}
        is_step_sd = name.endswith("_sd") and name != "noise_sd" and name not in self.space.states.sampled_apart
        if is_step_sd and parameter.is_free:
            # Far out, the log likelihood falls linearly in a random walk's innovation sd, and quadratically in others.
            if name == "state_sd":
                options["default_transform"] = pymc_variables.SoftPower(self.pilot.drift_resolution(), 2)
            else:
                resolution = self.pilot.resolution(parameter)
                options["default_transform"] = pymc_variables.SoftPower(resolution, 1)
                self.starts[name] = 2 * resolution
        return pymc_variables.hyperparameter(parameter, self.values, **options)

    def _add_noise(self) -> None:
        space = self.space
        if space.noise.by_node:
            logs = pt.zeros(space.nodes)
            if len(own := np.flatnonzero(space.has_own_noise)):
                logs = logs[own].set(
                    self._pooled(["node_noise"], [self.values.node_noise_sd], len(own), self.pilot.node_noise)[0]
                )
            self.values = self.values._replace(node_noise=pm.Deterministic("node_noise", pt.exp(logs), dims="node"))
        if space.noise.by_time:
            prior = space.parameters["noise_sd"].prior
            if getattr(prior, "kind", None) != "log-normal":
                raise InputError("Under stochastic volatility, noise_sd needs a log-normal prior. Give one, or none.")
            path = self._volatility(prior.arguments["median"], prior.arguments["sigma"])
            self.values = self.values._replace(noise_sd=pm.Deterministic("noise_sd", path, dims="time"))

    def _node_effects(self, names: list[str]) -> Any:
        return self._pooled(names, self.values.effect_sds, self.space.nodes, self.pilot.node_effects)

    def _add_node_effects(self) -> None:
        if names := list(self.space.effects):
            self._effects = self._node_effects(names)
        named = (pm.Deterministic(name, self._effects[index], dims="node") for index, name in enumerate(names))
        self.values = self.values._replace(effects=tuple(named))

    @cached_property
    def _dynamics(self) -> tuple[Any, Any, np.ndarray]:
        """The transition, the innovation sds and the first covariance."""
        states = self.space.states
        is_first = data(np.eye(self.space.length, 1))
        step_sds = states.step_sds(self.values, is_first, wrap=data)
        return states.transition(self.values), step_sds, states.initial_covariance

    def _reported(self, path: Any, state_dim: str | None = None) -> PymcLikelihood:
        """Name the path's coefficients, and let the extension see them."""
        space, scaling = self.space, self.space.scaling
        linear = path @ data(scaling.basis.T[space.states.column_of]) + data(scaling.basis @ scaling.reference)
        if space.design.is_logged.any():
            linear = pt.switch(space.design.is_logged, pt.exp(linear), linear)
        pm.Deterministic("coefficients", linear, dims=("time", "coefficient"))
        pm.Deterministic("last_state", path[-1], dims=state_dim)
        if self.extend is not None:
            self.extra_term = self.extend(self.model)
        self._likelihood = PymcLikelihood(space, self.values, path, self.extra_term, self._effects)
        return self._likelihood

    def observation_tensors(self) -> tuple[Any, Any, Any, Any]:
        """As `SamplingPlan` has it, for a form that has a path."""
        variance = self._likelihood.sd() ** 2 * data(np.ones(self.space.used.shape))
        zero_share = self.space.observation.zero_share(self.values)
        return self._likelihood.predictor(), variance, pt.as_tensor(self.values.shape), pt.as_tensor(zero_share)


class PlainForm(Form):
    def _pooled(self, names: list[str], sds: Sequence[Any], size: int, messages: Messages) -> Any:
        return pt.stack([pymc_variables.pooled_plain(name, sd, size) for name, sd in zip(names, sds, strict=True)])

    def _volatility(self, median: Any, sigma: Any) -> Any:
        steps = pm.Normal("volatility_steps", dims="time")
        return median * pt.exp(pm.Normal("volatility_start", 0, sigma) + self.values.volatility_sd * pt.cumsum(steps))

    def _add_path_and_likelihood(self) -> None:
        self._reported(self._path(), "state").observe_plain(self.model["coefficients"])

    def _path(self) -> Any:
        transition, step_sds, covariance = self._dynamics
        size = len(covariance)
        start = square_roots(covariance[None])[0] @ pm.Normal("path_start", **pymc_variables.axes(state=size))
        noise = pm.Normal("path_steps", **pymc_variables.axes(time=self.space.length, state=size))
        steps = self.space.states.steps_in_pymc(self.values, step_sds, noise)
        if not self.space.design.evolution.reverts:
            return transition * (start + pt.cumsum(steps, axis=0)) + (1 - transition) * steps
        return pytensor.scan(
            lambda step, state, decay: decay * state + step,
            sequences=steps,
            outputs_info=pt.specify_shape(start, steps.type.shape[1:]),
            non_sequences=transition,
            return_updates=False,
        )


class FastForm(Form):
    """Its pooled effects and its volatility are standardised by the pilot's approximate posterior."""

    def _pooled(self, names: list[str], sds: Sequence[Any], size: int, messages: Messages) -> Any:
        return pymc_variables.pooled_fast(names[0], sds, size, *map(data, messages()))

    def _node_effects(self, names: list[str]) -> Any:
        """A loading also scales the lags of the panel's mean, where a node's own effect can stand in for it. The data
        may tell only their sum. So the loading is standardised first, and then the others given the loading."""
        space = self.space
        if not space.is_loading.any() or not space.effect_loading[~space.is_loading][:, space.design.is_loaded].any():
            return super()._node_effects(names)
        found, size = self.pilot.given_loading(), space.nodes
        loading, others = int(space.is_loading.argmax()), np.flatnonzero(~space.is_loading)
        sds = [self.values.effect_sds[index] for index in others]
        passed = data(found.ratio) / (1 + data(found.information) * pt.stack(sds)[:, None] ** 2)
        information = data(found.direct_information) + (passed * data(found.cross)).sum(axis=0)
        potential = data(found.direct_potential) + (passed * data(found.potential)).sum(axis=0)
        own_sd = [self.values.effect_sds[loading]]
        first = pymc_variables.pooled_fast(names[loading], own_sd, size, information[None], potential[None])
        given = data(found.potential) - data(found.cross) * first[0]
        rest = pymc_variables.pooled_fast(names[others[0]], sds, size, data(found.information), given)
        return pt.concatenate([rest[:loading], first, rest[loading:]] if loading < len(others) else [rest, first])

    def _volatility(self, median: Any, sigma: Any) -> Any:
        information, log_sd = self.pilot.step_noise()
        path = _transported(
            "volatility",
            information[:, None, None],
            data(information * (log_sd - np.log(median)))[:, None],
            np.ones(1),
            self.values.volatility_sd * data(np.ones((self.space.length, 1))),
            np.full((1, 1), sigma**2),
        )
        return data(median) * pt.exp(path[:, 0])

    @cached_property
    def _gaussian_likelihood(self) -> StateLikelihood:
        return gaussian_likelihood(self.space, data, pt)(self.values)

    @property
    def reported_names(self) -> list[str]:
        """Its variables, less those that only serve as the sampler's coordinates."""
        pooled = [f"{name}_standard" for name in ("constant", "node_noise", *self.space.effects)]
        hidden = {"path", "path_noise", "volatility_noise", *pooled}
        return [each.name for each in self.model.free_RVs + self.model.deterministics if each.name not in hidden]


class MarginalForm(FastForm):
    def _add_path_and_likelihood(self) -> None:
        information, potential, constant = self._gaussian_likelihood
        pm.Potential("likelihood", constant + ops.log_normaliser(information, potential, *self._dynamics))


class TransportedForm(FastForm):
    def _add_path_and_likelihood(self) -> None:
        self._reported(self._path()).observe_fast()

    def _potential_change(self) -> tuple[Any, np.ndarray]:
        """How far the node effects are from the pilot's along R directions, and the (T, K, R) change in h for each. The
        approximation must follow the effects, or the path's coordinates would be correlated with them."""
        directions, changes = self.pilot.path_coupling()
        along = data(directions) @ (self._effects.ravel() - data(self.pilot.smoother.coupling.effects.ravel()))
        return along, np.moveaxis(changes, 0, -1)

    def _constant_states(self, is_constant: np.ndarray, along: Any, changes: np.ndarray) -> Any:
        """As coordinates of their own, standardised by the pilot."""
        smoother, columns = self.pilot.smoother, len(self.space.design.columns)
        block = np.ix_(is_constant, is_constant)
        pulls = [np.outer(np.eye(self.space.length, 1), each) for each in np.eye(columns)[is_constant[:columns]]]
        responses = np.array([smoother.respond(each) @ smoother.respond.to_columns for each in pulls])
        root = np.linalg.cholesky(smoother.conditional.covariance[0][block])
        standard = pm.Flat("constant_standard", shape=len(root))
        states = data(smoother.conditional.mean[0, is_constant]) + data(np.tensordot(responses, changes)) @ along
        states += (data(root) * standard).sum(axis=1)
        prior = self.space.states.initial_covariance[block]
        constant = np.log(np.diag(root)).sum() - np.linalg.slogdet(2 * np.pi * prior)[1] / 2
        square = (data(np.linalg.inv(prior)) * states * states[:, None]).sum()
        pm.Potential("constant_prior", data(constant) - square / 2)
        return states

    def _constant_apart(self) -> np.ndarray:
        """(S,) the states to keep out of the transport, whose cost is cubic in their number. An adjusted model has many
        that never move."""
        space = self.space
        is_constant = ~(space.design.moves | space.design.is_shock)[space.states.column_of]
        covariance = space.states.initial_covariance
        is_independent = np.abs(covariance[is_constant][:, ~is_constant]).sum() <= _ROUNDING * covariance.trace()
        return is_constant & (space.model.has_many_constants and is_independent and not is_constant.all())

    def _path(self) -> Any:
        space = self.space
        information, potential = self.pilot.smoother.lifted
        shifted = data(potential)
        if space.effects:
            along, changes = self._potential_change()
            by_state = changes[:, space.states.column_of]
            shifted = shifted + _times(by_state, along)
        transition, step_sds, covariance = self._dynamics
        if (is_constant := self._constant_apart()).any():
            constant = self._constant_states(is_constant, along, changes)
            rest = np.flatnonzero(~is_constant)
            slopes = np.concatenate([by_state[:, rest], -information[:, rest][..., is_constant]], axis=2)
            given = data(potential[:, rest]) + _times(slopes, pt.concatenate([along, constant]))
            dynamics = transition[rest], step_sds[:, rest], covariance[np.ix_(rest, rest)]
            moving = _transported("path", np.ascontiguousarray(information[:, rest][..., rest]), given, *dynamics)
            both = pt.concatenate([moving, constant * data(np.ones((space.length, 1)))], axis=1)
            return both[:, np.argsort(np.append(rest, np.flatnonzero(is_constant)))]
        if space.design.moves.any() or space.design.is_shock.any():
            return _transported("path", information, shifted, transition, step_sds, covariance)
        # Constant coefficients see all the time steps as one.
        summed = information.sum(axis=0, keepdims=True), shifted.sum(axis=0, keepdims=True)
        return pt.broadcast_to(_transported("path", *summed, transition, step_sds[:1], covariance)[0], potential.shape)


def _times(slopes: np.ndarray, vector: Any) -> Any:
    """(T, S, R) by (R,), as one product of a wide matrix, which is the quickest."""
    return (vector @ data(slopes.reshape(-1, slopes.shape[2]).T)).reshape((-1, slopes.shape[1]))


def _transported(
    name: str, information: np.ndarray, potential: Any, transition: Any, step_sds: Any, covariance: np.ndarray
) -> Any:
    noise = pm.Normal(f"{name}_noise", shape=(2 * len(information) + 1, len(covariance)))
    path, log_ratio = ops.transport(information, potential, transition, step_sds, covariance, noise)
    pm.Potential(f"{name}_correction", log_ratio)
    return path
