"""The linear forecasts of one horizon h, from every origin t.

1. On each scale, the location is the last value plus a regression on the baseline's moves (`filters.direct`).
2. The scales' locations are transformed back and averaged, with weights that follow their past absolute errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from spillover.filters import direct
from spillover.filters.numerics.smoothing import exponential_means
from spillover.models.auto.direct.baselines import LASTING, SLOW, Baselines
from spillover.models.selection.scales import Scale

_HALF_LIFE = 300  # of the regression, in time steps: long, since it has many coefficients
_CYCLES_IN_A_HALF_LIFE = 3  # at least, so that a season's coefficients see several cycles
_IMPORTANCE = 0.05, 5  # bounds on an error's loss on the panel's scale, over the node's usual, so that no few decide
_COVARIATE_DECAYS = 0.5, SLOW  # a covariate enters by its gaps from a recent and a long-run level
_LOSS_DECAY = 0.995  # of a scale's: a memory of 200 time steps. Longer is steadier, and slower to change scale
_SHARPNESS = 30.0  # a scale whose loss is 1/30 higher has 1/e of the weight
_USUAL_LOSS_DECAY = 0.95  # of the mean loss that each time step's is divided by; short, so that it follows volatility


def later(values: np.ndarray, steps: int) -> np.ndarray:
    """The values led by so many time steps, or lagged if that is negative; NaN past the ends."""
    found, kept = np.full(values.shape, np.nan), max(len(values) - abs(steps), 0)
    if steps >= 0:
        found[:kept] = values[steps:]
    else:
        found[-steps:] = values[:kept]
    return found


def _covariate_moves(covariate: np.ndarray, base: Baselines, horizon: int) -> list[np.ndarray]:
    """The regressors from a covariate that is known ahead, rescaled from its typical change to the node's."""
    now, then = covariate[: len(base.values)], covariate[horizon : horizon + len(base.values)]
    change = exponential_means(np.abs(now - later(now, -1)), 1.0)
    unit = base.typical_change / np.where(change > 0, change, np.inf)
    return [(then - now) * unit, *((now - exponential_means(now, decay)) * unit for decay in _COVARIATE_DECAYS)]


class LinearForecast(NamedTuple):
    values: np.ndarray  # (T, N) on the panel's scale
    columns: np.ndarray  # (T, N, K) its regressors


class ScaledPanel:
    """`records` are each node's largest value so far."""

    def __init__(self, scale: Scale, base: Baselines, records: np.ndarray) -> None:
        self.scale = scale
        self.base = base
        self.records = records
        self.importance = self.importance_of(base.filled, base.typical_change)
        self._coefficients: dict[int, np.ndarray] = {}  # by horizon, the shared ones of each refit

    def importance_of(self, location: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """What an error of one `unit` costs on the panel's scale, relative to the node's usual."""
        widths = (
            self.scale.back(location + unit, self.records) - self.scale.back(location - unit, self.records) + 1e-300
        )
        return (widths / exponential_means(widths, LASTING)).clip(*_IMPORTANCE)

    def forecast(self, covariates: Sequence[np.ndarray], horizon: int) -> LinearForecast:
        """Its coefficients start from those of the power of two before the `horizon`, which have seen more outcomes."""
        shorter = 2 ** (int(horizon - 1).bit_length() - 1) if horizon > 1 else 0
        if shorter and shorter not in self._coefficients:
            self.forecast(covariates, shorter)
        base = self.base
        moves = [move for covariate in covariates for move in _covariate_moves(covariate, base, horizon)]
        columns, own = base.columns(horizon, moves)
        outcomes = np.where(base.has_moved, (later(base.values, horizon) - base.filled) / base.typical_change, np.nan)
        half_life = max([_HALF_LIFE, *(_CYCLES_IN_A_HALF_LIFE * each.season.period for each in base.seasons)])
        predicted, self._coefficients[horizon] = direct.locations(
            columns, own, outcomes, self.importance, horizon, half_life, self._coefficients.get(shorter)
        )
        location = base.filled + predicted * base.typical_change * base.has_moved
        return LinearForecast(self.scale.back(location, self.records), columns)


def averaged(forecasts: Sequence[np.ndarray], values: np.ndarray, horizon: int) -> np.ndarray:
    # In each node's typical change when the outcome came, which no jump from a flat start can dwarf.
    unit = exponential_means(np.abs(values - later(values, -1)), 1.0)
    unit[unit == 0] = np.nan
    losses = np.transpose([np.nansum(np.abs(values - later(each, -horizon)) / unit, axis=1) for each in forecasts])
    # No outlying time step may decide for long, least of all an early one, when the regressions knew little.
    usual = exponential_means(losses.mean(axis=1, keepdims=True), _USUAL_LOSS_DECAY) + 1e-300
    past = exponential_means(losses / usual * np.arange(len(losses))[:, None], _LOSS_DECAY) + 1e-300
    weights = softmax(-_SHARPNESS * past / past.mean(axis=1, keepdims=True), axis=1)
    return np.einsum("ts,stn->tn", weights, forecasts)
