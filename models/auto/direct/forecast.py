"""The direct forecasts on the panel's own scale, from any row, and joint draws from them.

Each horizon averages the scales' quantiles, with weights that follow their past pinball loss at that horizon. A draw
weighs the past origins' errors at random, with the same weights for every node and horizon, and so is correlated as
they were. Nothing is fed back, so nothing can explode.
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
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive, cell_log_densities, spread_over_units
from spillover.models.auto.direct.regression import HorizonForecasts, ScaledPanel, later

_SPARE_ROWS = 15  # a horizon's spread needs these, and three times its own length
_GROWTH = 0.25, 1.0  # the least and the greatest power of the horizon by which a spread grows past that
_LEAST_COUNT_STEP = 0.02
_CELLS_AT_ONCE = 20_000
_JUDGED_KNOTS = slice(8, 13, 2)  # the median, and one sd on each side
_LOSS_FADE, _SHARPNESS = 0.995, 30.0  # a scale whose loss is 1/30 higher has 1/e of the weight
_USUAL_LOSS_FADE = 0.95
_COPULA_ORIGINS, _OWN_SHARE = 150, 0.02


class Horizon(NamedTuple):
    by_scale: list[HorizonForecasts]
    weights: np.ndarray  # (T, scale)


def reach(end: int) -> int:
    """The longest horizon whose errors the rows before `end` can show."""
    return max((end - _SPARE_ROWS) // 3, 0)


class DirectForecasts:
    """Rows are the panel's positions, and `end` is the first that a forecast has not seen. Given the `longest` horizon,
    it serves one forecast, and keeps few horizons' regressions in memory."""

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
        targets = spread_over_units(self.values) if design.is_count else self.values
        records = or_typical(np.fmax.accumulate(self.values))
        least_step = _LEAST_COUNT_STEP if design.is_count else 0.0
        return [
            ScaledPanel(
                scale,
                Baselines(scale.forward(self.values), phases, design.is_seasonal, networks, least_step),
                targets,
                records,
            )
            for scale in design.scales
        ]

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
        # No wild row may decide for long, and least of all an early one, when the regressions knew little.
        usual = exponential_means(arrived.mean(axis=1, keepdims=True), _USUAL_LOSS_FADE) + 1e-300
        past = exponential_means(arrived / usual * np.arange(len(arrived))[:, None], _LOSS_FADE) + 1e-300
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
        return self.panel.transform.standardize(
            np.sum([weight[:, None, None] * each for weight, each in parts], axis=0)
        )

    def log_densities(self, ends: range, horizon: int, nodes: slice = slice(None)) -> np.ndarray:
        """(end, node): of the cells that came, NaN where they are missing."""
        outcomes = self.panel.values[np.array(ends, dtype=int) + horizon - 1, nodes]
        rows = max(_CELLS_AT_ONCE // len(self.panel.nodes), 1)
        parts = [
            self._quantiles(ends[at : at + rows], self.horizon(horizon))[..., nodes].copy()
            for at in range(0, len(ends), rows)
        ]
        with np.errstate(all="ignore"):
            found = cell_log_densities(np.concatenate(parts), outcomes, self.design.is_count)[0]
        return np.where(np.isnan(outcomes), np.nan, found)

    def _loadings(self, end: int, horizon: int) -> np.ndarray:
        """Of the same origins at every horizon, less the latest, whose outcomes have not come."""
        by_scale, weights = self.horizon(horizon)
        lead = by_scale[weights[end - 1].argmax()]
        errors = lead.errors[max(end - _COPULA_ORIGINS - reach(end), end // 5) : end - horizon]
        scores = np.nan_to_num(np.interp(errors, lead.shape[end - 1], SCORES))
        lengths = np.linalg.norm(scores, axis=0)
        return np.divide(scores, lengths, out=np.zeros(scores.shape), where=lengths > 0)

    def cells(self, end: int, horizon: int) -> QuantilePredictive:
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
        """For each horizon in turn, the row's distribution and (draw, N) normal scores."""
        own = rng.standard_normal((count, len(self.panel.nodes)))
        shared = None
        for horizon in itertools.count(1):
            cells = self.cells(end, horizon)
            if shared is None:
                shared = rng.standard_normal((count, len(cells.loadings)))
            loadings = np.sqrt(1 - _OWN_SHARE) * cells.loadings
            yield cells, shared[:, : len(loadings)] @ loadings + np.sqrt(1 - (loadings**2).sum(axis=0)) * own
