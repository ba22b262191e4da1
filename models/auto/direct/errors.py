"""From a linear forecast to a distribution, by modelling its past errors on the first of the scales.

    y[t+h, i] = linear[t, i] + correction[t, i] + spread[t, i, side] * error,    side = the sign of the error

1. The correction is a perceptron's (`filters.perceptron`), times the slope of the errors on its past predictions.
2. The spread on each side is a log-linear regression of the absolute errors on signs of volatility.
3. The shape is the distribution of the recent standardised errors.

All are fitted recursively on the outcomes known at t, so every error is out of sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spillover.filters import direct, perceptron
from spillover.filters.numerics.smoothing import exponential_means, lagged
from spillover.models.auto.direct.adjustments import Adjustments
from spillover.models.auto.direct.baselines import LASTING, QUICK, SLOW, as_columns, or_typical
from spillover.models.auto.direct.distribution import SCORES, shape_of
from spillover.models.auto.direct.location import ScaledPanel, later
from spillover.models.auto.direct.profiles import Profile

_ERROR_PROFILE_DECAY = 0.85  # per cycle, of the errors' sizes by phase, which are noisy and need a long memory
_SHAPE_STEPS = 400  # the latest origins that give the shape: more are steadier, and staler
_SHAPE_VALUES = 12_000  # to which their errors are thinned, since each refit sorts them
_SHAPE_BURN_IN = 4  # the first one in so many origins, and so many horizons, are left out: spreads were guesses then
_FIRST_GROWTH = 0.25  # the power of the horizon in the errors, until any is seen: between noise and a random walk
_LARGEST_ERROR = 50.0  # in typical changes, so that one outlier does not inflate the spread for long
_WIDEST_FOR_A_GAP = 3.0  # the most that missing values widen a forecast, since few series are true random walks
_LEAST_UNIT = 0.05  # typical changes, added to a node's range and its usual error, which divide other things
_GAP_SATURATION = 3  # usual errors, past which a larger gap adds little under its tanh
_HOLIDAY_ERROR = 0.2  # of a holiday's expected effect is added to the usual error, since holidays are few to learn from
_LARGEST_INPUT = 6.0  # of the perceptron, which would extrapolate linearly
_PRIOR_SLOPE = 0.3  # of the errors on its predictions
_PRIOR_ORIGINS = 20  # the weight of that prior

# Added to a ratio before its log is taken, so that one near zero is no outlier among the regressors.
_CHANGE_OFFSET = 0.15
_ERROR_OFFSET = 0.1
_PHASE_OFFSET = 0.2


class HorizonForecasts(NamedTuple):
    """By origin. A quantile is the location, plus the shape's times the spread on its side."""

    ahead: int
    horizon: int  # of the errors, which is shorter past the reach
    location: np.ndarray  # (T, N)
    above: np.ndarray  # (T, N)
    below: np.ndarray  # (T, N)
    errors: np.ndarray  # (T, N) in spreads; NaN until the outcome is known

    def shapes(self, origins: slice) -> np.ndarray:
        """(origin, SCORES), each from the recent origins whose outcomes were known."""
        n_steps, nodes = self.errors.shape
        shapes = np.empty((n_steps, len(SCORES)))
        shapes[origins] = shape_of(self.errors[:0], self.horizon)
        for arrived, served in direct.refit_schedule(min(origins.stop, n_steps), self.horizon):
            if served.stop > origins.start:
                first = max(arrived.stop - _SHAPE_STEPS, arrived.stop // _SHAPE_BURN_IN, _SHAPE_BURN_IN * self.horizon)
                recent = self.errors[first : arrived.stop]
                shapes[served] = shape_of(recent[:, :: min(recent.size // _SHAPE_VALUES + 1, nodes)], self.horizon)
        # The past errors' median is left out: the regressions have learned from those errors since.
        return shapes[origins] - shapes[origins][:, SCORES == 0]

    def quantiles(self, origins: slice) -> np.ndarray:
        """(origin, SCORES, N)"""
        shape = self.shapes(origins)[..., None]
        spread = np.where(shape > 0, self.above[origins, None], self.below[origins, None])
        return self.location[origins, None] + shape * spread


def _corrections(inputs: np.ndarray, errors: np.ndarray, importance: np.ndarray, horizon: int) -> np.ndarray:
    predicted = perceptron.predictions(inputs, errors, importance, horizon)
    weighed = predicted * importance / (0.5 + np.abs(errors - predicted / 2))  # as for a median
    sums = np.transpose([np.nansum(weighed * each, axis=1) for each in (errors, predicted)])
    products, squares = np.nan_to_num(exponential_means(later(sums, -horizon), LASTING)).T
    origins = np.minimum(np.arange(len(errors)), 1 / (1 - LASTING)) / np.sqrt(horizon)
    slope = (origins * products / (squares + 1e-12) + _PRIOR_ORIGINS * _PRIOR_SLOPE) / (origins + _PRIOR_ORIGINS)
    return slope.clip(0, 1)[:, None] * predicted


class ErrorModel:
    """`targets` are the panel's values, with counts jittered so that they have no ties."""

    def __init__(self, scaled: ScaledPanel, adjustments: Adjustments, targets: np.ndarray) -> None:
        base = scaled.base
        self._scaled = scaled
        self._targets = scaled.scale.forward(adjustments.removed(targets))
        self._adjustments = adjustments
        self._range = exponential_means(np.abs(base.lasting_level - base.filled), LASTING)
        self._range += _LEAST_UNIT * base.typical_change
        recent = or_typical(exponential_means(base.abs_changes, QUICK))
        changes = recent, base.of_panel(recent), np.where(np.isnan(base.abs_changes), recent, base.abs_changes)
        self._state = [np.log(each / base.typical_change + _CHANGE_OFFSET) for each in changes]
        self._state.append(np.arcsinh((base.filled - base.lasting_level) / self._range))
        self._gaps = [base.filled - exponential_means(base.filled, each) for each in (QUICK, SLOW)]
        times = np.arange(len(targets))[:, None]
        self._unseen = times - np.maximum.accumulate(np.where(np.isnan(self._targets), -1, times))

    def _columns(self, location: np.ndarray, revealed: np.ndarray, usual: np.ndarray, horizon: int) -> list[np.ndarray]:
        """What can make an error larger than `usual`: the errors `revealed` lately, recent changes, a large forecast
        move, a location near the edge of the node's range, and each season's phase."""
        base, sizes = self._scaled.base, np.abs(revealed)
        place = np.tanh((location - base.lasting_level) / self._range / 2)
        columns = [np.log(exponential_means(sizes, decay) / usual + _ERROR_OFFSET) for decay in (QUICK, LASTING)]
        columns += [*self._state, place, np.abs(place)]
        relative = np.where(np.isnan(sizes), 1, sizes / usual)
        for phases in base.seasons:
            means = exponential_means(relative, _ERROR_PROFILE_DECAY, phases.previous)
            at_phase = Profile(phases, means, phases.season.reach).ahead(horizon)
            columns += [np.log(each + _PHASE_OFFSET) for each in (at_phase, at_phase.mean(axis=1, keepdims=True))]
        gaps = [
            location - base.filled,
            revealed,
            *self._gaps,
            *(each.ahead(horizon) for each in base.profiles.anomalies),
        ]
        for gap in gaps + [each.ahead(horizon) - location for each in base.profiles.smoothed[:1]]:
            ratio = (gap / usual).astype(np.float32)
            columns += [np.tanh(ratio / _GAP_SATURATION), np.log1p(np.abs(ratio))]
        return columns

    def forecasts(
        self, linear: np.ndarray, by_scale: Sequence[np.ndarray], regressors: np.ndarray, horizon: int
    ) -> HorizonForecasts:
        """`linear` is the average of the forecasts `by_scale`; `regressors` are those of this scale's."""
        scale, base = self._scaled.scale, self._scaled.base
        location = scale.forward(linear)
        holidays = self._adjustments.holiday_effects(horizon)
        errors = np.where(base.has_moved, later(self._targets, horizon) - location, np.nan)
        revealed = later(errors, -horizon)
        in_changes = np.minimum(np.abs(revealed) / lagged(base.typical_change, horizon), _LARGEST_ERROR)
        growth = or_typical(exponential_means(in_changes, SLOW)).mean(axis=1, keepdims=True)
        by_changes = base.typical_change * np.where(growth > 0, growth, horizon**_FIRST_GROWTH)
        usual = exponential_means(np.abs(revealed), SLOW)
        usual = np.where(np.isnan(usual), by_changes, usual) + _LEAST_UNIT * base.typical_change
        widening = np.minimum(np.sqrt(1 + self._unseen / horizon), _WIDEST_FOR_A_GAP)
        unit = np.sqrt(usual * by_changes) * widening + _HOLIDAY_ERROR * np.abs(holidays)
        ones = np.ones(unit.shape)
        columns = [ones, np.log(by_changes / usual) / 2, np.log(unit / np.sqrt(usual * by_changes))]
        columns += self._columns(location, revealed, usual, horizon)
        design = as_columns(columns, ones)
        disagreements = as_columns([scale.forward(each) - location for each in by_scale], unit)
        moves = regressors * (base.typical_change / unit / 2).astype(np.float32)[..., None]
        inputs = np.concatenate([design, disagreements, moves], axis=2)
        inputs = np.arcsinh(inputs, out=inputs).clip(-_LARGEST_INPUT, _LARGEST_INPUT, out=inputs)
        correction = (
            2 * unit * _corrections(inputs, errors / unit / 2, self._scaled.importance_of(location, unit), horizon)
        )
        location, errors = location + correction * base.has_moved, errors - correction
        above = unit * direct.spreads(design, np.where(errors > 0, errors / unit, np.nan), horizon)
        below = unit * direct.spreads(design, np.where(errors <= 0, -errors / unit, np.nan), horizon)
        standard = (errors / np.where(errors > 0, above, below)).astype(np.float32)
        above, below = above + self._adjustments.doubt, below + self._adjustments.doubt
        if not base.has_started.all():  # such a node is taken to be like the others
            others = np.ma.array(location, mask=~base.has_started)
            apart = np.where(base.has_started, 0, others.std(axis=1, keepdims=True).filled(0))
            location = np.where(base.has_started, location, others.mean(axis=1, keepdims=True).filled(0))
            above, below = above + apart, below + apart
        return HorizonForecasts(horizon, horizon, location, above, below, standard)
