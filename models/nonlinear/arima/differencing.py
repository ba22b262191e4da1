"""Differencing along the network: each series less its neighbours' mean, (I - W)^D y.

That loses the part of y that W leaves as it is, P y: on a connected network, one weighted mean of all the series.
Forecasts of the series need it back, so it is kept as a coordinate beside the differences. Together they are an
invertible map of y, and since W commutes with P, the lags never carry one kind into the other.
"""

from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError

_ZERO = 1e-8  # the share of the largest singular value or sd below which one is rounding error


class NetworkDifferences(NamedTuple):
    operator: np.ndarray  # (N, N) (I - W)^D
    projector: np.ndarray  # (N, N) P
    forward: np.ndarray  # (N, N) to orthonormal coordinates of the differences, and then those of the common part
    backward: np.ndarray  # its inverse
    weights: np.ndarray  # (N, N) W on the differences' coordinates, and zero on the others
    is_common: np.ndarray  # (N,) of each coordinate

    @classmethod
    def of(cls, weights: np.ndarray, order: int) -> "NetworkDifferences":
        laplacian = np.eye(len(weights)) - weights
        left, sizes, right = np.linalg.svd(laplacian)
        is_common = sizes <= _ZERO * sizes[0]
        span = left[:, ~is_common]
        fixed = right[is_common].T
        operator = np.linalg.matrix_power(laplacian, order)
        common = np.linalg.pinv(left[:, is_common].T @ fixed) @ left[:, is_common].T
        forward = np.vstack([span.T @ operator, common])
        if is_common.all() or not np.linalg.cond(forward) < 1 / _ZERO:
            raise InputError(
                f"On this network, differences of order {order} cannot be undone. Lower `network_differences`, or let "
                "the weights be normalised."
            )
        on_differences = np.pad(span.T @ weights @ span, (0, int(is_common.sum())))
        return cls(operator, fixed @ common, forward, np.linalg.inv(forward), on_differences, is_common)

    def balanced(self, values: np.ndarray, lags: int) -> "NetworkDifferences":
        """With the common part in units that give its noise the differences' sd, as least squares on so many `lags`
        of the `values` estimates both."""
        if not self.is_common.any():
            return self
        coordinates = values @ self.forward.T
        differences = coordinates[:, ~self.is_common]
        neighbours = (coordinates @ self.weights.T)[:, ~self.is_common]
        common = coordinates[:, self.is_common]
        sds = np.array([_residual_sd(differences, lags, neighbours), _residual_sd(common, lags)])
        if not sds.min() > _ZERO * sds.max():
            raise InputError(
                "Network differences need complete time steps in succession, in which the series vary both together "
                "and apart. Give more, without subtracting their mean, or drop `network_differences`."
            )
        units = np.where(self.is_common, sds[0] / sds[1], 1.0)
        return self._replace(forward=units[:, None] * self.forward, backward=self.backward / units)


def _residual_sd(series: np.ndarray, lags: int, *others: np.ndarray) -> float:
    """Of one regression for all the columns on a constant, their lags and those of the `others`."""
    lagged = [each[lags - order : -order] for each in (series, *others) for order in range(1, lags + 1)]
    table = np.column_stack([each.ravel() for each in (series[lags:], np.ones(series[lags:].shape), *lagged)])
    table = table[~np.isnan(table).any(axis=1)]
    response, design = table[:, 0], table[:, 1:]
    if (dof := design.shape[0] - design.shape[1]) < 1:
        return np.nan
    return float(np.linalg.norm(response - design @ np.linalg.lstsq(design, response)[0]) / np.sqrt(dof))
