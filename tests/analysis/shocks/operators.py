"""Direct calculations that the tests of shocks share."""

import numpy as np


def variance_shares(moving_average, covariance):
    """Diebold and Yilmaz's (2012) equation 1, entry by entry, with the rows scaled to one."""
    units = np.eye(len(covariance))
    shares = np.array(
        [
            [
                sum((i @ a @ covariance @ j) ** 2 for a in moving_average) / (j @ covariance @ j)
                / sum(i @ a @ covariance @ a.T @ i for a in moving_average)
                for j in units
            ]
            for i in units
        ]
    )  # fmt: skip
    return shares / shares.sum(axis=1, keepdims=True)
