"""The field's prior: its hyperparameters, and the state-space system that they give on a graph.

    x_t = (persistence I + diffusion W) x_{t-1} + e_t
    Cov(e_t) proportional to ((1 - field_rho) I + field_rho L)^-smoothness

L is the graph's Laplacian. A smoothness of 1 is the precision of Leroux, Lei and Breslow (2000), and 2 is that of a
simultaneous autoregression; between and beyond them it is a Matérn field on the graph (Borovitskiy and others 2021).
The covariance is diagonal in L's eigenvectors. It is scaled so that field_sd^2 is the nodes' average variance, and a
node without edges has just that variance.

A shock's correlation has no direction, so L joins two nodes by the mean of the weights between them. W keeps its
directions. The first x has the covariance of e / (1 - persistence^2), which is stationary if there is no diffusion.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.network import Network
from spillover.filters.field.kalman import System
from spillover.models.parts.hyperparameters import Quantity
from spillover.models.parts.priors import Parameter


class FieldHyperparameters(NamedTuple):
    """Those that a model lacks keep their defaults."""

    persistence: Quantity = None
    diffusion: Quantity = 0.0
    field_sd: Quantity = None
    field_rho: Quantity = 0.0
    smoothness: Quantity = 1.0
    common_persistence: Quantity = None
    common_sd: Quantity = None
    baseline_sd: Quantity = None
    noise_sd: Quantity = 1.0
    shape: Quantity = 0.0

    def as_columns(self, count: int) -> "FieldHyperparameters":
        """One value or a batch of `count`, as (count, 1) each."""
        return FieldHyperparameters(*(np.broadcast_to(np.reshape(each, (-1, 1)), (count, 1)) for each in self))


class CentredNormal(NamedTuple):
    sd: float

    def log_density(self, value: Any, given: Any = None) -> Any:
        return -((value / self.sd) ** 2 + np.log(2 * np.pi * self.sd**2)) / 2

    def typical(self) -> float:
        return 0.0

    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return "Normal", {"sigma": self.sd}

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0, self.sd, count)


@dataclass(frozen=True, eq=False)
class SignedParameter(Parameter):
    """A hyperparameter of either sign, under a `CentredNormal` prior. Its free form is in prior sds."""

    @property
    def is_free(self) -> bool:
        return True

    def unconstrain(self, value: Any) -> np.ndarray:
        return np.ravel(value) / self.prior.sd

    def constrain_each(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return free * self.prior.sd, np.full(np.shape(free), np.log(self.prior.sd))


class Graph(NamedTuple):
    weights: sparse.csr_array  # W, by target and source
    vectors: np.ndarray  # (N, M) the Laplacian's eigenvectors, at these nodes
    eigenvalues: np.ndarray  # (M,)
    is_linked: np.ndarray  # (M,) 1, or 0 for the vector of a node without edges

    @classmethod
    def of(cls, network: Network | None, nodes: int) -> "Graph":
        vectors, eigenvalues, is_linked = np.eye(nodes), np.zeros(nodes), np.zeros(nodes)
        if network is None or not network.matrices[0].count_nonzero():
            return cls(sparse.csr_array((nodes, nodes)), vectors, eigenvalues, is_linked)
        given = network.matrices[0].toarray()
        links = (given + given.T) / 2 / given[given > 0].mean()
        linked = np.flatnonzero(links.any(axis=1))
        among = np.ix_(linked, linked)
        eigenvalues[linked], vectors[among] = np.linalg.eigh((np.diag(links.sum(axis=1)) - links)[among])
        is_linked[linked] = 1
        return cls(network.weights[0], vectors, np.maximum(eigenvalues, 0), is_linked)

    def at(self, nodes: np.ndarray) -> "Graph":
        """A part, whose innovations are those of the whole. Each node's neighbours inside stand for those outside."""
        inside = self.weights[nodes][:, nodes]
        kept = inside.sum(axis=1)
        scale = np.divide(self.weights[nodes].sum(axis=1), kept, out=np.zeros(len(nodes)), where=kept > 0)
        return self._replace(weights=sparse.csr_array(inside * scale[:, None]), vectors=self.vectors[nodes])

    def spectrum(self, values: FieldHyperparameters) -> Any:
        """The innovations' variance along each eigenvector. The `values` may be columns of draws, or tensors."""
        shares = self.is_linked if self.is_linked.any() else 1 - self.is_linked
        relative = (1 + values.field_rho * (self.eigenvalues - 1)) ** -values.smoothness
        average = (relative * (shares / shares.sum())).sum(axis=-1, keepdims=True)
        return values.field_sd**2 * (relative / average * self.is_linked + (1 - self.is_linked))

    def covariance(self, values: FieldHyperparameters) -> np.ndarray:
        root = self.vectors * np.sqrt(self.spectrum(values))
        return root @ root.T

    def neighbours_correlation(self, values: FieldHyperparameters) -> np.ndarray:
        """Roughly, for columns of draws: the mean covariance of linked nodes' innovations, over their mean variance."""
        shares = self.weights / self.weights.sum()
        between = np.einsum("ik,ik->k", self.vectors, shares @ self.vectors)
        within = (shares.sum(axis=0) + shares.sum(axis=1)) @ self.vectors**2 / 2
        spectrum = self.spectrum(values)
        return spectrum @ between / (spectrum @ within)

    def system(self, values: FieldHyperparameters, prior_sd: np.ndarray) -> System:
        """`prior_sd` is that of the regression's coefficients."""
        nodes, covariance = len(self.vectors), self.covariance(values)

        def joined(field: np.ndarray, common: float) -> np.ndarray:
            both = np.zeros((nodes + 1, nodes + 1))
            both[:-1, :-1], both[-1, -1] = field, common
            return both

        transition = values.persistence * np.eye(nodes) + values.diffusion * self.weights.toarray()
        return System(
            joined(transition, values.common_persistence),
            joined(covariance, values.common_sd**2),
            joined(covariance / (1 - values.persistence**2), values.common_sd**2 / (1 - values.common_persistence**2)),
            np.concatenate([prior_sd**2, np.full(nodes, values.baseline_sd**2)]),
        )
