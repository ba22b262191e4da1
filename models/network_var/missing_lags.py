"""Missing lags by their conditional law.

A missing cell enters later rows as its expectation, given the earlier rows and the rest of its own. Its error is then
uncorrelated with the regressors, so the coefficients are not shrunk, as they are by any noisy stand-in. That error
widens the noise of the cells that lag on it.

The law is a linear approximation on the scale on which lags enter: a regression on the model's own terms with constant
coefficients, learned from the rows of the first fit.
"""

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters.regressions import NodeRegressions
from spillover.models.parts.past import Past, RowInputs
from spillover.models.parts.terms import NodeTerm, Term

if TYPE_CHECKING:
    from spillover.models.network_var.design import Design

_ROUNDS = 3  # of imputing and regressing in turn
_LARGEST_VARIANCE = 1e6  # over that of the noise


class CompletedLags(NamedTuple):
    values: np.ndarray  # (rows, N) the panel's, with an expectation in each missing cell
    widening: np.ndarray | None = None  # (rows, N) what multiplies each cell's noise sd


class _Regression(NamedTuple):
    intercepts: np.ndarray  # (N,)
    slopes: np.ndarray  # (J, N)

    @classmethod
    def of(cls, columns: np.ndarray, is_own: np.ndarray, cells: np.ndarray, weight: np.ndarray) -> "_Regression":
        """The columns that `is_own` marks have a slope for each node."""
        regressions = NodeRegressions(columns[:, is_own], weight)
        shared = regressions.shared_slopes(columns[:, ~is_own], cells)
        slopes = np.empty(columns.shape[1:])
        intercepts, slopes[is_own] = regressions.coefficients(cells - shared @ columns[:, ~is_own])
        slopes[~is_own] = shared[:, None]
        return cls(intercepts, slopes)

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return self.intercepts + (self.slopes * columns).sum(axis=-2)


class _Law(NamedTuple):
    ahead: _Regression  # on the terms
    error_sds: np.ndarray  # (N,)
    within_row: _Regression  # of a standardised error on the others'
    first_variance: float  # of a cell about its node's mean, over that of the noise


class _Pass(NamedTuple):
    lags: CompletedLags
    columns: np.ndarray  # (T, J, N) of the modelled rows


