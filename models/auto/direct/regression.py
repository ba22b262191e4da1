"""The direct forecasts of one horizon h on one scale, from every origin t.

    y[i, t+h] = location[i, t] + spread[i, t, side] * error,    side = the sign of the error

1. The location is the last value plus a regression on the baseline's moves, pooled over the nodes.
2. The spread on each side is a log-linear regression of the absolute errors on signs of volatility.
3. The shape is the distribution of the recent standardised errors.

All three are fitted recursively (`filters.direct`) on the outcomes known at t, so every error is out of sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spillover.filters import direct
from spillover.filters.numerics.smoothing import exponential_means, lagged
from spillover.models.auto.direct.baselines import LASTING, QUICK, SLOW, Baselines, Profile, or_typical
from spillover.models.auto.direct.distribution import shape_of
from spillover.models.selection.scales import Scale

_HALF_LIFE = 300  # of the location's regression, in time steps: long, since it has many coefficients
_CYCLES_IN_A_HALF_LIFE = 3  # at least, so that a season's coefficients see several cycles
_LOSS_POWER = 0.7  # 1 would weigh observations wholly by their loss on the panel's scale, and 0 by their precision
_IMPORTANCE = 0.05, 5  # bounds on that loss relative to the node's usual, so that no few observations decide
_COVARIATE_DECAYS = 0.5, SLOW  # a covariate enters by its gaps from a recent and a long-run level
_ERROR_PROFILE_DECAY = 0.85  # per cycle, of the errors' sizes by phase, which are noisy and need a long memory
_SHAPE_STEPS = 400  # the latest origins that give the shape: more are steadier, and staler
_SHAPE_VALUES = 12_000  # to which their errors are thinned, since each refit sorts them
_SHAPE_BURN_IN = 4  # the first one in so many origins is left out, since the regressions knew little then
_LARGEST_ERROR = 50.0  # in volatilities, so that one outlier does not inflate the spread for long
_WIDEST_FOR_A_GAP = 3.0  # the most that missing values widen a forecast, since few series are true random walks
_LEAST_UNIT = 0.05  # typical changes, added to a node's range and its usual error, which divide other things
_GAP_SATURATION = 3  # usual errors, past which a larger gap to the profile adds little under its tanh

# Added to a ratio before its log is taken, so that one near zero is no outlier among the regressors.
_CHANGE_OFFSET = 0.15
_ERROR_OFFSET = 0.1
_PHASE_OFFSET = 0.2


class ScaledPanel:
    """`targets` are the panel's values, with counts jittered so that they have no ties."""

    def __init__(self, scale: Scale, baselines: Baselines, targets: np.ndarray, records: np.ndarray) -> None:
        self.scale = scale
        self.baselines = baselines
        self.targets = scale.forward(targets)
        self.records = records
        self.coefficients: dict[int, np.ndarray] = {}  # by horizon, the shared ones of each refit
        above, below = (scale.back(baselines.filled + sign * baselines.volatility, records) for sign in (1, -1))
        widths = above - below + 1e-300
        self.importance = (widths / exponential_means(widths, LASTING)).clip(*_IMPORTANCE) ** _LOSS_POWER
        self.range = exponential_means(np.abs(baselines.lasting_level - baselines.filled), LASTING)
        steps = np.where(np.isnan(baselines.abs_changes), baselines.recent_change, baselines.abs_changes)
        recent = baselines.recent_change, baselines.of_panel(baselines.recent_change), steps
        self.relative_volatility = [np.log(each / baselines.typical_change + _CHANGE_OFFSET) for each in recent]


class HorizonForecasts(NamedTuple):
    """By origin. A quantile is the location, plus the shape's times the spread on its side."""

    location: np.ndarray  # (T, N)
    above: np.ndarray  # (T, N)
    below: np.ndarray  # (T, N)
    shape: np.ndarray  # (T, SCORES)
    errors: np.ndarray  # (T, N) in spreads; NaN until the outcome is known

    def stretched(self, location: np.ndarray, widening: np.ndarray) -> "HorizonForecasts":
        """For a longer horizon, which has too few errors of its own."""
        return self._replace(location=location, above=self.above * widening, below=self.below * widening)

    def quantiles(self, origins: slice, knots: slice) -> np.ndarray:
        """(origin, knot, N)"""
        shape = self.shape[origins, knots, None]
        spread = np.where(shape > 0, self.above[origins, None], self.below[origins, None])
        return self.location[origins, None] + shape * spread


def later(values: np.ndarray, steps: int) -> np.ndarray:
    """The values led by so many time steps, or lagged if that is negative; NaN past the ends."""
    positions = np.arange(len(values)) + steps
    is_inside = (positions >= 0) & (positions < len(values))
    return np.where(is_inside[:, None], values[positions.clip(0, len(values) - 1)], np.nan)


def _covariate_moves(covariate: np.ndarray, base: Baselines, horizon: int) -> list[np.ndarray]:
    """The regressors from a covariate that is known ahead, rescaled from its typical change to the node's."""
    now, then = covariate[: len(base.values)], covariate[horizon : horizon + len(base.values)]
    change = exponential_means(np.abs(now - later(now, -1)), 1.0)
    unit = base.typical_change / np.where(change > 0, change, np.inf)
    return [(then - now) * unit, *((now - exponential_means(now, decay)) * unit for decay in _COVARIATE_DECAYS)]


