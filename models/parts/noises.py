"""How the noise of continuous data varies: sd_ti = noise_sd_t * node_noise_i.

NUTS samples stochastic volatility as a random walk in log noise_sd_t. The filter uses variance discounting in its place
(West and Harrison 1997); see `filters.gaussian.discounting`.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from spillover.filters.gaussian.discounting import DiscountedSums, Discounts
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter, Prior

_UNEQUAL = 3.0  # a ratio of the series' sds that earns a warning: one variance is then wrong ninefold
_NODE_SPREAD = Parameter("node_noise_sd", Prior("half-normal", scale=1.0))


class DiscountedVariances(NamedTuple):
    """The noise variances that the filter learns by discounting."""

    variances: np.ndarray  # (T, N) at each time step, given the earlier ones
    sums: DiscountedSums  # after the last time step
    next_sd: np.ndarray  # (N,) for the time step after that


class Noise:
    """One variance for all observations; the subclasses let it vary."""

    title: ClassVar[str] = "one noise variance"
    by_node: ClassVar[bool] = False
    by_time: ClassVar[bool] = False
    is_discounted: ClassVar[bool] = False
    is_given: ClassVar[bool] = False

    def parameters(self, unit: float) -> list[Parameter]:
        """`unit` is a rough estimate of the noise sd."""
        # With one series a drifting intercept can absorb the noise, so the prior keeps clear of zero.
        return [Parameter("noise_sd", Prior("gamma", shape=4.0, rate=4 / unit))]

    def for_filter(self) -> "Noise":
        """The form that the filter fits."""
        return self

    def variances(self, values: Hyperparameters, nodes: int, discounted: DiscountedVariances | None) -> np.ndarray:
        """The observations' variances, (T or 1, N)."""
        return (np.reshape(values.noise_sd, (-1, 1)) * (values.node_noise * np.ones(nodes))) ** 2

    def past_sd(self, draws: Hyperparameters, discounted: DiscountedVariances | None) -> np.ndarray:
        """The modelled time steps' sds before `node_noise`: (draw or 1, T or 1, N or 1)."""
        sd = np.atleast_1d(draws.noise_sd)
        return sd.reshape(len(sd), -1, 1)

    def future_sd(self, draws: Hyperparameters, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """The same for future time steps: (horizon, draw or 1, 1)."""
        return np.ones((horizon, 1, 1)) * np.reshape(draws.noise_sd, (-1, 1))


class NodeNoise(Noise):
    title = "a noise variance for each node"
    by_node = True

    def parameters(self, unit: float) -> list[Parameter]:
        return [*super().parameters(unit), _NODE_SPREAD]


class StochasticVolatility(Noise):
    """The log of the common sd is a random walk, and each node has a constant multiplier."""

    title = "noise that varies by node and time"
    by_node = True
    by_time = True

    def parameters(self, unit: float) -> list[Parameter]:
        return [_first_sd(unit), _NODE_SPREAD, Parameter("volatility_sd", Prior("half-normal", scale=0.2))]

    def for_filter(self) -> Noise:
        return DiscountedNoise()

    def future_sd(self, draws: Hyperparameters, horizon: int, rng: np.random.Generator) -> np.ndarray:
        last = draws.noise_sd[:, -1]
        steps = draws.volatility_sd * rng.standard_normal((horizon, len(last)))
        return (last * np.exp(np.cumsum(steps, axis=0)))[..., None]


class DiscountedNoise(Noise):
    """The filter's substitute for stochastic volatility: variances that are discounted means of squared errors."""

    title = StochasticVolatility.title
    by_node = True
    by_time = True
    is_discounted = True

    def parameters(self, unit: float) -> list[Parameter]:
        return [
            _first_sd(unit),
            Parameter("common_discount", Prior("beta", a=4.0, b=1.5), is_fraction=True),
            Parameter("node_discount", Prior("beta", a=20.0, b=1.5), is_fraction=True),
            Parameter("pooling", Prior("log-normal", median=5.0, sigma=1.0)),
        ]

    def variances(self, values: Hyperparameters, nodes: int, discounted: DiscountedVariances | None) -> np.ndarray:
        assert discounted
        return discounted.variances

    def past_sd(self, draws: Hyperparameters, discounted: DiscountedVariances | None) -> np.ndarray:
        assert discounted
        return np.sqrt(discounted.variances[None])


class GivenNoise(Noise):
    """The panel's own covariance matrix."""

    title = "a given noise covariance"
    is_given = True

    def parameters(self, unit: float) -> list[Parameter]:
        return []


NOISES: dict[str, Noise] = {
    "scalar": Noise(),
    "node": NodeNoise(),
    "stochastic": StochasticVolatility(),
    "given": GivenNoise(),
}


def _first_sd(unit: float) -> Parameter:
    return Parameter("noise_sd", Prior("log-normal", median=unit, sigma=1.5))


def discounts(values: Hyperparameters) -> Discounts:
    return Discounts(float(values.common_discount), float(values.node_discount), float(values.pooling))


def unequal_scales(values: np.ndarray, nodes: Sequence[str] | pd.Index) -> list[str]:
    """A warning for models with one noise variance, if the series' spreads are far apart."""
    spread = pd.DataFrame(values, columns=nodes).std()
    if not spread.max() > _UNEQUAL * spread.min() > 0:
        return []
    return [
        f"'{spread.idxmax()}' varies {spread.max() / spread.min():.3g} times as much as '{spread.idxmin()}', but all "
        "series share one noise variance, so the estimates will absorb the difference. Use `standardize`."
    ]