class _Imputer:
    def __init__(self, design: "Design") -> None:
        self.design = design
        self.terms = [term for term in design.terms if not (term.is_intercept or term.is_shock)]
        self.cells = design.empty_past().transformed(design.panel.values)
        self.rows = list(design.rows_from(0))
        first = self.cells[: design.fitted_rows]
        self.means = NodeRegressions(first[:, None][:, :0], ~np.isnan(first)).coefficients(np.nan_to_num(first))[0]
        self._squared: dict[int, sparse.csr_array] = {}

    def _columns(self, past: Past, row: RowInputs) -> np.ndarray:
        columns = np.empty((len(self.terms) + 1, len(self.means)))
        for column, term in zip(columns, self.terms, strict=False):
            column[:] = term.column(past, row)
        columns[-1] = self.design.offset(row)
        return columns

    def _others(self, errors: np.ndarray, row: RowInputs) -> np.ndarray:
        """For each node, the mean of the other observed nodes' errors, and its neighbours' errors about that."""
        seen = ~np.isnan(errors)
        known = np.where(seen, errors, 0)
        common = (known.sum() - known) / (seen.sum() - seen + 1)
        weights = next(iter(row.networks.values()), None)
        if not isinstance(weights, sparse.csr_array):
            return np.array([common, 0 * common])
        return np.array([common, weights @ known - common * (weights @ seen)])

    def _added_variance(self, law: _Law, recent: deque[np.ndarray], row: RowInputs) -> np.ndarray:
        """What the `recent` rows' imputed cells add to this row's variance, with the noise's as the unit."""
        total = np.zeros(len(self.means))
        for term, slope in zip(self.terms, law.ahead.slopes, strict=False):
            if not isinstance(term, NodeTerm):
                continue
            weights = term.lag_weights(self.design.first_row)
            variance = sum(weights[order] ** 2 * recent[order - 1] for order in weights if order <= len(recent))
            matrix = row.networks[term.network] if term.network else None
            if isinstance(matrix, sparse.csr_array) and np.ndim(variance):
                if id(matrix) not in self._squared:
                    self._squared[id(matrix)] = matrix**2
                for _ in range(term.hops):
                    variance = self._squared[id(matrix)] @ variance
            total += slope**2 * variance
        return total

    def run(self, law: _Law | None, end: int) -> _Pass:
        """Over the rows before `end`. With no law, a missing cell is its node's mean."""
        design, observed = self.design, self.cells[:end]
        values = design.panel.values[:end].copy()
        variances = np.ones(observed.shape)
        columns = np.empty((max(end - design.first_row, 0), len(self.terms) + 1, len(self.means)))
        # An expectation stays among the values seen so far, however long the gap.
        least = np.fmin(np.fmin.accumulate(np.fmin.reduce(observed, axis=1)), self.means.min())
        most = np.fmax(np.fmax.accumulate(np.fmax.reduce(observed, axis=1)), self.means.max())
        past = design.empty_past()
        recent: deque[np.ndarray] = deque(maxlen=max(design.first_row, 1) + 1)
        for t, row in enumerate(self.rows[:end]):
            missing = np.isnan(observed[t])
            expected, variance = self.means, law.first_variance if law else 1.0
            if t >= design.first_row:
                columns[t - design.first_row] = known = self._columns(past, row)
                if law and any(each.any() for each in recent):
                    variances[t] = np.minimum(1 + self._added_variance(law, recent, row), _LARGEST_VARIANCE)
                if law and missing.any():
                    ahead = law.ahead(known)
                    others = self._others((observed[t] - ahead) / law.error_sds, row)
                    ahead += law.error_sds * (law.within_row.slopes * others).sum(axis=0)
                    expected, variance = np.where(np.isnan(ahead), self.means, ahead), variances[t]
            values[t, missing] = past.untransformed(np.clip(expected[missing], least[t], most[t]))
            recent.appendleft(missing * variance)
            past.push(values[t])
        return _Pass(CompletedLags(values, np.sqrt(variances)), columns)

    def _has_own_slope(self, term: Term) -> bool:
        return term.is_baseline and bool(term.effect_kinds & set(self.design.model.node_effects))

    def law_from(self, found: _Pass) -> _Law | None:
        """None if there are too few cells for one."""
        design = self.design
        rows = slice(design.first_row, len(found.lags.values))
        cells, widening = self.cells[rows], found.lags.widening
        assert widening is not None
        used = ~np.isnan(cells + found.columns.sum(axis=1))
        if used.sum() <= 2 * (used.any(axis=0).sum() + len(self.terms)):
            return None
        columns, weight = np.nan_to_num(found.columns), used / widening[rows] ** 2
        is_own = np.array([*map(self._has_own_slope, self.terms), False])
        ahead = _Regression.of(columns, is_own, np.nan_to_num(cells), weight)
        errors = np.where(used, cells - ahead(columns), np.nan)
        squares = np.nansum(weight * errors**2, axis=0)
        pooled = squares.sum() / used.sum() or 1.0
        sds = np.sqrt(
            (squares + np.median(squares / np.maximum(used.sum(axis=0), 1)) + 1e-6 * pooled) / (used.sum(0) + 1)
        )
        others = np.array([self._others(each, row) for each, row in zip(errors / sds, self.rows[rows], strict=True)])
        is_own = np.array(["common_shock" in design.model.node_effects, False])
        within_row = _Regression.of(others, is_own, np.nan_to_num(errors / sds), weight)
        return _Law(ahead, sds, within_row, float(np.nanmean(((cells - self.means) / sds) ** 2)))


def completed(design: "Design") -> CompletedLags:
    values = design.panel.values
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return CompletedLags(values)
    imputer, law = _Imputer(design), None
    if design.node_terms:
        for _ in range(_ROUNDS if missing[: design.fitted_rows].any() else 1):
            law = imputer.law_from(imputer.run(law, design.fitted_rows))
    lags = imputer.run(law, len(values)).lags
    return lags if law and design.family.is_continuous else CompletedLags(lags.values)
