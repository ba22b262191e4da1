"""The linear map that turns a row's errors e into independent noise with the family's distribution:

    noise = (e - rho W e) / widening

`rho` correlates neighbours within a row, and `widening` allows for lags that had to be imputed. A missing cell's
error is left out of its neighbours' W e.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spillover.filters.numerics import determinants, products
from spillover.filters.numerics.products import Ties

_MOST_EIGENVALUE_WORK = 5 * 10**7  # patterns of missing cells x cubed nodes


class Whitening:
    """For the (T, N) `used` cells. `networks` has each row's W, if the noise follows one."""

    def __init__(
        self, used: np.ndarray, widening: np.ndarray | None, networks: Sequence[sparse.csr_array | None] | None
    ) -> None:
        self.used = used
        self.is_identity = widening is None and networks is None
        self.widening = widening
        self._networks = networks

    @cached_property
    def scale(self) -> np.ndarray:
        return self.used / (1.0 if self.widening is None else self.widening)

    @cached_property
    def _versions(self) -> tuple[list[sparse.csr_array], np.ndarray]:
        return products.versions(self._networks or (), self.used.shape[1])

    @cached_property
    def ties(self) -> Ties:
        return Ties.by_step(self._networks or (), self.used.shape[1])

    def neighbours(self, errors: np.ndarray) -> np.ndarray:
        """W e"""
        return products.gather(errors * self.used, *self.ties)

    def apply(self, errors: np.ndarray, rho: Any) -> np.ndarray:
        """To finite (T, N) values."""
        if self.is_identity:
            return errors
        return self.scale * (errors - rho * self.neighbours(errors) if rho else errors)

    def transposed(self, noise: np.ndarray, rho: Any) -> np.ndarray:
        if self.is_identity:
            return noise
        scaled = self.scale * noise
        return scaled - rho * self.used * products.scatter(scaled, *self.ties) if rho else scaled

    def diagonal(self, weight: np.ndarray, rho: Any) -> np.ndarray:
        """That of the errors' precision, given the noise's."""
        if self.is_identity:
            return weight
        own = weight * self.scale**2
        if not rho:
            return own
        return own + rho**2 * self.used * products.scatter(own, *self.ties._replace(weights=self.ties.weights**2))

    @cached_property
    def log_scales(self) -> np.ndarray:
        """(T,) the widening's part of the log Jacobian."""
        if self.widening is None:
            return np.zeros(len(self.used))
        return -(np.log(self.widening) * self.used).sum(axis=1)

    def log_jacobian(self, rho: Any) -> np.ndarray:
        """(T,)"""
        return self.log_scales + determinants.log_determinant(self.traces, rho) if rho else self.log_scales

    @cached_property
    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The first row with each pair of a network and a set of cells, and which each row has."""
        keys = [(version, seen.tobytes()) for version, seen in zip(self._versions[1], self.used, strict=True)]
        firsts = {key: keys.index(key) for key in dict.fromkeys(keys)}
        return np.unique([firsts[key] for key in keys], return_inverse=True)

    @property
    def _has_few_patterns(self) -> bool:
        return len(self._patterns[0]) * self.used.shape[1] ** 3 <= _MOST_EIGENVALUE_WORK

    @property
    def is_exact(self) -> bool:
        """Whether the determinant is."""
        if self._networks is None or self._has_few_patterns:
            return True
        return bool(self.used.all()) and self.used.shape[1] <= determinants.MOST_DENSE

    @cached_property
    def traces(self) -> np.ndarray:
        """(T, order), of W among each row's cells. With many patterns of missing cells it is approximated: the whole W,
        times a factor for the weight that is left."""
        matrices, version = self._versions
        if self._has_few_patterns:
            firsts, which = self._patterns
            among = (matrices[version[t]][self.used[t]][:, self.used[t]] for t in firsts)
            return np.array([determinants.traces(each) for each in among])[which]
        sizes = self.ties._replace(weights=np.abs(self.ties.weights))
        left = (products.gather(1.0 * self.used, *sizes) * self.used).sum(axis=1)
        whole = np.array([abs(each).sum() or 1.0 for each in matrices])[version]
        thinning = np.sqrt(left / whole)[:, None] ** determinants.ORDERS
        return np.array([determinants.traces(each) for each in matrices])[version] * thinning

    def grams(self, columns: Sequence[np.ndarray], weight: np.ndarray) -> np.ndarray:
        """(3, T, K, K): each row's weighted Gram matrix of these (T, N) columns after whitening, as the coefficients of
        1, rho and rho squared."""
        root = np.sqrt(weight) * self.scale
        own = np.stack([root * each for each in columns], axis=1)
        neighbours = np.stack([root * self.neighbours(each) for each in columns], axis=1)
        cross = own @ neighbours.mT
        return np.array([own @ own.mT, -cross - cross.mT, neighbours @ neighbours.mT])
