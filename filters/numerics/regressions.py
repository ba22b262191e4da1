"""Least squares for every node at once, each with its own intercept and slopes."""

import numpy as np

from spillover.filters.numerics import products
from spillover.filters.runtime.compiled import Array

_NEGLIGIBLE = 1e-10


class NodeRegressions:
    """On (T, J, N) `columns`, with (T, N) weights that are zero for the cells to leave out.

    A node with fewer than two cells a coefficient makes up the rest from the average node, so every slope is defined.
    """

    def __init__(self, columns: Array, weight: Array) -> None:
        self.weight = np.ascontiguousarray(weight, dtype=float)
        self._totals = self.weight.sum(axis=0)
        self._ones = np.ones(columns.shape[:2])
        self._means = np.reshape([self._mean(each) for each in columns.swapaxes(0, 1)], columns.shape[1:])
        self._centred = np.ascontiguousarray(columns - self._means)
        grams = products.node_grams(self._centred, self._ones, self.weight).transpose(2, 0, 1)
        counts = (self.weight > 0).sum(axis=0)
        self._borrowed = np.maximum(2 * (columns.shape[1] + 1) - counts, _NEGLIGIBLE) / max(counts.sum(), 1)
        pooled = grams.sum(axis=0)
        # A column that is constant, or a copy of others, gets no slope of its own.
        sizes = np.diag(pooled) / len(grams) + _NEGLIGIBLE * (self._totals * self._means**2).mean(axis=1)
        floor = np.diag(np.where(sizes > 0, _NEGLIGIBLE * sizes, 1.0))
        self._inverses = np.linalg.inv(grams + self._borrowed[:, None, None] * pooled + floor)

    def _mean(self, cells: Array) -> Array:
        sums = np.einsum("tn,tn->n", self.weight, cells)
        overall = sums.sum() / (self._totals.sum() or 1.0)
        return np.divide(sums, self._totals, out=np.full(len(sums), overall), where=self._totals > 0)

    def _slopes(self, centred: Array) -> Array:
        moments = products.node_sums(self._centred, self._ones, self.weight * centred)
        moments += np.outer(moments.sum(axis=1), self._borrowed)
        return np.ascontiguousarray(np.matvec(self._inverses, moments.T).T)

    def coefficients(self, cells: Array) -> tuple[Array, Array]:
        """For finite (T, N) cells: the (N,) intercepts and the (J, N) slopes."""
        mean = self._mean(cells)
        slopes = self._slopes(cells - mean)
        return mean - (slopes * self._means).sum(axis=0), slopes

    def residuals(self, cells: Array) -> Array:
        centred = cells - self._mean(cells)
        return centred - products.predictor(self._centred, self._ones, self._slopes(centred))

    def shared_slopes(self, columns: Array, cells: Array) -> Array:
        """Of further (T, L, N) columns, whose slopes are the same for all nodes."""
        if not columns.shape[1]:
            return np.zeros(0)
        root = np.sqrt(self.weight)
        net = np.array([(root * self.residuals(each)).ravel() for each in columns.swapaxes(0, 1)])
        sizes = np.linalg.norm(net, axis=1)
        is_left = sizes > _NEGLIGIBLE * np.sqrt(np.einsum("tn,tln,tln->l", self.weight, columns, columns))
        net *= np.divide(1, sizes, out=np.zeros(len(sizes)), where=is_left)[:, None]
        slopes = np.linalg.lstsq(net @ net.T, net @ (root * self.residuals(cells)).ravel(), _NEGLIGIBLE)[0]
        return np.divide(slopes, sizes, out=np.zeros(len(sizes)), where=is_left)