def location_of(scaled: ScaledPanel, covariates: Sequence[np.ndarray], horizon: int) -> np.ndarray:
    """Its coefficients start from those of the power of two before the `horizon`, which have seen more outcomes."""
    shorter = 2 ** (int(horizon - 1).bit_length() - 1) if horizon > 1 else None
    if shorter and shorter not in scaled.coefficients:
        location_of(scaled, covariates, shorter)
    base = scaled.baselines
    moves = base.moves_ahead(horizon)
    for covariate in covariates:
        moves += _covariate_moves(covariate, base, horizon)
    parts = base.common_columns, base.in_volatilities(moves)
    outcomes = (later(base.values, horizon) - base.filled) / base.volatility
    outcomes[~base.has_moved] = np.nan
    half_life = max([_HALF_LIFE, *(_CYCLES_IN_A_HALF_LIFE * each.season.period for each in base.seasons)])
    predicted, scaled.coefficients[horizon] = direct.locations(
        lambda origins: np.concatenate([each[:, origins] for each in parts], axis=2, dtype=float),
        outcomes.T.copy(),
        scaled.importance.T.copy(),
        horizon,
        half_life,
        scaled.coefficients[shorter] if shorter else None,
    )
    return base.filled + predicted.T * base.volatility


def _spread_columns(
    scaled: ScaledPanel, location: np.ndarray, sizes: np.ndarray, usual: np.ndarray, horizon: int
) -> list[np.ndarray]:
    """What can make an error larger than `usual`: recent errors and changes, a large forecast move, a location near the
    edge of the node's range, and each season's phase. `sizes` are the absolute errors revealed at each time step."""
    base = scaled.baselines
    move = (location - base.filled) / usual
    place = np.tanh((location - base.lasting_level) / (scaled.range + _LEAST_UNIT * base.typical_change) / 2)
    columns = [np.log(exponential_means(sizes, decay) / usual + _ERROR_OFFSET) for decay in (QUICK, LASTING)]
    columns += [*scaled.relative_volatility, np.log1p(np.abs(move)), np.tanh(move / 2), place, np.abs(place)]
    relative = np.where(np.isnan(sizes), 1, sizes / usual)
    for phases in base.seasons:
        means = exponential_means(relative, _ERROR_PROFILE_DECAY, phases.previous)
        at_phase = Profile(phases, means, phases.season.reach).ahead(horizon)
        columns += [np.log(each + _PHASE_OFFSET) for each in (at_phase, at_phase.mean(axis=1, keepdims=True))]
    for *_, smoothed in base.profiles[:1]:
        gap = (smoothed.ahead(horizon) - location) / usual
        columns += [np.tanh(gap / _GAP_SATURATION), np.log1p(np.abs(gap))]
    return columns


def _shapes(errors: np.ndarray, horizon: int) -> np.ndarray:
    """(T, SCORES), each from the recent origins whose outcomes were known."""
    n_steps, nodes = errors.shape
    shapes = np.tile(shape_of(errors[:0], horizon), (n_steps, 1))
    for arrived, served in direct.refit_schedule(n_steps, horizon):
        recent = errors[max(arrived.stop - _SHAPE_STEPS, arrived.stop // _SHAPE_BURN_IN) : arrived.stop]
        shapes[served] = shape_of(recent[:, :: min(recent.size // _SHAPE_VALUES + 1, nodes)], horizon)
    return shapes


def _widening_for_gaps(values: np.ndarray, horizon: int) -> np.ndarray:
    """A node that has not been seen lately is forecast from further back."""
    times = np.arange(len(values))[:, None]
    unseen = times - np.maximum.accumulate(np.where(np.isnan(values), -1, times))
    return np.minimum(np.sqrt(1 + unseen / horizon), _WIDEST_FOR_A_GAP)


def forecasts(scaled: ScaledPanel, covariates: Sequence[np.ndarray], horizon: int) -> HorizonForecasts:
    base = scaled.baselines
    location = location_of(scaled, covariates, horizon)
    errors = later(scaled.targets, horizon) - location
    errors[~base.has_moved] = np.nan
    sizes = np.abs(later(errors, -horizon))
    in_volatilities = np.minimum(sizes / lagged(base.volatility, horizon), _LARGEST_ERROR)
    growth = or_typical(exponential_means(in_volatilities, SLOW)).mean(axis=1, keepdims=True)
    by_changes = base.volatility * np.where(growth > 0, growth, np.sqrt(horizon))
    usual = exponential_means(sizes, SLOW)
    usual = np.where(np.isnan(usual), by_changes, usual) + _LEAST_UNIT * base.typical_change
    columns = [np.ones(usual.shape), np.log(by_changes / usual) / 2]
    columns += _spread_columns(scaled, location, sizes, usual, horizon)
    unit = np.sqrt(usual * by_changes)
    if np.isnan(base.values).any():
        widening = _widening_for_gaps(base.values, horizon)
        columns.append(np.log(widening))
        unit *= widening
    design = np.empty((*usual.shape, len(columns)), dtype=np.float32)
    for index, column in enumerate(columns):
        design[..., index] = column
    design[np.isnan(design)] = 0
    above = unit * direct.spreads(design, np.where(errors > 0, errors / unit, np.nan), horizon)
    below = unit * direct.spreads(design, np.where(errors <= 0, -errors / unit, np.nan), horizon)
    standard = (errors / np.where(errors > 0, above, below)).astype(np.float32)
    if not base.has_started.all():  # such a node is taken to be like the others
        others = np.ma.array(location, mask=~base.has_started)
        apart = np.where(base.has_started, 0, others.std(axis=1, keepdims=True).filled(0))
        location = np.where(base.has_started, location, others.mean(axis=1, keepdims=True).filled(0))
        above, below = above + apart, below + apart
    return HorizonForecasts(location, above, below, _shapes(standard, horizon), standard)
