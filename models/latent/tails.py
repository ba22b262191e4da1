"""Whether a Gaussian likelihood suits the data well enough for its edges to be believed.

Under it, one large value that follows another series' large value is overwhelming evidence for an edge. Sparse counts
and skewed amounts have such coincidences by chance. So each series is regressed on its own lag and on the others' mean,
and the residuals' skewness and excess kurtosis are averaged over the series.
"""

import numpy as np

from spillover.data.panel import Panel
from spillover.models.selection.family import family_of

# On 12 series of 80 time steps, a log-normal of sigma 1 gives false edges and one of 0.5 does not. These bounds lie
# near the latter, to leave a margin for larger panels.
_SKEWNESS = 1.2
_KURTOSIS = 4.0  # excess
_STANDARD_ERRORS = 4  # by which either must exceed a Gaussian's too, so that a tiny panel is not warned by chance
_FEWEST_STEPS = 8  # of a series, below which three coefficients leave no shape to measure


def _moments(values: np.ndarray) -> tuple[float, float, int]:
    """The mean absolute skewness, the mean excess kurtosis, and the number of residuals."""
    is_seen = ~np.isnan(values)
    filled = np.nan_to_num(values)
    others = (filled.sum(axis=1, keepdims=True) - filled) / np.maximum(is_seen.sum(axis=1, keepdims=True) - is_seen, 1)
    moments, total = [], 0
    for series, mean, is_used in zip(values.T, others.T, (is_seen[1:] & is_seen[:-1]).T, strict=True):
        outcome = series[1:][is_used]
        if len(outcome) < _FEWEST_STEPS or not np.ptp(outcome):
            continue
        columns = np.column_stack([series[:-1], mean[1:]])[is_used]
        columns, outcome = columns - columns.mean(axis=0), outcome - outcome.mean()
        residuals = outcome - columns @ np.linalg.lstsq(columns, outcome)[0]
        if not np.allclose(residuals / outcome.std(), 0):
            scores = residuals / residuals.std()
            moments.append((np.mean(scores**3), np.mean(scores**4) - 3))
            total += len(scores)
    skewness, kurtosis = np.mean(moments or [(0, 0)], axis=0)
    return abs(skewness), kurtosis, total


def _remedy(panel: Panel) -> str:
    if (family := family_of(panel)) != "student-t":
        return f'The data are {"binary" if family == "bernoulli" else "counts"}: fit `family="{family}"`.'
    original = panel.original[~np.isnan(panel.original)]
    if original.min() == 0 and not (original % 1).any():
        return 'Fit the counts as they are, with no transform or standardising, by `family="negative-binomial"`.'
    logs = ' Or take logs (`transform="log"`).' if original.min() > 0 and panel.transform.kind == "none" else ""
    return f'Fit `family="student-t"`.{logs}'


def gaussian_warnings(panel: Panel) -> list[str]:
    skewness, kurtosis, total = _moments(panel.values)
    is_skewed = skewness > _SKEWNESS and skewness * np.sqrt(total / 6) > _STANDARD_ERRORS
    is_heavy = kurtosis > _KURTOSIS and kurtosis * np.sqrt(total / 24) > _STANDARD_ERRORS
    if not (is_skewed or is_heavy):
        return []
    return [
        f"The edges cannot be trusted: the likelihood is Gaussian, and the data are not (residual skewness "
        f"{skewness:.1f}, excess kurtosis {kurtosis:.1f}). Large values that coincide by chance then pass for edges, "
        f"even with probabilities near 1. {_remedy(panel)}"
    ]
