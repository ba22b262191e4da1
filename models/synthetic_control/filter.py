"""A treated series' three filters (Vrotsos and West 2024, section 4), averaged over its specifications.

    counterfactual      takes the series as missing from its start on
    outcome adaptive    sees it, after a discount that lets the level and the coefficients jump
    baseline            sees it, and expects no change

Systematic sampling from the specifications' weights keeps a few. Each is a `Member`: a regression with a local level
(`filters.local_level`), filtered over the pre-period and then under each of the three models. Its unknown variance is
integrated out, so its forecasts are Student's t. `Average` mixes the members.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from spillover.filters import local_level
from spillover.filters.local_level import LEVEL, NOISE, Filtered, StateMoments
from spillover.models.synthetic_control import placebos
from spillover.models.synthetic_control.design import ScaledSeries, Study
from spillover.models.synthetic_control.placebos import PlaceboCalibration
from spillover.models.synthetic_control.specifications import PROCESSES, SHAPE, Equation, least_variance

MOST_DEPARTURES = 500  # donors of a treated series that get their own coefficient; the cost is cubic in them
_KEPT = 32  # equal shares of the weight that are allotted to the specifications; each one kept is filtered five times
_RECENT_STEPS = 5  # the last of the pre-period, at whose mean a slope in logs is converted to levels
_ERROR_STATES = 3  # the level, its slope and the noise, which precede the coefficients in the state


class Discounts(NamedTuple):
    """Of the outcome-adaptive model, at a series' start."""

    states: float
    volatility: float


def _log_densities(errors: np.ndarray, variances: np.ndarray, scale: float, dof: float, learns: bool) -> np.ndarray:
    """Student-t densities of one-step errors; zero where missing. If it `learns`, each updates the scale."""
    is_seen, squares = ~np.isnan(errors), np.nan_to_num(errors**2 / variances)
    dofs = dof + learns * (is_seen.cumsum() - is_seen)
    totals = dof * scale + learns * (squares.cumsum() - squares)
    constants = gammaln((dofs + 1) / 2) - gammaln(dofs / 2) - np.log(np.pi * totals * variances) / 2
    return is_seen * (constants - (dofs + 1) / 2 * np.log1p(squares / totals))


def _discounted(state: StateMoments, discount: float, variance: float) -> StateMoments:
    """The noise keeps its distribution. The level, which may be known exactly, also gains a share of the one-step
    `variance`."""
    factors = np.where(np.arange(len(state.mean)) == NOISE, 1, discount**-0.5)
    covariance = state.covariance * np.outer(factors, factors)
    covariance[LEVEL, LEVEL] += (1 / discount - 1) * variance
    return state._replace(covariance=covariance)


