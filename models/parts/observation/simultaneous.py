"""Values that solve a simultaneous system along networks, which spatial errors and a spatial lag both make.

    (I - rho_M W_M) ... (I - rho_1 W_1) errors = noise,        for short,    A errors = noise

The noise is independent, with the family's distribution. `solved` draws the errors from it. Their log density is that
of the noise plus log det A. For Gaussian noise with variances D, their precision matrix is A' D^-1 A, which is sparse
and gives missing values their conditional distribution (Rue and Held 2005).
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from spillover.filters.numerics import determinants
from spillover.models.parts.observation.base import ObservationModel
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive

_SERIES_TOLERANCE = 1e-6  # the power of rho at which the series for the inverse stops; far below simulation error
_MOST_INVERTED = 300  # nodes; a dense inverse is cubic in them, and the series linear


def cycle_traces(weights: sparse.csr_array) -> np.ndarray:
    """tr(W^k), from the edges that lie on a cycle. The others add nothing to it but the noise of a large network's
    estimates, which long one-way paths such as a river's make overwhelming."""
    count, component = connected_components(weights, connection="strong")
    if count > 1:
        edges = weights.tocoo()
        is_on_cycle = component[edges.row] == component[edges.col]
        weights = sparse.csr_array((edges.data * is_on_cycle, edges.coords), edges.shape)
    return determinants.traces(weights)


class Factor(NamedTuple):
    """I - rho W, where the spectral radius of W is at most one."""

    weights: sparse.csr_array
    rho: np.ndarray  # (draw or 1,)

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.rho))

    @property
    def matrix(self) -> sparse.csr_array:
        """At the draws' mean of rho."""
        return sparse.eye_array(self.weights.shape[0], format="csr") - self.rho.mean() * self.weights

    def among(self, nodes: np.ndarray) -> "Factor":
        return self._replace(weights=self.weights[nodes][:, nodes])

    def times(self, values: np.ndarray) -> np.ndarray:
        return values - self.rho[:, None] * (self.weights @ values.T).T

    def solve(self, values: np.ndarray) -> np.ndarray:
        """For each of the (draw, N) `values`."""
        size = values.shape[1]
        if size <= _MOST_INVERTED and not self.varies:
            return values @ np.linalg.inv(self.matrix.toarray()).T
        terms = int(np.log(_SERIES_TOLERANCE) / np.log(max(np.abs(self.rho).max(), _SERIES_TOLERANCE)))
        # The series grows without bound as one draw's rho nears 1, as the prior's do.
        if size <= _MOST_INVERTED and terms * self.weights.nnz > size**3:
            identity, weights = np.eye(size), self.weights.toarray()
            systems = (identity - rho * weights for rho in self.rho)
            return np.array([np.linalg.solve(*pair) for pair in zip(systems, values, strict=True)])
        term = np.ascontiguousarray(values.T)
        total = term.copy()
        for _ in range(terms):
            term = self.rho * (self.weights @ term)
            total += term
        # Along one-way paths the terms shrink more slowly than the spectral radius says.
        small = _SERIES_TOLERANCE * np.abs(values).max()
        for _ in range(len(term)):
            if not np.abs(term).max() > small:
                break
            term = self.rho * (self.weights @ term)
            total += term
        return total.T

    def log_determinant(self) -> np.ndarray:
        if self.weights.shape[0] <= determinants.MOST_DENSE and not self.varies:
            return np.linalg.slogdet(self.matrix.toarray())[1]
        return determinants.log_determinant(cycle_traces(self.weights), self.rho)


def solved(factors: Sequence[Factor], noise: np.ndarray) -> np.ndarray:
    """A^-1 times each of the (draw, N) `noise`."""
    return reduce(lambda values, factor: factor.solve(values), reversed(factors), noise)


def covariance(factors: Sequence[Factor], variance: np.ndarray) -> np.ndarray:
    """Of the errors, given the noise's (N,) variances."""
    return solved(factors, solved(factors, np.diag(variance)).T)


def _matrix(factors: Sequence[Factor]) -> sparse.csr_array:
    return reduce(lambda product, matrix: matrix @ product, (each.matrix for each in factors))


def _own_multipliers(system: sparse.csr_array) -> np.ndarray:
    """The diagonal of its inverse; for a large network, to the fourth order in rho."""
    size = system.shape[0]
    if size <= determinants.MOST_DENSE:
        return np.diag(np.linalg.inv(system.toarray()))
    once = sparse.eye_array(size, format="csr") - system
    twice = once @ once
    return 1 + (once + twice).diagonal() + twice.multiply((once + twice).T).sum(axis=1)


class SimultaneousPredictive(NamedTuple):
    """Values that are the `margins`' predictor plus such errors."""

    margins: IndependentPredictive  # as they would be if A were the identity
    factors: Sequence[Factor]
    noise: np.ndarray  # (draw, N)
    errors: np.ndarray  # (draw, N)

    @property
    def mean(self) -> np.ndarray:
        return self.margins.mean

    def log_density(self, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        margins = self.margins
        # Given the other nodes' noise, an observation has the family's distribution.
        own = _own_multipliers(_matrix(self.factors))
        location = margins.predictor + self.errors - own * self.noise
        given_others = margins._replace(predictor=location, sd=margins.sd * own)
        errors = observed - margins.predictor
        seen = ~np.isnan(errors[0])
        among = [each.among(seen) for each in self.factors]
        shift = np.zeros(errors.shape)
        shift[:, seen] = errors[:, seen] - reduce(lambda values, factor: factor.times(values), among, errors[:, seen])
        joint = margins._replace(predictor=margins.predictor + shift).log_density(observed)[1]
        return given_others.log_density(observed)[0], joint + sum(each.log_determinant() for each in among)

    def conditioned(self, simulated: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Its (draw, N) `simulated` values, corrected by kriging for the `observed` ones. The kriging weights are those
        of Gaussian noise, at the draws' mean of rho and of the variances."""
        gaps = observed - simulated
        is_free = np.isnan(gaps).any(axis=0)
        if is_free.all() or not is_free.any():
            return simulated
        variance: Any = np.broadcast_to(self.margins.sd**2, simulated.shape).mean(axis=0)
        system = _matrix(self.factors)
        precision = (system.T @ sparse.diags_array(1 / variance) @ system).tocsr()[is_free]
        corrected = simulated.copy()
        pull = precision[:, ~is_free] @ gaps[:, ~is_free].T
        corrected[:, is_free] -= splu(precision[:, is_free].tocsc()).solve(pull).T
        return corrected


class SimultaneousObservations(ObservationModel):
    """A base for observation models whose `simulate` returns a `SimultaneousPredictive`."""

    def conditioned(
        self, simulated: np.ndarray, distribution: Predictive, position: int, rng: np.random.Generator
    ) -> np.ndarray:
        if isinstance(distribution, SimultaneousPredictive):
            simulated = distribution.conditioned(simulated, self.panel.values[position])
        return super().conditioned(simulated, distribution, position, rng)
