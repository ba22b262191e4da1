"""Recoupling: the naive posteriors times |det(I - Gamma)|, projected back to a product of normal-gammas.

The determinant is linear in each row of Gamma, and the rows are independent under the naive posterior. So
while it keeps its sign, the projection has a closed form. With G the mean of Gamma, b column j of
(I - G)^-1 at j's parents, and d = M b:

    marginal likelihood factor = |det(I - G)|,    m <- m - d,    M <- M - d d'

`_risks` measures how likely the sign is to change. Where that is not negligible, the method `auto` falls back on
importance sampling from the naive posteriors, as in Gruber and West (2016).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import erf, gammaln, stdtr

from spillover.filters.numerics.elementary import TINY
from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array, in_threads
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.normal_gamma import NormalGamma
from spillover.filters.sgdlm.system import among, cycles, dense, is_stable, parental

# Any of three alarms rejects the closed form. Lower limits make `auto` sample more often, which is slower.
_SINGLE_ALARM = 0.005  # the share that one series adds to E|det| by flipping the sign
_PAIR_ALARM = 0.05  # the determinant's relative variance from two series that are each other's parents
_CYCLE_ALARM = 0.6  # the factor by which that variance grows at each step around the cycles
_POWER_STEPS = 24  # of the power iteration for that factor; the second half is averaged, since a cycle oscillates
_LEAST_DOF = 1.5  # a floor in the alarms, since Student's t has no mean at one degree of freedom
_LEAST_VARIANCE = 1e-30  # avoids dividing by zero for an equation that cannot affect the determinant
_MOST_DRAWN = 40  # series of one component that `auto` samples, to bound the cost; the rest are held at their means
_LEAST_RISK = 0.3  # in a larger component, the share of an alarm's limit that a series must reach to be sampled
_ONE_BY_ONE_FROM = 40  # series from which determinants are taken singly, so that threads can run in parallel
_CHUNK = 2**20  # numbers in a batch of dense matrices, which bounds the memory


class Settings(NamedTuple):
    method: str  # auto, exact or sampling
    samples: int
    stable: bool


class Recoupled(NamedTuple):
    marginals: NormalGamma
    log_factor: float
    samples: list[Weights]
    alarmed: bool


def sensitivities(inverse: Array, parents: Array) -> Array:
    """b for each series: (Q, K)."""
    return np.where(parents >= 0, inverse[parents, np.arange(len(parents))[:, None]], 0.0)


def tilt(naive: NormalGamma, slopes: Array, folded: bool) -> tuple[NormalGamma, Array]:
    """Weight each equation by 1 - b'(gamma - m). Returns the new normal-gammas and the log of the weight's mean.

    If `folded`, by its absolute value, with gamma taken as normal. That approximation equals the closed form
    while the sign holds, and leaves M positive definite when it does not.
    """
    first = naive.mean.shape[-1] - slopes.shape[-1]
    shift = np.matvec(naive.scale[..., first:], slopes)
    variance = np.vecdot(shift[..., first:], slopes)
    mean, slope, curvature = np.ones_like(variance), np.ones_like(variance), np.zeros_like(variance)
    if folded:
        sd = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
        density, sign = np.exp(-0.5 / sd**2) * np.sqrt(2 / np.pi), erf(1 / (sd * np.sqrt(2)))
        mean = sign + sd * density
        slope, curvature = sign / mean, density / (sd * mean)
    elif (variance >= 1).any():
        raise FloatingPointError("the closed form has no valid variance, because the determinant changes sign")
    scale = naive.scale + (curvature - slope**2)[..., None, None] * shift[..., None] * shift[..., None, :]
    return naive._replace(mean=naive.mean - slope[..., None] * shift, scale=scale), np.log(mean)


def _risks(naive: NormalGamma, parents: Array, inverse: Array) -> Array:
    """How near each series brings the determinant to changing sign; 1 sets off the alarm."""
    size, slots = parents.shape
    root = ng.roots(naive.scale[:, -slots:, -slots:]).mT * (parents >= 0)[:, None]
    # variance[j, k] is what row j's uncertainty gives to entry (j, k) of (Gamma - G)(I - G)^-1.
    variance = np.empty((size, size))
    for batch in np.array_split(np.arange(size), -(-size * size * slots // (_CHUNK // 8))):
        spread = root[batch] @ inverse[parents[batch]]
        variance[batch] = np.einsum("jak,jak->jk", spread, spread)
    dof, sd = np.maximum(naive.dof, _LEAST_DOF), np.sqrt(np.maximum(np.diag(variance), _LEAST_VARIANCE))
    constant = np.exp(gammaln((dof + 1) / 2) - gammaln(dof / 2)) * np.sqrt(dof / np.pi) / (dof - 1)
    excess = 2 * (sd * constant * (1 + 1 / (dof * sd**2)) ** ((1 - dof) / 2) - stdtr(dof, -1 / sd))
    np.fill_diagonal(variance, 0)
    variance *= (dof / np.maximum(dof - 2, 1))[:, None]
    eigenvector, growths = np.ones(size), []
    for _ in range(_POWER_STEPS):
        eigenvector = variance @ eigenvector
        growths.append(eigenvector.max() + TINY)
        eigenvector /= growths[-1]
    around = np.exp(np.mean(np.log(growths[_POWER_STEPS // 2 :])))
    pairs = (variance * variance.T).max(axis=1)
    return np.maximum.reduce([excess / _SINGLE_ALARM, pairs / _PAIR_ALARM, eigenvector * around / _CYCLE_ALARM])


def _log_determinants(gamma: Array, parents: Array) -> Array:
    def of(batch: Array) -> Array:
        matrices = dense(batch, parents)
        np.einsum("rii->ri", matrices)[:] = -1
        if len(parents) < _ONE_BY_ONE_FROM:
            return np.linalg.slogdet(matrices)[1]
        # SciPy's LU, unlike NumPy's, lets other threads run.
        pivots = [linalg.lapack.dgetrf(matrix.T, overwrite_a=True)[0].diagonal() for matrix in matrices]
        return np.log(np.abs(pivots)).sum(axis=1)

    batches = np.array_split(gamma, min(len(gamma), -(-len(gamma) * len(parents) ** 2 // _CHUNK)))
    return np.concatenate(in_threads(of, batches))


class Partial:
    """det(I - Gamma) when only the `varied` rows differ between draws, at a cost that depends on those alone."""

    def __init__(self, gamma: Array, parents: Array, varied: Array, draws: Array) -> None:
        self.parents, self.varied, self.draws = parents, varied, draws
        fixed = dense(gamma, parents)
        fixed[varied] = 0
        self.inverse, log_determinant = _invert(fixed)
        self.reach = self.inverse[:, varied][parents[varied]] * (parents[varied] >= 0)[..., None]  # (V, K, V)
        self.reduced = np.eye(len(varied)) - (draws.swapaxes(0, 1) @ self.reach).swapaxes(0, 1)
        self.log_determinants = log_determinant + np.linalg.slogdet(self.reduced)[1]
        self.inverses = np.linalg.inv(self.reduced)

    def own_sensitivities(self) -> Array:
        """b for each varied row in each draw: (R, V, K)."""
        return (self.inverses.transpose(2, 0, 1) @ self.reach.mT).swapaxes(0, 1)

    def mean_sensitivities(self, weights: Array) -> Array:
        """b for every row, averaged over the draws: (Q, K)."""
        loops = np.einsum("rav,rvk->avk", self.inverses * weights[:, None, None], self.draws, optimize=True)
        feedback = dense(loops, self.parents[self.varied], len(self.parents)).sum(axis=1)
        return sensitivities(self.inverse + self.inverse[:, self.varied] @ (feedback @ self.inverse), self.parents)


def _invert(gamma: Array) -> tuple[Array, float]:
    """(I - Gamma)^-1 and log |det(I - Gamma)|. Overwrites `gamma`."""
    np.negative(gamma, out=gamma)
    np.fill_diagonal(gamma, 1)
    factors, pivots, singular = linalg.lapack.dgetrf(gamma.T, overwrite_a=True)
    if singular:
        raise FloatingPointError("I - Gamma is singular")
    log_determinant = float(np.log(np.abs(np.diag(factors))).sum())
    return linalg.lapack.dgetri(factors, pivots, lwork=64 * len(gamma), overwrite_lu=True)[0].T, log_determinant


def _sample_all(
    prior: NormalGamma, naive: NormalGamma, parents: Array, settings: Settings, rng: np.random.Generator
) -> Recoupled:
    draws = ng.draw(naive, settings.samples, rng)
    gamma = parental(draws.coefficients, parents)
    logs = _log_determinants(gamma, parents)
    if settings.stable:  # the constraint belongs to the prior, which must be normalised again
        allowed = is_stable(parental(ng.draw(prior, settings.samples, rng).coefficients, parents), parents)
        logs = np.where(is_stable(gamma, parents), logs - np.log(max(allowed.mean(), 1 / len(logs))), -np.inf)
    weights = Weights.of(logs)
    return Recoupled(ng.reweighted(naive, draws, weights.normalised), weights.log_mean, [weights], False)


def _sample_some(naive: NormalGamma, parents: Array, drawn: Array, samples: int, rng: np.random.Generator) -> Recoupled:
    source = ng.take(naive, drawn)
    draws = ng.draw(source, samples, rng)
    partial = Partial(parental(naive.mean, parents), parents, drawn, parental(draws.coefficients, parents))
    weights, held = Weights.of(partial.log_determinants), np.ones((len(parents), 1))
    held[drawn] = 0
    tilted, folds = tilt(naive, held * partial.mean_sensitivities(weights.normalised), folded=True)
    posterior = ng.put(tilted, drawn, ng.reweighted(source, draws, weights.normalised))
    return Recoupled(posterior, weights.log_mean + folds.sum(), [weights], True)


def _component(
    prior: NormalGamma, naive: NormalGamma, parents: Array, settings: Settings, rng: np.random.Generator
) -> Recoupled:
    if settings.method == "sampling" or settings.stable:
        return _sample_all(prior, naive, parents, settings, rng)
    inverse, log_determinant = _invert(dense(parental(naive.mean, parents), parents))
    risks = _risks(naive, parents, inverse)
    alarmed = bool(risks.max() >= 1)
    if settings.method == "exact" or not alarmed:
        return Recoupled(tilt(naive, sensitivities(inverse, parents), folded=False)[0], log_determinant, [], alarmed)
    if len(parents) <= _MOST_DRAWN:
        return _sample_all(prior, naive, parents, settings, rng)._replace(alarmed=True)
    worst = np.argsort(-risks)[:_MOST_DRAWN]
    return _sample_some(naive, parents, worst[risks[worst] > _LEAST_RISK], settings.samples, rng)


def recouple(
    prior: NormalGamma, naive: NormalGamma, parents: Array, settings: Settings, rng: np.random.Generator
) -> Recoupled:
    """Recouple each strongly connected component. A series on no cycle keeps its naive posterior, which is exact."""
    components, parts = cycles(parents), []
    for members in components:
        local = among(parents[members], members, len(parents))
        parts.append(_component(ng.take(prior, members), ng.take(naive, members), local, settings, rng))
    if not parts:
        return Recoupled(naive, 0.0, [], False)
    joined = NormalGamma(*map(np.concatenate, zip(*(part.marginals for part in parts), strict=True)))
    return Recoupled(
        ng.put(naive, np.concatenate(components), joined),
        sum(part.log_factor for part in parts),
        [weights for part in parts for weights in part.samples],
        any(part.alarmed for part in parts),
    )
