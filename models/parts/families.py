"""Observation families: the distribution of an observation given its linear predictor eta, its noise sd, and a shape
parameter such as the dispersion or the degrees of freedom.

A `ContinuousFamily` has the location eta and a scale, and a `CountFamily` has the mean exp(eta). Each gives its
compiled density, its sampler, its variance and its PyMC distribution. docs/development.md shows how to add one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy.special import betainc, expit, gammaln, logit, ndtri, pdtr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.likelihoods import densities, fused
from spillover.filters.likelihoods.densities import ObservationDensity
from spillover.models.parts.priors import Parameter, Prior

TAIL = 1e-12  # quantiles stop at this tail probability, so that they stay finite
_STRIDES_PER_SD = 8  # sets the first stride of the search for a quantile, which affects only its speed


class Family(ABC):
    title: ClassVar[str]
    link: ClassVar[str]
    observation_density: ClassVar[ObservationDensity]
    fused_kernel: ClassVar[int | None] = None  # its code in `filters.likelihoods.fused`, which speeds NUTS up
    shape: ClassVar[Parameter | None] = None  # with field="shape"
    is_gaussian: ClassVar[bool] = False  # then the filter is exact, and NUTS can integrate the path out
    is_continuous: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    is_bounded: ClassVar[bool] = False  # then no forecast can explode

    @abstractmethod
    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw (draw, node) observations; `sd` and `shape` broadcast to them."""

    @abstractmethod
    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        """The name of the PyMC distribution, and its arguments."""

    def through_mean(self, eta: Any, named: Callable[[Any], Any]) -> Any:
        """The tensor `eta` again, once its mean has been `named`, so that a model's graph shows that."""
        return named(eta)

    @abstractmethod
    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def centre(self, values: np.ndarray) -> float:
        """The linear predictor that matches the mean of these observations."""

    @abstractmethod
    def rough_predictor(self, values: np.ndarray) -> np.ndarray:
        """Each observation on the linear predictor's scale, for least squares."""

    def validate(self, panel: Panel) -> None:  # noqa: B027
        """Refuse a panel that it cannot describe."""

    def fused_constant(self, observed: np.ndarray, shape: Any) -> Any:
        """The terms of these observations' log likelihood that its `fused_kernel` leaves out."""
        return 0.0


