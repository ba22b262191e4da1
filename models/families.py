"""Observation families. Each is a law for a cell given its predictor eta, in NumPy and in PyMC."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, gammaln, logit

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters import densities
from spillover.filters.densities import Density
from spillover.models.priors import Parameter, Prior, Values

ZERO_SHARE = Parameter("zero_share", Prior("beta", a=1.0, b=9.0), is_fraction=True)


class Family(ABC):
    code: ClassVar[int]
    title: ClassVar[str]
    shape: ClassVar[Parameter | None] = None
    is_continuous: ClassVar[bool] = False
    is_count: ClassVar[bool] = False

    def density(self, values: Values) -> Density:
        shape = float(values[self.shape.name]) if self.shape else 0.0
        return Density(self.code, shape, float(values.get(ZERO_SHARE.name, 0.0)))

    def validate(self, panel: Panel) -> None:
        if not self.is_continuous and not panel.transform.is_identity:
            raise InputError(
                f"The {self.title} family models the data as they are. Drop the transform and the "
                "standardisation, or choose a continuous family."
            )

    def centre(self, response: np.ndarray) -> float:
        """The predictor that matches the mean of these cells."""
        return float(response.mean())

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta if self.is_continuous else np.exp(eta) if self.is_count else expit(eta)

    @abstractmethod
    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        """Draw (draw, node) cells; `sd` and `shape` broadcast to them."""

    @abstractmethod
    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        """The PyMC distribution's name and arguments."""

    def coupled(self, means: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        """Discrete cells for each of two (2, draw, node) means, which differ as little as their laws allow."""
        if not self.is_count:
            return 1.0 * (rng.random(means.shape[1:]) < means)
        size = means.shape[1:]
        factor = rng.gamma(values["dispersion"], 1 / values["dispersion"], size) if self.shape else 1.0
        shared, extra = rng.poisson(means.min(axis=0) * factor), rng.poisson(np.ptp(means, axis=0) * factor)
        is_reported = rng.random(size) >= values[ZERO_SHARE.name] if ZERO_SHARE.name in values else 1.0
        return (shared + extra * (means > means.min(axis=0))) * 1.0 * is_reported

    @abstractmethod
    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        """The terms of these cells' log likelihood that hold neither predictor nor sd, as a tensor of `values`.
        `spillover.filters.likelihood` has the rest."""


class Gaussian(Family):
    code, title, is_continuous = densities.GAUSSIAN, "Gaussian", True

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return eta + sd * rng.standard_normal(eta.shape)

    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": eta, "sigma": sd}

    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        return -observed.size * np.log(2 * np.pi) / 2


class StudentT(Family):
    code, title, is_continuous = densities.STUDENT_T, "Student-t", True
    shape = Parameter("dof", Prior("gamma", shape=2.0, rate=0.1))

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return eta + sd * rng.standard_t(shape, eta.shape)

    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        return "StudentT", {"nu": values["dof"], "mu": eta, "sigma": sd}

    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        import pytensor.tensor as pt

        dof = values["dof"]
        return np.float64(observed.size) * (pt.gammaln((dof + 1) / 2) - pt.gammaln(dof / 2) - pt.log(np.pi * dof) / 2)


def _inflated(name: str, arguments: dict[str, Any], values: Values) -> tuple[str, dict[str, Any]]:
    if ZERO_SHARE.name not in values:
        return name, arguments
    return f"ZeroInflated{name}", arguments | {"psi": 1 - values[ZERO_SHARE.name]}


class Poisson(Family):
    code, title, is_count = densities.POISSON, "Poisson", True

    def validate(self, panel: Panel) -> None:
        super().validate(panel)
        panel.refuse_cells(
            (panel.values < 0) | (panel.values % 1 > 0),
            f"but the {self.title} family needs counts: whole numbers from 0, never negative. "
            "Correct the cell, or choose the Gaussian family.",
        )

    def centre(self, response: np.ndarray) -> float:
        return float(np.log((response.sum() + 0.5) / response.size))

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(eta)).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        return _inflated("Poisson", {"mu": eta.exp()}, values)

    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        return -gammaln(observed + 1).sum()


class NegativeBinomial(Poisson):
    """Variance ``mean + mean^2 / dispersion``."""

    code, title = densities.NEGATIVE_BINOMIAL, "negative-binomial"
    shape = Parameter("dispersion", Prior("log-normal", median=5.0, sigma=2.0))

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(rng.standard_gamma(shape, eta.shape) * np.exp(eta) / shape).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        return _inflated("NegativeBinomial", {"mu": eta.exp(), "alpha": values["dispersion"]}, values)

    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        import pytensor.tensor as pt

        from spillover.models.ops import data

        # The gamma functions are slow, and depend only on the distinct counts.
        distinct, repeats = np.unique(observed, return_counts=True)
        size = values["dispersion"]
        rising = pt.gammaln(data(distinct) + size) - pt.gammaln(size)
        return (data(repeats) * rising).sum() + data(super().log_normaliser(observed, values))


class Bernoulli(Family):
    code, title = densities.BERNOULLI, "Bernoulli"

    def validate(self, panel: Panel) -> None:
        super().validate(panel)
        panel.refuse_cells(
            ~np.isin(panel.values, (0, 1)) & ~np.isnan(panel.values),
            "but the Bernoulli family needs 0 or 1. Correct the cell, or choose another family.",
        )

    def centre(self, response: np.ndarray) -> float:
        return float(logit((response.sum() + 0.5) / (response.size + 1)))

    def sample(self, eta: np.ndarray, sd: Any, shape: Any, rng: np.random.Generator) -> np.ndarray:
        return (rng.random(eta.shape) < expit(eta)).astype(np.float64)

    def in_pymc(self, eta: Any, sd: Any, values: Values) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"logit_p": eta}

    def log_normaliser(self, observed: np.ndarray, values: Values) -> Any:
        return 0.0


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "student-t": StudentT(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "bernoulli": Bernoulli(),
}
