"""Priors for all the lags' coefficients at once. Each is normal, so that the Kalman filter stays exact.

    Minnesota     own lag l ~ N(m [l = 1], (tightness / l)^2),    any other lag l ~ N(0, (tightness / 2l)^2)
    Stationary    lag l ~ N(0, (c / l)^2),    with c such that the sum of the coefficients has an sd of 0.3

The first is Litterman's (1986), with m = 1 for levels and 0 for differences. It needs no ratios of the series' scales,
since all nodes share a coefficient.

For the second, a network VAR is stationary if sum_k b_k w_k z^l(k) stays away from 1 for |z| <= 1, at each eigenvalue
w_k of the networks. With |w_k| <= 1, the sd of that sum is at most that of the coefficients' sum. A random walk would
leave the region in time, so the drift over the whole sample, and any node effects, are limited too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from spillover.models.parts.terms.basic import Lag, MeanLag, NodeTerm

_TIGHTNESS = 0.2  # the customary sd of the first own lag
_CROSS = 0.5  # the customary factor on the sd of other series' lags
_SUM_SD = 0.3  # a unit root is over three sds away, which leaves room for drift


class Normal(NamedTuple):
    mean: float
    sd: float


@dataclass(frozen=True)
class LagPrior:
    """It leaves every coefficient its default."""

    # The scale of a lag's drift over the sample, and of its node effects, as a share of its prior sd.
    variation: ClassVar[float | None] = None

    tightness: float | None = None

    def of(self, terms: Sequence[NodeTerm], is_differenced: bool) -> dict[NodeTerm, Normal]:
        """For networks whose spectral radius is 1."""
        return {}


class Minnesota(LagPrior):
    def of(self, terms: Sequence[NodeTerm], is_differenced: bool) -> dict[NodeTerm, Normal]:
        found: dict[NodeTerm, Normal] = {}
        for term in terms:
            if isinstance(term, Lag | MeanLag) and term.order:
                is_own = "own" in term.selectors and term.variable is None
                sd = (self.tightness or _TIGHTNESS) * (1 if is_own else _CROSS) / term.order
                found[term] = Normal(float(is_own and term.order == 1 and not is_differenced), sd)
        return found


class Stationary(LagPrior):
    variation = 0.5  # the sum's sd is then about 0.34 at the last time step

    def of(self, terms: Sequence[NodeTerm], is_differenced: bool) -> dict[NodeTerm, Normal]:
        weights = np.array([1 / max(term.reach, 1) for term in terms])
        total = np.linalg.norm(weights)
        return {term: Normal(0.0, _SUM_SD * weight / total) for term, weight in zip(terms, weights, strict=True)}


LAG_PRIORS: dict[str, type[LagPrior]] = {"minnesota": Minnesota, "stationary": Stationary}
