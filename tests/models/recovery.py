"""What the tests of the smaller models share."""

import numpy as np
from scipy import stats

import spillover as sp

NODES = [f"n{index}" for index in range(12)]


def filtered(model, panel):
    return sp.fit(model, panel, method="filter", seed=1)


def assert_covers(fit, **truth):
    table = fit.summary(level=0.998).loc[list(truth)]
    assert ((table["lower"] < list(truth.values())) & (table["upper"] > list(truth.values()))).all(), table


def regression_evidence(design, cells, times, prior_sd, state_sd, noise):
    """Of cells = design x(time) + noise, with the coefficients as Brownian motions."""
    shared = prior_sd**2 + state_sd**2 * np.minimum.outer(times, times)
    return stats.multivariate_normal(cov=design @ design.T * shared + noise).logpdf(cells)


def lagged(panel):
    lags = panel.values[:-1]
    return np.stack([1 + 0 * lags, lags @ panel.networks["network"].weights[0].T, lags], axis=-1)
