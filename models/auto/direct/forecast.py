"""Direct multi-step forecasts on the panel's own scale, from any origin, and joint draws from them.

1. On each scale, `regression` gives the quantiles of each horizon from every origin.
2. The scales' quantiles are transformed back and averaged, with weights that follow their past pinball loss at that
   horizon.
3. A draw combines the past origins' errors with random normal weights, the same for every node and horizon. So the
   draws are correlated as those errors were.
4. Past the longest horizon whose errors the panel can show, the spread is extrapolated by a power law.

No forecast is fed back as a lag, so none can explode.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from spillover.data.panel import Panel
from spillover.filters.numerics.smoothing import exponential_means, spikes
from spillover.models.auto.direct import regression
from spillover.models.auto.direct.baselines import Baselines, Phases, or_typical
from spillover.models.auto.direct.design import DirectDesign
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive, jittered, marginal_log_densities
from spillover.models.auto.direct.regression import HorizonForecasts, ScaledPanel, later

_SPARE_STEPS = 15  # to estimate a horizon's spread takes these time steps
_STEPS_PER_HORIZON = 3  # and this many times the horizon
_GROWTH = 0.25, 1.0  # the least and the greatest power of the horizon by which a spread is extrapolated
_LEAST_COUNT_CHANGE = 0.02  # on the transformed scale, so that a run of zeros still has a spread
_VALUES_AT_ONCE = 20_000  # whose quantiles are computed in one batch, which bounds the memory
_JUDGED_KNOTS = slice(8, 13, 2)  # the median, and one sd on each side
_LOSS_DECAY = 0.995  # a memory of 200 time steps: longer is steadier, and slower to change scale
_SHARPNESS = 30.0  # a scale whose loss is 1/30 higher has 1/e of the weight
_USUAL_LOSS_DECAY = 0.95  # of the mean loss that each time step's is divided by; short, so that it follows volatility
_COPULA_ORIGINS = 150  # whose errors give the correlations: more are steadier, and staler
_COPULA_BURN_IN = 5  # the first one in so many origins is left out, since the regressions knew little then
_OWN_SHARE = 0.02  # of a draw's variance is independent, so that the copula has full rank


class Horizon(NamedTuple):
    by_scale: list[HorizonForecasts]
    weights: np.ndarray  # (T, scale)


def reach(end: int) -> int:
    """The longest horizon whose errors the time steps before `end` can show."""
    return max((end - _SPARE_STEPS) // _STEPS_PER_HORIZON, 0)


class DirectForecasts:
    """`end` is the first time step that a forecast has not seen. Given the `longest` horizon, this serves one forecast,
    and keeps few horizons' regressions in memory."""

    def __init__(self, design: DirectDesign, panel: Panel, longest: int | None = None) -> None:
        self.design = design
        self.panel = panel
        self.longest = longest
        values = panel.transform.unstandardize(panel.values)
        self.is_spike = spikes(np.array(np.sqrt(values) if design.is_count else values, order="C"))
        self.values = np.where(self.is_spike, np.nan, values)
        self._horizons: dict[int, Horizon] = {}

    @cached_property
    def _times(self) -> pd.Index:
        return self.panel.times.append(self.panel.future_times(self.longest or len(self.values)))

    @cached_property
    def _scaled(self) -> list[ScaledPanel]:
        design = self.design
        phases = [Phases(season, season.previous(self._times)) for season in design.seasons]
        networks = [each.at(self.panel.times) for each in self.panel.networks.values()]
        targets = jittered(self.values) if design.is_count else self.values
        records = or_typical(np.fmax.accumulate(self.values))
        least = _LEAST_COUNT_CHANGE if design.is_count else 0.0
        scaled = []
        for scale in design.scales:
            baselines = Baselines(scale.forward(self.values), phases, design.is_seasonal, networks, least)
            scaled.append(ScaledPanel(scale, baselines, targets, records))
        return scaled

    @cached_property
    def _covariates(self) -> list[np.ndarray]:
        found = [self.panel.covariates[name].at(self._times) for name in self.design.covariates]
        if self.design.offset:
            offset = self.panel.covariates[self.design.offset].at(self._times)
            found.append(np.log(offset) if self.design.is_count else offset)
        return found

    def _quantiles_by_scale(
        self, by_scale: list[HorizonForecasts], origins: slice, knots: slice
    ) -> Iterator[np.ndarray]:
        for scaled, each in zip(self._scaled, by_scale, strict=True):
            yield scaled.scale.back(each.quantiles(origins, knots), scaled.records[origins, None])

    def _weights(self, by_scale: list[HorizonForecasts], horizon: int) -> np.ndarray:
        changes = exponential_means(np.abs(self.values - later(self.values, -1)), 1.0)
        outcomes, levels = later(self.values, horizon)[:, None], ndtr(SCORES[_JUDGED_KNOTS, None])
        losses = []
        for quantiles in self._quantiles_by_scale(by_scale, slice(None), _JUDGED_KNOTS):
            errors = outcomes - quantiles
            pinball = np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)
            # In each node's typical change when the outcome came, which no jump from a flat start can dwarf.
            unit = later(changes, horizon)
            losses.append(np.nansum(np.divide(pinball, unit, out=np.zeros(unit.shape), where=unit > 0), axis=1))
        arrived = np.nan_to_num(later(np.transpose(losses), -horizon))
        # No outlying time step may decide for long, least of all an early one, when the regressions knew little.
        usual = exponential_means(arrived.mean(axis=1, keepdims=True), _USUAL_LOSS_DECAY) + 1e-300
        past = exponential_means(arrived / usual * np.arange(len(arrived))[:, None], _LOSS_DECAY) + 1e-300
        return softmax(-_SHARPNESS * past / past.mean(axis=1, keepdims=True), axis=1)

    def horizon(self, horizon: int) -> Horizon:
        if horizon not in self._horizons:
            if self.longest:
                halfway = max(reach(len(self.values)) // 2, 1)
                self._horizons = {each: kept for each, kept in self._horizons.items() if each == halfway}
            by_scale = [regression.forecasts(each, self._covariates, horizon) for each in self._scaled]
            self._horizons[horizon] = Horizon(by_scale, self._weights(by_scale, horizon))
        return self._horizons[horizon]

    def _past_reach(self, end: int, horizon: int) -> Horizon:
        """The spreads go on growing as they did up to the reach."""
        last = reach(end)
        halfway = max(last // 2, 1)
        shorter, longer = self.horizon(halfway), self.horizon(last)
        by_scale = []
        for scaled, near, far in zip(self._scaled, shorter.by_scale, longer.by_scale, strict=True):
            growth = np.median((far.above + far.below)[end - 1] / (near.above + near.below)[end - 1])
            power = np.clip(np.log(growth) / np.log(last / halfway), *_GROWTH) if last > 1 else 0.5
            location = regression.location_of(scaled, self._covariates, horizon)
            by_scale.append(far.stretched(location, (horizon / last) ** power))
        return Horizon(by_scale, longer.weights)

    def _quantiles(self, ends: range, horizon: Horizon) -> np.ndarray:
        """(end, SCORES, N) on the modelled scale."""
        by_scale, weights = horizon
        origins = slice(ends.start - 1, ends.stop - 1, ends.step)
        parts = zip(weights[origins].T, self._quantiles_by_scale(by_scale, origins, slice(None)), strict=True)
        mixed = np.sum([weight[:, None, None] * each for weight, each in parts], axis=0)
        return self.panel.transform.standardize(mixed)

    def log_densities(self, ends: range, horizon: int, nodes: slice = slice(None)) -> np.ndarray:
        """(end, node): the log densities of the outcomes, NaN where they are missing."""
        outcomes = self.panel.values[np.array(ends, dtype=int) + horizon - 1, nodes]
        batch = max(_VALUES_AT_ONCE // len(self.panel.nodes), 1)
        parts = [
            self._quantiles(ends[at : at + batch], self.horizon(horizon))[..., nodes].copy()
            for at in range(0, len(ends), batch)
        ]
        with np.errstate(all="ignore"):
            found = marginal_log_densities(np.concatenate(parts), outcomes, self.design.is_count)[0]
        return np.where(np.isnan(outcomes), np.nan, found)

    def _loadings(self, end: int, horizon: int) -> np.ndarray:
        """The copula's, from the same origins at every horizon, less the latest, whose outcomes are not yet known."""
        by_scale, weights = self.horizon(horizon)
        lead = by_scale[weights[end - 1].argmax()]
        errors = lead.errors[max(end - _COPULA_ORIGINS - reach(end), end // _COPULA_BURN_IN) : end - horizon]
        scores = np.nan_to_num(np.interp(errors, lead.shape[end - 1], SCORES))
        lengths = np.linalg.norm(scores, axis=0)
        return np.divide(scores, lengths, out=np.zeros(scores.shape), where=lengths > 0)

    def predictive(self, end: int, horizon: int) -> QuantilePredictive:
        has_floor = self.design.has_floor and not (self.values[:end] < 0).any()
        found = self.horizon(horizon) if horizon <= reach(end) else self._past_reach(end, horizon)
        floor = np.full(len(self.panel.nodes), 0.0 if has_floor else -np.inf)
        return QuantilePredictive(
            self._quantiles(range(end, end + 1), found)[0],
            self._loadings(end, min(horizon, reach(end))),
            self.design.is_count,
            self.panel.transform.standardize(floor),
        )

    def paths(self, end: int, count: int, rng: np.random.Generator) -> Iterator[tuple[QuantilePredictive, np.ndarray]]:
        """For each horizon in turn, the predictive distribution and (draw, N) normal scores."""
        own = rng.standard_normal((count, len(self.panel.nodes)))
        shared = None
        for horizon in itertools.count(1):
            predictive = self.predictive(end, horizon)
            if shared is None:
                shared = rng.standard_normal((count, len(predictive.loadings)))
            loadings = np.sqrt(1 - _OWN_SHARE) * predictive.loadings
            yield predictive, shared[:, : len(loadings)] @ loadings + np.sqrt(1 - (loadings**2).sum(axis=0)) * own
