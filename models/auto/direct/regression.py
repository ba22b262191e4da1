"""The forecasts of one horizon on one scale, from every origin: a location, a spread on each side, and a shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spillover.filters import direct
from spillover.filters.numerics.smoothing import exponential_means, lagged
from spillover.models.auto.direct.baselines import LASTING, QUICK, SLOW, Baselines, Profile, or_typical
from spillover.models.auto.direct.distribution import shape_of
from spillover.models.selection.scales import Scale

_HALF_LIFE, _CYCLES_IN_A_HALF_LIFE = 300, 3
_LOSS_POWER = 0.7  # 1 would weigh cells wholly by their loss on the panel's scale, and 0 wholly by their precision
_ERROR_PROFILE_FADE = 0.85
_SHAPE_ROWS, _SHAPE_CELLS = 400, 12_000
_WILDEST = 50.0  # volatilities that one error can count for
_WIDEST_FOR_A_GAP = 3.0


class ScaledPanel:
    """`targets` are the panel's values, with counts spread over their unit so that they have no ties."""

    def __init__(self, scale: Scale, baselines: Baselines, targets: np.ndarray, records: np.ndarray) -> None:
        self.scale = scale
        self.baselines = baselines
        self.targets = scale.forward(targets)
        self.records = records
        self.coefficients: dict[int, np.ndarray] = {}  # by horizon, the shared ones of each stretch
        above, below = (scale.back(baselines.filled + sign * baselines.volatility, records) for sign in (1, -1))
        widths = above - below + 1e-300
        self.importance = (widths / exponential_means(widths, LASTING)).clip(0.05, 5) ** _LOSS_POWER
        self.range = exponential_means(np.abs(baselines.lasting_level - baselines.filled), LASTING)
        steps = np.where(np.isnan(baselines.steps), baselines.recent_step, baselines.steps)
        recent = baselines.recent_step, baselines.of_panel(baselines.recent_step), steps
        self.unrest = [np.log(each / baselines.typical_step + 0.15) for each in recent]


class HorizonForecasts(NamedTuple):
    """By origin. A quantile is the location, plus the shape's times the spread on its side."""

    location: np.ndarray  # (T, N)
    above: np.ndarray  # (T, N)
    below: np.ndarray  # (T, N)
    shape: np.ndarray  # (T, SCORES)
    errors: np.ndarray  # (T, N) in spreads; NaN until the outcome has come

    def stretched(self, location: np.ndarray, widening: np.ndarray) -> "HorizonForecasts":
        """For a longer horizon, which has too few errors of its own."""
        return self._replace(location=location, above=self.above * widening, below=self.below * widening)

    def quantiles(self, origins: slice, knots: slice) -> np.ndarray:
        """(origin, knot, N)"""
        shape = self.shape[origins, knots, None]
        return self.location[origins, None] + shape * np.where(
            shape > 0, self.above[origins, None], self.below[origins, None]
        )


def later(values: np.ndarray, rows: int) -> np.ndarray:
    """Each row gets the values of so many rows on, or with a negative number back; NaN past the ends."""
    positions = np.arange(len(values)) + rows
    is_inside = (positions >= 0) & (positions < len(values))
    return np.where(is_inside[:, None], values[positions.clip(0, len(values) - 1)], np.nan)


def _covariate_moves(covariate: np.ndarray, base: Baselines, horizon: int) -> list[np.ndarray]:
    """Of one that is known ahead, in its own typical changes, as if they were the node's typical steps."""
    now, then = covariate[: len(base.cells)], covariate[horizon : horizon + len(base.cells)]
    change = exponential_means(np.abs(now - later(now, -1)), 1.0)
    unit = base.typical_step / np.where(change > 0, change, np.inf)
    return [(then - now) * unit, *((now - exponential_means(now, fade)) * unit for fade in (0.5, SLOW))]


