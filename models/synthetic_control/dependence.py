"""How the treated series' errors move together, which decides the interval of their total."""

import numpy as np

from spillover.models.synthetic_control import placebos
from spillover.models.synthetic_control.design import Study
from spillover.models.synthetic_control.filter import MOST_DEPARTURES
from spillover.models.synthetic_control.placebos import PlaceboCalibration

_FEWEST_STEPS, _MOST_ADDED, _MOST_WIDENED = 5, 0.999, 2.0
_MEAN_UNLIKE = 0.5  # the chance that the controls' placebos say nothing of a mean of series


def _of_errors(errors: np.ndarray) -> np.ndarray:
    """For (series, earlier row) one-step errors. It is shrunk towards their mean correlation, which keeps the variance
    of their total."""
    count, rows = errors.shape
    lengths = np.sqrt(np.nansum(errors**2, axis=1, keepdims=True))
    scaled = np.nan_to_num(errors / np.where(lengths > 0, lengths, np.inf))
    correlation = scaled @ scaled.T
    np.fill_diagonal(correlation, 1)
    mean = np.clip((correlation.sum() - count) / (count * (count - 1)), 0, _MOST_ADDED)
    shrinkage = count / (count + rows)
    return (1 - shrinkage) * correlation + shrinkage * (mean + (1 - mean) * np.eye(count))


def covariance(study: Study, lessons: PlaceboCalibration, errors: np.ndarray) -> np.ndarray:
    """Of the treated series' standardised shocks. It is the correlation of their `errors`, raised until the total is as
    uncertain as their mean is when it is analysed as a series; and if no correlation is enough, all are widened. A slow
    drift that they share hardly shows in one row's errors, but it does in that mean."""
    count = len(errors)
    if count == 1:
        return np.ones((1, 1))
    found, unison = _of_errors(errors), study.in_unison()
    if (~np.isnan(unison.levels[: study.first, -1])).sum() < _FEWEST_STEPS:
        return found
    *trials, of_mean = (placebos.trial(unison, each, study.first, MOST_DEPARTURES) for each in unison.treated)
    scales = len(study.scales)
    own = np.array([lessons.sum_sd(each, lessons.weights(each.log_evidence, scales)) for each in trials])
    wanted = (count * lessons.sum_sd(of_mean, lessons.weights(of_mean.log_evidence, scales, _MEAN_UNLIKE))) ** 2
    implied, most = own @ found @ own, own.sum() ** 2
    added = np.clip((wanted - implied) / max(most - implied, 1e-300), 0, _MOST_ADDED)
    return ((1 - added) * found + added) * np.clip(wanted / most, 1, _MOST_WIDENED**2)
