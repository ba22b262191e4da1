"""Whitening: the linear map that turns a time step's errors e = y - predictor into independent noise.

    noise = A e / widening,        log p(y) = sum_i log f(noise_i) + log det A - sum_i log widening_i

Here f is the family's density, and `widening` inflates the noise sd where a lag had to be imputed. The filters see only
whitened data, so they need not know of any dependence between nodes. In this module A is the identity. An observation
model with correlated errors subclasses `Whitening`, and lists the `parameters` of its A.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spillover.filters.likelihoods import expansion
from spillover.filters.likelihoods.densities import Density, density_terms
from spillover.filters.likelihoods.expansion import QuadraticLikelihood, RegressionData
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter

if TYPE_CHECKING:
    from spillover.models.pymc.ops import Whitened


class Curvature(NamedTuple):
    """The first two derivatives of the log likelihood in the (T, N) predictors."""

    score: np.ndarray  # (T, N)
    weigh: Callable[[np.ndarray], np.ndarray]  # multiplies (T, N) values by minus each time step's Hessian
    diagonal: np.ndarray  # (T, N) of that matrix


class Whitening:
    """For the (T, N) mask of `used` observations. The errors of the others are left out, and whiten to zero."""

    parameters: tuple[Parameter, ...] = ()

    def __init__(self, used: np.ndarray, widening: np.ndarray | None) -> None:
        self.used = used
        self.widening = widening
        self.is_identity = widening is None and not self.parameters

    @property
    def is_exact(self) -> bool:
        """Whether `log_jacobian` is."""
        return True

    @cached_property
    def scale(self) -> np.ndarray:
        return self.used / (1.0 if self.widening is None else self.widening)

    @cached_property
    def log_scales(self) -> np.ndarray:
        """(T,) the widening's part of the log Jacobian."""
        if self.widening is None:
            return np.zeros(len(self.used))
        return -(np.log(self.widening) * self.used).sum(axis=1)

    def key(self, values: Hyperparameters) -> tuple[float, ...]:
        """Equal for hyperparameters that whiten alike."""
        return tuple(float(each.read(values)) for each in self.parameters)

    def apply(self, errors: np.ndarray, values: Hyperparameters) -> np.ndarray:
        """Whiten finite (T, N) errors."""
        return errors if self.is_identity else self.scale * errors

    def transposed(self, noise: np.ndarray, values: Hyperparameters) -> np.ndarray:
        """Multiply by the transpose of the map, as gradients need."""
        return noise if self.is_identity else self.scale * noise

    def diagonal(self, weight: np.ndarray, values: Hyperparameters) -> np.ndarray:
        """The diagonal of the errors' precision, given the noise's (T, N) precisions."""
        return weight if self.is_identity else weight * self.scale**2

    def log_jacobian(self, values: Hyperparameters) -> np.ndarray:
        """(T,)"""
        return self.log_scales

    def in_pymc(self, errors: Any, values: Hyperparameters) -> tuple[Any, Any]:
        """A e and the sum of log det A over the time steps, as tensors."""
        return errors, 0.0

    def for_kernel(self, values: Hyperparameters) -> tuple["Whitened | None", Any]:
        """The map as the fused likelihood takes it, and the sum of log det A."""
        from spillover.models.pymc.ops import Whitened

        return None if self.is_identity else Whitened(self.scale), 0.0

    def grams(self, columns: Sequence[np.ndarray], weight: np.ndarray) -> Callable[[Hyperparameters], np.ndarray]:
        """The (T, K, K) weighted Gram matrices of these (T, N) columns once whitened, for any hyperparameters."""

        def at(values: Hyperparameters) -> np.ndarray:
            white = np.stack([np.sqrt(weight) * self.apply(each, values) for each in columns], axis=1)
            return white @ white.mT

        return at

    def expand(
        self, white: RegressionData, density: Density, variance: np.ndarray, path: np.ndarray
    ) -> QuadraticLikelihood:
        """The log likelihood of whitened data, to second order about a (T, K) path of coefficients."""
        return expansion.expand(white, density, variance, path)

    def curvature(self, response: np.ndarray, predictor: np.ndarray, density: Density, variance: Any) -> Curvature:
        """In the predictors of whitened data."""
        _, score, weight = density_terms(density, response, predictor, variance)
        return Curvature(score, weight.__mul__, weight)

    def _weighed(self, weigh: Callable, values: Hyperparameters, errors: np.ndarray) -> np.ndarray:
        return self.transposed(weigh(self.apply(errors, values)), values)

    def unwhitened(self, white: Curvature, values: Hyperparameters) -> Curvature:
        """The same derivatives in the original predictors."""
        return Curvature(
            self.transposed(white.score, values),
            partial(self._weighed, white.weigh, values),  # unlike a closure, it can be sent to a worker
            self.diagonal(white.diagonal, values),
        )
