"""Simulated simultaneous systems, and a plain one-series DLM to compare with."""

import numpy as np
import pandas as pd
from scipy import stats


def simultaneous(gamma, rows, seed, noise_sd=1.0):
    """Rows of y = Gamma y + noise, for one matrix or one a row; the series are called a, b, c..."""
    size = np.shape(gamma)[-1]
    noise = noise_sd * np.random.default_rng(seed).normal(size=(rows, size, 1))
    return pd.DataFrame(
        np.linalg.solve(np.eye(size) - gamma, noise)[..., 0], columns=[chr(97 + j) for j in range(size)]
    )


def factor_panel(seed, controls=50, before=20, after=10, trending=False):
    """One treated series and many controls that share two factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(before + after, 2))
    if trending:
        factors = 50 + np.cumsum(factors + np.array([1.0, 0.3]), axis=0)
    values = factors @ rng.uniform(0.5, 1.5, (2, controls + 1)) + 0.5 * rng.normal(size=(before + after, controls + 1))
    return pd.DataFrame(values, columns=["treated", *(f"control{j}" for j in range(controls))])


def dlm(response, design, mean, scale, dof, variance, regressors, discounts=(1, 1, 1), transition=None):
    """West and Harrison's recursions: the log densities, and the last posterior."""
    densities, transition = [], np.eye(len(mean)) if transition is None else transition
    for t, (y, row) in enumerate(zip(response, design, strict=True)):
        if t:
            mean, scale, dof = transition @ mean, transition @ scale @ transition.T, discounts[2] * dof
            scale[:regressors, :regressors] /= discounts[0]
            scale[regressors:, regressors:] /= discounts[1]
        spread, error = variance + row @ scale @ row, y - row @ mean
        densities.append(stats.t.logpdf(error, dof, scale=np.sqrt(spread)))
        gain, ratio = scale @ row / spread, (dof + error**2 / spread) / (dof + 1)
        mean, scale = mean + gain * error, ratio * (scale - np.outer(gain, gain) * spread)
        dof, variance = dof + 1, variance * ratio
    return np.array(densities), mean, scale, dof, variance
