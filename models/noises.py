"""How the noise of continuous data varies: sd_ti = noise_sd_t * node_noise_i."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spillover.filters.discounting import Discounts
from spillover.models.priors import Parameter, Prior, Values

DISCOUNTS = ("common_discount", "node_discount", "pooling")
_UNEQUAL = 3.0


@dataclass(frozen=True)
class Noise:
    title: str
    by_node: bool = False
    by_time: bool = False
    is_given: bool = False

    def parameters(self, unit: float, online: bool) -> list[Parameter]:
        """Noise that varies by time is stochastic volatility under NUTS, and discounted in the filter."""
        if self.is_given:
            return []
        # With one series a drifting intercept can stand in for the noise, so the prior keeps clear of zero.
        prior = (
            Prior("log-normal", median=unit, sigma=1.5) if self.by_time else Prior("gamma", shape=4.0, rate=4 / unit)
        )
        parameters = [Parameter("noise_sd", prior)]
        if self.by_time and online:
            return [
                *parameters,
                Parameter("common_discount", Prior("beta", a=4.0, b=1.5), is_fraction=True),
                Parameter("node_discount", Prior("beta", a=20.0, b=1.5), is_fraction=True),
                Parameter("pooling", Prior("log-normal", median=5.0, sigma=1.0)),
            ]
        if self.by_node:
            parameters.append(Parameter("node_noise_sd", Prior("half-normal", scale=1.0)))
        if self.by_time:
            parameters.append(Parameter("volatility_sd", Prior("half-normal", scale=0.2)))
        return parameters


NOISES = {
    "scalar": Noise("one noise variance"),
    "node": Noise("a noise variance for each node", by_node=True),
    "stochastic": Noise("noise that varies by node and time", by_node=True, by_time=True),
    "given": Noise("a given noise covariance", is_given=True),
}


def variances(values: Values, nodes: int) -> np.ndarray:
    """The cells' noise variances for one set of values: (T or 1, N)."""
    if "cell_variance" in values:
        return values["cell_variance"]
    return (np.reshape(values.get("noise_sd", 1.0), (-1, 1)) * values.get("node_noise", np.ones(nodes))) ** 2


def unequal_scales(cells: np.ndarray, nodes: Sequence[str] | pd.Index) -> list[str]:
    """A warning for models with one noise variance, if the series' spreads are far apart."""
    spread = pd.DataFrame(cells, columns=nodes).std()
    if not spread.max() > _UNEQUAL * spread.min() > 0:
        return []
    return [
        f"'{spread.idxmax()}' varies {spread.max() / spread.min():.3g} times as much as '{spread.idxmin()}', but all "
        "series share one noise variance, so the estimates will absorb the difference. Use --standardize."
    ]


def discounts(values: Values) -> Discounts:
    return Discounts(*(float(values.get(name, 1.0)) for name in DISCOUNTS))


def future_sd(draws: Values, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Noise sds for the rows ahead, which broadcast to (horizon, draw, node)."""
    if "next_noise_sd" in draws:
        return np.broadcast_to(draws["next_noise_sd"], (horizon, *draws["next_noise_sd"].shape))
    common, steps = draws.get("noise_sd", np.ones(1)), np.zeros((horizon, 1))
    if "volatility_sd" in draws:
        common = common[:, -1]
        steps = draws["volatility_sd"] * rng.standard_normal((horizon, len(common)))
    return (common * np.exp(np.cumsum(steps, axis=0)))[..., None]