class Member:
    """One specification for one series, filtered throughout. Arrays over time begin at the series' start."""

    def __init__(
        self,
        study: Study,
        series: int,
        scale: ScaledSeries,
        equation: Equation,
        choice: tuple[int, int],
        widening: float,
        discounts: Discounts,
    ) -> None:
        start, priors = study.starts[series], equation.priors[choice[1]]
        self.series, self.scale, self.process = series, scale, PROCESSES[choice[0]]
        design, values = equation.design[:, priors > 0], scale.values[:, series] - equation.offset
        prior = StateMoments.first(self.process, priors[priors > 0])
        earlier = local_level.run(prior, self.process, design[:start], values[:start])
        errors = (values[:start] - earlier.forecasts) / np.sqrt(earlier.variances)
        first = np.isnan(errors).argmin()
        errors[first] = np.nan
        self.dof = int((~np.isnan(errors)).sum())
        unit = max(np.nansum(errors**2) / self.dof, least_variance(scale.values[:start, series]))
        self.errors = errors / np.sqrt(unit)
        self.variance = unit * widening**2
        self.record = np.nanmax(scale.values[:start, series])
        self.fitted = scale.to_levels(series, earlier.forecasts + equation.offset[:start], self.record)
        self.fitted[: first + 1] = np.nan
        self.design, self._offset, outcomes = design[start:], equation.offset[start:], values[start:]

        def onward(state: StateMoments, values: np.ndarray) -> Filtered:
            return local_level.run(state, self.process, self.design, values)

        counterfactual, seen = onward(earlier.last, np.nan * outcomes), onward(earlier.last, np.zeros(len(outcomes)))
        adaptive = onward(_discounted(earlier.last, discounts.states, counterfactual.variances[0]), outcomes)
        baseline = onward(earlier.last, outcomes)
        models = (adaptive, discounts.volatility, True), (baseline, 1, True), (counterfactual, 1, False)
        self.log_densities = scale.log_slopes(series)[start:] + [
            _log_densities(outcomes - each.forecasts, each.variances, self.variance, share * self.dof, learns)
            for each, share, learns in models
        ]
        self._forecasts, self._gains, self._sds = counterfactual.forecasts, seen.gains, np.sqrt(seen.variances)
        self._signals = [(each.signals, np.sqrt(each.signal_variances.clip(0))) for each in (adaptive, counterfactual)]
        self.slopes = np.array([self._slopes(study, equation, priors > 0, each.last) for each in (earlier, adaptive)])

    def _slopes(self, study: Study, equation: Equation, used: np.ndarray, state: StateMoments) -> np.ndarray:
        """(2, donor): the mean and the variance of the slope of the series' level in each donor's."""
        to_donors = equation.to_donors[:, used]
        mean = equation.weights + to_donors @ state.mean[_ERROR_STATES:]
        variance = self.variance * np.vecdot(to_donors @ state.covariance[_ERROR_STATES:, _ERROR_STATES:], to_donors)
        if self.scale.logs is None:
            return np.array([mean, variance])
        recent = np.flatnonzero(~np.isnan(self.scale.values[: study.starts[self.series], self.series]))[-_RECENT_STEPS:]
        logs = self.scale.completed[recent].mean(axis=0)
        ratios = np.exp(logs[self.series] - logs[study.donors(self.series)])
        return np.array([ratios * mean, ratios**2 * variance])

    def _levels(self, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        usual = np.maximum(centre + self._offset, self.record)[:, None]
        return self.scale.to_levels(self.series, values + self._offset[:, None], usual)

    def paths(self, shocks: np.ndarray) -> np.ndarray:
        """(time, draw) counterfactual levels, for (draw, time) Student-t `shocks`."""
        errors = shocks * self._sds * np.sqrt(self.variance)
        moves = local_level.departures(self._gains, self.process, self.design, errors)
        return self._levels(self._forecasts[:, None] + moves, self._forecasts)

    def signals(self, is_adaptive: bool, shocks: np.ndarray) -> np.ndarray:
        """(time, draw) levels without their noise, under one of the two models, for such `shocks`."""
        means, sds = self._signals[not is_adaptive]
        return self._levels(means[:, None] + shocks.T * sds[:, None] * np.sqrt(self.variance), means)


class Average:
    """A treated series' members, with their weights."""

    def __init__(self, study: Study, series: int, calibration: PlaceboCalibration, discounts: Discounts) -> None:
        start = study.starts[series]
        equations = [study.equations(scale, series, start, MOST_DEPARTURES) for scale in study.scales]
        self.trial = placebos.trial_of(study, series, start, equations)
        shares = calibration.weights(self.trial.log_evidence, len(study.scales)).cumsum()
        kept, counts = np.unique(np.searchsorted(shares, (np.arange(_KEPT) + 0.5) / _KEPT), return_counts=True)
        self.weights = counts / _KEPT
        self.members = []
        for index in kept:
            scale, family, process, shrinkage = map(int, np.unravel_index(index, (len(study.scales), *SHAPE)))
            chosen = study.scales[scale], equations[scale][family], (process, shrinkage), calibration.widening[index]
            self.members.append(Member(study, series, *chosen, discounts))
        self.dof = self.members[0].dof
        self.errors = self.weights @ [each.errors for each in self.members]
        self.fitted = self.weights @ [each.fitted for each in self.members]
        self._log_densities = np.array([each.log_densities for each in self.members])
        self._log_weights = np.log(self.weights)[:, None, None] + self._log_densities.cumsum(axis=2)

    def log_densities(self) -> np.ndarray:
        """(model, time). The two models that see the outcomes weigh the members by them too."""
        found = np.diff(logsumexp(self._log_weights, axis=0), prepend=0)
        found[2] = logsumexp(self._log_densities[:, 2], axis=0, b=self.weights[:, None])
        return found

    def slopes(self) -> np.ndarray:
        """(2, 2, donor): before the start, and under the outcome-adaptive model at the end; their mean and their sd."""
        means, variances = np.moveaxis(np.array([each.slopes for each in self.members]), 2, 0)
        weights = np.array([self.weights, softmax(self._log_weights[:, 0, -1])]).T[..., None]
        mean = (weights * means).sum(axis=0)
        return np.stack([mean, np.sqrt((weights * (variances + (means - mean) ** 2)).sum(axis=0))], axis=1)

    def paths(self, picks: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """(time, draw), where each draw's uniform in `picks` chooses its member."""
        chosen, found = np.searchsorted(self.weights.cumsum()[:-1], picks), np.empty(shocks.T.shape)
        for index, member in enumerate(self.members):
            found[:, chosen == index] = member.paths(shocks[chosen == index])
        return found

    def mean_difference(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(time, draw): the outcome-adaptive model's level less the counterfactual's, both without their noise."""
        n_steps = self._log_weights.shape[2]

        def signals(is_adaptive: bool, weights: np.ndarray) -> np.ndarray:
            picks, shocks = rng.random(count), rng.standard_t(self.dof, (count, n_steps))
            chosen = np.array([np.searchsorted(each.cumsum()[:-1], picks) for each in weights.T])
            found = np.empty((n_steps, count))
            for index, member in enumerate(self.members):
                draws = (chosen == index).any(axis=0)
                own = member.signals(is_adaptive, shocks[draws])
                found[:, draws] = np.where(chosen[:, draws] == index, own, found[:, draws])
            return found

        adapted = signals(True, softmax(self._log_weights[:, 0], axis=0))
        return adapted - signals(False, np.tile(self.weights[:, None], n_steps))
