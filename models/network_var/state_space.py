"""The network VAR on one panel as a state-space model: its states, its hyperparameters and each row's likelihood.

Both engines work on this. Shapes: T rows, N nodes, K coefficients, S states, E kinds of node effect.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters import cells as cell_kernels
from spillover.filters.cells import Cells, QuadraticLikelihood
from spillover.filters.densities import cell_terms
from spillover.filters.effects import Coupling
from spillover.filters.kalman import Moments
from spillover.models.network_var.design import Design
from spillover.models.network_var.observations import Observations
from spillover.models.network_var.options import NODE_EFFECTS, NetworkOptions
from spillover.models.parts.families import ZERO_SHARE
from spillover.models.parts.hyperparameters import MOVING, Hyperparameters
from spillover.models.parts.noises import NOISES, DiscountedVariances, Noise
from spillover.models.parts.priors import Parameter, Prior, initial_values, override
from spillover.models.summaries import Marginals

_TERM_OF_EFFECT = {"node_intercept": "intercept", "node_own_lag": "own_lag1"}
_ESTIMATED_APART = ("node_noise", "copula", "copula_se")  # fields that have no prior of their own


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
        self.effects = [f"node_{kind}" for kind in NODE_EFFECTS if kind in model.node_effects]
        gaps = self.panel.gaps[self.start :] if self.panel.calendar.is_irregular else None
        self.states = design.evolution.states(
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
    def cells(self) -> Cells:
        return self.observations.cells

    @property
    def used(self) -> np.ndarray:
        return self.observations.used

    @cached_property
    def has_own_noise(self) -> np.ndarray:
        """The nodes with a variance of their own. A constant series would drive its own to zero."""
        varies = ~self.panel.constant & self.used.any(axis=0) & self.noise.by_node
        return varies & (varies.sum() > 1)

    @cached_property
    def effect_loading(self) -> np.ndarray:
        """(E, K): the states' change for one unit of each kind of node effect."""
        columns = self.design.columns
        acts_on = [[column.term.name == _TERM_OF_EFFECT[name] for column in columns] for name in self.effects]
        return np.reshape(acts_on, (len(self.effects), len(columns))) * self.scaling.scale

    @property
    def shapes(self) -> list[Parameter]:
        """What the cells' distribution has beside its predictor and its scale."""
        shapes = [self.family.shape] if self.family.shape else []
        return [*shapes, ZERO_SHARE] if self.model.zero_inflated else shapes

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """By name, with the user's priors and fixed values."""
        model, design = self.model, self.design
        unit = float(self.scaling.unit)
        given: dict[str, Any] = dict(model.priors)
        found = design.evolution.parameters(unit / self.scaling.scale[design.moves], model.shrinkage_shape)
        if design.moves.any() and model.state_sd is not None:
            given["state_sd"] = self._fixed_state_sd()
        if "state_sd" in given:
            found = [each for each in found if each.name != "shrinkage_scale"]
        if design.is_shock.any():
            found.append(Parameter("shock_sd", Prior("half-normal", scale=unit)))
        if self.family.is_continuous:
            found += self.noise.parameters(unit)
        if model.noise_sd is not None:
            given["noise_sd"] = model.noise_sd
        found += self.shapes
        for index, (name, loading) in enumerate(zip(self.effects, self.effect_loading, strict=True)):
            prior = Prior("half-normal", scale=unit / loading.max())
            found.append(Parameter(f"{name}_sd", prior, field="effect_sds", index=index))
        passed_over = self._other_engines_names(unit)
        return override(found, {name: prior for name, prior in given.items() if name not in passed_over})

    def _other_engines_names(self, unit: float) -> set[str]:
        """Each engine passes over the priors that only the other's form of the noise has."""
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
        return Hyperparameters(effect_sds=(None,) * len(self.effects), effects=(0.0,) * len(self.effects))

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
        if self.model.copula:
            variables |= {"copula": ((), values.copula), "copula_se": ((), values.copula_se)}
        return xr.Dataset(variables)

    def values_from(self, named: Mapping[str, Any], others: Hyperparameters) -> Hyperparameters:
        """The inverse of `named`, also for draws. What `named` lacks is taken from `others`."""
        values = others._replace(**{name: named[name] for name in _ESTIMATED_APART if name in named})
        for name in self.parameters.keys() & named.keys():
            values = self.parameters[name].write(values, named[name])
        effects = (named.get(name, other) for name, other in zip(self.effects, others.effects, strict=True))
        return values._replace(effects=tuple(effects))

    def variances(self, values: Hyperparameters, discounted: DiscountedVariances | None = None) -> np.ndarray:
        return self.noise.variances(values, self.nodes, discounted)

    def cells_with(self, values: Hyperparameters, shift: Any = 0.0) -> Cells:
        """The cells, with the node effects added to the coefficients and `shift` to the predictor."""
        deviation = self.cells.deviation
        for effect, loading in zip(values.effects, self.effect_loading, strict=True):
            deviation = deviation + np.outer(loading, effect)
        return self.cells._replace(deviation=deviation, offset=self.cells.offset + shift)

    def flat_effects(self, values: Hyperparameters) -> np.ndarray:
        """(E N,)"""
        return np.concatenate([np.broadcast_to(each, self.nodes) for each in values.effects])

    def expand(
        self, values: Hyperparameters, variance: np.ndarray, path: np.ndarray | None = None, shift: Any = 0.0
    ) -> QuadraticLikelihood:
        """Each row's log likelihood about a (T, K) path of states, by default zero."""
        cells = self.cells_with(values, shift)
        if self.noise.is_given:
            return self.observations.correlated.rows(cells)
        path = np.zeros(cells.design.shape[:2]) if path is None else np.ascontiguousarray(path)
        return cell_kernels.expand(cells, self.family.density(values), variance, path)

    def coupling(self, values: Hyperparameters, variance: np.ndarray, path: np.ndarray) -> Coupling:
        """How the node effects meet the path, linearised about `path` and the effects in `values`.

        It goes with rows whose potential is ``h + C e``, that is, rows without the effects.
        """
        cells = self.cells_with(values)
        jacobian = cell_kernels.jacobians(cells, path) if self.design.additive else cells.design
        regressors = self.effect_loading @ jacobian
        if self.noise.is_given:
            return self.observations.correlated.coupling(self.cells, regressors)
        predictor = cell_kernels.predictor_moments(cells, path, np.zeros(path.shape + path.shape[1:])).mean
        terms = cell_terms(self.family.density(values), cells.response, predictor, variance)
        weighted = regressors * terms.weight[:, None]
        cross = np.einsum("tkn,ten->tken", jacobian, weighted).reshape(*path.shape, -1)
        by_node = np.einsum("ten,tfn->efn", weighted, regressors)
        information = np.block([[np.diag(entry) for entry in row] for row in by_node])
        score = np.einsum("ten,tn->en", regressors, terms.score).ravel()
        potential = score + np.tensordot(path, cross, 2) + information @ self.flat_effects(values)
        return Coupling(cross, information, potential)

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
        variance = np.einsum("ka,tab,kb->tk", to_user, moments.covariance, to_user)
        return Marginals(self.linear_coefficients(moments.mean), np.sqrt(variance))

    def by_node(self, linear: np.ndarray, draws: Hyperparameters) -> list[np.ndarray]:
        """(draw, K) linear coefficients as one (draw, 1 or N) array a column, with the node effects."""
        columns = list(linear.T[..., None])
        for effect, sizes in zip(draws.effects, self.effect_loading @ self.scaling.basis.T, strict=True):
            columns = [each + size * effect if size else each for each, size in zip(columns, sizes, strict=True)]
        return columns
