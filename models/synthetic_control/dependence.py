"""The covariance of the treated series' shocks, which decides the interval of their total.

1. Start from the correlation of their one-step errors in the pre-period, shrunk towards its mean.
2. Analyse the mean of the treated series as one more series. A slow drift that they share hardly shows in one-step
   errors, but it does in the uncertainty of that mean.
3. Raise every correlation towards one until the total is as uncertain as that implies. If no correlation is enough,
   inflate all the variances too.
"""

import numpy as np

from spillover.models.synthetic_control import placebos
from spillover.models.synthetic_control.design import Study
from spillover.models.synthetic_control.filter import MOST_DEPARTURES
from spillover.models.synthetic_control.placebos import PlaceboCalibration

_FEWEST_STEPS = 5  # observations of the treated series' mean, below which step 2 is skipped
_MOST_ADDED = 0.999  # correlation, which keeps the matrix positive definite
_MOST_WIDENED = 2.0  # the largest factor for the sds, since it rests on a single series
_MEAN_UNLIKE = 0.5  # the prior probability that the controls' placebos say nothing of a mean of series


def _of_errors(errors: np.ndarray) -> np.ndarray:
    """The correlation of (series, time) one-step errors. Shrinking it towards its mean keeps the variance of their
    total."""
    count, n_steps = errors.shape
    lengths = np.sqrt(np.nansum(errors**2, axis=1, keepdims=True))
    scaled = np.nan_to_num(errors / np.where(lengths > 0, lengths, np.inf))
    correlation = scaled @ scaled.T
    np.fill_diagonal(correlation, 1)
    mean = np.clip((correlation.sum() - count) / (count * (count - 1)), 0, _MOST_ADDED)
    shrinkage = count / (count + n_steps)
    return (1 - shrinkage) * correlation + shrinkage * (mean + (1 - mean) * np.eye(count))


def covariance(study: Study, calibration: PlaceboCalibration, errors: np.ndarray) -> np.ndarray:
    """Of the treated series' standardised shocks, given their pre-period `errors`."""
    count = len(errors)
    if count == 1:
        return np.ones((1, 1))
    found, together = _of_errors(errors), study.with_treated_mean()
    if (~np.isnan(together.levels[: study.first, -1])).sum() < _FEWEST_STEPS:
        return found
    *trials, of_mean = (placebos.trial(together, each, study.first, MOST_DEPARTURES) for each in together.treated)
    scales = len(study.scales)
    own = np.array([calibration.sum_sd(each, calibration.weights(each.log_evidence, scales)) for each in trials])
    wanted = (count * calibration.sum_sd(of_mean, calibration.weights(of_mean.log_evidence, scales, _MEAN_UNLIKE))) ** 2
    implied, most = own @ found @ own, own.sum() ** 2
    added = np.clip((wanted - implied) / max(most - implied, 1e-300), 0, _MOST_ADDED)
    return ((1 - added) * found + added) * np.clip(wanted / most, 1, _MOST_WIDENED**2)
