"""The options of `SGDLM`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from spillover.data.errors import InputError, listing, require_choice, require_whole
from spillover.data.readers import read_networks
from spillover.models.core.model import Model
from spillover.models.options import as_tuple, frozen
from spillover.models.parts.priors import is_positive

DISCOUNTS = ("discount", "parent_discount", "volatility_discount")
GRID = (0.9, 0.95, 0.98, 1.0)  # the discounts that "auto" tries: memories of 10, 20 and 50 time steps, and constant
_MOST_OWN_LAGS = 100  # a guard against mistyping, since each lag is a coefficient of every series
_SAMPLES = 100, 10**6  # the fewest that give usable importance weights, and a guard on the memory
_PER_SERIES = ("intercept", "lagged", "own_lags", "covariates", "prior_mean", "prior_variance", "prior_dof",
               "prior_noise_variance", "transition", *DISCOUNTS)  # fmt: skip


def _edges(graph: Any) -> tuple[tuple[str, str], ...]:
    """(parent, child) pairs of names."""
    network = read_networks(graph)
    if network.times is not None:
        raise InputError("The parents cannot have a time column. For parents that change, use `adaptive=True`.")
    if network.looped:
        raise InputError(
            f"{listing(network.looped)} cannot be its own parent. Remove that edge; "
            "own_lags gives a series its own past."
        )
    edges = network.to_frame()
    return tuple(zip(map(str, edges["source"]), map(str, edges["target"]), strict=True))


@dataclass(frozen=True, kw_only=True, repr=False)
class SGDLMOptions(Model):
    parents: Any = None
    adaptive: bool = False
    review_every: int = 10
    intercept: bool = True
    lagged: Sequence[str] = ()
    own_lags: int = 0
    covariates: Sequence[str] | None = None
    discount: float | Sequence[float] | str = 0.98
    parent_discount: float | None = None
    volatility_discount: float | Sequence[float] | str = 0.98
    transition: Mapping[str, float] | Sequence[Sequence[float]] | None = field(default=None, hash=False)
    prior_mean: Mapping[str, float] = field(default_factory=dict, hash=False)
    prior_variance: Mapping[str, float] = field(default_factory=dict, hash=False)
    prior_dof: float = 3.0
    prior_noise_variance: float | None = None
    by_series: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    recouple: str = "auto"
    samples: int = 4000
    stable: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "parents" and value is not None and not isinstance(value, Real):
                value = _edges(value)
            elif name in ("lagged", "covariates") and value is not None:
                value = as_tuple(value)
            else:
                value = GRID if name in DISCOUNTS and isinstance(value, str) and value == "auto" else frozen(value)
            object.__setattr__(self, name, value)
        self._check()

    def _check(self) -> None:
        require_choice("recouple", self.recouple, ("auto", "exact", "sampling"))
        if isinstance(self.parents, Real):
            require_whole("The number of parents", self.parents, 1 if self.adaptive else 0)
        require_whole("own_lags", self.own_lags, 0, _MOST_OWN_LAGS)
        require_whole("samples", self.samples, *_SAMPLES)
        require_whole("review_every", self.review_every, 2)
        for name in DISCOUNTS:
            value = getattr(self, name)
            is_valid = np.size(value) and is_positive(value) and np.max(value) <= 1
            if not (is_valid or (value is None and name == "parent_discount")):
                raise InputError(f"{name} must lie in (0, 1], such as 0.98, not {value!r}.")
        if isinstance(self.parent_discount, tuple):
            raise InputError("parent_discount is one number. To choose it on a grid, leave it to follow discount.")
        if not all(isinstance(each, Mapping) for each in (self.prior_mean, self.prior_variance, self.by_series)):
            raise InputError("prior_mean, prior_variance and by_series map names to values, as in {'parents': 0.1}.")
        factors = list(self.transition.values()) if isinstance(self.transition, Mapping) else self.transition or 0
        if not np.isfinite(factors).all():
            raise InputError("The transition must hold finite numbers.")
        positives = [self.prior_dof, *self.prior_variance.values()]
        if self.prior_noise_variance is not None:
            positives.append(self.prior_noise_variance)
        if not all(map(is_positive, positives)) or not np.isfinite(list(self.prior_mean.values())).all():
            raise InputError("The prior's variances and degrees of freedom must be positive, and its means finite.")
        if self.stable and self.recouple == "exact":
            raise InputError('The eigenvalue constraint has no closed form. Drop `stable`, or `recouple="exact"`.')
        if self.adaptive and isinstance(self.transition, tuple):
            raise InputError("Adaptive parents have no fixed order for a transition matrix. Give factors by name.")
        for series, changes in self.by_series.items():
            if unknown := set(changes) - set(_PER_SERIES):
                allowed = listing(_PER_SERIES, len(_PER_SERIES))
                raise InputError(f"{listing(unknown)} cannot be set for one series. These can: {allowed}.")
            own = self.of_series(series)  # which checks the changes
            if any(np.ndim(getattr(own, name)) for name in set(DISCOUNTS) & set(changes)):
                raise InputError(f"The discounts of '{series}' must be single numbers.")

    def of_series(self, name: str) -> Self:
        changes = self.by_series.get(name)
        return replace(self, **changes, by_series={}, parents=None) if changes else self
