"""Missing lags, imputed by their conditional expectation.

A missing value enters later regressors as its expectation, given the past and the other nodes at its own time step:

    E y_ti = a_i + sum_k b_k x_tki + sd_i (c_i * the others' mean standardised error + d * the neighbours')

Its error is then uncorrelated with the regressors, so the coefficients are not attenuated, as they are by a noisy
proxy. For continuous data, that error's variance is added to the noise of the observations that lag on it.

The imputation model is linear on the scale on which lags enter, with the model's own terms and constant coefficients.
It is estimated again each time that the panel has grown by half, so no time step uses a later one. A model with node
effects has too many slopes for that, and estimates it once, from the time steps of the first fit.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.network_var.design.columns import Columns
from spillover.models.parts.past import Past, StepInputs
from spillover.models.parts.terms.basic import NodeTerm, Term
from spillover.models.parts.within import Baseline

_ROUNDS = 3  # of imputing and regressing in turn, as in EM; each costs a pass over the panel
_PRIOR_STEPS = 3  # the typical node's variance counts as this many observations of each node's
_GROWTH = 1.5  # of the panel's length between estimates, which keeps their total cost linear in it
_LARGEST_VARIANCE = 1e6  # over that of the noise; it keeps an explosive model finite across a long gap


class CompletedLags(NamedTuple):
    values: np.ndarray  # (T, N) the panel's, with an expectation in place of each missing value
    widening: np.ndarray | None = None  # (T, N) the factor on each observation's noise sd


def _regression(columns: np.ndarray, is_own: np.ndarray, response: np.ndarray, weight: np.ndarray) -> Baseline:
    """The columns that `is_own` marks have a slope for each node, and the others one for all."""
    regressions = NodeRegressions(columns[:, is_own], weight)
    shared = regressions.shared_slopes(columns[:, ~is_own], response)
    slopes = np.empty(columns.shape[1:])
    intercepts, slopes[is_own] = regressions.coefficients(response - shared @ columns[:, ~is_own])
    slopes[~is_own] = shared[:, None]
    return Baseline(intercepts, slopes)


def _side_by_side(parts: list[Baseline]) -> Baseline:
    return Baseline(np.hstack([each.intercepts for each in parts]), np.hstack([each.slopes for each in parts]))


def _pooled(intercepts: Any, variances: np.ndarray) -> np.ndarray:
    """Estimates whose errors have these variances, shrunk towards their mean."""
    is_known = np.isfinite(variances)
    mean = intercepts[is_known].mean()
    spread = max(np.mean((intercepts - mean)[is_known] ** 2 - variances[is_known]), 0)
    return mean + (intercepts - mean) * spread / (spread + variances)


class _Imputation(NamedTuple):
    ahead: Baseline  # the regression on the terms
    error_sds: np.ndarray  # (N,)
    contemporaneous: Baseline  # of a standardised error on the others'
    first_variance: float  # of a value about its node's mean, over that of the noise


class _Imputer:
    """Each `run` fills in its arrays one time step at a time, and `learn` reads the part that is filled."""

    def __init__(self, design: Columns) -> None:
        self.design = design
        self.terms = [
            term for term in design.terms if not (term.is_intercept or term.is_shock or term.is_contemporaneous)
        ]
        self.response = design.link.on_lag_scale(design.panel.values)
        self.all_inputs = list(design.inputs_from(0))
        self.nodes = self.response.shape[1]
        self.variables = design.panel._variables
        self.values = design.panel.values.copy()
        self.variances = np.ones(self.response.shape)  # over that of the noise
        self.columns = np.empty((len(self.response), len(self.terms) + 1, self.nodes))
        self._squared: dict[int, sparse.csr_array] = {}

    def _means(self, end: int) -> np.ndarray:
        """Each node's mean before `end`, or else its variable's; NaN if nothing has been observed."""
        totals, counts = np.nansum(self.response[:end], axis=0), (~np.isnan(self.response[:end])).sum(axis=0)
        seen = self.variables.sums(counts)
        overall = self.variables.sums(totals) / np.where(seen > 0, seen, np.nan)
        return np.divide(totals, counts, out=np.full(self.nodes, overall), where=counts > 0)

    def _columns(self, past: Past, inputs: StepInputs) -> np.ndarray:
        columns = np.empty((len(self.terms) + 1, self.nodes))
        for column, term in zip(columns, self.terms, strict=False):
            column[:] = term.regressor(term.column(past, inputs), inputs)
        columns[-1] = self.design.link.offset(self.design.exposure(inputs))
        return columns

    def _others(self, errors: np.ndarray, inputs: StepInputs) -> np.ndarray:
        """For each node, the mean of the other observed errors, and in each network its neighbours' about that."""
        seen = ~np.isnan(errors)
        known = np.where(seen, errors, 0)
        common = (self.variables.sums(known) - known) / (self.variables.sums(seen) - seen + 1)
        networks: list[Any] = [inputs.networks[name] for name in self.design.panel.networks]
        apart = [0 * common if each is None else each @ known - common * (each @ seen) for each in networks or [None]]
        return np.array([common, *apart])

    def _added_variance(self, model: _Imputation, recent: deque[np.ndarray], inputs: StepInputs) -> np.ndarray:
        """The variance that the `recent` imputed values add at this time step, in units of the noise's."""
        total = np.zeros(self.nodes)
        for term, slope in zip(self.terms, model.ahead.slopes, strict=False):
            if not isinstance(term, NodeTerm):
                continue
            weights = term.lag_weights(self.design.first_step)
            variance = sum(
                weights[order] ** 2 * term.gathered(recent[order - 1]) for order in weights if order <= len(recent)
            )
            matrix = inputs.networks[term.network] if term.network else None
            if isinstance(matrix, sparse.csr_array) and np.ndim(variance):
                if id(matrix) not in self._squared:
                    self._squared[id(matrix)] = matrix**2
                for _ in range(term.hops):
                    variance = self._squared[id(matrix)] @ variance
            total += slope**2 * variance
        return total

    def run(self, model_at: Callable[[int], _Imputation | None], end: int, means_from: int = 0) -> None:
        """Impute up to `end`. With no model, a missing value is its node's mean so far, or up to `means_from`."""
        design, observed = self.design, self.response
        # An expectation stays among the values seen so far, however long the gap.
        least = np.fmin.accumulate(np.fmin.reduce(observed, axis=1))
        most = np.fmax.accumulate(np.fmax.reduce(observed, axis=1))
        past = design.empty_past()
        recent: deque[np.ndarray] = deque(maxlen=max(design.first_step, 1) + 1)
        for t, inputs in enumerate(self.all_inputs[:end]):
            missing = np.isnan(observed[t])
            is_widened = any(each.any() for each in recent)
            model = model_at(t) if missing.any() or is_widened else None
            expected = np.full(self.nodes, np.nan)
            if t >= design.first_step:
                self.columns[t] = self._columns(past, inputs)
                if model and is_widened:
                    self.variances[t] = np.minimum(1 + self._added_variance(model, recent, inputs), _LARGEST_VARIANCE)
                if model and missing.any():
                    expected = model.ahead(self.columns[t])
                    others = self._others((observed[t] - expected) / model.error_sds, inputs)
                    expected += model.error_sds * (model.contemporaneous.slopes * others).sum(axis=0)
            variance = self.variances[t]
            if (is_unknown := missing & np.isnan(expected)).any():
                expected = np.where(is_unknown, self._means(max(t + 1, means_from)), expected)
                variance = np.where(is_unknown, model.first_variance if model else 1.0, variance)
            bounded = np.where(is_unknown, expected, np.fmin(np.fmax(expected, least[t]), most[t]))
            self.values[t, missing] = design.link.from_lag_scale(bounded[missing])
            recent.appendleft(missing * variance)
            past.push(self.values[t])

    def _has_own_slope(self, term: Term) -> bool:
        return term.is_baseline and bool(term.effect_kinds & set(self.design.model.node_effects))

    def _by_variable(
        self, columns: np.ndarray, is_own: np.ndarray, response: np.ndarray, weight: np.ndarray
    ) -> Baseline:
        blocks = self.variables.blocks(self.nodes)
        return _side_by_side([_regression(columns[..., at], is_own, response[:, at], weight[:, at]) for at in blocks])

    def learn(self, end: int) -> _Imputation | None:
        """Estimate the model from the time steps before `end`. None if there are too few observations."""
        design = self.design
        span = slice(design.first_step, max(end, design.first_step))
        response = self.response[span]
        used = ~np.isnan(response + self.columns[span].sum(axis=1))
        if not design.node_terms or used.sum() <= 2 * (used.any(axis=0).sum() + len(self.terms)):
            return None
        if not all(each.any() for each in self.variables.split(used)):
            return None
        columns, weight = np.nan_to_num(self.columns[span]), used / self.variances[span]
        is_own = np.array([*map(self._has_own_slope, self.terms), False])
        ahead = self._by_variable(columns, is_own, np.nan_to_num(response), weight)
        counts = used.sum(axis=0)
        squares = np.nansum(weight * (response - ahead(columns.swapaxes(0, 1))) ** 2, axis=0)
        typical = np.median(squares[counts > 1] / (counts[counts > 1] - 1)) or squares.sum() / used.sum() or 1.0
        sds = np.sqrt((squares + _PRIOR_STEPS * typical) / (np.maximum(counts - 1, 0) + _PRIOR_STEPS))
        if not is_own.any():
            variances = np.divide(sds**2, counts, out=np.full(self.nodes, np.inf), where=counts > 0)
            pooled = map(_pooled, *map(self.variables.split, (np.asarray(ahead.intercepts), variances)))
            ahead = ahead._replace(intercepts=np.hstack(list(pooled)))
        errors = np.where(used, response - ahead(columns.swapaxes(0, 1)), np.nan) / sds
        others = np.array(
            [self._others(each, inputs) for each, inputs in zip(errors, self.all_inputs[span], strict=True)]
        )
        is_own = (np.arange(others.shape[1]) == 0) & ("common_shock" in design.model.node_effects)
        contemporaneous = self._by_variable(others, is_own, np.nan_to_num(errors), weight)
        return _Imputation(ahead, sds, contemporaneous, float(np.nanmean(((response - self._means(end)) / sds) ** 2)))


def _last_checkpoint(t: int) -> int:
    """The latest of 1, 2, 3, 5, 8, 12, ... that is not past `t`."""
    found = 1
    while (following := math.ceil(_GROWTH * found)) <= t:
        found = following
    return min(found, t)


def completed(design: Columns) -> CompletedLags:
    missing = np.isnan(design.panel.values)
    if missing.all() or not missing.any():
        return CompletedLags(design.panel.values)
    imputer = _Imputer(design)
    if design.effect_terms:
        models: list[_Imputation | None] = [None]
        for _ in range(_ROUNDS if missing[: design.fitted_rows].any() else 1):
            imputer.run(lambda t: models[-1], design.fitted_rows, design.fitted_rows)
            models.append(imputer.learn(design.fitted_rows))
        imputer.run(lambda t: models[-1], len(missing), design.fitted_rows)
    else:
        learned = cache(imputer.learn)
        imputer.run(lambda t: learned(_last_checkpoint(t)), len(missing))
    return CompletedLags(imputer.values, np.sqrt(imputer.variances) if design.family.is_continuous else None)
