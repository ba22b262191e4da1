"""Placebos on the controls: each is predicted from the others over the post-period, where its true effect is zero.

1. Every specification forecasts each control's mean over the post-period, which is what users ask about.
2. The sum of the controls' log scores, tempered, is a prior over the specifications. A series' weights are that prior
   times its own tempered marginal likelihood.
3. A quantile of the controls' standardised errors says how much to widen each specification's sd.
4. Each control's own effect, under the weights from the other controls, shows whether it was affected after all.

In-space placebos are those of Abadie, Diamond and Hainmueller (2010), who use them for a permutation test.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax, stdtr, stdtrit

from spillover.models.synthetic_control import specifications
from spillover.models.synthetic_control.design import Study
from spillover.models.synthetic_control.specifications import Equation

# Neither the time steps nor the placebos are independent, and no specification is true, so each is tempered.
_EVIDENCE_POWER = 0.5
_PLACEBO_POWER = 0.5
_SCALE_POWER = 0.3

_UNLIKE = 0.05  # the prior probability that a series is unlike the controls, so that their placebos say nothing of it
_MOST_COUNTED = 20  # placebos; more count only as this many, or all weight would go to one specification
_MOST_DEPARTURES = 40  # donors of a control that get their own coefficient; fewer than if treated, to save time
MOST_DRAWN = 40  # controls whose paths are kept, for a legible figure
_SCORING_DOF = 5  # of the Student-t score, so that one affected control cannot decide the weights
_FEWEST_STEPS = 3  # observations in a control's pre-period, to estimate its variance
_MATCHED = 0.8  # the quantile of the absolute errors that is matched: a higher one is nearer the tails, and noisier
_PRIOR_PLACEBOS = 10  # the widening is shrunk towards none, with the weight of this many placebos
_WIDENING = 0.75, 4.0  # its bounds; narrowing is the riskier, so less of it is allowed


class Trial(NamedTuple):
    """One series' specifications, over all the scales."""

    log_evidence: np.ndarray  # of its pre-period, as a density of the levels; tempered if that is long
    errors: np.ndarray  # of its mean under treatment, in Student-t scales
    log_scores: np.ndarray  # of that mean, as a density of the levels
    sum_sd: np.ndarray  # that scale, for the sum of the levels, to first order
    gaps: np.ndarray  # (specification, time under treatment) levels less their forecasts; zero where missing
    dof: int


def trial(study: Study, series: int, start: int, most: int = _MOST_DEPARTURES) -> Trial:
    return trial_of(study, series, start, [study.equations(scale, series, start, most) for scale in study.scales])


def trial_of(study: Study, series: int, start: int, by_scale: list[list[Equation]]) -> Trial:
    """Only its errors, log scores and gaps depend on the series' values from the `start` on."""
    later = study.levels[start:, series]
    is_seen = ~np.isnan(np.append(study.earlier(study.scales[0], series, start), later))
    is_seen[study.end :] = False
    is_seen[study.end - 1] |= not is_seen[start:].any()  # then only its evidence is read
    count = is_seen[start:].sum()
    weights, dof = is_seen[start:] / count, int(is_seen[:start].sum()) - 1
    parts = []
    for scale, equations in zip(study.scales, by_scale, strict=True):
        values, slopes = scale.values[:, series], scale.log_slopes(series)
        found = specifications.forecasts(equations, study.earlier(scale, series, start), weights)
        errors = (np.nan_to_num(values[start:]) - found.means) @ weights / found.sum_sd
        squares = errors**2 * max(dof - 2, 1) / dof  # in variances
        sd = found.sum_sd * np.exp(-slopes[start:] @ weights)
        sum_sd = count * found.sum_sd * scale.level_per_unit(found.means @ weights)
        log_scores = -np.log(sd) - (_SCORING_DOF + 1) / 2 * np.log1p(squares / (_SCORING_DOF - 2))
        gaps = np.nan_to_num(later - scale.to_levels(series, found.means))[:, : study.end - start]
        evidence = found.log_evidence + slopes[np.flatnonzero(is_seen[:start])[1:]].sum()
        power = min(study.counted_steps / max(dof, 1), 1) ** 0.5
        parts.append((power * evidence, errors, log_scores, sum_sd, gaps))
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
    """By control, and NaN for one that was not observed in the post-period or never changes."""

    scores: np.ndarray  # its summed effect, as a standard normal
    effects: np.ndarray  # that sum, in levels times any offset
    paths: np.ndarray  # (time under treatment, at most MOST_DRAWN controls) its running sum, in sds of the last


def _is_informative(study: Study, control: int) -> bool:
    earlier, later = (
        study.earlier(study.scales[0], control, study.first),
        study.levels[study.first : study.end, control],
    )
    earlier = earlier[~np.isnan(earlier)]
    return bool(len(earlier) >= _FEWEST_STEPS and np.ptp(earlier) > 0 and not np.isnan(later).all())


def run(study: Study, among: np.ndarray | None = None) -> tuple[PlaceboCalibration, ControlPlacebos]:
    """On all the controls, unless they must be `among` some."""
    wanted = np.flatnonzero(np.isin(study.controls, study.controls if among is None else among))
    chosen = [index for index in wanted if _is_informative(study, study.controls[index])]
    drawn = chosen[:: max(int(np.ceil(len(chosen) / MOST_DRAWN)), 1)]
    trials = {}
    for index in chosen:
        found = trial(study, study.controls[index], study.first)
        trials[index] = found if index in drawn else found._replace(gaps=found.gaps.sum(axis=1, keepdims=True))
    # A placebo without donors says nothing of how to use them.
    with_donors = {index: each for index, each in trials.items() if len(study.donors(study.controls[index]))}
    size, count = len(study.scales) * int(np.prod(specifications.SHAPE)), len(with_donors)
    share = min(_MOST_COUNTED / max(count, 1), 1)
    widening = np.ones(size)
    if count:
        sizes = [np.abs(each.errors) / stdtrit(each.dof, (1 + _MATCHED) / 2) for each in with_donors.values()]
        widening = (np.quantile(sizes, _MATCHED, axis=0) ** (count / (count + _PRIOR_PLACEBOS))).clip(*_WIDENING)
    calibration = PlaceboCalibration(
        share * sum((each.log_scores for each in with_donors.values()), np.zeros(size)), widening
    )
    scores, effects = np.full((2, len(study.controls)), np.nan)
    paths = []
    for index, each in trials.items():
        others = calibration._replace(
            log_scores=calibration.log_scores - share * each.log_scores * (index in with_donors)
        )
        weights = others.weights(each.log_evidence, len(study.scales))
        scores[index] = ndtri(np.clip(weights @ stdtr(each.dof, each.errors / calibration.widening), 1e-15, 1 - 1e-15))
        effects[index] = weights @ each.gaps.sum(axis=1) * study.sizes(study.controls[[index]]).item()
        if index in drawn:
            paths.append(weights @ each.gaps.cumsum(axis=1) / calibration.sum_sd(each, weights))
    shape = len(paths), study.end - study.first
    return calibration, ControlPlacebos(scores, effects, np.reshape(paths, shape).T)
