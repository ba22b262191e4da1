"""Whether one model's forecast losses are really smaller than another's, given that losses are serially correlated.

For a pair of models, the mean loss differential gets a circular block-bootstrap interval and the test of Diebold and
Mariano (1995), with the small-sample correction of Harvey, Leybourne and Newbold (1997). For several, the model
confidence set of Hansen, Lunde and Nason (2011) drops the worst in turn until the rest cannot be told apart.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import stdtr

FEWEST_TARGETS = 6  # with fewer, a block bootstrap has too few distinct resamples
_REPLICATIONS = 1000  # of the bootstrap, which gives a p-value near 0.1 to within about 0.01


def _block(length: int, horizon: int) -> int:
    """The block length: the usual cube root, but at least the horizon, over which forecasts overlap."""
    return int(np.clip(max(horizon, round(length ** (1 / 3))), 1, length // 2))


def paired(differences: np.ndarray, horizon: int, level: float, seed: int) -> dict[str, float]:
    """Their mean, its bootstrap interval, and the Diebold-Mariano test with a Bartlett long-run variance."""
    from arch.bootstrap import CircularBlockBootstrap
    from arch.covariance.kernel import Bartlett

    differences = differences[~np.isnan(differences)]
    length, found = len(differences), dict.fromkeys(("difference", "lower", "upper", "dm_statistic", "p_value"), np.nan)
    found["difference"] = differences.mean() if length else np.nan
    if length < FEWEST_TARGETS or not np.isfinite(differences).all() or not np.ptp(differences):
        return found
    block, overlap = _block(length, horizon), min(horizon, length // 2)
    bootstrap = CircularBlockBootstrap(block, differences, seed=seed)
    found["lower"], found["upper"] = bootstrap.conf_int(np.mean, _REPLICATIONS, method="percentile", size=level)[:, 0]
    variance = np.asarray(Bartlett(differences, bandwidth=block - 1).cov.long_run).item() / length
    correction = np.sqrt((length + 1 - 2 * overlap + overlap * (overlap - 1) / length) / length)
    statistic = differences.mean() / np.sqrt(variance) * correction
    return found | {"dm_statistic": statistic, "p_value": 2 * stdtr(length - 1, -abs(statistic))}


def confidence_set(losses: pd.DataFrame, horizon: int, seed: int) -> pd.Series:
    """Each column's p-value in the model confidence set; NaN with too few targets."""
    from arch.bootstrap import MCS

    losses = losses.dropna()
    if len(losses) < FEWEST_TARGETS:
        return pd.Series(np.nan, losses.columns)
    finite = losses.loc[:, np.isfinite(losses).all()]
    distinct = finite.T.drop_duplicates().T  # the procedure cannot rank two that are the same
    p_values = pd.Series(1.0, distinct.columns)
    if distinct.shape[1] > 1:
        search = MCS(distinct, 0.1, _REPLICATIONS, _block(len(losses), horizon), bootstrap="circular", seed=seed)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            search.compute()
        p_values = search.pvalues["Pvalue"]
    twins = {name: next(twin for twin in distinct if distinct[twin].equals(finite[name])) for name in finite}
    return pd.Series({name: p_values[twins[name]] if name in twins else 0.0 for name in losses})
