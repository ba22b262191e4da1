"""Links: how a time step's regressors and coefficients make its predictor eta, on the family's own scale.

    Link            eta = offset + sum_k b_k x_k
    AdditiveLink    exp(eta) = exposure exp(b_0 + covariates) + sum_k exp(b_k) x_k,    over the lagged terms k

The first is the usual generalised linear model. For counts its lags enter as log(1 + y), which is the log-linear
autoregression of Fokianos and Tjøstheim (2011). The second is the endemic-epidemic model of Held, Höhle and Hofmann
(2005). Its summands must be positive, so their coefficients evolve as logs.

A modifier z of a lag x is an interaction, (b + g z) x, under the first, and a factor, exp(b + g z) x, under the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.likelihoods import expansion
from spillover.filters.likelihoods.expansion import PredictorMoments, RegressionData
from spillover.models.parts.families import DiscreteFamily, Family
from spillover.models.parts.terms.basic import NodeTerm, Term

_LARGEST_EXPONENT = 100  # keeps a vague prior's log-normal mean from overflowing
_NEGLIGIBLE = 1e-6  # the smallest change in the predictor over which the mean's slope is taken


class StepRegressors(NamedTuple):
    """One time step's regressors, each broadcasting to (..., N)."""

    columns: list[Any]
    bases: list[Any]  # what each summand's exponential multiplies, if the link has summands
    offset: Any


class LagEffect(NamedTuple):
    """A lagged term at one time step."""

    coefficient: np.ndarray  # (draw, 1 or N), with its modifiers and node effects; a log if the link holds logs
    values: np.ndarray  # (draw or 1, N) what that multiplies, before any lag transformation


type Arranged = tuple[dict[Term, Any], list[Any], Any]


def is_feedback(term: Term) -> bool:
    return isinstance(term, NodeTerm) and term.is_feedback


