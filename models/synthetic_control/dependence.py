"""The covariance of the treated and exposed series' shocks, which decides the intervals of their totals.

1. Start from the correlation of their one-step errors in the pre-period, shrunk towards its mean.
2. Analyse each ring's mean as one more series, and that of all the rings. A slow drift that the series share hardly
   shows in one-step errors, but it does in the uncertainty of their mean. With exposed nodes, a difference in
   differences bounds that uncertainty (`contrasts`), and placebos that move the whole pattern correct it (`rings`).
3. Within each ring, raise every correlation towards one until its total is as uncertain as that implies. If no
   correlation is enough, inflate its variances too.
4. Raise the correlation between the rings' totals likewise, for the total of all.
"""

import numpy as np

from spillover.models.synthetic_control import placebos
from spillover.models.synthetic_control.contrasts import FEWEST_STEPS, Contrasts
from spillover.models.synthetic_control.design import Study
from spillover.models.synthetic_control.filter import MOST_DEPARTURES, Average
from spillover.models.synthetic_control.placebos import PlaceboCalibration
from spillover.models.synthetic_control.rings import Rings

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


def _own_sds(study: Study, calibration: PlaceboCalibration, averages: list[Average]) -> np.ndarray:
    """Of each series' sum, as if all had started at once."""
    sds = []
    for series, average in zip(study.treated, averages, strict=True):
        found = average.trial
        if study.starts[series] > study.first:
            found = placebos.trial(study, series, study.first, MOST_DEPARTURES)
        sds.append(calibration.sum_sd(found, calibration.weights(found.log_evidence, len(study.scales))))
    return np.array(sds) * study.sizes(np.array(study.treated))


def _sd_of_mean(pooled: Study, series: int, calibration: PlaceboCalibration) -> float:
    if (~np.isnan(pooled.levels[: pooled.first, series])).sum() < FEWEST_STEPS:
        return 0.0
    found = placebos.trial(pooled, series, pooled.first, MOST_DEPARTURES)
    return calibration.sum_sd(found, calibration.weights(found.log_evidence, len(pooled.scales), _MEAN_UNLIKE))


def _total_sds(study: Study, rings: Rings, calibration: PlaceboCalibration, unions: list[list[int]]) -> np.ndarray:
    """Of the sum over each union of rings, from their mean; zero where that has too few values."""
    groups = [np.concatenate([rings.nodes[hop] for hop in union]) for union in unions]
    donors = np.unique(np.concatenate([study.donors(each) for each in study.treated]))
    pooled = study.with_means(groups, donors)
    sizes = np.array([study.sizes(each).sum() for each in groups])
    sds = sizes * [_sd_of_mean(pooled, each, calibration) for each in pooled.treated]
    if len(rings.nodes) == 1:
        return sds
    contrasts = Contrasts(study)
    for index, group in enumerate(groups):
        if shift := contrasts.shift(group, donors):
            sds[index] = min(
                sds[index], shift.scale * len(group) * contrasts.is_seen(group, donors)[study.first :].sum()
            )
    return sds * contrasts.widenings(rings, unions)


def _share_needed(sds: np.ndarray, found: np.ndarray, limit: np.ndarray, wanted: float) -> float:
    """How far to move from one covariance towards another, for the total to have the `wanted` sd."""
    implied, most = sds @ found @ sds, sds @ limit @ sds
    return float(np.clip((wanted**2 - implied) / max(most - implied, 1e-300), 0, _MOST_ADDED))


def _within(found: np.ndarray, members: np.ndarray, sds: np.ndarray, wanted: float) -> np.ndarray:
    """With a shock that only these members share."""
    block = np.ix_(members, members)
    added = _share_needed(sds[members], found[block], np.ones(found[block].shape), wanted)
    is_member = np.isin(np.arange(len(found)), members)
    kept = np.where(is_member, np.sqrt(1 - added), 1)
    factors = np.where(is_member, np.clip(wanted / max(sds[members].sum(), 1e-300), 1, _MOST_WIDENED), 1)
    return (found * np.outer(kept, kept) + added * np.outer(is_member, is_member)) * np.outer(factors, factors)


def _between(found: np.ndarray, groups: list[np.ndarray], sds: np.ndarray, wanted: float) -> np.ndarray:
    """Towards groups whose totals are perfectly correlated. The covariance within each stays."""
    blocks, loadings = [np.ix_(each, each) for each in groups], np.zeros(len(found))
    for members, block in zip(groups, blocks, strict=True):
        with_total = found[block] @ sds[members]
        loadings[members] = with_total / np.sqrt(max(sds[members] @ with_total, 1e-300))
    limit = np.outer(loadings, loadings)
    for block in blocks:
        limit[block] = found[block]
    return found + _share_needed(sds, found, limit, wanted) * (limit - found)


def covariance(study: Study, rings: Rings, calibration: PlaceboCalibration, averages: list[Average]) -> np.ndarray:
    """Of the series' standardised shocks."""
    if len(averages) == 1:
        return np.ones((1, 1))
    found = _of_errors(np.array([each.errors[: study.first] for each in averages]))
    sds = _own_sds(study, calibration, averages)
    groups = {hop: np.searchsorted(study.treated, nodes) for hop, nodes in enumerate(rings.nodes) if len(nodes)}
    pooled = [hop for hop, members in groups.items() if len(members) > 1]
    unions = [[hop] for hop in pooled] + ([list(groups)] if len(groups) > 1 else [])
    wanted = _total_sds(study, rings, calibration, unions)
    for hop, total_sd in zip(pooled, wanted, strict=False):
        found = _within(found, groups[hop], sds, total_sd)
    return _between(found, list(groups.values()), sds, wanted[-1]) if len(groups) > 1 else found
