"""The conjugate dynamic linear model of one equation (West and Harrison 1997), with any leading axes.

    y = F'theta + N(0, 1 / lambda),    theta | lambda ~ N(m, M / (s lambda)),    lambda ~ Gamma(n / 2, n s / 2)

This is the normal-gamma distribution NG(m, M, n, s), whose fields are `mean`, `scale`, `dof` and `variance`.

- `evolve` applies the transition G, and discounts M by blocks and n by the volatility discount.
- `predict` gives the one-step Student's t, and `update` the conjugate posterior.
- `of_draws`, `of_mixture` and `reweighted` give the normal-gamma that is closest to a weighted sample in
  Kullback-Leibler divergence: the variational step of Gruber and West (2016).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, polygamma, stdtr

from spillover.filters.numerics.algebra import square_roots
from spillover.filters.runtime.compiled import Array

_NEWTON_STEPS = 6  # for the degrees of freedom; the start is within a factor of two, and convergence is quadratic
_LEAST_GAP = 1e-12  # keeps the degrees of freedom finite when one draw has all the weight


class NormalGamma(NamedTuple):
    mean: Array  # (..., P)
    scale: Array  # (..., P, P)
    dof: Array  # (...)
    variance: Array  # (...)


class DiscountEvolution(NamedTuple):
    transition: Array  # (Q, P, P) G
    inflation: Array  # (Q, P, P) 1 / discount - 1 within the regressors' block and the parents', else 0
    volatility_discount: Array  # (Q,)


class Draws(NamedTuple):
    coefficients: Array  # (R, Q, P)
    precision: Array  # (R, Q)


class Prediction(NamedTuple):
    """A series given its regressors and its parents' values: Student's t."""

    error: Array
    scale: Array  # q = s + F'M F
    dof: Array

    def log_density(self) -> Array:
        constant = gammaln((self.dof + 1) / 2) - gammaln(self.dof / 2) - np.log(np.pi * self.dof * self.scale) / 2
        return constant - (self.dof + 1) / 2 * np.log1p(self.error**2 / (self.dof * self.scale))

    def rank(self) -> Array:
        return stdtr(self.dof, self.error / np.sqrt(self.scale))


def take[T: tuple](arrays: T, index: Any) -> T:
    return type(arrays)(*(array[index] for array in arrays))


def put[T: tuple](arrays: T, index: Any, part: T) -> T:
    copies = [np.array(array) for array in arrays]
    for copy, values in zip(copies, part, strict=True):
        copy[index] = values
    return type(arrays)(*copies)


def roots(matrices: Array) -> Array:
    return square_roots(np.array(matrices).reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape)


def inflation(regressors: int, slots: int, discount: Array, parent_discount: Array) -> Array:
    out = np.zeros((len(discount), regressors + slots, regressors + slots))
    out[:, :regressors, :regressors] = (1 / discount - 1)[:, None, None]
    out[:, regressors:, regressors:] = (1 / parent_discount - 1)[:, None, None]
    return out


def evolve(posterior: NormalGamma, evolution: DiscountEvolution) -> NormalGamma:
    transition = evolution.transition
    return NormalGamma(
        np.matvec(transition, posterior.mean),
        transition @ posterior.scale @ transition.mT * (1 + evolution.inflation),
        posterior.dof * evolution.volatility_discount,
        posterior.variance,
    )


def predict(prior: NormalGamma, design: Array, values: Array) -> Prediction:
    scale = prior.variance + np.vecdot(design, np.matvec(prior.scale, design))
    return Prediction(values - np.vecdot(design, prior.mean), scale, prior.dof)


def update(prior: NormalGamma, design: Array, values: Array) -> tuple[NormalGamma, Prediction]:
    """The conjugate update, which leaves out the determinant: the naive posterior."""
    found = predict(prior, design, values)
    gain = np.matvec(prior.scale, design) / found.scale[..., None]
    ratio = (prior.dof + found.error**2 / found.scale) / (prior.dof + 1)
    scale = prior.scale - gain[..., None] * gain[..., None, :] * found.scale[..., None, None]
    mean = prior.mean + gain * found.error[..., None]
    return NormalGamma(
        mean, scale * ratio[..., None, None], prior.dof + np.ones_like(ratio), prior.variance * ratio
    ), found


def _noise(root: Array, spread: Array, rng: np.random.Generator) -> Array:
    """(R, Q, P) normals with the (Q, P, P) `root`, times the (R, Q) `spread`."""
    noise = root @ rng.standard_normal((*root.shape[:2], len(spread)))
    noise *= np.ascontiguousarray(spread.T)[:, None]
    return noise.transpose(2, 0, 1)


def draw(marginals: NormalGamma, count: int, rng: np.random.Generator, root: Array | None = None) -> Draws:
    """`root` is that of the scale matrices, for a caller that draws many times."""
    relative = rng.standard_gamma(marginals.dof / 2, (count, len(marginals.dof))) / (marginals.dof / 2)
    coefficients = _noise(roots(marginals.scale) if root is None else root, 1 / np.sqrt(relative), rng)
    coefficients += marginals.mean
    return Draws(coefficients, relative / marginals.variance)


def evolve_draws(draws: Draws, origin: NormalGamma, evolution: DiscountEvolution, rng: np.random.Generator) -> Draws:
    """One step of the evolution for draws from the prior `origin`.

    The innovation variance stays at that of the step into `origin`, as is usual when forecasting with discounts.
    """
    discount, dof = evolution.volatility_discount, origin.dof + 1
    moving = discount < 1
    shocks = rng.beta(discount * dof / 2, np.where(moving, 1 - discount, 1) * dof / 2, draws.precision.shape)
    precision = draws.precision * np.where(moving, shocks / discount, 1)
    root = roots(origin.scale * evolution.inflation / (1 + evolution.inflation))
    steps = _noise(root, (origin.variance * precision) ** -0.5, rng)
    return Draws((draws.coefficients.swapaxes(0, 1) @ evolution.transition.mT).swapaxes(0, 1) + steps, precision)


def _dof(gap: Array) -> Array:
    """Solve log(n / 2) - digamma(n / 2) = gap."""
    half = 0.5 / gap
    for _ in range(_NEWTON_STEPS):
        half = half * np.exp((np.log(half) - digamma(half) - gap) / (half * polygamma(1, half) - 1))
    return 2 * half


def _project(
    weights: Array, centres: Array, precision: Array, log_precision: Array, inner: Array | float
) -> NormalGamma:
    """The normal-gamma closest to a weighted sample in Kullback-Leibler divergence: the variational step."""
    expected = weights @ precision
    shares = weights[:, None] * precision / expected
    mean = np.einsum("rq,rqp->qp", shares, centres)
    offsets = (centres - mean).swapaxes(0, 1)
    scale = (offsets * shares.T[..., None]).mT @ offsets + inner / expected[:, None, None]
    gap = np.maximum(np.log(expected) - weights @ log_precision, _LEAST_GAP)
    return NormalGamma(mean, scale, _dof(gap), 1 / expected)


def of_draws(draws: Draws, weights: Array) -> NormalGamma:
    return _project(weights, draws.coefficients, draws.precision, np.log(draws.precision), 0.0)


def of_mixture(parts: NormalGamma, weights: Array) -> NormalGamma:
    log_precision = digamma(parts.dof / 2) - np.log(parts.dof * parts.variance / 2)
    inner = np.einsum("rq,rqab->qab", weights[:, None] / parts.variance, parts.scale)
    return _project(weights, parts.mean, 1 / parts.variance, log_precision, inner)


def reweighted(source: NormalGamma, draws: Draws, weights: Array) -> NormalGamma:
    """`of_draws` for draws from `source`, with the equally weighted estimate as a control variate."""
    weighted, even = of_draws(draws, weights), of_draws(draws, np.full(len(weights), 1 / len(weights)))
    exact, sampled = roots(source.scale), roots(even.scale)
    unused = np.eye(exact.shape[-1]) * (np.einsum("qii->qi", sampled) == 0)[:, None]
    correction = exact @ np.linalg.inv(sampled + unused)
    return NormalGamma(
        source.mean + weighted.mean - even.mean,
        correction @ weighted.scale @ correction.mT,
        source.dof * weighted.dof / even.dof,
        source.variance * weighted.variance / even.variance,
    )
