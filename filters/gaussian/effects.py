"""Static node effects, solved jointly with the path at a cost linear in the number of nodes.

Each of E kinds of effect is normal with its own sd, and sums to zero over the N nodes. Given the path, and with
independent observations, each node's effects have their own E x E precision. In coordinates that turn those blocks into
the identity, the precision with the path integrated out, H, is the identity less a matrix of low rank. So

- conjugate gradients find the mean in a few products with H, each of which is one smoothing of the path;
- the covariance is that of the blocks, corrected in a subspace. For a small problem the subspace is the whole space,
  and the result is exact. For a large one it is spanned by the directions in which effects and path interact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spillover.filters.gaussian import kalman
from spillover.filters.gaussian.kalman import Dynamics
from spillover.filters.numerics import products
from spillover.filters.runtime.compiled import Array

MOST_EXACT = 300  # effects up to which the covariance is exact; that costs one smoothing of the path for each
_MOST_ITERATIONS = 200  # of conjugate gradients, which bounds the cost of an ill-conditioned problem
_EXACT_TOLERANCE = 1e-20  # on the squared residual when the covariance is exact: the mean is then exact to rounding
_TOLERANCE = 1e-4  # otherwise; about the log density that is left ungained


class PathResponse:
    """The linear response of the smoothed states to a change in the potentials h."""

    def __init__(self, information: Array, dynamics: Dynamics, to_columns: Array) -> None:
        self.information = information
        self.to_columns = to_columns
        self._dynamics = dynamics._replace(mean=np.zeros_like(dynamics.mean))
        self._gain = kalman.gains(information, dynamics)

    def __call__(self, potential: Array) -> Array:
        """From (T, K) to (T, S)."""
        return kalman.means(self.information, potential @ self.to_columns.T, self._dynamics, self._gain).smoothed[1:]


@dataclass(frozen=True, eq=False)
class Coupling:
    """The effects' log likelihood to second order, about their current values and the path's conditional mode."""

    design: Array  # (T, K, N)
    loading: Array  # (E, K) which columns each kind acts on
    step_factor: Array  # (T, K) multiplies each column where it acts on the effects
    node_factor: Array  # (K, N) multiplies each column where it acts on the path
    weigh: Callable[[Array], Array]  # multiplies (T, N) values by each time step's precision matrix
    weight: Array  # (T, N) that precision's diagonal
    respond: PathResponse
    effects: Array  # (E, N)
    slope: Array  # (E, N)
    added_information: Array  # (E, N) on the diagonal

    def of_effects(self, effects: Array) -> Array:
        """The (T, N) contribution of these effects to the linear predictor."""
        return products.predictor(self.design, self.step_factor, self.loading.T @ effects)

    def of_states(self, states: Array) -> Array:
        return products.predictor(self.design, states @ self.respond.to_columns, self.node_factor)

    def onto_effects(self, values: Array) -> Array:
        return self.loading @ products.node_sums(self.design, self.step_factor, values)

    def times(self, effects: Array) -> tuple[Array, Array]:
        """The information, with the path integrated out, times these effects; and the path's response to them."""
        weighted = self.weigh(self.of_effects(effects))
        response = -self.respond(products.step_sums(self.design, self.node_factor, weighted))
        weighted += self.weigh(self.of_states(response))
        return self.onto_effects(weighted) + self.added_information * effects, response

    @cached_property
    def blocks(self) -> Array:
        """(N, E, E): each node's information, given the path and the other nodes' effects."""
        grams = products.node_grams(self.design, self.step_factor, self.weight).transpose(2, 0, 1)
        return self.loading @ grams @ self.loading.T + self.added_information.T[..., None] * np.eye(len(self.loading))

    def covariances(self, sds: Array) -> Array:
        """(N, E, E): each node's posterior covariance, given the path and the other nodes' effects."""
        scale = np.outer(sds, sds)
        return np.linalg.inv(self.blocks * scale + np.eye(len(sds))) * scale

    def messages(self, sds: Array) -> tuple[Array, Array]:
        """The (E, N) information and potential on each single effect, with the node's others integrated out."""
        covariances = self.covariances(sds)
        variances = np.einsum("nee->ne", covariances)
        means = np.matvec(covariances, self.slope.T + np.matvec(self.blocks, self.effects.T))
        return np.maximum(1 / variances - 1 / sds**2, 0).T, (means / variances).T

    def predictor_variance(self, sds: Array) -> Array:
        """(N,): the variance that the effects' uncertainty adds to a node's linear predictor, averaged over time."""
        determined = np.einsum("nef,nef->n", self.covariances(sds), self.blocks)
        weights = self.weight.sum(axis=0)
        return np.divide(determined, weights, out=np.zeros(len(weights)), where=weights > 0)


def pooled_log_likelihood(information: Array, potential: Array, sds: Array) -> float:
    """The log likelihood of the effects' (E,) sds, given `Coupling.messages`."""
    shrinkage = 1 / (1 + sds[:, None] ** 2 * information)
    totals = shrinkage.sum(axis=1)
    shrunk = shrinkage * potential
    squares = (shrunk * potential).sum(axis=1) - shrunk.sum(axis=1) ** 2 / totals
    return float(np.log(shrinkage).sum() - np.log(totals).sum() + sds**2 @ squares) / 2


class Subspace(NamedTuple):
    """The R eigenvectors of H restricted to a subspace."""

    directions: Array  # (R, E, N)
    eigenvalues: Array  # (R,)
    responses: Array  # (R, T, S) of the path


