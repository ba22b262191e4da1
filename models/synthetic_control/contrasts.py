"""A ring's mean against the controls': a difference in differences with autocorrelated errors.

It tests whether the nearest controls moved together, since a shift that is invisible in each of them can be clear in
their mean. It also bounds the uncertainty of a ring's total, for `dependence`.

    the ring's mean - the mean of the controls beyond it = a constant + covariates + error

It is fitted to the pre-period, in levels and in logs and under each error process, and these are averaged by their
marginal likelihoods. The shift is the post-period's mean error. Placebos that move the pattern (`rings`)
correct its sd. The far controls' coefficient is held at one: their mean is as noisy as the ring's, so a fitted one is
attenuated and leaves a part of every common swing in the error, which costs most of the test's power.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtr, stdtrit

from spillover.filters import local_level
from spillover.models import gaps
from spillover.models.synthetic_control import specifications
from spillover.models.synthetic_control.design import MOST_MISSING, ScaledSeries, Study, own_season
from spillover.models.synthetic_control.rings import Rings, moved_patterns, widening

_PROCESSES = specifications.processes(persistences=(0, 0.35, 0.7))  # a finer grid, since the power rests on it
FEWEST_STEPS = 5  # observations of a mean before the intervention, below which it is not analysed
_LEAST_WIDENING = 0.9  # a few placebos that overlap should not narrow an interval much


class PooledShift(NamedTuple):
    """Of a ring's levels, per node and exposed time step. Under a log transform the levels are logs."""

    mean: float
    scale: float  # of its Student-t distribution
    dof: int
    nodes: int
    donors: int  # with none, the ring is compared with its own past

    @property
    def p_value(self) -> float:
        return float(2 * stdtr(self.dof, -abs(self.mean) / self.scale))

    def half_width(self, level: float) -> float:
        return float(self.scale * stdtrit(self.dof, (1 + level) / 2))

    def detectable(self, significance: float, power: float) -> float:
        return self.half_width(1 - significance) + self.half_width(2 * power - 1)


class Contrasts:
    """Of the affected series' post-period, only that of the `tested` is read. The others follow the controls there."""

    def __init__(self, study: Study, tested: np.ndarray | None = None) -> None:
        self.study = study
        is_hidden = np.zeros(study.levels[: study.end].shape, dtype=bool)
        is_hidden[study.first :, np.setdiff1d(study.treated, [] if tested is None else tested).astype(int)] = True
        self.filled = [
            gaps.interpolated(np.where(is_hidden, np.nan, each.values[: study.end])) for each in study.scales
        ]

    def is_seen(self, group: np.ndarray, others: np.ndarray) -> np.ndarray:
        is_missing = np.isnan(self.study.levels[: self.study.end])
        return np.all([is_missing[:, each].mean(axis=1) <= MOST_MISSING for each in (group, others) if len(each)], 0)

    def _on_scale(
        self, scale: ScaledSeries, filled: np.ndarray, group: np.ndarray, others: np.ndarray, is_placebo: bool
    ) -> np.ndarray:
        """(3, process): the log marginal likelihood, the shift and its scale, all as of the group's mean level."""
        study, is_seen = self.study, self.is_seen(group, others)
        first, weights = study.first, is_seen[study.first :] / is_seen[study.first :].sum()
        baseline = filled[:, others].mean(axis=1, keepdims=True) if len(others) else filled[:, :0]
        contrast = filled[:, group].mean(axis=1) - baseline.sum(axis=1)
        contrast -= contrast[is_seen.argmax()]
        known = np.where(is_seen, contrast, np.nan)[:first]
        columns = [study.covariate_contrasts(group, others)[: study.end]]
        if not is_placebo:
            columns.append(own_season(known, baseline, study.panel))
        design = specifications.free_design(np.hstack(columns), np.flatnonzero(is_seen[:first]))
        least = specifications.least_variance(filled[:first, group]) / len(group)
        found = local_level.scores(_PROCESSES, design.priors, design.columns, known, weights, least)
        shifts = (contrast[first:] - found.forecasts[:, 0]) @ weights
        sizes = scale.level_per_unit(filled[:, group]).mean(axis=1)
        evidence = found.log_evidence[:, 0] - np.log(sizes[:first][is_seen[:first]][1:]).sum()
        # In logs the levels' slope is taken midway between what was observed and what was predicted.
        unit = sizes[first:] @ weights * scale.level_per_unit(-shifts / 2)
        return np.array([evidence, unit * shifts, unit * np.sqrt(found.scale * found.sum_variance)[:, 0]])

    def shift(self, group: np.ndarray, others: np.ndarray, is_placebo: bool = False) -> PooledShift | None:
        """None if too little was observed."""
        is_seen, first = self.is_seen(group, others), self.study.first
        if is_seen[:first].sum() < FEWEST_STEPS or not is_seen[first:].any():
            return None
        by_scale = zip(self.study.scales, self.filled, strict=True)
        evidence, shifts, scales = np.hstack([self._on_scale(*each, group, others, is_placebo) for each in by_scale])
        weights = softmax(evidence)
        mean = weights @ shifts
        scale, unit = np.sqrt(weights @ (scales**2 + (shifts - mean) ** 2)), self.study.sizes(group).mean()
        return PooledShift(unit * mean, unit * scale, int(is_seen[:first].sum()) - 1, len(group), len(others))

    def widenings(self, rings: Rings, unions: list[list[int]]) -> np.ndarray:
        """The factor for the scale of the mean over each of these unions of rings."""
        scores, sizes = np.zeros((0, len(unions))), np.ones(len(unions))
        for *moved, donors in moved_patterns(self.study, rings):
            groups = [np.concatenate([moved[hop] for hop in union]) for union in unions]
            shifts = [self.shift(each, donors, is_placebo=True) for each in groups]
            scores = np.vstack([scores, [each.mean / each.scale if each else 0 for each in shifts]])
            sizes = np.array([len(each) for each in groups])
        n_disjoint = len(self.study.controls) / sizes
        return np.maximum([widening(*each) for each in zip(scores.T, n_disjoint, strict=True)], _LEAST_WIDENING)


def outermost_shift(study: Study, rings: Rings) -> PooledShift | None:
    """The study must take all the rings as affected. None if the outermost has too few values."""
    ring = rings.nodes[-1]
    contrasts = Contrasts(study, tested=ring)
    if (found := contrasts.shift(ring, study.controls)) is None:
        return None
    # Time steps before a node's exposure add noise to the mean, and no shift.
    is_exposed = np.arange(study.first, study.end)[:, None] >= study.starts[ring]
    if not (share := is_exposed[contrasts.is_seen(ring, study.controls)[study.first :]].mean()):
        return None
    (factor,) = contrasts.widenings(rings, [[len(rings.nodes) - 1]])
    # The placebos may make a warning rarer, but not more common.
    return found._replace(mean=found.mean / share, scale=max(factor, 1) * found.scale / share)
