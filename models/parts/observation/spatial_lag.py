"""The observations of a model with a contemporaneous spatial lag (Ord 1975; Yu, de Jong and Lee 2008).

    y_t = rho_t W_t y_t + (the other terms) + noise_t

Given y_t, the lag is one more column of the regression, and the log likelihood gains log det(I - rho_t W_t). That is
concave in rho_t and not quadratic, so the filter takes a Laplace step in it. A simulation solves the system for y_t.

Where values are missing, their expectations stand in W y, and the determinant is scaled so that the score of rho has
mean zero to first order. An edge into an observed node counts once, or twice if its source is missing, since that
source's expectation draws on the node itself.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.numerics import products
from spillover.filters.numerics.determinants import LogDeterminants
from spillover.filters.numerics.products import StackedNetworks
from spillover.models.parts.families import Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive
from spillover.models.parts.observation.simultaneous import (
    Factor,
    SimultaneousObservations,
    SimultaneousPredictive,
    cycle_traces,
)
from spillover.models.parts.past import StepInputs, spread
from spillover.models.parts.terms.spatial import SpatialLag

LARGEST_RHO = 0.99  # as a share of its range; a simulated coefficient that drifts past this is held there


class SpatialLagObservations(SimultaneousObservations):
    is_quadratic = False

    def __init__(self, family: Family, panel: Panel, term: SpatialLag) -> None:
        super().__init__(family, panel)
        self.term = term
        self._rho = np.zeros(1)

    def given(self, coefficients: Mapping[str, np.ndarray]) -> Self:
        other = copy(self)
        other._rho = np.clip(coefficients[self.term.name] * self.term.radius, -LARGEST_RHO, LARGEST_RHO)
        return other

    def log_determinants(self, used: np.ndarray, start: int) -> LogDeterminants:
        panel, radius = self.panel, self.term.radius
        networks = panel.networks[self.term.network or ""].at(panel.times[start:])
        matrices, version = products.versions(networks, len(panel.nodes))
        edges = StackedNetworks.by_step(networks, len(panel.nodes))
        sizes = edges._replace(weights=np.abs(edges.weights))
        counted = (used * products.gather(1.0 + np.isnan(panel.values[start:]), *sizes)).sum(axis=1)
        whole = np.array([abs(each).sum() or 1.0 for each in matrices])[version]
        traces = np.array([cycle_traces(each / radius) for each in matrices])
        return LogDeterminants(0, 0.0, radius, counted / whole, 1.0 * version, traces)

    def predictor_of(self, means: np.ndarray, inputs: StepInputs) -> np.ndarray:
        return means - self._rho[:, None] / self.term.radius * spread(inputs.networks[self.term.network or ""], means)

    def simulate(
        self, predictor: np.ndarray, sd: Any, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> tuple[np.ndarray, Predictive]:
        """A node whose predictor is unknown has no value, and passes on the other nodes' mean predictor."""
        independent, margins = super().simulate(predictor, sd, values, inputs, rng)
        if (weights := inputs.networks[self.term.network or ""]) is None:
            return np.full(predictor.shape, np.nan), margins
        assert isinstance(margins, IndependentPredictive)
        factor = Factor(weights / self.term.radius, self._rho)  # type: ignore[operator]
        is_unknown = np.isnan(predictor)
        typical = np.nansum(predictor, axis=1, keepdims=True) / np.maximum((~is_unknown).sum(axis=1, keepdims=True), 1)
        mean = np.where(is_unknown, np.nan, factor.solve(np.where(is_unknown, typical, predictor)))
        noise = np.nan_to_num(independent - predictor)
        errors = factor.solve(noise)
        return mean + errors, SimultaneousPredictive(margins._replace(predictor=mean), [factor], noise, errors)
