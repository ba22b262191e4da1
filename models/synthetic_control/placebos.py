"""The controls' own placebos: each is predicted from the others over the affected rows, where the right effect is zero.

They say which specifications to trust on this panel, how much wider than it thinks each one's errors are, and whether
some control was affected after all. A placebo is scored on its sum over those rows, which is what users ask about.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax, stdtr, stdtrit

from spillover.models.synthetic_control import specifications
from spillover.models.synthetic_control.design import Study

# Neither the rows nor the placebos are independent, and no specification is true, so each counts for a part.
_EVIDENCE_POWER, _PLACEBO_POWER, _SCALE_POWER = 0.5, 0.5, 0.3
_UNLIKE = 0.05  # the chance that a series is unlike the controls, so that their placebos say nothing of it
_MOST_COUNTED, _MOST_DEPARTURES, MOST_DRAWN = 20, 40, 40
_SCORING_DOF, _FEWEST_STEPS = 5, 3
_MATCHED, _PRIOR_PLACEBOS, _WIDENING = 0.8, 10, (0.75, 4.0)  # the quantile of the errors' sizes that is matched


class Trial(NamedTuple):
    """One series' specifications, over all the scales."""

    log_evidence: np.ndarray  # of its earlier rows, as a density of the levels
    errors: np.ndarray  # of the mean of its later rows, in Student-t scales
    log_scores: np.ndarray  # of that mean, as a density of the levels
    sum_sd: np.ndarray  # that scale, for the sum of the levels, to first order
    gaps: np.ndarray  # (specification, later row) levels less their forecasts; zero where missing
    dof: int


def trial(study: Study, series: int, start: int, most: int = _MOST_DEPARTURES) -> Trial:
    is_seen = ~np.isnan(np.append(study.earlier(study.scales[0], series, start), study.levels[start:, series]))
    is_seen[-1] |= not is_seen[start:].any()  # then only its evidence is read
    count = is_seen[start:].sum()
    weights, dof = is_seen[start:] / count, int(is_seen[:start].sum()) - 1
    parts = []
    for scale in study.scales:
        values, slopes = scale.values[:, series], scale.log_slopes(series)
        found = specifications.forecasts(
            study.equations(scale, series, start, most), study.earlier(scale, series, start), weights
        )
        errors = (np.nan_to_num(values[start:]) - found.means) @ weights / found.sum_sd
        squares = errors**2 * max(dof - 2, 1) / dof  # in variances
        sd = found.sum_sd * np.exp(-slopes[start:] @ weights)
        log_scores = -np.log(sd) - (_SCORING_DOF + 1) / 2 * np.log1p(squares / (_SCORING_DOF - 2))
        gaps = np.nan_to_num(study.levels[start:, series] - scale.to_levels(series, found.means))
        evidence = found.log_evidence + slopes[np.flatnonzero(is_seen[:start])[1:]].sum()
        parts.append((evidence, errors, log_scores, count * sd, gaps))
    return Trial._make([*map(np.concatenate, zip(*parts, strict=True)), dof])


class PlaceboCalibration(NamedTuple):
    """What some placebos say of each specification."""

    log_scores: np.ndarray
    widening: np.ndarray  # of its errors' sd

    def weights(self, log_evidence: np.ndarray, scales: int, unlike: float = _UNLIKE) -> np.ndarray:
        """The choice of scale is tempered once more, since the two err in different ways and average well."""
        prior = (1 - unlike) * softmax(_PLACEBO_POWER * self.log_scores) + unlike / len(log_evidence)
        logs = (_EVIDENCE_POWER * log_evidence + np.log(prior)).reshape(scales, -1)
        return (softmax(logs, axis=1) * softmax(_SCALE_POWER * logsumexp(logs, axis=1))[:, None]).ravel()

    def sum_sd(self, found: Trial, weights: np.ndarray) -> float:
        """The Student-t scale of the sum of a series' later levels, under these `weights` of its specifications."""
        sums = found.gaps.sum(axis=1)
        return float(np.sqrt(weights @ ((found.sum_sd * self.widening) ** 2 + (sums - weights @ sums) ** 2)))


class ControlPlacebos(NamedTuple):
    """By control, and NaN for one that was not seen later or never changes."""

    scores: np.ndarray  # its summed effect, as a standard normal
    effects: np.ndarray  # that sum, in levels
    paths: np.ndarray  # (later row, at most MOST_DRAWN controls) its running sum, in sds of the last


def _is_informative(study: Study, control: int) -> bool:
    earlier, later = study.earlier(study.scales[0], control, study.first), study.levels[study.first :, control]
    earlier = earlier[~np.isnan(earlier)]
    return bool(len(earlier) >= _FEWEST_STEPS and np.ptp(earlier) > 0 and not np.isnan(later).all())


def run(study: Study) -> tuple[PlaceboCalibration, ControlPlacebos]:
    chosen = [index for index, control in enumerate(study.controls.tolist()) if _is_informative(study, control)]
    drawn = chosen[:: max(int(np.ceil(len(chosen) / MOST_DRAWN)), 1)]
    trials = {}
    for index in chosen:
        found = trial(study, study.controls[index], study.first)
        trials[index] = found if index in drawn else found._replace(gaps=found.gaps.sum(axis=1, keepdims=True))
    # A placebo without donors says nothing of how to use them.
    teaching = {index: each for index, each in trials.items() if len(study.donors(study.controls[index]))}
    size, count = len(study.scales) * int(np.prod(specifications.SHAPE)), len(teaching)
    share = min(_MOST_COUNTED / max(count, 1), 1)
    lessons = PlaceboCalibration(
        share * sum((each.log_scores for each in teaching.values()), np.zeros(size)), np.ones(size)
    )
    if count:
        sizes = [np.abs(each.errors) / stdtrit(each.dof, (1 + _MATCHED) / 2) for each in teaching.values()]
        widening = np.quantile(sizes, _MATCHED, axis=0) ** (count / (count + _PRIOR_PLACEBOS))
        lessons = lessons._replace(widening=widening.clip(*_WIDENING))
    scores, effects = np.full((2, len(study.controls)), np.nan)
    paths = []
    for index, each in trials.items():
        others = lessons._replace(log_scores=lessons.log_scores - share * each.log_scores * (index in teaching))
        weights = others.weights(each.log_evidence, len(study.scales))
        scores[index] = ndtri(np.clip(weights @ stdtr(each.dof, each.errors / lessons.widening), 1e-15, 1 - 1e-15))
        effects[index] = weights @ each.gaps.sum(axis=1)
        if index in drawn:
            paths.append(weights @ each.gaps.cumsum(axis=1) / lessons.sum_sd(each, weights))
    return lessons, ControlPlacebos(scores, effects, np.reshape(paths, (len(paths), len(study.levels) - study.first)).T)