class ContinuousFamily(Family):
    link = "identity"
    is_continuous = True

    @abstractmethod
    def log_sd_information(self, shape: Any) -> Any:
        """The Fisher information of one observation about the log of its noise sd."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def centre(self, values: np.ndarray) -> float:
        return float(values.mean())

    def rough_predictor(self, values: np.ndarray) -> np.ndarray:
        return values


class DiscreteFamily(Family):
    @abstractmethod
    def variance(self, mean: np.ndarray, shape: Any) -> np.ndarray: ...

    @abstractmethod
    def coupled(self, means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
        """Draws at each of two (2, draw, node) means, coupled to differ as little as their distributions allow."""

    @abstractmethod
    def lag_effect(self, coefficient: np.ndarray, means: np.ndarray) -> np.ndarray:
        """The change in an observation's mean per unit of a lag with this coefficient, about the nodes' `means`."""

    def validate(self, panel: Panel) -> None:
        if not panel.transform.is_identity:
            raise InputError(
                f"The {self.title} family models the data as they are. Drop the transform and the "
                "standardisation, or choose a continuous family."
            )


class CountFamily(DiscreteFamily):
    link = "log"
    is_count = True

    def through_mean(self, eta: Any, named: Callable[[Any], Any]) -> Any:
        return named(eta.exp()).log()

    @abstractmethod
    def cdf(self, counts: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
        """For counts from 0."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def centre(self, values: np.ndarray) -> float:
        return float(np.log((values.sum() + 0.5) / values.size))

    def rough_predictor(self, values: np.ndarray) -> np.ndarray:
        return np.log(values + 0.5)

    def validate(self, panel: Panel) -> None:
        super().validate(panel)
        panel.refuse_values(
            (panel.values < 0) | (panel.values % 1 > 0),
            f"but the {self.title} family needs counts: whole numbers from 0, never negative. "
            "Correct the value, or choose the Gaussian family.",
        )

    def lag_effect(self, coefficient: np.ndarray, means: np.ndarray) -> np.ndarray:
        return coefficient * means

    def coupled(self, means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return self.quantile(np.broadcast_to(rng.random(means.shape[1:]), means.shape), means, shape)

    def quantile(self, probabilities: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
        """The smallest count whose `cdf` reaches each probability, by bracketing and then bisection."""
        layout = probabilities.shape
        shapes = np.broadcast_to(shape, layout).ravel()
        probabilities = np.clip(probabilities, TAIL, 1 - TAIL).ravel()
        means = means.ravel()
        sd = np.sqrt(self.variance(means, shapes))
        probe = np.floor(np.maximum(means + sd * ndtri(probabilities), 0))
        stride = np.maximum(np.ceil(sd / _STRIDES_PER_SD), 1)
        low, high = np.full(len(means), -1.0), np.full(len(means), np.inf)
        pending = np.arange(len(means))
        while len(pending):
            is_enough = self.cdf(probe, means[pending], shapes[pending]) >= probabilities[pending]
            high[pending[is_enough]] = probe[is_enough]
            low[pending[~is_enough]] = probe[~is_enough]
            probe = probe + np.where(is_enough, -stride[pending], stride[pending])
            stride[pending] *= 2
            is_inside = (probe > low[pending]) & (probe < high[pending])
            probe = np.where(is_inside, probe, np.floor((low[pending] + high[pending]) / 2))
            is_open = high[pending] - low[pending] > 1
            probe, pending = probe[is_open], pending[is_open]
        return high.reshape(layout)


class Gaussian(ContinuousFamily):
    title = "Gaussian"
    observation_density = densities.GAUSSIAN
    fused_kernel = fused.GAUSSIAN
    is_gaussian = True

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return eta + sd * rng.standard_normal(eta.shape)

    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": eta, "sigma": sd}

    def log_sd_information(self, shape: Any) -> Any:
        return 2.0

    def fused_constant(self, observed: np.ndarray, shape: Any) -> Any:
        return -observed.size * np.log(2 * np.pi) / 2


class StudentT(ContinuousFamily):
    title = "Student-t"
    observation_density = densities.STUDENT_T
    fused_kernel = fused.STUDENT_T
    shape = Parameter("dof", Prior("gamma", shape=2.0, rate=0.1), field="shape")

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return eta + sd * rng.standard_t(shape, eta.shape)

    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        return "StudentT", {"nu": shape, "mu": eta, "sigma": sd}

    def log_sd_information(self, shape: Any) -> Any:
        return 2 * shape / (shape + 3)

    def fused_constant(self, observed: np.ndarray, shape: Any) -> Any:
        import pytensor.tensor as pt

        each = pt.gammaln((shape + 1) / 2) - pt.gammaln(shape / 2) - pt.log(np.pi * shape) / 2
        return np.float64(observed.size) * each


class Poisson(CountFamily):
    title = "Poisson"
    observation_density = densities.POISSON
    fused_kernel = fused.POISSON

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(eta)).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        return "Poisson", {"mu": eta.exp()}

    def variance(self, mean: np.ndarray, shape: Any) -> np.ndarray:
        return mean

    def cdf(self, counts: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
        return pdtr(counts, means)

    def coupled(self, means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return _coupled_poissons(means, 1.0, rng)

    def fused_constant(self, observed: np.ndarray, shape: Any) -> Any:
        return -gammaln(observed + 1).sum()


class NegativeBinomial(CountFamily):
    title = "negative-binomial"
    observation_density = densities.NEGATIVE_BINOMIAL
    fused_kernel = fused.NEGATIVE_BINOMIAL
    shape = Parameter("dispersion", Prior("log-normal", median=5.0, sigma=2.0), field="shape")

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.standard_gamma(shape, eta.shape) * np.exp(eta) / shape).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        return "NegativeBinomial", {"mu": eta.exp(), "alpha": shape}

    def variance(self, mean: np.ndarray, shape: Any) -> np.ndarray:
        return mean + mean**2 / shape

    def cdf(self, counts: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
        return betainc(shape, counts + 1, shape / (shape + means))

    def coupled(self, means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return _coupled_poissons(means, rng.gamma(shape, 1 / shape, means.shape[1:]), rng)

    def fused_constant(self, observed: np.ndarray, shape: Any) -> Any:
        import pytensor.tensor as pt

        from spillover.models.pymc.ops import data

        # The gamma functions are slow, and depend only on the distinct counts.
        distinct, repeats = np.unique(observed, return_counts=True)
        rising = pt.gammaln(data(distinct) + shape) - pt.gammaln(shape)
        return (data(repeats) * rising).sum() + data(-gammaln(observed + 1).sum())


def _coupled_poissons(means: np.ndarray, factor: Any, rng: np.random.Generator) -> np.ndarray:
    """The count with the larger mean is the other plus an independent one."""
    smaller = means.min(axis=0)
    shared = rng.poisson(smaller * factor)
    extra = rng.poisson(np.ptp(means, axis=0) * factor)
    return (shared + extra * (means > smaller)).astype(np.float64)


class Bernoulli(DiscreteFamily):
    title = "Bernoulli"
    link = "logit"
    observation_density = densities.BERNOULLI
    fused_kernel = fused.BERNOULLI
    is_bounded = True

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(eta.shape) < expit(eta)).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, shape: Any) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"logit_p": eta}

    def through_mean(self, eta: Any, named: Callable[[Any], Any]) -> Any:
        named(1 / (1 + (-eta).exp()))
        return eta  # a probability near one has lost the digits that its logit needs

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def centre(self, values: np.ndarray) -> float:
        return float(logit((values.sum() + 0.5) / (values.size + 1)))

    def rough_predictor(self, values: np.ndarray) -> np.ndarray:
        return 4 * values - 2  # the tangent of the logit at one half

    def validate(self, panel: Panel) -> None:
        super().validate(panel)
        panel.refuse_values(
            ~np.isin(panel.values, (0, 1)) & ~np.isnan(panel.values),
            "but the Bernoulli family needs 0 or 1. Correct the value, or choose another family.",
        )

    def variance(self, mean: np.ndarray, shape: Any) -> np.ndarray:
        return mean - mean**2

    def coupled(self, means: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(means.shape[1:]) < means).astype(np.float64)

    def lag_effect(self, coefficient: np.ndarray, means: np.ndarray) -> np.ndarray:
        centre = logit(means)  # a lag of 0 or 1 takes a whole step, not a small one
        return expit(centre + coefficient * (1 - means)) - expit(centre - coefficient * means)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "student-t": StudentT(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "bernoulli": Bernoulli(),
}