class EffectPosterior:
    """The effects' Gaussian posterior. `probes` are (T, K) potentials, along which the path's variance is best kept."""

    def __init__(self, coupling: Coupling, sds: Array, probes: Callable[[], list[Array]] = list) -> None:
        self.coupling = coupling
        self.sds = sds[:, None]
        self.is_exact = coupling.effects.size <= MOST_EXACT
        self._probes = probes
        covariances = coupling.covariances(sds)
        self._roots = np.linalg.cholesky(covariances)
        self._of_sums = covariances.sum(axis=0)

    def _summing_to_zero(self, standard: Array) -> Array:
        """Project (..., E, N) standardised coordinates on those whose effects sum to zero."""
        sums = np.einsum("nef,...fn->...e", self._roots, standard)
        multiplier = np.linalg.solve(self._of_sums, sums[..., None])[..., 0]
        return standard - np.einsum("nef,...e->...fn", self._roots, multiplier)

    def _as_effects(self, standard: Array) -> Array:
        return np.einsum("nef,...fn->...en", self._roots, standard)

    def _as_standard(self, potential: Array) -> Array:
        return self._summing_to_zero(np.einsum("nef,en->fn", self._roots, potential))

    def _times(self, standard: Array) -> tuple[Array, Array]:
        """H times the coordinates, and the path's response. Off the sum-to-zero subspace, H is the identity."""
        allowed = self._summing_to_zero(standard)
        effects = self._as_effects(allowed)
        product, response = self.coupling.times(effects)
        return self._as_standard(product + effects / self.sds**2) + standard - allowed, response

    def newton_step(self, tolerance: float) -> tuple[Array, Array, float]:
        """The Newton step to the mean, by conjugate gradients: the changes in the effects, the path and the log
        density. It stops within about `tolerance` of the full gain in log density."""
        coupling = self.coupling
        slope = self._as_standard(coupling.slope - coupling.effects / self.sds**2)
        step = np.zeros(slope.shape)
        path = np.zeros(coupling.respond.information.shape[:2])
        residual = direction = slope
        size = np.vdot(residual, residual)
        for _ in range(_MOST_ITERATIONS):
            if size <= tolerance:
                break
            product, response = self._times(direction)
            length = size / np.vdot(direction, product)
            step += length * direction
            path += length * response
            residual = residual - length * product
            before, size = size, np.vdot(residual, residual)
            direction = residual + size / before * direction
        return self._as_effects(step), path, float(np.vdot(slope, step)) / 2

    @cached_property
    def _to_mean(self) -> tuple[Array, Array, float]:
        return self.newton_step(_EXACT_TOLERANCE if self.is_exact else _TOLERANCE)

    @property
    def mean(self) -> Array:
        return self.coupling.effects + self._to_mean[0]

    @property
    def path_shift(self) -> Array:
        """(T, S): the path's posterior mean less its mean given the current effects."""
        return self._to_mean[1]

    @cached_property
    def subspace(self) -> Subspace:
        coupling, shape = self.coupling, self.coupling.effects.shape

        def orthonormal(vectors: list[Array]) -> Array:
            return np.linalg.qr(np.reshape(vectors, (len(vectors), -1)).T)[0].T.reshape(-1, *shape)

        if self.is_exact:
            basis = np.eye(coupling.effects.size).reshape(-1, *shape)
            found = [self._times(each) for each in basis]
        else:
            met = (coupling.weigh(coupling.of_states(coupling.respond(each))) for each in self._probes())
            first = orthonormal([self._as_standard(coupling.onto_effects(each)) for each in met])
            found = [self._times(each) for each in first]
            second = orthonormal([*first, *(product for product, _ in found)])[len(first) :]
            basis = np.concatenate([first, second])
            found += [self._times(each) for each in second]
        images, responses = map(np.array, zip(*found, strict=True))
        eigenvalues, vectors = np.linalg.eigh(np.tensordot(basis, images, ((1, 2), (1, 2))))
        return Subspace(np.tensordot(vectors.T, basis, 1), eigenvalues, np.tensordot(vectors.T, responses, 1))

    def path_covariance(self) -> Array:
        """(T, S, S): the covariance that the effects' uncertainty adds to the path."""
        _, eigenvalues, responses = self.subspace
        by_step = responses.transpose(1, 2, 0)
        return (by_step / eigenvalues) @ by_step.mT

    def log_evidence(self) -> float:
        """The log marginal likelihood with the effects integrated out, less that given the current effects."""
        effects = self.coupling.effects
        nodes = effects.shape[1]
        prior = -np.sum((effects / self.sds) ** 2) / 2 - (nodes - 1) * np.log(self.sds).sum()
        blocks = np.log(np.einsum("nee->ne", self._roots)).sum() - np.linalg.slogdet(self._of_sums / nodes)[1] / 2
        return float(prior + self._to_mean[2] + blocks - np.log(self.subspace.eigenvalues).sum() / 2)

    def draw_along_subspace(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw (count, R) coordinates in the subspace, with the (count, T, S) shifts of the path that they imply."""
        _, eigenvalues, responses = self.subspace
        along = rng.standard_normal((count, len(eigenvalues))) / np.sqrt(eigenvalues)
        return along, self.path_shift + np.tensordot(along, responses, 1)

    def draw_effects(self, along: Array, rng: np.random.Generator) -> Array:
        """Draw (count, E, N) effects that have these coordinates in the subspace."""
        directions = self.subspace.directions
        standard = rng.standard_normal((len(along), *directions.shape[1:]))
        standard += np.tensordot(along - np.tensordot(standard, directions, ((1, 2), (1, 2))), directions, 1)
        return self.mean + self._as_effects(self._summing_to_zero(standard))
