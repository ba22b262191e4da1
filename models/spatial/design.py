"""The coordinates that the filter tracks, and the linear map from them to W and the own lags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.models.options import named_network
from spillover.models.spatial.options import SpatialOptions


def known_network(panel: Panel, name: str) -> sparse.csr_array:
    if not (weights := named_network(panel, name).weights[0]).nnz:
        raise InputError(f"The network '{name}' has no edge between the panel's nodes. Drop it.")
    return weights


def allowed_edges(model: SpatialOptions, panel: Panel) -> np.ndarray:
    """(D, D) by target and source."""
    names = [model.candidates] if model.candidates else model.basis
    if not names:
        return ~np.eye(len(panel.nodes), dtype=bool)
    allowed = np.any([known_network(panel, name).toarray() != 0 for name in names], axis=0)
    return allowed | allowed.T if model.symmetric else allowed


@dataclass(frozen=True, eq=False)
class Coordinates:
    """`lift` takes the (B, n) coordinates to the entries of a (D, D) state, whose diagonal holds the own lags."""

    allowed: np.ndarray  # (D, D)
    lift: sparse.csr_array  # (D D, B n)
    shape: tuple[int, int]
    mixed: int  # known networks, whose shares are the first coordinates

    @classmethod
    def of(cls, model: SpatialOptions, panel: Panel, by_target: bool) -> "Coordinates":
        allowed = allowed_edges(model, panel)
        size = len(panel.nodes)
        own = np.eye(size, dtype=bool) & model.own_lag
        if model.basis:
            known = [known_network(panel, name).reshape(-1, 1) for name in model.basis]
            lift = sparse.hstack([*known, sparse.eye_array(size**2, format="csc")[:, np.flatnonzero(own)]], "csr")
            return cls(allowed, lift, (1, lift.shape[1]), len(known))
        free = allowed | own
        if by_target:
            shape = size, int(free.sum(axis=1).max())
            place = free.cumsum(axis=1) - 1 + shape[1] * np.arange(size)[:, None]
        else:
            first = np.triu(free) if model.symmetric else free
            shape = 1, int(first.sum())
            place = first.cumsum().reshape(size, size) - 1
            place = np.where(first, place, place.T)
        lift = sparse.csr_array((np.ones(free.sum()), (np.flatnonzero(free), place[free])), (size**2, np.prod(shape)))
        return cls(allowed, lift, shape, 0)

    @property
    def size(self) -> int:
        return len(self.allowed)

    @property
    def by_target(self) -> bool:
        return self.shape[0] > 1

    @cached_property
    def _lower(self) -> sparse.csr_array:
        return sparse.csr_array(self.lift.T)

    def state(self, coordinates: np.ndarray) -> np.ndarray:
        """(D, D) from (B, n)."""
        return (self.lift @ coordinates.ravel()).reshape(self.size, self.size)

    def states(self, coordinates: np.ndarray) -> np.ndarray:
        """(count, D, D) from (count, B n)."""
        return np.ascontiguousarray((self.lift @ coordinates.T).T).reshape(-1, self.size, self.size)

    def pull_back(self, slopes: np.ndarray) -> np.ndarray:
        """(B, m, n) derivatives in the coordinates, from (m, D, D) in the state's entries."""
        return (self._lower @ slopes.reshape(len(slopes), self.size**2).T).reshape(*self.shape, len(slopes)).mT

    @cached_property
    def is_lag(self) -> np.ndarray:
        return self.pull_back(np.eye(self.size)[None])[:, 0] != 0

    @cached_property
    def is_weight(self) -> np.ndarray:
        return (np.diff(self._lower.indptr) > 0).reshape(self.shape) & ~self.is_lag

    @cached_property
    def reverse(self) -> np.ndarray:
        """(E,) each edge's reverse, or itself if that is not allowed."""
        place = self.allowed.cumsum().reshape(self.allowed.shape) - 1
        return np.where(self.allowed.T, place.T, place)[self.allowed]

    @cached_property
    def edges(self) -> sparse.csr_array:
        """(E, B n)"""
        return self.lift[np.flatnonzero(self.allowed)]

    @cached_property
    def partner(self) -> np.ndarray:
        """(B n,) the coordinate of each one's reverse edge, or itself."""
        partner = np.arange(self.lift.shape[1])
        if not self.mixed:
            partner[self.edges.indices] = self.edges.indices[self.reverse]
        return partner

    @cached_property
    def _singles(self) -> np.ndarray:
        return np.concatenate([np.arange(self.mixed), np.flatnonzero(self.is_lag)])

    @cached_property
    def _row_sum(self) -> np.ndarray:
        return self.edges.sum(axis=0).reshape(self.shape) / self.size

    def means(self, coordinates: np.ndarray) -> np.ndarray:
        """(T, 2 E + K) from (T, B, n): the edges, their means with their reverses, and then the coefficients, which
        are the mean row sum, the known networks' shares and the own lags."""
        flat = coordinates.reshape(len(coordinates), -1)
        edges = (self.edges @ flat.T).T
        mutual = (edges + edges[:, self.reverse]) / 2
        return np.column_stack([edges, mutual, flat @ self._row_sum.ravel(), flat[:, self._singles]])

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """Of the same, for one (B, n, n) covariance."""
        own = np.einsum("bii->bi", covariance).ravel()
        if self.mixed:
            pulled = self.edges @ covariance[0]
            edges, across = ((each * pulled).sum(axis=1) for each in (self.edges, self.edges[self.reverse]))
        else:
            at = self.edges.indices
            edges, partner = own[at], self.partner[at]
            across = edges * (at == partner) if self.by_target else covariance[0, at, partner]
        mutual = (edges + edges[self.reverse]) / 4 + across / 2
        total = np.vdot(self._row_sum, np.matvec(covariance, self._row_sum))
        return np.concatenate([edges, mutual, [total], own[self._singles]])