def location_of(scaled: ScaledPanel, covariates: Sequence[np.ndarray], horizon: int) -> np.ndarray:
    """Its coefficients start from those of the power of two before the `horizon`, which have seen more outcomes."""
    shorter = 2 ** (int(horizon - 1).bit_length() - 1) if horizon > 1 else None
    if shorter and shorter not in scaled.coefficients:
        location_of(scaled, covariates, shorter)
    base = scaled.baselines
    moves = base.moves_ahead(horizon)
    for covariate in covariates:
        moves += _covariate_moves(covariate, base, horizon)
    parts = base.standing_columns, base.in_volatilities(moves)
    outcomes = (later(base.cells, horizon) - base.filled) / base.volatility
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
    """What can make an error larger than `usual`: recent errors and steps, a long way to go, a place near the edge of
    the node's range, and the phase of each season. `sizes` are those of the errors that each row has just shown."""
    base = scaled.baselines
    move = (location - base.filled) / usual
    place = np.tanh((location - base.lasting_level) / (scaled.range + 0.05 * base.typical_step) / 2)
    columns = [np.log(exponential_means(sizes, fade) / usual + 0.1) for fade in (QUICK, LASTING)]
    columns += [*scaled.unrest, np.log1p(np.abs(move)), np.tanh(move / 2), place, np.abs(place)]
    relative = np.where(np.isnan(sizes), 1, sizes / usual)
    for phases in base.seasons:
        means = exponential_means(relative, _ERROR_PROFILE_FADE, phases.previous)
        at_phase = Profile(phases, means, phases.season.reach).ahead(horizon)
        columns += [np.log(at_phase + 0.2), np.log(at_phase.mean(axis=1, keepdims=True) + 0.2)]
    for *_, smoothed in base.profiles[:1]:
        gap = (smoothed.ahead(horizon) - location) / usual
        columns += [np.tanh(gap / 3), np.log1p(np.abs(gap))]
    return columns


def _shapes(errors: np.ndarray, horizon: int) -> np.ndarray:
    """(T, SCORES), each from the recent origins whose outcomes had come. The first quarter knew too little to count."""
    rows, nodes = errors.shape
    shapes = np.tile(shape_of(errors[:0], horizon), (rows, 1))
    for arrived, served in direct.refit_schedule(rows, horizon):
        recent = errors[max(arrived.stop - _SHAPE_ROWS, arrived.stop // 4) : arrived.stop]
        shapes[served] = shape_of(recent[:, :: min(recent.size // _SHAPE_CELLS + 1, nodes)], horizon)
    return shapes


def _widening_for_gaps(cells: np.ndarray, horizon: int) -> np.ndarray:
    """A node that has not been seen lately is forecast from further back."""
    rows = np.arange(len(cells))[:, None]
    unseen = rows - np.maximum.accumulate(np.where(np.isnan(cells), -1, rows))
    return np.minimum(np.sqrt(1 + unseen / horizon), _WIDEST_FOR_A_GAP)


def forecasts(scaled: ScaledPanel, covariates: Sequence[np.ndarray], horizon: int) -> HorizonForecasts:
    base = scaled.baselines
    location = location_of(scaled, covariates, horizon)
    errors = later(scaled.targets, horizon) - location
    errors[~base.has_moved] = np.nan
    sizes = np.abs(later(errors, -horizon))
    in_volatilities = or_typical(
        exponential_means(np.minimum(sizes / lagged(base.volatility, horizon), _WILDEST), SLOW)
    )
    growth = in_volatilities.mean(axis=1, keepdims=True)
    by_steps = base.volatility * np.where(growth > 0, growth, np.sqrt(horizon))
    usual = exponential_means(sizes, SLOW)
    usual = np.where(np.isnan(usual), by_steps, usual) + 0.05 * base.typical_step
    columns = [np.ones(usual.shape), np.log(by_steps / usual) / 2]
    columns += _spread_columns(scaled, location, sizes, usual, horizon)
    unit = np.sqrt(usual * by_steps)
    if np.isnan(base.cells).any():
        widening = _widening_for_gaps(base.cells, horizon)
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
