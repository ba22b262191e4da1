"""Why a simpler fit's network coefficient differs from the adjusted one.

Let the simpler model regress y on X, and the adjusted model add parts with the fitted values f_1, ..., f_J. By the
formula for omitted-variable bias,

    b_simple - b_adjusted = sum_j (X'X)^-1 X' f_j

so each part contributes the slope of its fitted values on the network lag (Gelbach 2016). The formula is applied with
constant coefficients and equal weights, which is enough to name the main causes.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np

from spillover.models.network_var.filtering.filter import Smoother

_LARGE_SHOCK = 0.1  # a common shock's variance over the noise's, from which its omission is named as a cause
CAUSES = {
    "intercept": "the nodes' own levels",
    "lag": "the nodes' own persistence",
    "trend": "trends",
    "season": "the season",
    "mean_lags": "shocks that all nodes share",
    "factors": "shocks that whole regions share",
    "common_shock": "shocks that all nodes share",
}


def _has_common_shock(specified: Collection[str]) -> bool:
    return any(name.partition("[")[0] == "common_shock" for name in specified)


def contributions(smoother: Smoother, specified: Collection[str]) -> dict[str, dict[str, float]]:
    """For each network coefficient among the `specified` ones, what each cause adds to it."""
    space, design, used = smoother.space, smoother.space.design, smoother.space.used
    raw = dict(zip(design.terms, np.nan_to_num(design.term_columns(design.terms)).swapaxes(0, 1), strict=True))
    path = space.linear_coefficients(smoother.conditional.mean)
    steady = np.where(design.is_shock, path, path.mean(axis=0))
    fitted: dict[str, Any] = defaultdict(float)
    variables = space.panel._variables
    regressors = {" " * v: np.ones(used.shape) * each for v, each in enumerate(variables.members(space.nodes))}
    for (name, term, members), coefficient in zip(design.columns, space.by_node(steady, smoother.values), strict=True):
        mask = 1.0 if members is None else members
        if name in specified:
            regressors[name] = raw[term] * mask
        if term.kind in CAUSES and "network" not in term.selectors:
            fitted[CAUSES[term.kind]] += coefficient * mask * raw[term]
        if term in design.baselines:
            baseline, given = design.baselines[term]
            fitted[CAUSES["intercept"]] -= coefficient * mask * baseline.intercepts
            for other, slope in zip(given, baseline.slopes, strict=True):
                fitted[CAUSES[other.kind]] -= coefficient * mask * slope * raw[other]

    def as_matrix(columns: dict[str, Any]) -> np.ndarray:
        matrix = np.stack(list(columns.values()), axis=-1) * used[..., None]
        if _has_common_shock(specified):  # the simpler model then learns nothing from a time step's mean
            for block in variables.blocks(space.nodes):
                counts = np.maximum(used[:, block].sum(axis=1), 1)
                matrix[:, block] -= matrix[:, block].sum(axis=1, keepdims=True) / counts[:, None, None]
        return matrix[used]

    slopes = np.linalg.lstsq(as_matrix(regressors), as_matrix(fitted))[0]
    return {name: dict(zip(fitted, row, strict=True)) for name, row in zip(regressors, slopes, strict=True)}


def misses_common_shock(smoother: Smoother, specified: Collection[str]) -> bool:
    """Whether the simpler model lacks one, though it is a large part of the noise. A moving intercept then chases the
    shocks, which biases the lags in a way that the formula does not show."""
    is_shock = smoother.space.design.is_shock
    if _has_common_shock(specified) or not is_shock.any():
        return False
    shocks = (smoother.columns.mean[:, is_shock, None] * smoother.space.data.design[:, is_shock]).sum(axis=1)
    return bool(np.mean(shocks**2 * smoother.precision.diagonal) > _LARGE_SHOCK)
