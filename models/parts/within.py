"""The within transformation: lags are taken net of each node's baseline.

A node's baseline is its level, season and trend, and its response to the panel's mean. Pooled node effects remove only
part of it, and the lags would pick up the rest. So each lagged regressor is replaced by its residual in a regression on
those terms, node by node. It is then orthogonal to the baseline, however hard the effects are pooled.

This is the within estimator of panel econometrics. As a prior, it lets the node effects be correlated with the lags
(Mundlak 1978).
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spillover.data.variables import Variables
from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.parts.terms.basic import NodeTerm, Term


class Baseline(NamedTuple):
    """A fitted regression with its own coefficients for each node."""

    intercepts: np.ndarray | float  # (N,)
    slopes: np.ndarray  # (J, N)

    def __call__(self, regressors: Any) -> Any:
        """From J regressors, each broadcasting to (..., N)."""
        return self.intercepts + sum(slope * each for slope, each in zip(self.slopes, regressors, strict=True))

    def completed(self, is_fitted: np.ndarray, variables: Variables) -> "Baseline":
        """A series that was not fitted takes its variable's mean baseline, or its level would pass for a lag."""
        if is_fitted.all():
            return self
        count = np.maximum(variables.sums(is_fitted), 1)
        return Baseline(*(np.where(is_fitted, each, variables.sums(each * is_fitted) / count) for each in self))


type Baselines = dict[Term, tuple[Baseline, Sequence[Term]]]  # each with the terms that are its regressors


class LagTransform:
    """Lags as they are."""

    note: ClassVar[str] = ""

    def absorbs(self, term: Term) -> bool:
        """Whether the lags are orthogonal to this term, so that none of them carries any of its effect."""
        return False

    def baselines(
        self,
        terms: Sequence[Term],
        columns_of: Callable[[Sequence[Term]], np.ndarray],
        response: np.ndarray,
        variables: Variables,
    ) -> Baselines:
        """What to subtract from each term. `columns_of` gives (T, terms, N) values beside the (T, N) `response`."""
        return {}


class WithinTransform(LagTransform):
    note = (
        "The lags are net of each node's baseline, so the intercept, the trend, the season and the mean's lags "
        "describe that baseline itself."
    )

    def absorbs(self, term: Term) -> bool:
        return term.is_baseline or term.is_intercept

    def baselines(
        self,
        terms: Sequence[Term],
        columns_of: Callable[[Sequence[Term]], np.ndarray],
        response: np.ndarray,
        variables: Variables,
    ) -> Baselines:
        """A lag of the panel's mean is net of the shorter ones, which keeps the nodes' effects on them apart."""
        lagged = [term for term in terms if isinstance(term, NodeTerm)]
        timed = [term for term in terms if term.is_baseline and term not in lagged]
        common = [term for term in lagged if term.is_baseline]
        others = [term for term in lagged if not (term.is_baseline or term.is_net)]
        ordered = [*timed, *common, *others]
        columns = columns_of(ordered)
        used = ~np.isnan(response + columns.sum(axis=1))
        np.nan_to_num(columns, copy=False)
        found: Baselines = {}
        for targets in filter(None, [*([term] for term in common), others]):
            count = ordered.index(targets[0])
            regressions = NodeRegressions(columns[:, :count], used)
            for term in targets:
                fitted = Baseline(*regressions.coefficients(columns[:, ordered.index(term)]))
                found[term] = fitted.completed(used.any(axis=0), variables), ordered[:count]
        return found