@dataclass(frozen=True)
class Link:
    is_linear: ClassVar[bool] = True  # whether eta is linear in the coefficients, which allows faster algorithms

    family: Family
    raw_lags: bool = False

    @property
    def name(self) -> str:
        return "log, of raw lags" if self.raw_lags else self.family.link

    @property
    def log_lags(self) -> bool:
        """Whether lags enter as log(1 + y)."""
        return self.family.is_count and not self.raw_lags

    def on_lag_scale(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(values) if self.log_lags else values

    def from_lag_scale(self, values: np.ndarray) -> np.ndarray:
        return np.expm1(values) if self.log_lags else values

    def validate(self, panel: Panel) -> None:
        """Refuse a panel that it cannot describe."""

    def is_logged(self, term: Term) -> bool:
        """Whether the state is the log of this term's coefficient."""
        return False

    def summands(self, columns: Sequence[Term]) -> np.ndarray:
        """(C, K): which columns act on each summand of the mean. A linear predictor has none."""
        return np.zeros((0, len(columns)))

    def offset(self, exposure: np.ndarray | None) -> Any:
        """On the predictor's scale."""
        if exposure is None:
            return 0.0
        return np.log(exposure) if self.family.is_count else exposure

    def arranged(self, values: dict[Term, Any], exposure: np.ndarray | None, sizes: Any = 1.0) -> Arranged:
        """The terms' values as the fields of `StepRegressors`, with the columns still by term. The lags were divided by
        the nodes' `sizes`."""
        interactions = {term: values[term] * values[term.modifies] for term in values if term.modifies}
        return values | interactions, [], self.offset(exposure)

    def split(self, predictor: Any, lags: list[LagEffect], shock: Any, sizes: Any) -> list[Any]:
        """The part of the mean that each of the `lags` accounts for.

        Together they account for the mean less that at lags of zero. Each gets a share of this in proportion to what
        it adds to the predictor, which is its Aumann-Shapley value. Under the identity link that is exact."""
        added = [each.coefficient * each.values for each in lags]
        if self.family.is_continuous:
            return added
        total = sum(added)
        total = np.where(np.abs(total) < _NEGLIGIBLE, _NEGLIGIBLE, total)
        slope = (self.family.mean(predictor) - self.family.mean(predictor - total)) / total
        return [each * slope for each in added]

    def predictor(self, regressors: StepRegressors, products: list[Any], summands: np.ndarray, xp: Any) -> Any:
        """From each column times its coefficient. `xp` is NumPy or ``pytensor.tensor``."""
        return sum(products) + regressors.offset

    def jacobian(self, design: np.ndarray, data: RegressionData, path: np.ndarray, is_shock: np.ndarray) -> np.ndarray:
        """(T, K, N): the predictor's derivative in the states along a (T, K) path. `data` includes the node effects,
        and `design` does not."""
        return design

    def predictor_moments(self, data: RegressionData, mean: np.ndarray, covariance: np.ndarray) -> PredictorMoments:
        """Given Gaussian states at each time step."""
        return expansion.predictor_moments(data, mean, covariance)

    def lag_effect(self, state: np.ndarray, means: np.ndarray, zero_share: Any, sizes: Any) -> np.ndarray:
        """The derivative of a discrete observation's mean in a lagged regressor, at the nodes' `means`."""
        assert isinstance(self.family, DiscreteFamily)
        return self.family.lag_effect(state, means)


class AdditiveLink(Link):
    is_linear = False
    name = "additive"
    log_lags = False

    def validate(self, panel: Panel) -> None:
        if any((matrix.data < 0).any() for network in panel.networks.values() for matrix in network.matrices):
            raise InputError("The additive link needs positive edge weights. Remove the negative ones.")

    def is_logged(self, term: Term) -> bool:
        return term.is_intercept or is_feedback(term)

    def summands(self, columns: Sequence[Term]) -> np.ndarray:
        """The first is the endemic one, with every column that is not a lag. A common shock multiplies them all."""
        owners = [each.modifies or each for each in columns]
        endemic = [not is_feedback(each) for each in owners]
        epidemic = [[each == term for each in owners] for term in dict.fromkeys(filter(is_feedback, owners))]
        return (np.array([endemic, *epidemic]) | [each.is_shock for each in columns]).astype(float)

    def arranged(self, values: dict[Term, Any], exposure: np.ndarray | None, sizes: Any = 1.0) -> Arranged:
        lagged = list(filter(is_feedback, values))
        bases = [1.0 if exposure is None else exposure, *(values[term] * sizes for term in lagged)]
        return values | dict.fromkeys(lagged, 1.0), bases, 0.0

    def split(self, predictor: Any, lags: list[LagEffect], shock: Any, sizes: Any) -> list[Any]:
        """Exactly: each lag is a summand."""
        return [np.exp(each.coefficient + shock) * each.values * sizes for each in lags]

    def predictor(self, regressors: StepRegressors, products: list[Any], summands: np.ndarray, xp: Any) -> Any:
        exponents = [sum(products[k] for k in np.flatnonzero(members)) for members in summands]
        return xp.log(sum(xp.exp(each) * base for each, base in zip(exponents, regressors.bases, strict=True)))

    def jacobian(self, design: np.ndarray, data: RegressionData, path: np.ndarray, is_shock: np.ndarray) -> np.ndarray:
        slopes = expansion.jacobians(data, path)
        slopes[:, is_shock] = 1
        return slopes

    def predictor_moments(self, data: RegressionData, mean: np.ndarray, covariance: np.ndarray) -> PredictorMoments:
        """Matched to the sum of the summands' log-normal means, which a first-order expansion can be far below."""
        linear = super().predictor_moments(data, mean, covariance)
        total = np.zeros(data.response.shape)
        for members, base in zip(data.member, data.base.swapaxes(0, 1), strict=True):
            own = np.flatnonzero(members)
            part = data._replace(design=data.design.take(own, 1), deviation=data.deviation[own], member=data.member[:0])
            exponent = super().predictor_moments(part, mean.take(own, 1), covariance.take(own, 1).take(own, 2))
            total += base * np.exp(np.minimum(exponent.mean + exponent.variance / 2, _LARGEST_EXPONENT))
        return linear._replace(mean=np.log(total) - linear.variance / 2)

    def lag_effect(self, state: np.ndarray, means: np.ndarray, zero_share: Any, sizes: Any) -> np.ndarray:
        return np.exp(state) * (1 - zero_share) * sizes


LINKS: dict[str, type[Link]] = {"log": Link, "additive": AdditiveLink}
