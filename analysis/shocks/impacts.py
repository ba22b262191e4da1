"""A covariate's direct, indirect and total effects (LeSage and Pace 2009; for a dynamic panel, Elhorst 2014).

In y_t = Gamma y_t + sum_k A_k y_{t-k} + B x_t + e_t, where B = beta I + gamma W, a lasting unit rise in x moves y by

    short run:  S = (I - Gamma)^-1 B            long run:  S = (I - Gamma - sum_k A_k)^-1 B

The direct effect is the mean of the diagonal of S, the total its mean row sum, and the indirect their difference. The
long run exists only under draws that are stable.

On a large network S is never formed. The total needs one solve. The diagonal's mean is found at the mean of the draws,
and each draw's difference from that by a few random sign vectors z, for which E[z' S z] is the trace (Hutchinson 1990).
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.variables import Variables
from spillover.models.core import spectra
from spillover.models.core.propagation import Operator, OperatorTerm
from spillover.models.core.summaries import band

EFFECTS = ("direct", "indirect", "total")
MOST_EXACT = 200  # nodes, up to which every draw's S is formed
PROBES = 2  # for each draw's difference from the mean, which they then give to a few percent of itself
_MOST_EXACT_AT_MEAN = 2000  # nodes, up to which S is formed at the mean of the draws
_PROBES_AT_MEAN = 100  # beyond that; the error is about 0.1 / sqrt(N) of the coefficient
_STABLE = 1 - 1e-6  # a spectral radius above this is a unit root, to rounding error


def _is_stable(operator: Operator) -> np.ndarray:
    """(draw,). Absolute row sums below 1 settle it at little cost; the other draws need their spectral radius."""
    sizes = replace(operator, networks={name: abs(each) for name, each in operator.networks.items()})
    sums = np.zeros((operator.count, operator.size, 1))
    for term in operator.terms:
        sums += sizes.along(term._replace(scale=np.abs(term.scale)), np.ones((1, operator.size, 1)))
    is_stable = sums.max(axis=(1, 2)) < _STABLE
    if len(unsure := np.flatnonzero(~is_stable)):
        is_stable[unsure] = spectra.spectral_radius(operator.mapped(itemgetter(unsure))) < _STABLE
    return is_stable


def _steady_state(operator: Operator) -> Operator:
    """With every lag made contemporaneous, and like terms summed."""
    merged: dict[tuple[str | None, int], np.ndarray] = {}
    for term in operator.terms:
        merged[term.network, term.power] = term.scale + merged.get((term.network, term.power), 0)
    return replace(operator, terms=[OperatorTerm(0, scale, *key) for key, scale in merged.items()])


def _times_effects(operator: Operator, covariate: str, units: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(draw, N, k): S times the (N, k) vectors, in the user's units."""
    pushed = np.zeros((operator.count, *vectors.shape))
    for term in operator.covariates[covariate]:
        pushed += operator.along(term, vectors[None])
    return units[:, None] * operator.solve(pushed)


def _averages(
    operator: Operator, covariate: str, units: np.ndarray, rng: np.random.Generator, series: slice
) -> np.ndarray:
    """(draw, 3), in the order of `EFFECTS`, on these `series` of one variable."""
    size = series.stop - series.start

    def times_effects(of: Operator, vectors: np.ndarray) -> np.ndarray:
        """A node's covariate enters the equation of each of its variables."""
        return _times_effects(of, covariate, units, np.tile(vectors, (operator.size // size, 1)))[:, series]

    def mean_diagonal(of: Operator, probes: np.ndarray) -> np.ndarray:
        return np.sum(probes * times_effects(of, probes), axis=(1, 2)) / np.sum(probes**2)

    def signs(count: int) -> np.ndarray:
        return rng.choice([-1.0, 1.0], (size, count))

    if size <= MOST_EXACT or not all(map(sparse.issparse, operator.networks.values())):
        direct = mean_diagonal(operator, np.eye(size))
    else:
        centre = operator.mapped(lambda draws: draws.mean(axis=0, keepdims=True))
        few = signs(PROBES)
        direct = mean_diagonal(operator, few) - mean_diagonal(centre, few)
        direct += mean_diagonal(centre, np.eye(size) if size <= _MOST_EXACT_AT_MEAN else signs(_PROBES_AT_MEAN))
    total = times_effects(operator, np.ones((size, 1))).mean(axis=(1, 2))
    indirect = np.where(np.isclose(total, direct, rtol=1e-12, atol=0), 0.0, total - direct)  # not rounding error
    return np.column_stack([direct, indirect, total])


def _rows(horizon: str, draws: np.ndarray | None, explosive: float, level: float) -> pd.DataFrame:
    columns: Sequence[str] = ("mean", "lower", "upper", "median")
    values = np.full((4, 3), np.nan) if draws is None else np.vstack([band(draws, level), np.median(draws, axis=0)])
    summaries = dict(zip(columns, values, strict=True))
    return pd.DataFrame({"horizon": horizon, "effect": EFFECTS, **summaries, "explosive": explosive})


def table(
    operator: Operator,
    covariate: str,
    units: np.ndarray,
    level: float,
    rng: np.random.Generator,
    variables: Variables | None = None,
) -> pd.DataFrame:
    variables = variables or Variables()
    return variables.joined(
        [_table(operator, covariate, units, level, rng, each) for each in variables.blocks(operator.size)]
    )


def _table(
    operator: Operator, covariate: str, units: np.ndarray, level: float, rng: np.random.Generator, series: slice
) -> pd.DataFrame:
    """The long run is over the stable draws, and is NaN unless most are."""
    short = _averages(operator, covariate, units, rng, series)
    stable = np.flatnonzero(_is_stable(operator))
    long = None
    if 2 * len(stable) > operator.count:
        long = _averages(_steady_state(operator.mapped(itemgetter(stable))), covariate, units, rng, series)
    rows = [_rows("short run", short, 0.0, level), _rows("long run", long, 1 - len(stable) / operator.count, level)]
    return pd.concat(rows, ignore_index=True)


def caution(found: pd.DataFrame, covariate: str) -> str | None:
    """What the explosive draws mean for the long run, if there are any."""
    last = found.iloc[-1]
    if not last["explosive"]:
        return None
    opening = f"{last['explosive']:.1%} of the draws are explosive"
    if np.isnan(last["mean"]):
        return f"{opening}, so {covariate} has no long-run effect. Difference the data, or use the short run."
    return (
        f"{opening}, and have no long run. The long-run effects of {covariate} assume stability and leave those out. "
        "Draws near a unit root can dominate their means, so prefer the medians."
    )
