"""Least squares for every node at once, each with its own intercept and slopes."""

import numpy as np

from spillover.filters.numerics import products
from spillover.filters.runtime.compiled import Array

_NEGLIGIBLE = 1e-10  # a relative size that counts as zero; also the ridge that keeps each system invertible


class NodeRegressions:
    """Weighted regressions on (T, J, N) `columns`. A (T, N) weight of zero leaves its observation out.

    A node with fewer than two observations per coefficient is shrunk to the pooled regression, which makes up the
    shortfall, so every slope is defined.
    """

    def __init__(self, columns: Array, weight: Array) -> None:
        self.weight = np.ascontiguousarray(weight, dtype=float)
        self._totals = self.weight.sum(axis=0)
        self._ones = np.ones(columns.shape[:2])
        self._means = np.reshape([self._mean(each) for each in columns.swapaxes(0, 1)], columns.shape[1:])
        self._centred = np.ascontiguousarray(columns - self._means)
        grams = products.node_grams(self._centred, self._ones, self.weight).transpose(2, 0, 1)
        counts = (self.weight > 0).sum(axis=0)
        self._pooling = np.maximum(2 * (columns.shape[1] + 1) - counts, _NEGLIGIBLE) / max(counts.sum(), 1)
        pooled = grams.sum(axis=0)
        # A column that is constant, or a copy of others, gets no slope of its own.
        sizes = np.diag(pooled) / len(grams) + _NEGLIGIBLE * (self._totals * self._means**2).mean(axis=1)
        floor = np.diag(np.where(sizes > 0, _NEGLIGIBLE * sizes, 1.0))
        self._inverses = np.linalg.inv(grams + self._pooling[:, None, None] * pooled + floor)

    def _mean(self, values: Array) -> Array:
        sums = np.einsum("tn,tn->n", self.weight, values)
        overall = sums.sum() / (self._totals.sum() or 1.0)
        return np.divide(sums, self._totals, out=np.full(len(sums), overall), where=self._totals > 0)

    def _slopes(self, centred: Array) -> Array:
        moments = products.node_sums(self._centred, self._ones, self.weight * centred)
        moments += np.outer(moments.sum(axis=1), self._pooling)
        return np.ascontiguousarray(np.matvec(self._inverses, moments.T).T)

    def coefficients(self, values: Array) -> tuple[Array, Array]:
        """The (N,) intercepts and the (J, N) slopes, for finite (T, N) values."""
        mean = self._mean(values)
        slopes = self._slopes(values - mean)
        return mean - (slopes * self._means).sum(axis=0), slopes

    def residuals(self, values: Array) -> Array:
        centred = values - self._mean(values)
        return centred - products.predictor(self._centred, self._ones, self._slopes(centred))

    def shared_slopes(self, columns: Array, values: Array) -> Array:
        """The slopes, common to all nodes, of further (T, L, N) columns (by the Frisch-Waugh-Lovell theorem)."""
        if not columns.shape[1]:
            return np.zeros(0)
        root = np.sqrt(self.weight)
        net = np.array([(root * self.residuals(each)).ravel() for each in columns.swapaxes(0, 1)])
        sizes = np.linalg.norm(net, axis=1)
        is_left = sizes > _NEGLIGIBLE * np.sqrt(np.einsum("tn,tln,tln->l", self.weight, columns, columns))
        net *= np.divide(1, sizes, out=np.zeros(len(sizes)), where=is_left)[:, None]
        slopes = np.linalg.lstsq(net @ net.T, net @ (root * self.residuals(values)).ravel(), _NEGLIGIBLE)[0]
        return np.divide(slopes, sizes, out=np.zeros(len(sizes)), where=is_left)
