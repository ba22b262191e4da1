"""Representation M2 (eq. 6, 12 and 15): y = a lag + (I - W)^-1 noise, by its exact likelihood (eq. 7 and 13).

Missing observations are integrated out. Let u be the standardised noise, R the noise covariance, and

    M = R^-1/2 dW (I - W)^-1 R^1/2

a change in W. The log likelihood changes by u'M u - tr M, and the Fisher information is |M + M'|^2 / 2. The likelihood
filter uses |(M + M') u|^2 / 2 instead, which has that expectation and rank D, so a time step costs no more than in a
Kalman filter.
"""

from functools import cached_property

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.spatial.regression import split
from spillover.filters.walks.extended import Whitener


class StepLikelihood:
    """The likelihood of one time step's observations under (..., D, D) states."""

    def __init__(self, states: Array, y: Array, lag: Array, noise: Whitener) -> None:
        weights, own = split(states)
        self.lag, self.whitener, self.identity = lag, noise.whitener, np.eye(len(y))
        self.system = noise.whitener @ (self.identity - weights)
        self.sign, value = np.linalg.slogdet(self.system)
        self.shocks = y - own * lag  # with the missing ones at their conditional means
        self.seen = self.identity  # projects the standardised noise on the part that the observations determine
        if (missing := np.isnan(y)).any():
            unseen, self.shocks = self.system[..., missing], np.where(missing, 0, self.shocks)
            solver = np.linalg.solve(unseen.mT @ unseen, unseen.mT)
            self.shocks[..., missing] = -np.matvec(solver, np.matvec(self.system, self.shocks))
            self.seen = self.identity - unseen @ solver
            value = value - np.linalg.slogdet(unseen.mT @ unseen)[1] / 2
        self.standard = np.matvec(self.system, self.shocks)
        self.completed = own * lag + self.shocks
        self.log_density = value - (np.vecdot(self.standard, self.standard) + (~missing).sum() * np.log(2 * np.pi)) / 2

    @cached_property
    def _response(self) -> Array:
        return self.seen @ np.linalg.inv(self.system).mT

    @property
    def gradient(self) -> Array:
        """The (..., D, D) gradient of the log density."""
        scaled_residual = self.standard @ self.whitener
        gradient = scaled_residual[..., None] * self.shocks[..., None, :] - self.whitener @ self._response
        np.einsum("...ii->...i", gradient)[...] = np.vecmat(self.standard, self.system) * self.lag
        return gradient

    def factor(self, with_lags: bool) -> Array:
        """(m, D, D) for one state: a root of the estimate of Fisher's information."""
        direct = (self.seen @ self.whitener)[:, :, None] * self.shocks
        mirrored = (self.standard @ self.whitener)[:, None] * self._response[:, None, :]
        edges = (direct + mirrored) * ((1 - self.identity) / np.sqrt(2))
        if not with_lags:
            return edges
        return np.concatenate([edges, (self.seen @ self.system * self.lag)[:, None, :] * self.identity])

    def by_target(self, with_lags: bool, imbalance: Array) -> tuple[Array, Array]:
        """The gradient and the factor if each row of W is a block of its own, which is an approximation.

        The data identify little more than w_ij + w_ji. Each block represents both, so it counts its information twice.
        The second count shrinks the two towards each other, by their (D, D) `imbalance`.
        """
        reach = np.sqrt(2 * np.square(self.seen @ self.whitener).sum(axis=0))
        edges = reach[:, None] * self.shocks * (1 - self.identity)
        gradient = self.gradient - np.vecdot(edges, imbalance)[:, None] * edges / 2
        if not with_lags:
            return gradient, edges[None]
        return gradient, np.array([edges, np.diag(np.linalg.norm(self.seen @ self.system, axis=0) * self.lag)])
