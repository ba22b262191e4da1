"""A `DynamicField` laid out on a panel: its graph, its regressors, its observations and its priors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, refuse_any, require_within, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.field.sites import Observations
from spillover.models.field.dynamics import CentredNormal, FieldHyperparameters, Graph, SignedParameter
from spillover.models.field.options import FieldOptions
from spillover.models.options import named_network, require_covariates
from spillover.models.parts.families import Family
from spillover.models.parts.priors import Parameter, Prior, initial_values, override
from spillover.models.parts.terms.basic import Harmonic

_VAGUE = 2.5  # a coefficient's prior sd, in sds of the data for each sd of its regressor, as in a network VAR
_DIFFUSION_SD = 0.25  # its prior sd if W's rows sum to 1; beyond twice this, most fields would explode
_OUTLYING = 10.0  # times the median change, at which a larger one is capped when it sets the priors' scale
_NEGLIGIBLE = 1e-8  # a missing observation's weight, per squared unit: about the root of the machine's precision
_MOST_REGRESSORS = 10**8  # observations x coefficients: 0.8 GB
_FRACTION = Prior("beta", a=1.5, b=1.5)  # nearly flat, and clear of both ends
_SMOOTHNESS = Prior("log-normal", median=1.4, sigma=0.4)  # between Leroux's 1 and a simultaneous autoregression's 2


class Scaling(NamedTuple):
    """What the priors take from the first fit's data. An update keeps it."""

    level: np.ndarray  # () the intercept's prior mean
    unit: np.ndarray  # () a rough size of one time step's change in the predictor
    spread: np.ndarray  # () and of the predictor over all nodes and time steps
    centre: np.ndarray  # (K,) of each regressor
    scale: np.ndarray  # (K,)


def _network_name(model: FieldOptions, panel: Panel) -> str | None:
    if model.field_network is None and len(panel.networks) > 1:
        raise InputError(
            f"A field lies on one network, and the panel has {listing(panel.networks)}. Name one as `field_network`."
        )
    return model.field_network or next(iter(panel.networks), None)


def _network(model: FieldOptions, panel: Panel) -> Network | None:
    name = _network_name(model, panel)
    network = None if name is None else named_network(panel, name)
    refuse_any({
        "Diffusion runs along edges, and the panel has none. Give a `network`, or drop `diffusion`.":
            model.diffusion and not (network and network.matrices[0].count_nonzero()),
        f"The network '{name}' has negative weights, and a field's neighbours can only be alike. Drop those edges, "
        "or use a NetworkVAR.": network and (network.matrices[0].data < 0).any(),
    })  # fmt: skip
    return network


