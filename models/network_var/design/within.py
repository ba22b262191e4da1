"""Lags taken net of each node's own baseline: its level, season and trend, and its response to the panel's mean.

Pooled node effects remove only part of what nodes share, and the lags stand in for the rest. Once a lag is orthogonal
to its node's baseline it cannot, however hard the effects are pooled. This is the within estimator of panel
econometrics; as a prior, it lets the effects be correlated with the lags (Mundlak 1978).
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spillover.filters.numerics.regressions import NodeRegressions
from spillover.models.parts.terms import NodeTerm, Term

if TYPE_CHECKING:
    from spillover.models.network_var.design.regressors import Design


class Baseline(NamedTuple):
    """The regression of one term's column, node by node."""

    intercepts: np.ndarray  # (N,)
    slopes: dict[Term, np.ndarray]  # (N,) each

    def __call__(self, columns: dict[Term, Any]) -> np.ndarray:
        return self.intercepts + sum(slope * columns[term] for term, slope in self.slopes.items())


def baselines(design: "Design") -> dict[Term, Baseline]:
    """Of each term that draws on the past, over the rows of the first fit. A lag of the panel's mean is net of the
    shorter ones, which keeps the nodes' effects on them apart."""
    given = [term for term in design.terms if term.is_baseline and not isinstance(term, NodeTerm)]
    common = [term for term in design.node_terms if term.is_baseline]
    others = [term for term in design.node_terms if not (term.is_baseline or term.is_net)]
    terms = [*given, *common, *others]
    columns = design.term_columns(terms, design.fitted_rows)
    used = ~np.isnan(design.panel.values[design.first_step : design.fitted_rows] + columns.sum(axis=1))
    np.nan_to_num(columns, copy=False)
    found: dict[Term, Baseline] = {}
    for targets in [*([term] for term in common), others]:
        if not targets:
            continue
        count = terms.index(targets[0])
        regressions = NodeRegressions(columns[:, :count], used)
        for term in targets:
            intercepts, slopes = regressions.coefficients(columns[:, terms.index(term)])
            found[term] = Baseline(intercepts, dict(zip(terms[:count], slopes, strict=True)))
    return found
