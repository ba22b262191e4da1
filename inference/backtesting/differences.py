"""Whether one model's losses are really smaller than another's, given that they are correlated over time."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import stdtr

FEWEST_TARGETS = 6
_REPLICATIONS = 1000


def _block(rows: int, horizon: int) -> int:
    """Forecasts h rows ahead overlap for h rows."""
    return int(np.clip(max(horizon, round(rows ** (1 / 3))), 1, rows // 2))


def paired(differences: np.ndarray, horizon: int, level: float, seed: int) -> dict[str, float]:
    """Their mean, its circular block-bootstrap interval, and the Diebold-Mariano test with a Bartlett variance
    and the small-sample correction of Harvey, Leybourne and Newbold."""
    from arch.bootstrap import CircularBlockBootstrap
    from arch.covariance.kernel import Bartlett

    differences = differences[~np.isnan(differences)]
    rows, found = len(differences), dict.fromkeys(("difference", "lower", "upper", "dm_statistic", "p_value"), np.nan)
    found["difference"] = differences.mean() if rows else np.nan
    if rows < FEWEST_TARGETS or not np.isfinite(differences).all() or not np.ptp(differences):
        return found
    block, overlap = _block(rows, horizon), min(horizon, rows // 2)
    bootstrap = CircularBlockBootstrap(block, differences, seed=seed)
    found["lower"], found["upper"] = bootstrap.conf_int(np.mean, _REPLICATIONS, method="percentile", size=level)[:, 0]
    variance = np.asarray(Bartlett(differences, bandwidth=block - 1).cov.long_run).item() / rows
    statistic = (
        differences.mean()
        / np.sqrt(variance)
        * np.sqrt((rows + 1 - 2 * overlap + overlap * (overlap - 1) / rows) / rows)
    )
    return found | {"dm_statistic": statistic, "p_value": 2 * stdtr(rows - 1, -abs(statistic))}


def confidence_set(losses: pd.DataFrame, horizon: int, seed: int) -> pd.Series:
    """Each column's p-value in the model confidence set of Hansen, Lunde and Nason; NaN with too few rows."""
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