@dataclass(frozen=True, eq=False)
class FieldDesign:
    model: FieldOptions  # with its family and season selected
    panel: Panel
    graph: Graph
    scaling: Scaling

    @classmethod
    def of(cls, model: FieldOptions, panel: Panel, scaling: Scaling | None = None) -> "FieldDesign":
        needed = [*(model.covariates or ()), *([model.offset] if model.offset else [])]
        if unknown := [name for name in needed if name not in panel.covariates]:
            raise InputError(
                f"The panel has no covariate {with_near_matches(unknown, panel.covariates)}. "
                f"It has {listing(panel.covariates) or 'none'}."
            )
        graph = Graph.of(_network(model, panel), len(panel.nodes))
        design = cls(model, panel, graph, scaling or Scaling(*map(np.asarray, (0.0, 1.0, 1.0, 0.0, 1.0))))
        if scaling:
            return design
        size = panel.values.size * len(design.regressors)
        require_within("A dynamic field", {"observations x coefficients": (size, _MOST_REGRESSORS)}, "Use fewer terms.")
        names = [*design.regressors, *FieldHyperparameters._fields, "dof", "dispersion"]
        if twice := {name for name in design.covariates if names.count(name) > 1}:
            raise InputError(f"Two terms are called {listing(twice)}. Rename the covariate.")
        return replace(design, scaling=design._measured())

    def on(self, panel: Panel) -> "FieldDesign":
        """On a longer panel, or one with future covariates."""
        if panel is self.panel:
            return self
        _network(self.model, panel)
        self.family.validate(panel)
        return replace(self, panel=panel)

    def updated(self, panel: Panel) -> "FieldDesign":
        """On a panel that has gained time steps, whose covariates must have come with them."""
        design, start = self.on(panel), len(self.panel.times)
        design.require_covariates(panel.times[start:][~np.isnan(panel.values[start:]).all(axis=1)], "An update", False)
        return design

    def require_covariates(self, times: pd.Index, purpose: str, whole: bool) -> None:
        names = [*self.covariates, *([self.model.offset] if self.model.offset else [])]
        require_covariates(self.panel, names, times, purpose, whole=whole)

    def _measured(self) -> Scaling:
        """For a design that is not yet scaled."""
        data, family = self.observations, self.family
        is_seen = ~np.isnan(data.response)
        if not is_seen.any():
            raise InputError(
                "No observation can be modelled: each is missing, or lacks a covariate. Check their times."
            )
        unit = spread = 1.0
        if family.is_continuous:
            net = data.response - data.offset
            spread = float(np.nanstd(net))
            changes = pd.DataFrame(net).ffill().diff().to_numpy()[is_seen]
            sizes = np.abs(changes[~np.isnan(changes)])
            if sizes.any():
                unit = float(np.sqrt(np.mean(np.minimum(sizes, _OUTLYING * np.median(sizes[sizes > 0])) ** 2)))
            else:
                raise InputError("No series varies over time, so there is no field to estimate. Check the file.")
        columns = self.loadings[is_seen][:, 1:]
        centre, scale = np.zeros(columns.shape[1]), np.ones(columns.shape[1])
        given = slice(len(centre) - len(self.covariates), None)
        if idle := [
            name for name, size in zip(self.covariates, np.ptp(columns[:, given], axis=0), strict=True) if not size
        ]:
            raise InputError(f"The covariate {listing(idle)} never varies, so it repeats the intercept. Drop it.")
        level = 0.0
        if self.model.prior_sd is None:
            centre[given], scale[given] = columns[:, given].mean(axis=0), columns[:, given].std(axis=0)
            level = family.centre(data.response[is_seen]) - data.offset[is_seen].mean()
        return Scaling(np.asarray(level), np.asarray(unit), np.asarray(spread), centre, scale)

    @property
    def family(self) -> Family:
        return self.model.family_on(self.panel)

    @property
    def network_name(self) -> str | None:
        return _network_name(self.model, self.panel)

    @property
    def covariates(self) -> list[str]:
        chosen = self.model.covariates
        return [name for name in self.panel.covariates if name != self.model.offset] if chosen is None else list(chosen)

    @property
    def _waves(self) -> list[Harmonic]:
        return Harmonic.of_season(self.model.season, self.model.harmonics or 1) if self.model.season else []

    @property
    def regressors(self) -> list[str]:
        return ["intercept", *(each.name for each in self._waves), *self.covariates]

    @property
    def dynamics(self) -> list[str]:
        """The hyperparameters that are reported among the coefficients, and before the regression's."""
        return ["persistence", "diffusion"] if self.model.diffusion else ["persistence"]

    @property
    def labels(self) -> dict[str, list[str]]:
        return {"coefficient": [*self.dynamics, *self.regressors]}

    @property
    def prior_sd(self) -> np.ndarray:
        """Of the scaled regressors' coefficients."""
        return np.full(len(self.regressors), self.model.prior_sd or _VAGUE * self.scaling.spread)

    @property
    def unscaling(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the shift that take a row of the scaled regressors' coefficients to the user's units."""
        matrix = np.diag(1 / self.scaling.scale)
        matrix[:, 0] -= self.scaling.centre / self.scaling.scale
        return matrix, self.scaling.level * np.eye(len(matrix))[0]

    def inputs(self, positions: range) -> tuple[np.ndarray, np.ndarray]:
        """The (T, N, K) scaled regressors and the (T, N) offset, also past the panel's end; NaN where unknown."""
        panel, ahead = self.panel, positions.stop - len(self.panel.times)
        times = (panel.times.append(panel.future_times(ahead)) if ahead > 0 else panel.times)[list(positions)]
        columns = np.ones((len(times), len(panel.nodes), len(self.regressors)))
        given = [each.at(np.array(positions))[:, None] for each in self._waves]
        for k, values in enumerate([*given, *(panel.covariates[name].at(times) for name in self.covariates)], 1):
            columns[..., k] = values
        offset = np.zeros(columns.shape[:2])
        if self.model.offset:
            offset += panel.covariates[self.model.offset].at(times)
            if self.family.is_count:
                if (offset <= 0).any():
                    raise InputError(f"The exposure '{self.model.offset}' must be positive. Leave such values blank.")
                offset = np.log(offset)
        return (columns - self.scaling.centre) / self.scaling.scale, offset + self.scaling.level

    @cached_property
    def known(self) -> tuple[np.ndarray, np.ndarray]:
        """The `inputs` of the panel's time steps."""
        return self.inputs(range(len(self.panel.times)))

    @cached_property
    def loadings(self) -> np.ndarray:
        """(T, N, 1 + K): on the common shock, and on the coefficients."""
        return np.nan_to_num(np.concatenate([self.known[0][..., :1], self.known[0]], axis=2))

    @cached_property
    def observations(self) -> Observations:
        columns, offset = self.known
        response = np.where(np.isnan(columns.sum(axis=2) + offset), np.nan, self.panel.values)
        rough, negligible = self.family.rough_predictor(response), _NEGLIGIBLE / float(self.scaling.unit) ** 2
        return Observations(response, np.nan_to_num(offset), rough, self.family.observation_density, negligible)

    def likelihood(self, values: FieldHyperparameters) -> Observations:
        return self.observations._replace(noise_sd=float(values.noise_sd), shape=float(values.shape))

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Those of the field first, and then those of the likelihood."""
        unit, family = float(self.scaling.unit), self.family
        found = [Parameter("persistence", _FRACTION, is_fraction=True)]
        if self.model.diffusion:
            sums = self.graph.weights.sum(axis=1)
            prior = CentredNormal(self.model.prior_sd or _DIFFUSION_SD / sums[sums > 0].mean())
            found.append((Parameter if "diffusion" in self.model.priors else SignedParameter)("diffusion", prior))
        found.append(Parameter("field_sd", Prior("half-normal", scale=unit)))
        if self.graph.is_linked.any():
            found += [Parameter("field_rho", _FRACTION, is_fraction=True), Parameter("smoothness", _SMOOTHNESS)]
        found += [
            Parameter("common_persistence", _FRACTION, is_fraction=True),
            Parameter("common_sd", Prior("half-normal", scale=unit / 2)),
            Parameter("baseline_sd", Prior("half-normal", scale=2 * float(self.scaling.spread))),
        ]
        if family.is_continuous:
            found.append(Parameter("noise_sd", Prior("half-normal", scale=unit)))
        return list(override([*found, *([family.shape] if family.shape else [])], self.model.priors).values())

    @cached_property
    def free(self) -> list[Parameter]:
        return [each for each in self.parameters if each.is_free]

    @cached_property
    def typical(self) -> FieldHyperparameters:
        return initial_values(self.parameters, FieldHyperparameters())

    def values_at(self, points: np.ndarray) -> FieldHyperparameters:
        """From the free ones' (..., D) unconstrained values."""
        values = self.typical
        for j, each in enumerate(self.free):
            values = each.write(values, each.constrain_each(points[..., j])[0])
        return values

    def points_of(self, values: FieldHyperparameters) -> np.ndarray:
        """(count, D): the inverse of `values_at`."""
        columns: list[Any] = [each.unconstrain(each.read(values)) for each in self.free]
        return np.column_stack(columns) if columns else np.zeros((1, 0))
