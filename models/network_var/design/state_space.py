"""The network VAR on one panel as a state-space model: its states, its hyperparameters and its likelihood.

    x_t   = F x_{t-1} + innovation_t                           see `parts.states`
    b_t   = basis (x_t, summed by column, + reference)         see `scaling`
    eta_t = offset_t + X_t (b_t + node effects)                see `regressors`, and `parts.links` for another link
    y_t   ~ the observation model, given eta_t and the noise   see `parts.observation`

This is the model of Papamichalis, Ruane and Papamichalis (2025), with pooled node effects. `expand` reduces each time
step's N observations to a quadratic log likelihood h'x - x'J x / 2, after which no cost depends on the nodes.

Both engines work on this. Shapes: T time steps, N nodes, K coefficients, S states, E kinds of node effect.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters.gaussian.kalman import Moments
from spillover.filters.likelihoods.expansion import QuadraticLikelihood, RegressionData
from spillover.filters.numerics import products
from spillover.models.core.summaries import Marginals
from spillover.models.network_var.design import coefficient_priors
from spillover.models.network_var.design.observations import Observations
from spillover.models.network_var.design.regressors import Design
from spillover.models.network_var.options import NetworkOptions
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.noises import NOISES, DiscountedVariances, Noise
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.whitening import Whitening
from spillover.models.parts.priors import Parameter, Prior, initial_values, override
from spillover.models.parts.states import states_for
from spillover.models.parts.terms.decay import DECAY


class StateSpace:
    """`noise` is the model's as NUTS samples it, or the form that the filter fits. State spaces that differ only in
    that or in their priors can share their `observations`."""

    def __init__(self, model: NetworkOptions, observations: Observations, noise: Noise) -> None:
        self.model = model
        self.observations = observations
        self.noise = noise
        self.design = design = observations.design
        self.scaling = scaling = observations.scaling
        self.panel = design.panel
        self.family = design.family
        self.start = observations.start
        self.length = observations.length
        self.nodes = len(self.panel.nodes)
        self.effects = [term.effect_name for term in design.effect_terms]
        self.is_loading = np.array([term.is_shock for term in design.effect_terms], dtype=bool)
        self._last_data: tuple[Any, tuple[float, ...], RegressionData] | None = None
        gaps = self.panel.gaps[self.start :] if self.panel.calendar.is_irregular else None
        self.states = states_for(design.evolution)(
            design.moves, design.is_shock, design.evolution, scaling.scale, scaling.covariance, gaps
        )

    @classmethod
    def of(cls, model: NetworkOptions, panel: Panel) -> "StateSpace":
        """For a first fit, with the noise that NUTS samples."""
        return cls(model, Observations(Design(model, panel)), NOISES[model.noise])

    def for_filter(self) -> "StateSpace":
        return StateSpace(self.model, self.observations, self.noise.for_filter())

    def for_pymc(self) -> "StateSpace":
        return StateSpace(self.model, self.observations, NOISES[self.model.noise])

    @property
    def data(self) -> RegressionData:
        return self.observations.data

    @property
    def observation(self) -> ObservationModel:
        return self.observations.model

    @property
    def whitening(self) -> Whitening:
        return self.observations.whitening

    @property
    def used(self) -> np.ndarray:
        return self.observations.used

    @cached_property
    def has_own_noise(self) -> np.ndarray:
        """The nodes with a variance of their own. A constant series would drive its own to zero."""
        varies = ~self.panel._noiseless & self.used.any(axis=0) & self.noise.by_node
        return varies & (varies.sum() > 1)

    def data_at(self, values: Hyperparameters) -> RegressionData:
        """With the regressors at the `values`' decay."""
        return self.observations.at_decay(float(values.decay))

    @property
    def is_quadratic(self) -> bool:
        """Whether the log likelihood is quadratic in the states, so that the Kalman filter is exact."""
        return self.family.is_gaussian and self.observation.is_quadratic

    @property
    def of_regressors(self) -> list[Parameter]:
        """The hyperparameters that change the whitened regressors."""
        return [*self.observation.correlations, *([DECAY] if self.design.decaying else [])]

    @property
    def has_only_drift(self) -> bool:
        """Whether the time steps' (J, h), rescaled, give the exact likelihood of all its hyperparameters."""
        return self.is_quadratic and not (self.noise.by_node or self.effects or self.of_regressors)

    @cached_property
    def effect_loading(self) -> np.ndarray:
        """(E, K): the states' change for one unit of each kind of node effect. That of the common shock `is_loading`:
        the shared coefficient of each column that `is_loaded` is multiplied by one plus it."""
        columns = self.design.columns
        acts_on = [[column.term == term for column in columns] for term in self.design.effect_terms]
        return np.reshape(acts_on, (len(self.effects), len(columns))) * self.scaling.scale / self.design.units

    @property
    def shapes(self) -> list[Parameter]:
        """The parameters of the observations' distribution beside its linear predictor and its scale."""
        shapes = [self.family.shape] if self.family.shape else []
        return [*shapes, *self.observation.shapes]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """By name, with the user's priors and fixed values."""
        model, design = self.model, self.design
        unit = float(self.scaling.unit)
        given = coefficient_priors.of_hyperparameters(design, model.priors, unit / self.scaling.scale)
        found = design.evolution.parameters(unit / self.scaling.scale[design.moves], model.shrinkage_shape)
        if design.moves.any() and model.state_sd is not None:
            given["state_sd"] = self._fixed_state_sd()
        if "state_sd" in given:
            found = [each for each in found if each.name != "shrinkage_scale"]
        if design.is_shock.any():
            found.append(Parameter("shock_sd", Prior("half-normal", scale=unit)))
        if self.family.is_continuous:
            found += self.noise.parameters(unit)
        found += self.of_regressors
        if model.noise_sd is not None:
            given["noise_sd"] = model.noise_sd
        found += self.shapes
        for index, name in enumerate(self.effects):
            prior = Prior("half-normal", scale=self._effect_scale(index))
            found.append(Parameter(f"{name}_sd", prior, field="effect_sds", index=index))
        passed_over = self._other_engines_names(unit)
        given = {name: prior for name, prior in given.items() if name not in passed_over}
        known = {each.name for each in found}
        coefficient_priors.refuse_misplaced(design, {name: given[name] for name in given if name not in known})
        return override(found, given)

    def _effect_scale(self, index: int) -> float:
        term, loading = self.design.effect_terms[index], self.effect_loading[index]
        if term.is_shock:
            return 1.0
        k = loading.argmax()
        if self.design.lag_transform.absorbs(term):
            # No lag carries any of it, so it may be as large as the coefficient itself.
            return float(np.sqrt(self.scaling.covariance[k, k]) / loading[k])
        return float(self.scaling.unit / loading[k])

    def _other_engines_names(self, unit: float) -> set[str]:
        """Each engine ignores the priors that only the other's form of the noise has."""
        sampled = NOISES[self.model.noise]
        either = {each.name for noise in (sampled, sampled.for_filter()) for each in noise.parameters(unit)}
        return either - {each.name for each in self.noise.parameters(unit)}

    def _fixed_state_sd(self) -> np.ndarray:
        given = self.model.state_sd
        names = self.design.labels[MOVING]
        if not isinstance(given, Mapping):
            return np.full(len(names), given, dtype=float)
        if set(given) != set(names):
            raise InputError(f"state_sd needs one value for each moving coefficient: {listing(names, most=30)}.")
        return np.array([given[name] for name in names], dtype=float)

    @property
    def neutral_values(self) -> Hyperparameters:
        """Unit noise, and node effects of zero."""
        count = len(self.effects)
        return Hyperparameters(observation=self.observation.neutral, effect_sds=(None,) * count, effects=(0.0,) * count)

    @property
    def initial_values(self) -> Hyperparameters:
        return initial_values(self.parameters.values(), self.neutral_values)

    def named(self, values: Hyperparameters) -> xr.Dataset:
        """One set of values, under the names that users and files know."""
        variables = {}
        for name, each in self.parameters.items():
            value = each.read(values)
            variables[name] = (each.dim or "time",)[: np.ndim(value)], value
        by_node = dict(zip(self.effects, values.effects, strict=True)) | {"node_noise": values.node_noise}
        variables |= {name: (("node",), value) for name, value in by_node.items() if np.ndim(value)}
        variables |= {each.name: ((), each.read(values)) for each in self.observation.estimates}
        return xr.Dataset(variables)

    def values_from(self, named: Mapping[str, Any], others: Hyperparameters) -> Hyperparameters:
        """The inverse of `named`, also for draws. What `named` lacks is taken from `others`."""
        values = others._replace(node_noise=named.get("node_noise", others.node_noise))
        for each in (*self.parameters.values(), *self.observation.estimates):
            if each.name in named:
                values = each.write(values, named[each.name])
        effects = (named.get(name, other) for name, other in zip(self.effects, others.effects, strict=True))
        return values._replace(effects=tuple(effects))

    def variances(self, values: Hyperparameters, discounted: DiscountedVariances | None = None) -> np.ndarray:
        return self.noise.variances(values, self.nodes, discounted)

    def deviation(self, values: Hyperparameters) -> np.ndarray:
        """(K, N): the fixed part of each node's states."""
        deviation = self.data.deviation
        for effect, loading, is_loading in zip(values.effects, self.effect_loading, self.is_loading, strict=True):
            if not is_loading:
                deviation = deviation + np.outer(loading, effect)
        return deviation

    def node_factor(self, values: Hyperparameters) -> np.ndarray:
        """(K, N): what multiplies each node's columns."""
        factor = np.ones((len(self.design.columns), self.nodes))
        for index in np.flatnonzero(self.is_loading):
            factor[self.design.is_loaded] += values.effects[index]
        return factor

    def shock_loadings(self, values: Hyperparameters) -> np.ndarray:
        """(V or 0, N): how far each variable's common shock moves each series."""
        factor, columns = self.node_factor(values), self.design.columns
        found = [columns[k].within_group(factor[k]) for k in np.flatnonzero(self.design.is_shock)]
        return np.reshape(found, (-1, self.nodes))

    def errors(self, values: Hyperparameters, shift: Any = 0.0) -> np.ndarray:
        """Continuous observations less their predictor when the states are zero; zero where they are left out."""
        data = self.data
        return np.where(self.used, data.response - data.offset - shift - self._fixed_part(values), 0.0)

    def predictor(self, values: Hyperparameters, path: np.ndarray) -> np.ndarray:
        """(T, N) under a (T, K) path of states, for any link but the additive."""
        moving = products.predictor(self.data_at(values).design, np.ascontiguousarray(path), self.node_factor(values))
        return self.data.offset + self._fixed_part(values) + moving

    def _fixed_part(self, values: Hyperparameters) -> np.ndarray:
        design = self.data_at(values).design
        return products.predictor(design, np.ones(design.shape[:2]), self.deviation(values))

    def data_with(self, values: Hyperparameters, shift: Any = None) -> RegressionData:
        """The data with the node effects included, with `shift` added to the linear predictor, and whitened."""
        if shift is not None:
            return self._data_with(values, shift)
        last, key = self._last_data, (float(values.decay), *self.whitening.key(values))
        if last is None or last[0] is not values.effects or last[1] != key:
            last = self._last_data = None  # it holds a copy of the design, and two may not fit
            last = self._last_data = values.effects, key, self._data_with(values, 0.0)
        return last[2]

    def _data_with(self, values: Hyperparameters, shift: Any) -> RegressionData:
        data, whitening = self.data_at(values), self.whitening
        design = data.design
        if self.is_loading.any() or not whitening.is_identity:
            design = design * self.node_factor(values)
        if whitening.is_identity and self.is_loading.any() and self.design.link.is_linear:
            offset = data.offset + shift + self._fixed_part(values)  # which the loadings must not multiply
            return data._replace(design=design, offset=offset, deviation=0 * data.deviation)
        if whitening.is_identity:
            return data._replace(design=design, deviation=self.deviation(values), offset=data.offset + shift)
        for column in design.swapaxes(0, 1):
            column[:] = whitening.apply(column, values)
        response = np.where(self.used, whitening.apply(self.errors(values, shift), values), np.nan)
        offset = np.zeros((1, self.nodes))
        return data._replace(response=response, design=design, offset=offset, deviation=0 * data.deviation)

    def unwhitened(self, quadratic: QuadraticLikelihood, values: Hyperparameters) -> QuadraticLikelihood:
        """The likelihood of the whitened observations, as that of the observations themselves."""
        return quadratic._replace(normaliser=quadratic.normaliser + self.whitening.log_jacobian(values))

    def expand(
        self, values: Hyperparameters, variance: np.ndarray, path: np.ndarray | None = None, shift: Any = None
    ) -> QuadraticLikelihood:
        """Each time step's log likelihood about a (T, K) path of states, by default zero."""
        data = self.data_with(values, shift)
        path = np.zeros(data.design.shape[:2]) if path is None else np.ascontiguousarray(path)
        return self.unwhitened(self.whitening.expand(data, self.observation.density(values), variance, path), values)

    def linear_coefficients(self, states: np.ndarray) -> np.ndarray:
        """(..., S) states as (..., K) coefficients in the user's units, still as logs where they are logs."""
        return states @ self.scaling.basis.T[self.states.column_of] + self.scaling.basis @ self.scaling.reference

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        linear = self.linear_coefficients(states)
        linear[..., self.design.is_logged] = np.exp(linear[..., self.design.is_logged])
        return linear

    def marginals(self, moments: Moments) -> Marginals:
        """Of the `linear_coefficients`."""
        to_user = self.scaling.basis[:, self.states.column_of]
        variance = np.einsum("tak,ka->tk", np.tensordot(moments.covariance, to_user.T, 1), to_user)
        return Marginals(self.linear_coefficients(moments.mean), np.sqrt(variance))

    def by_node(self, linear: np.ndarray, draws: Hyperparameters) -> list[np.ndarray]:
        """(draw, K) linear coefficients as one (draw, 1 or N) array a column, with the node effects."""
        columns = [linear[:, k, None] for k in range(len(self.design.columns))]
        for effect, sizes, is_loading in zip(draws.effects, self._user_loading, self.is_loading, strict=True):
            for k in np.flatnonzero(self.design.is_loaded if is_loading else sizes):
                columns[k] = columns[k] + (linear[:, k, None] if is_loading else sizes[k]) * effect
        return columns

    def shared_predictor(self, linear: np.ndarray, draws: Hyperparameters, columns: np.ndarray) -> np.ndarray:
        """(draw, N), at a time step whose (K, N) regressors all draws share."""
        fixed: Any = 0.0
        predictor = linear @ columns
        for effect, sizes, is_loading in zip(draws.effects, self._user_loading, self.is_loading, strict=True):
            if is_loading:
                predictor += (linear[:, self.design.is_loaded] @ columns[self.design.is_loaded]) * effect
            else:
                fixed = fixed + effect * (sizes @ columns)
        return predictor + fixed

    @cached_property
    def _user_loading(self) -> np.ndarray:
        """`effect_loading` for the coefficients in the user's units."""
        return self.effect_loading @ self.scaling.basis.T
