"""Simulating a dynamic field from draws of its state."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky

from spillover.filters.field.kalman import Moments, State
from spillover.filters.field.sites import Observations, tilted
from spillover.models.core.origins import Simulated
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import FieldHyperparameters, Graph
from spillover.models.parts.families import Family
from spillover.models.parts.observation.predictive import IndependentPredictive

_JITTER = 1e-10  # of each variance, since nearly exact observations leave the state's covariance nearly singular
_LARGEST_LOG_MEAN = 30.0  # of a simulated count; NumPy's sampler fails a little beyond


class FieldPredictive(NamedTuple):
    """Precise observations have a density far narrower than the gaps between the predictor's draws. So each marginal
    density is integrated by quadrature, over a normal distribution with those draws' mean and variance."""

    given: IndependentPredictive
    negligible: float

    @property
    def mean(self) -> np.ndarray:
        return self.given.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family, predictor = self.given.family, self.given.predictor
        observed = np.where(np.isnan(predictor[0]), np.nan, observed)
        predictor = np.nan_to_num(predictor)
        likelihood = float(np.mean(self.given.sd)), float(np.mean(self.given.shape))
        rough, offset = family.rough_predictor(observed), predictor.mean(axis=0)
        data = Observations(observed, offset, rough, family.observation_density, self.negligible, *likelihood)
        cavity = Moments(0 * offset, predictor.var(axis=0) + np.finfo(float).eps / self.negligible * _JITTER)
        marginal = tilted(data, cavity, tilted(data, cavity, data.first_sites()).sites).log_normaliser
        joint = self.given._replace(predictor=predictor).log_density(observed)[1]
        return np.where(np.isnan(observed), np.nan, marginal), joint


def observe(
    family: Family, predictor: np.ndarray, values: FieldHyperparameters, rng: np.random.Generator
) -> np.ndarray:
    """Draw observations, with NaN where the predictor is unknown."""
    known = np.nan_to_num(np.minimum(predictor, _LARGEST_LOG_MEAN) if family.is_count else predictor)
    return np.where(np.isnan(predictor), np.nan, family.sample(known, values.noise_sd, values.shape, rng))


class FieldDraws(NamedTuple):
    """Draws of the state at one time step."""

    values: FieldHyperparameters  # (draw, 1) each
    field: np.ndarray  # (draw, N)
    common: np.ndarray  # (draw, 1)
    regression: np.ndarray  # (draw, K) of the scaled regressors
    baseline: np.ndarray  # (draw, N)

    @classmethod
    def of(cls, values: FieldHyperparameters, state: State, nodes: int, count: int, rng: np.random.Generator) -> Self:
        root = cholesky(state.covariance + _JITTER * np.diag(state.covariance.diagonal()), check_finite=False)
        states = state.mean + rng.standard_normal((count, len(root))) @ root
        return cls(values.as_columns(count), *np.split(states, [nodes, nodes + 1, len(root) - nodes], axis=1))

    def carried(self, graph: Graph) -> "FieldDraws":
        """The next time step, before its innovations."""
        values = self.values
        field = values.persistence * self.field + values.diffusion * (graph.weights @ self.field.T).T
        return self._replace(field=field, common=values.common_persistence * self.common)

    def _innovations(self, graph: Graph, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        field = (np.sqrt(graph.spectrum(self.values)) * rng.standard_normal(self.field.shape)) @ graph.vectors.T
        return field, self.values.common_sd * rng.standard_normal(self.common.shape)

    def moved(self, graph: Graph, rng: np.random.Generator) -> "FieldDraws":
        carried, (field, common) = self.carried(graph), self._innovations(graph, rng)
        return self._replace(field=carried.field + field, common=carried.common + common)

    def restarted(self, graph: Graph, rng: np.random.Generator) -> "FieldDraws":
        """With the field and the common shock drawn from their prior for the first time step."""
        field, common = self._innovations(graph, rng)
        own, shared = (np.sqrt(1 - each**2) for each in (self.values.persistence, self.values.common_persistence))
        return self._replace(field=field / own, common=common / shared)

    def signal(self, columns: np.ndarray) -> np.ndarray:
        """Given one time step's (N, K) regressors."""
        return self.field + self.common + self.baseline + self.regression @ columns.T

    def roll(self, design: FieldDesign, positions: range, rng: np.random.Generator) -> Iterator[Simulated]:
        """The draws are of the first of these time steps."""
        draws, family, values = self, design.family, self.values
        for ahead, (columns, offset) in enumerate(zip(*design.inputs(positions), strict=True)):
            draws = draws.moved(design.graph, rng) if ahead else draws
            predictor = draws.signal(columns) + offset
            given = IndependentPredictive(family, predictor, values.noise_sd, values.shape)
            is_capped = family.is_count and (predictor > _LARGEST_LOG_MEAN).any(axis=1)
            distribution = FieldPredictive(given, design.observations.negligible)
            yield Simulated(observe(family, predictor, values, rng), distribution, is_capped)
