"""The state-space model as one big Gaussian: slow, plain, and independent of the filters."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, stats


def path_prior(transition, step_sd, mean, covariance):
    """The mean and covariance of the stacked states."""
    rows, size = step_sd.shape
    lags = np.arange(1, rows + 1)[:, None] - np.arange(rows + 1)
    powers = [[np.diag(transition**lag) if lag >= 0 else np.zeros((size, size)) for lag in row] for row in lags]
    response = np.block(powers)
    shocks = linalg.block_diag(covariance, np.diag(step_sd.ravel() ** 2))
    return response[:, :size] @ mean, response @ shocks @ response.T


def condition(mean, covariance, design, noise, values):
    seen = ~np.isnan(values)
    if not seen.any():
        return mean, covariance, 0.0
    design, noise, values = design[seen], noise[np.ix_(seen, seen)], values[seen]
    spread = design @ covariance @ design.T + noise
    gain = np.linalg.solve(spread, design @ covariance).T
    evidence = stats.multivariate_normal.logpdf(values, design @ mean, spread)
    return mean + gain @ (values - design @ mean), covariance - gain @ design @ covariance, evidence


def solve(designs, noise, values, transition, step_sd, mean, covariance):
    """`designs` is (T, N, S), `noise` (N, N) or one for each row, and `values` (T, N)."""
    rows, _, size = designs.shape
    prior = path_prior(transition, step_sd, mean, covariance)
    design = linalg.block_diag(*designs)
    noise = linalg.block_diag(*np.broadcast_to(noise, (rows, *noise.shape[-2:])))
    blocks = [slice(t * size, (t + 1) * size) for t in range(rows)]
    steps = []
    for t in range(rows):
        so_far = np.where(np.arange(rows)[:, None] <= t, values, np.nan)
        steps.append(condition(*prior, design, noise, so_far.ravel()))
    return SimpleNamespace(
        evidence=steps[-1][2],
        filtered_mean=np.array([step[0][at] for step, at in zip(steps, blocks, strict=True)]),
        filtered_covariance=np.array([step[1][at, at] for step, at in zip(steps, blocks, strict=True)]),
        smoothed_mean=steps[-1][0].reshape(rows, size),
        smoothed_covariance=np.array([steps[-1][1][at, at] for at in blocks]),
        joint_covariance=steps[-1][1],
    )


def lag_design(values, weights):
    """Rows 1.. of [1, W y, y], as (T, N, 3)."""
    lags = values[:-1]
    return np.stack([np.ones(lags.shape), np.matvec(np.array(weights)[1 : len(values)], lags), lags], axis=2)
