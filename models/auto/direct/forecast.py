"""Direct multi-step forecasts on the panel's own scale, from any origin, and joint draws from them.

1. `location` gives each horizon's linear forecast from every origin, and `errors` the quantiles about it.
2. The quantiles get back the `adjustments` that were taken out, and are bent to stay within the data's support.
3. A draw combines the past origins' errors with random normal weights, the same for every node and horizon. So the
   draws are correlated as those errors were.
4. Past the longest horizon whose errors the panel can show, the spread is extrapolated by a power law.

No forecast is fed back as a lag, so none can explode.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from spillover.data.panel import Panel
from spillover.models.auto.direct.adjustments import Adjustments
from spillover.models.auto.direct.baselines import Baselines, or_typical
from spillover.models.auto.direct.design import DirectDesign
from spillover.models.auto.direct.distribution import SCORES, QuantilePredictive, jittered, marginal_log_densities
from spillover.models.auto.direct.errors import ErrorModel, HorizonForecasts
from spillover.models.auto.direct.holidays import HolidayPhases
from spillover.models.auto.direct.location import ScaledPanel, averaged
from spillover.models.auto.direct.profiles import Phases
from spillover.models.selection.support import Support

_SPARE_STEPS = 15  # to estimate a horizon's spread takes these time steps
_STEPS_PER_HORIZON = 3  # and this many times the horizon
_GROWTH = 0.25, 1.0  # the least and the greatest power of the horizon by which a spread is extrapolated
_LEAST_COUNT_CHANGE = 0.02  # on the transformed scale, so that a run of zeros still has a spread
_VALUES_AT_ONCE = 20_000  # whose quantiles are computed in one batch, which bounds the memory
_COPULA_ORIGINS = 150  # whose errors give the correlations: more are steadier, and staler
_COPULA_BURN_IN = 5  # the first one in so many origins is left out, since the regressions knew little then
_OWN_SHARE = 0.02  # of a draw's variance is independent, so that the copula has full rank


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
        self.values = panel.transform.unstandardize(panel.values)
        self._support = Support.of(panel, design.is_count)
        self._horizons: dict[int, HorizonForecasts] = {}

    @cached_property
    def _times(self) -> pd.Index:
        return self.panel.times.append(self.panel.future_times(self.longest or len(self.values)))

    @cached_property
    def _phases(self) -> list[Phases]:
        return [Phases(season, season.previous(self._times)) for season in self.design.seasons]

    @cached_property
    def _adjustments(self) -> Adjustments:
        design = self.design
        holidays = HolidayPhases.of(design.holidays, self._times) if design.holidays else None
        main = self._phases[0] if design.is_seasonal else None
        return Adjustments(self.values, design.scales[0], design.is_count, holidays, main)

    def jumps(self) -> np.ndarray:
        """(3, N): each node's number of spikes, whether it has shifted, and whether a jump is on trial."""
        shifts = self._adjustments.shifts
        return np.array([self._adjustments.is_spike.sum(axis=0), shifts.lasting[-1] != 0, shifts.age[-1] > 0])

    @cached_property
    def _adjusted(self) -> np.ndarray:
        return self._adjustments.removed(self.values)

    @cached_property
    def _scaled(self) -> list[ScaledPanel]:
        design = self.design
        networks = [each.at(self.panel.times) for each in self.panel.networks.values()]
        records = or_typical(np.fmax.accumulate(self._adjusted))
        shared = self._phases, design.is_seasonal, networks, _LEAST_COUNT_CHANGE * design.is_count
        return [ScaledPanel(each, Baselines(each.forward(self._adjusted), *shared), records) for each in design.scales]

    @cached_property
    def _errors(self) -> ErrorModel:
        targets = jittered(self.values) if self.design.is_count else self.values
        return ErrorModel(self._scaled[0], self._adjustments, targets)

    @cached_property
    def _covariates(self) -> list[np.ndarray]:
        found = [self.panel.covariates[name].at(self._times) for name in self.design.covariates]
        if self.design.offset:
            offset = self.panel.covariates[self.design.offset].at(self._times)
            found.append(np.log(offset) if self.design.is_count else offset)
        return found

    def _linear(self, horizon: int) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The average, each scale's forecast, and the first one's regressors."""
        first, regressors = self._scaled[0].forecast(self._covariates, horizon)
        by_scale = [first, *(each.forecast(self._covariates, horizon).values for each in self._scaled[1:])]
        return averaged(by_scale, self._adjusted, horizon), by_scale, regressors

    def horizon(self, horizon: int) -> HorizonForecasts:
        if horizon not in self._horizons:
            if self.longest:
                halfway = max(reach(len(self.values)) // 2, 1)
                self._horizons = {each: kept for each, kept in self._horizons.items() if each == halfway}
            self._horizons[horizon] = self._errors.forecasts(*self._linear(horizon), horizon)
        return self._horizons[horizon]

    def _past_reach(self, end: int, horizon: int) -> HorizonForecasts:
        """The spreads go on growing as they did up to the reach."""
        last = reach(end)
        halfway = max(last // 2, 1)
        near, far = self.horizon(halfway), self.horizon(last)
        growth = np.median((far.above + far.below)[end - 1] / (near.above + near.below)[end - 1])
        power = np.clip(np.log(growth) / np.log(last / halfway), *_GROWTH) if last > 1 else 0.5
        location, widening = self._scaled[0].scale.forward(self._linear(horizon)[0]), (horizon / last) ** power
        return far._replace(ahead=horizon, location=location, above=far.above * widening, below=far.below * widening)

    def _quantiles(self, ends: range, horizon: HorizonForecasts) -> np.ndarray:
        """(end, SCORES, N) on the modelled scale."""
        origins, first = slice(ends.start - 1, ends.stop - 1, ends.step), self._scaled[0]
        found = first.scale.back(horizon.quantiles(origins), first.records[origins, None])
        found = self._adjustments.restored(found, origins, horizon.ahead)
        return self._support.bent(self.panel.transform.standardize(found), origins)

    def log_densities(self, nodes: slice) -> np.ndarray:
        """(T - 1, node): the one-step log densities, NaN where the outcome is missing."""
        outcomes, ends = self.panel.values[1:, nodes], range(1, len(self.values))
        batch = max(_VALUES_AT_ONCE // len(self.panel.nodes), 1)
        parts = [
            self._quantiles(ends[at : at + batch], self.horizon(1))[..., nodes].copy()
            for at in range(0, len(ends), batch)
        ]
        with np.errstate(all="ignore"):
            found = marginal_log_densities(np.concatenate(parts), outcomes, self.design.is_count)[0]
        return np.where(np.isnan(outcomes), np.nan, found)

    def _loadings(self, end: int, horizon: int) -> np.ndarray:
        """The copula's, from the same origins at every horizon, less the latest, whose outcomes are not yet known."""
        found = self.horizon(horizon)
        errors = found.errors[max(end - _COPULA_ORIGINS - reach(end), end // _COPULA_BURN_IN) : end - horizon]
        scores = np.nan_to_num(np.interp(errors, found.shapes(slice(end - 1, end))[0], SCORES))
        lengths = np.linalg.norm(scores, axis=0)
        return np.divide(scores, lengths, out=np.zeros(scores.shape), where=lengths > 0)

    def predictive(self, end: int, horizon: int) -> QuantilePredictive:
        found = self.horizon(horizon) if horizon <= reach(end) else self._past_reach(end, horizon)
        return QuantilePredictive(
            self._quantiles(range(end, end + 1), found)[0],
            self._loadings(end, min(horizon, reach(end))),
            self.design.is_count,
            self._support.floor[end - 1],
            self._support.ceiling[end - 1],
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
