"""A model and a panel turned into plain arrays: what both engines work on."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.filters import cells as cell_kernels
from spillover.filters.cells import Cells, Rows
from spillover.filters.densities import GAUSSIAN, cell_terms
from spillover.filters.effects import Coupling
from spillover.models import noises
from spillover.models.evolutions import EVOLUTIONS, MOVING, States
from spillover.models.families import FAMILIES, ZERO_SHARE
from spillover.models.network_var.correlated import CorrelatedNoise
from spillover.models.network_var.layout import Layout
from spillover.models.network_var.options import NODE_EFFECTS, Options
from spillover.models.network_var.scaling import Scaling, choose_scaling
from spillover.models.network_var.totals import Totals
from spillover.models.priors import Parameter, Prior, Values, override


class Problem:
    """The rows from `start` on (all that can be modelled, by default), in the coordinates of `scaling`."""

    def __init__(self, model: Options, panel: Panel, scaling: Scaling | None = None, start: int | None = None) -> None:
        self.model, self.panel, self.layout = model, panel, Layout(model, panel)
        self.family, self.noise = FAMILIES[model.family], noises.NOISES[model.noise]
        self.evolution = EVOLUTIONS[model.evolution if self.layout.moves.any() else "static"]
        self.layout.require_feasible()
        self.family.validate(panel)
        self.start = self.layout.first_row if start is None else start
        self.length, self.nodes = len(panel.times) - self.start, len(panel.nodes)
        self.effects = [f"node_{kind}" for kind in NODE_EFFECTS if kind in model.node_effects]
        if start is not None:
            observed = ~np.isnan(panel.values[start:]).all(axis=1)
            self.layout.require_covariates(panel.times[start:][observed], "An update", whole=False)
        if scaling is None:
            raw = self._first_cells()
            scaling = choose_scaling(self.layout, raw)
            if not model.totals:
                self.cells = _rescale(raw, scaling)
        self.scaling, layout = scaling, self.layout
        gaps = panel.gaps[self.start :] if panel.calendar.is_irregular else None
        self.states = States(layout.moves, layout.is_shock, self.evolution, scaling.scale, scaling.covariance, gaps)

    def _first_cells(self) -> Cells:
        if self.length < 2:
            raise InputError(
                f"Too few rows: the panel has {len(self.panel.times)} after any transform, and the model needs "
                f"{self.start} for its lags and 2 to fit. Give more rows, or use fewer lags."
            )
        raw = self._raw_cells()
        if np.isnan(raw.response).all():
            raise InputError(
                "No cell can be modelled: each is missing, or lacks a lag, a covariate or a network. Check "
                "that the covariates and the network cover the panel's times."
            )
        return raw

    def _raw_cells(self, totals: Totals | None = None) -> Cells:
        layout, length, nodes = self.layout, self.length, self.nodes
        design, base = (
            np.empty((length, len(layout.columns), nodes)),
            np.empty((length, len(layout.member), nodes)),
        )
        offset = np.zeros((length if self.model.offset else 1, nodes))
        response, past = self.panel.values[self.start :].copy(), layout.past(self.start)
        for t, row in enumerate(layout.rows(self.start, self.panel.times[self.start :])):
            columns, bases, shift = layout.design(past, row)
            for target, values in zip(
                [*design[t], *base[t], offset[t % len(offset)]], [*columns, *bases, shift], strict=True
            ):
                target[:] = values
            if totals:
                totals.stand_in(row.position, response[t], design[t], offset[t % len(offset)])
            unknown = np.isnan(response[t] + design[t].sum(axis=0) + base[t].sum(axis=0) + shift)
            if unknown.any():
                response[t, unknown], design[t][:, unknown], base[t][:, unknown] = np.nan, 0, 1
            past.push(self.panel.values[row.position])
        return Cells(response, design, np.nan_to_num(offset), base, layout.member, np.zeros((0, 0)))

    @cached_property
    def totals(self) -> Totals | None:
        noise_sd = self.model.noise_sd or float(self.scaling.unit)
        return Totals.of(self.model, self.panel, noise_sd) if self.model.totals else None

    @cached_property
    def cells(self) -> Cells:
        return _rescale(self._raw_cells(self.totals), self.scaling)

    @cached_property
    def used(self) -> np.ndarray:
        return ~np.isnan(self.cells.response)

    @cached_property
    def has_own_noise(self) -> np.ndarray:
        """The nodes with a variance of their own. A constant series would drive its own to zero."""
        varies = ~self.panel.constant & self.used.any(axis=0) & self.noise.by_node
        return varies & (varies.sum() > 1)

    @property
    def shapes(self) -> list[Parameter]:
        """What the cells' law has beside its predictor and its scale."""
        return ([self.family.shape] if self.family.shape else []) + [ZERO_SHARE] * self.model.zero_inflated

    @property
    def is_gaussian(self) -> bool:
        return self.family.code == GAUSSIAN

    @cached_property
    def correlated(self) -> CorrelatedNoise:
        assert self.panel.noise_covariance is not None
        return CorrelatedNoise(self.panel.noise_covariance, self.used)

    @cached_property
    def effect_loading(self) -> np.ndarray:
        """(E, K): the states' change for one unit of each kind of node effect."""
        terms = {"node_intercept": "intercept", "node_own_lag": "own_lag1"}
        acts_on = [[column.term.name == terms[name] for column in self.layout.columns] for name in self.effects]
        return np.reshape(acts_on, (len(self.effects), len(self.layout.columns))) * self.scaling.scale

    @property
    def labels(self) -> dict[str, list[str]]:
        names = self.layout.names
        return {"coefficient": names, MOVING: [names[k] for k in np.flatnonzero(self.layout.moves)]}

    def parameters(self, *, online: bool) -> dict[str, Parameter]:
        model, unit, moves = self.model, float(self.scaling.unit), self.layout.moves
        found: list[Parameter] = []
        fixed: Values = dict(model.priors)
        if moves.any():
            found = self.evolution.parameters(unit / self.scaling.scale[moves], model.shrinkage_shape)
            if model.state_sd is not None:
                fixed["state_sd"] = self._fixed_state_sd()
            if "state_sd" in fixed:
                found = [each for each in found if each.name != "shrinkage_scale"]
        if model.common_shock:
            found.append(Parameter("shock_sd", Prior("half-normal", scale=unit)))
        if self.family.is_continuous:
            found += self.noise.parameters(unit, online)
        if model.noise_sd is not None:
            fixed["noise_sd"] = model.noise_sd
        found += self.shapes
        for name, loading in zip(self.effects, self.effect_loading, strict=True):
            found.append(Parameter(f"{name}_sd", Prior("half-normal", scale=unit / loading.max())))
        if self.noise.by_time:  # each engine passes over the other's volatility settings
            other = {each.name for each in self.noise.parameters(unit, not online)} - {each.name for each in found}
            fixed = {name: prior for name, prior in fixed.items() if name not in other}
        return override(found, fixed)

    def _fixed_state_sd(self) -> np.ndarray:
        given, names = self.model.state_sd, self.labels[MOVING]
        if not isinstance(given, Mapping):
            return np.full(len(names), given, dtype=float)
        if set(given) != set(names):
            raise InputError(f"state_sd needs one value for each moving coefficient: {listing(names, most=30)}.")
        return np.array([given[name] for name in names], dtype=float)

    def cells_with(self, values: Values) -> Cells:
        """The cells, with the node effects in `values` added to the coefficients, and its `shift` to the predictor."""
        deviation = self.cells.deviation
        for name, loading in zip(self.effects, self.effect_loading, strict=True):
            deviation = deviation + np.outer(loading, values.get(name, 0.0))
        return self.cells._replace(deviation=deviation, offset=self.cells.offset + values.get("shift", 0.0))

    def expand(self, values: Values, path: np.ndarray | None = None) -> Rows:
        """Each row's log likelihood about a (T, K) path of states; zero by default."""
        cells = self.cells_with(values)
        if self.noise.is_given:
            return self.correlated.rows(cells)
        path = np.zeros(cells.design.shape[:2]) if path is None else np.ascontiguousarray(path)
        return cell_kernels.expand(cells, self.family.density(values), noises.variances(values, self.nodes), path)

    def coupling(self, values: Values, path: np.ndarray) -> Coupling:
        """How the node effects meet the path, linearised about `path` and the effects in `values`.

        It goes with rows whose potential is ``h + C e``, that is, rows without the effects.
        """
        cells = self.cells_with(values)
        jacobian = cell_kernels.jacobians(cells, path) if self.layout.additive else cells.design
        design = self.effect_loading @ jacobian
        if self.noise.is_given:
            return self.correlated.coupling(self.cells, design)
        predictor = cell_kernels.predictor_moments(cells, path, np.zeros(path.shape + path.shape[1:])).mean
        terms = cell_terms(self.family.density(values), cells.response, predictor, noises.variances(values, self.nodes))
        weighted = design * terms.weight[:, None]
        cross = np.einsum("tkn,ten->tken", jacobian, weighted).reshape(*path.shape, -1)
        information = np.block(
            [[np.diag(entry) for entry in row] for row in np.einsum("ten,tfn->efn", weighted, design)]
        )
        score = np.einsum("ten,tn->en", design, terms.score).ravel()
        return Coupling(
            cross, information, score + np.tensordot(path, cross, 2) + information @ self.flat_effects(values)
        )

    def flat_effects(self, values: Values) -> np.ndarray:
        return np.concatenate([values.get(name, np.zeros(self.nodes)) for name in self.effects])

    def linear_coefficients(self, states: np.ndarray) -> np.ndarray:
        """(..., S) states as (..., K) coefficients in the user's units, still as logs where they are logs."""
        return states @ self.scaling.basis.T[self.states.column_of] + self.scaling.basis @ self.scaling.reference

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        linear = self.linear_coefficients(states)
        linear[..., self.layout.is_logged] = np.exp(linear[..., self.layout.is_logged])
        return linear


def _rescale(raw: Cells, scaling: Scaling) -> Cells:
    for design in raw.design:
        design[:] = scaling.basis.T @ design
    return raw._replace(deviation=np.repeat(scaling.reference[:, None], raw.response.shape[1], axis=1))
