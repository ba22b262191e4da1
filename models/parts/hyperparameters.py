"""The hyperparameters of a network regression, which its parts read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spillover.models.parts.past import TYPICAL_DECAY

MOVING = "moving_coefficient"  # the dimension of the M coefficients that follow the evolution

# An array of the shape given below, a batch of draws of it along a first axis, or a PyTensor tensor.
type Quantity = Any


class Hyperparameters(NamedTuple):
    """All that is held fixed while the coefficients are filtered. The model's parts say which fields count, and the
    others keep their defaults."""

    # Of the evolution, (M,) each but for the first.
    shrinkage_scale: Quantity = None
    state_sd: Quantity = None
    persistence: Quantity = None
    break_sd: Quantity = None
    break_rate: Quantity = None
    threshold: Quantity = None
    shock_sd: Quantity = 0.0

    # Of the network's weights.
    decay: Quantity = TYPICAL_DECAY

    # Of the noise.
    noise_sd: Quantity = 1.0  # (T,) under stochastic volatility
    node_noise: Quantity = 1.0  # (N,) each node's multiplier
    node_noise_sd: Quantity = None
    volatility_sd: Quantity = None
    common_discount: Quantity = 1.0
    node_discount: Quantity = 1.0
    pooling: Quantity = 1.0

    # Of the family.
    shape: Quantity = 0.0  # such as the degrees of freedom or the dispersion
    # Of the observation model, which says what each entry is.
    observation: tuple[Quantity, ...] = ()
    # Of each kind of node effect: its sd, and its (N,) values.
    effect_sds: tuple[Quantity, ...] = ()
    effects: tuple[Quantity, ...] = ()

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Hyperparameters":
        """With `change` applied to every array. The defaults, which are plain floats, stay."""

        def changed(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(changed, value))
            return change(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value

        return Hyperparameters(*map(changed, self))

    def repeated(self, count: int) -> "Hyperparameters":
        """As a batch of equal draws."""
        return self.mapped(lambda each: np.broadcast_to(each, (count, *each.shape)))

    def take(self, index: Any) -> "Hyperparameters":
        """One draw of a batch, or several."""
        return self.mapped(lambda each: each[index, ...])

    def medians(self) -> "Hyperparameters":
        return self.mapped(lambda each: np.asarray(np.median(each, axis=0)))
