"""Putting several variables on one scale.

A network VAR's priors, its pooled effects and its common shocks are all measured in one unit, the size of the noise. So
each variable is divided by the size of its own. The columns of the design undo that, which leaves the coefficients in
the variables' own units.
"""

import numpy as np

from spillover.data.panel import Panel
from spillover.filters.numerics.regressions import NodeRegressions

_ROUNDING = 1e-12  # an sd below this share of the largest value is zero but for rounding


def _typical_error(values: np.ndarray) -> float:
    """The median over the nodes of the residual sd of each one's autoregression; 1 if none varies."""
    used = ~np.isnan(values[1:] + values[:-1])
    if not used.any():
        return 1.0
    known = np.nan_to_num(values)
    errors = NodeRegressions(known[:-1, None], used).residuals(known[1:]) * used
    sds = np.sqrt((errors**2).sum(axis=0) / np.maximum(used.sum(axis=0), 1))
    sds = sds[sds > _ROUNDING * np.abs(known).max()]
    return float(np.median(sds)) if len(sds) else 1.0


def on_one_scale(panel: Panel) -> Panel:
    """A panel that is standardised or scaled already stays as it is, as does one with a single variable."""
    if not panel.variables or panel.transform.spread is not None:
        return panel
    scales = np.array([_typical_error(each) for each in panel._variables.split(panel.values)])
    return panel._scaled(panel._variables.spread(scales, len(panel.nodes)))


def scales_of(panel: Panel) -> np.ndarray:
    """(V,) what `on_one_scale` divided each variable by."""
    transform = panel.transform
    if transform.spread is None or transform.centre is not None:
        return np.ones(panel._variables.count)
    return np.array([each[0] for each in panel._variables.split(transform.spread)])


def scales_by_series(panel: Panel) -> np.ndarray:
    """(N,) the same."""
    return scales_of(panel).repeat(len(panel._sites))
