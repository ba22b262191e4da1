"""The options of `SpatialWeights`, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from spillover.data.errors import InputError, refuse_any, require_choice, require_whole
from spillover.models.core.model import Model
from spillover.models.options import as_tuple
from spillover.models.parts.priors import is_positive

REGRESSIONS = ("kalman", "extended", "ensemble")  # the methods of M1
SAMPLED = ("ensemble", "particle", "variational")
_MOST_ORDER = 20  # a guard against mistyping: the powers of a stable W soon vanish
_FEWEST_PARTICLES = 10  # to estimate a covariance at all


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) < high


@dataclass(frozen=True, kw_only=True, repr=False)
class SpatialOptions(Model):
    order: int | None = None
    own_lag: bool = False
    noise: str = "independent"
    symmetric: bool = False
    basis: Sequence[str] = ()
    candidates: str | None = None
    covariance: str = "auto"
    sparse: bool = True
    reciprocity: float | None = None
    center: bool = True
    state_sd: float | None = None
    noise_sd: float | None = None
    correlation: float | None = None
    prior_mean: float | None = None
    prior_sd: float | None = None
    particles: int = 10_000
    iterations: int = 100

    methods = ("likelihood", "kalman", "extended", "ensemble", "particle", "variational")

    def __post_init__(self) -> None:
        object.__setattr__(self, "basis", as_tuple(self.basis))
        require_choice("noise", self.noise, ("independent", "equicorrelated"))
        require_choice("covariance", self.covariance, ("auto", "full", "by-target"))
        require_whole("order", 1 if self.order is None else self.order, 1, _MOST_ORDER)
        require_whole("particles", self.particles, _FEWEST_PARTICLES)
        require_whole("iterations", self.iterations, 1)
        for name in ("noise_sd", "prior_sd"):
            if (value := getattr(self, name)) is not None and not (is_positive(value) and np.ndim(value) == 0):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        refusals = {
            f"state_sd must be a number that is not negative, not {self.state_sd!r}.":
                not (self.state_sd in (None, 0) or _within(self.state_sd, 0, np.inf)),
            f"prior_mean must be a number, not {self.prior_mean!r}.":
                not (self.prior_mean is None or _within(self.prior_mean, -np.inf, np.inf)),
            "reciprocity is a correlation, from 0 to below 1. For 1, use symmetric.":
                not (self.reciprocity in (None, 0) or _within(self.reciprocity, 0, 1)),
            f"correlation must lie between -1 and 1, not {self.correlation!r}.":
                not (self.correlation is None or _within(self.correlation, -1, 1)),
            'A correlation needs `noise="equicorrelated"`.':
                self.correlation is not None and self.noise == "independent",
            "candidates names one of the panel's networks, as in candidates='network'. Give the edges to the panel.":
                not isinstance(self.candidates, str | None),
            "A mix of known networks has their edges and their shape. Drop symmetric and candidates, or the basis.":
                self.basis and (self.symmetric or self.candidates),
            '`covariance="by-target"` keeps the rows of W apart, so it needs the likelihood filter and free edges. '
            "Drop it, or drop order, symmetric and basis.":
                self.covariance == "by-target" and (self.symmetric or self.basis or self.order),
        }  # fmt: skip
        refuse_any(refusals)

    @property
    def gaussian_method(self) -> str:
        """The Gaussian filter of its representation, which also learns the hyperparameters for the others."""
        return "likelihood" if self.order is None else "kalman" if self.order == 1 else "extended"

    def resolve_method(self, method: str | None) -> tuple[Self, str]:
        method = self.gaussian_method if method in (None, "filter") else method
        require_choice("method", method, self.methods)
        if method == "kalman" and self.order not in (None, 1):
            raise InputError("Past order 1 the model is not linear. Use the extended or the ensemble filter.")
        if method not in REGRESSIONS and self.order is not None:
            raise InputError(f"The {method} filter uses the exact likelihood, which has no order. Drop the order.")
        if method in SAMPLED and self.covariance == "by-target":
            raise InputError('`covariance="by-target"` is a form of the likelihood filter. Drop it, or the method.')
        if method in REGRESSIONS and self.order is None:
            return self.from_options(self.options() | {"order": 1 if method == "kalman" else 2}), method
        return self, method
