"""Priors, in a form that both engines read: a density for the filters, and a name for PyMC."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaln, expit, gammaln, kve, logit, xlog1py, xlogy

from spillover.data.errors import InputError, listing, require_choice, with_near_matches
from spillover.models.options import FrozenDict

_LARGEST = 1e100  # of a normal's mean, its sd and the inverse of that, so that squares stay finite
_FIRST_DRIFT = 0.05  # where a search starts a shrunk innovation sd, in noise sds: small, but clear of the pole at zero


def double_gamma_log_density(x: Any, shape: float, scale: Any, log: Any = np.log, bessel: Any = kve) -> Any:
    """|alpha| for alpha ~ N(0, xi^2), xi^2 ~ Gamma(shape, rate = shape / scale^2), with xi integrated out."""
    order = shape - 0.5
    rate = np.sqrt(2 * shape) / scale
    constant = (1 - order) * np.log(2) - gammaln(shape) - 0.5 * np.log(np.pi)
    return constant + log(rate) + order * log(rate * x) + log(bessel(order, rate * x)) - rate * x


class _Distribution(NamedTuple):
    arguments: tuple[str, ...]
    log_density: Callable[..., Any]
    typical: Callable[..., Any]
    in_pymc: Callable[..., tuple[str, dict[str, Any]]]
    draw: Callable[..., np.ndarray]  # from a generator and a count


KINDS = {
    "normal": _Distribution(
        ("mean", "sd"),
        lambda x, mean, sd: -np.log(sd * np.sqrt(2 * np.pi)) - 0.5 * ((x - mean) / sd) ** 2,
        lambda mean, sd: mean,
        lambda mean, sd: ("Normal", {"mu": mean, "sigma": sd}),
        lambda rng, count, mean, sd: rng.normal(mean, sd, count),
    ),
    "half-normal": _Distribution(
        ("scale",),
        lambda x, scale: 0.5 * np.log(2 / np.pi) - np.log(scale) - 0.5 * (x / scale) ** 2,
        lambda scale: scale / 2,
        lambda scale: ("HalfNormal", {"sigma": scale}),
        lambda rng, count, scale: np.abs(rng.normal(0, scale, count)),
    ),
    "half-cauchy": _Distribution(
        ("scale",),
        lambda x, scale: np.log(2 / (np.pi * scale)) - np.log1p((x / scale) ** 2),
        lambda scale: scale,
        lambda scale: ("HalfCauchy", {"beta": scale}),
        lambda rng, count, scale: np.abs(scale * rng.standard_cauchy(count)),
    ),
    "log-normal": _Distribution(
        ("median", "sigma"),
        lambda x, median, sigma: -np.log(x * sigma * np.sqrt(2 * np.pi)) - 0.5 * (np.log(x / median) / sigma) ** 2,
        lambda median, sigma: median,
        lambda median, sigma: ("LogNormal", {"mu": np.log(median), "sigma": sigma}),
        lambda rng, count, median, sigma: rng.lognormal(np.log(median), sigma, count),
    ),
    "gamma": _Distribution(
        ("shape", "rate"),
        lambda x, shape, rate: shape * np.log(rate) - gammaln(shape) + xlogy(shape - 1, x) - rate * x,
        lambda shape, rate: shape / rate,
        lambda shape, rate: ("Gamma", {"alpha": shape, "beta": rate}),
        lambda rng, count, shape, rate: rng.gamma(shape, 1 / rate, count),
    ),
    "beta": _Distribution(
        ("a", "b"),
        lambda x, a, b: xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b),
        lambda a, b: a / (a + b),
        lambda a, b: ("Beta", {"alpha": a, "beta": b}),
        lambda rng, count, a, b: rng.beta(a, b, count),
    ),
}


class Prior:
    """A prior for a coefficient or a positive hyperparameter, in the data's units. It cannot be changed once made.

    Parameters
    ----------
    kind
        ``"half-normal"``, ``"half-cauchy"``, ``"log-normal"``, ``"gamma"`` or ``"beta"``; or for a coefficient of a
        `NetworkVAR`, ``"normal"``.
    **arguments
        Positive numbers: ``scale`` for the first two kinds, ``median`` and ``sigma`` for the log-normal, ``shape``
        and ``rate`` for the gamma, and ``a`` and ``b`` for the beta. The normal takes any ``mean``, and an ``sd``.

    Examples
    --------
    >>> sp.NetworkVAR(priors={"noise_sd": sp.Prior("half-normal", scale=2)})
    NetworkVAR(priors={'noise_sd': Prior('half-normal', scale=2)})
    """

    def __init__(self, kind: str, **arguments: Any) -> None:
        require_choice("prior", kind, KINDS)
        needed = KINDS[kind].arguments
        if kind == "normal":
            if set(arguments) != set(needed) or not _is_normal(**arguments):
                raise InputError("A normal prior needs a number for mean, and one from 1e-100 to 1e100 for sd.")
        elif set(arguments) != set(needed) or not all(map(is_positive, arguments.values())):
            raise InputError(f"A {kind} prior needs positive numbers for {listing(needed)}.")
        self._kind = kind
        self._arguments = FrozenDict(arguments)

    @property
    def kind(self) -> str:
        return self._kind

    @property
    def arguments(self) -> Mapping[str, Any]:
        return self._arguments

    def log_density(self, value: Any, given: Any = None) -> Any:
        """`given` holds the other hyperparameters, which only a hierarchical prior reads."""
        return KINDS[self.kind].log_density(value, **self.arguments)

    def typical(self) -> Any:
        return KINDS[self.kind].typical(**self.arguments)

    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return KINDS[self.kind].in_pymc(**self.arguments)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return KINDS[self.kind].draw(rng, count, **self.arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and (self.kind, self.arguments) == (other.kind, other.arguments)

    def __hash__(self) -> int:
        return hash(self.kind)

    def __repr__(self) -> str:
        return f"Prior({self.kind!r}, {', '.join(f'{name}={value}' for name, value in self.arguments.items())})"


def priors_as_json(priors: Mapping[str, Prior | float]) -> dict[str, Any]:
    return {
        name: {"kind": prior.kind, **prior.arguments} if isinstance(prior, Prior) else prior
        for name, prior in priors.items()
    }


def priors_from_json(saved: Mapping[str, Any]) -> dict[str, Prior | float]:
    return {name: Prior(**each) if isinstance(each, dict) else each for name, each in saved.items()}


def _is_normal(mean: Any, sd: Any) -> bool:
    are_numbers = all(np.ndim(each) == 0 and np.asarray(each).dtype.kind in "iuf" for each in (mean, sd))
    return are_numbers and abs(mean) < _LARGEST and 1 / _LARGEST < sd < _LARGEST


def is_positive(value: Any) -> bool:
    array = np.asarray(value)
    return array.dtype.kind in "iuf" and bool(np.all((array > 0) & np.isfinite(array)))


@dataclass(frozen=True, eq=False)
class DoubleGamma:
    """The shrinkage prior of Bitto and Fruehwirth-Schnatter (2019), with scale ``shrinkage_scale * unit``."""

    shape: float
    unit: np.ndarray

    def log_density(self, value: Any, given: Any) -> Any:
        scale = np.asarray(given.shrinkage_scale)[..., None] * self.unit
        return double_gamma_log_density(value, self.shape, scale)

    def typical(self) -> np.ndarray:
        return _FIRST_DRIFT * self.unit


@dataclass(frozen=True, eq=False)
class Parameter:
    """A hyperparameter: positive, or a fraction. A number or an array in place of a prior fixes it.

    Users know it by its `name`. Its value lives in the model's named tuple of hyperparameters, in the `field` of
    that name unless another is given, and at `index` if that field is a tuple.
    """

    name: str
    prior: Any
    dim: str | None = None
    size: int = 1
    is_fraction: bool = False
    field: str | None = None
    index: int | None = None

    def read(self, values: Any) -> Any:
        value = getattr(values, self.field or self.name)
        return value if self.index is None else value[self.index]

    def write[H: NamedTuple](self, values: H, value: Any) -> H:
        """A copy of `values` in which it has this value."""
        field = self.field or self.name
        if self.index is not None:
            entries = getattr(values, field)
            value = (*entries[: self.index], value, *entries[self.index + 1 :])
        return values._replace(**{field: value})

    @property
    def is_free(self) -> bool:
        return isinstance(self.prior, Prior | DoubleGamma)

    def initial(self) -> np.ndarray:
        value = self.prior.typical() if self.is_free else self.prior
        return np.full(self.size if self.dim else (), value, dtype=np.float64)

    def unconstrain(self, value: Any) -> np.ndarray:
        return np.ravel(logit(value) if self.is_fraction else np.log(value))

    def constrain_each(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value for each real number, and the log derivative of that map."""
        if self.is_fraction:
            return expit(free), -np.logaddexp(0, free) - np.logaddexp(0, -free)
        return np.exp(free), free

    def constrain(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value for (..., size) real numbers, and the log Jacobian of that map."""
        value, jacobian = self.constrain_each(free)
        return value if self.dim else value[..., 0], jacobian.sum(axis=-1)


def initial_values[H: NamedTuple](parameters: Iterable[Parameter], blank: H) -> H:
    """`blank`, with each parameter at its fixed value or at a typical one."""
    for each in parameters:
        blank = each.write(blank, each.initial())
    return blank


def override(parameters: list[Parameter], priors: Mapping[str, Any]) -> dict[str, Parameter]:
    """Put the user's priors and fixed values in place of the defaults."""
    named = {parameter.name: parameter for parameter in parameters}
    if unknown := [name for name in priors if name not in named]:
        raise InputError(
            f"This model has no hyperparameter {with_near_matches(unknown, named)}. "
            f"It has {listing(named, most=20) or 'none'}."
        )
    for name, prior in priors.items():
        if isinstance(prior, Prior) and prior.kind == "normal":
            raise InputError(f"A normal prior is for a coefficient, and {name} is a hyperparameter. Take another kind.")
        if named[name].is_fraction and not (prior.kind == "beta" if isinstance(prior, Prior) else prior < 1):
            raise InputError(f"{name} lies between 0 and 1. Give it a beta prior, or a number below 1.")
        named[name] = replace(named[name], prior=prior)
    return named


def log_priors(parameters: Iterable[Parameter], draws: xr.Dataset, given: Any = None) -> xr.Dataset:
    """The log prior density of each free parameter in the `draws`. `given` has them all, for a hierarchical prior."""
    held = {each.name: each.prior for each in parameters if each.is_free and each.name in draws}
    return xr.Dataset(
        {name: (draws[name].dims, prior.log_density(draws[name].to_numpy(), given)) for name, prior in held.items()}
    )


def with_normal_prior(densities: xr.Dataset, draws: xr.Dataset, name: str, sd: float) -> xr.Dataset:
    """With this variable's log density under N(0, sd^2), if the draws have it."""
    if name not in draws:
        return densities
    return densities.assign({name: -((draws[name] / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2})
