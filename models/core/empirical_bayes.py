"""Empirical Bayes for a few hyperparameters theta, given a log likelihood that a filter evaluates.

    p(theta | y)  proportional to  p(y | theta) p(theta),    p(y) = the integral of that product over theta

A `Block` holds some of the hyperparameters, on the log or logit scale, and offers

    mode                the posterior mode, by L-BFGS on finite differences
    coordinate_ascent   the same from fewer evaluations, for a costly likelihood
    laplace             log p(y) by Laplace's approximation at the mode (Tierney and Kadane 1986)
    sample              an importance sample from a Student-t proposal, whose mean weight estimates p(y)
    integrate_near      p(y) by importance sampling, with a proposal built from posterior draws

When data arrive, `reweighted` updates an importance sample's weights and keeps its points.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, ndtri

from spillover.models.parts.priors import Parameter

# The search for a mode. Distances are on the log or logit scale.
_REACH = 5.0  # how far one search may go, since the likelihood may overflow far away
_MOST_SEARCHES = 6  # restarts of L-BFGS, each with a fresh scaling; it bounds the time
_MOST_SWEEPS = 12  # of coordinate ascent; likewise
_SCALING_STEP = 0.05  # of the second differences that scale each axis: wide, so that rounding does not matter
_GRADIENT_STEP = 1e-3  # of the central differences, in posterior sds
_GRADIENT_TOLERANCE = 3e-3  # about the remaining distance to the mode, in posterior sds
_FIRST_SD = 0.3  # coordinate ascent's guess at each posterior sd, until it has measured the curvature
_NEAR_MODE = 0.3  # a Newton step shorter than this many sds is not worth an evaluation
_WIDEST = 1.5  # caps coordinate ascent's steps and sds where the posterior is nearly flat
_HESSIAN_STEP = 0.02  # of the second differences at the mode; it trades rounding against truncation error
_FLAT_SD = 5  # given to a direction without curvature, so that the approximation stays proper

# Importance sampling.
_PROPOSAL_DOF = 4  # heavy tails keep the weights bounded
_PILOT_DRAWS = 300  # to adapt the proposal
_PILOT_INFLATION = 1.5  # of the pilot proposal's covariance, which is safer too wide than too narrow
_PRIOR_DRAWS = 3  # per dimension: the weight of Laplace's approximation against the pilot's effective draws
_DRAWS = 700  # each costs a pass of the filter
_DEGENERATE = 0.5  # particles are drawn again once their effective share falls to this fraction of its first value
_BANDWIDTH = 0.2  # the scale of the logistic kernel that smooths posterior draws, in their sds


class Integral(NamedTuple):
    """An importance-sampling estimate of a log integral, with its Monte Carlo standard error."""

    log_value: float
    se: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Integral":
        log_mean = logsumexp(log_weights) - np.log(len(log_weights))
        return cls(float(log_mean), float(np.exp(log_weights - log_mean).std() / np.sqrt(len(log_weights))))


class Particles(NamedTuple):
    """An importance sample of a block's hyperparameters, on the log or logit scale."""

    points: np.ndarray  # (count, dimension)
    log_proposal: np.ndarray
    log_weights: np.ndarray
    first_share: np.ndarray  # () effective sample size over count, when they were drawn

    @property
    def is_degenerate(self) -> bool:
        """Whether later data have left too few of them effective."""
        return not _effective_share(self.log_weights) > _DEGENERATE * self.first_share


def _effective_share(log_weights: np.ndarray) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))) / len(log_weights)


def _evenly_spread(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Quasi-random points in the unit cube: a randomly shifted Kronecker sequence on the square roots of the primes.
    Any first few of them fill the cube more evenly than independent points would."""
    primes = itertools.islice((n for n in itertools.count(2) if all(n % k for k in range(2, isqrt(n) + 1))), size)
    return (rng.random(size) + np.outer(np.arange(count), np.sqrt(list(primes)))) % 1


def batch_at[H: NamedTuple](parameters: Sequence[Parameter], points: np.ndarray, others: H) -> H:
    """`others`, with a batch of these parameters' values at the (count, dimension) points."""
    ends = np.cumsum([each.size for each in parameters])
    for each, free in zip(parameters, np.split(points, ends[:-1], axis=1), strict=True):
        others = each.write(others, each.constrain(free)[0])
    return others


@dataclass(frozen=True)
class Block[H: NamedTuple]:
    """Some hyperparameters and their log likelihood, with the others held at `values`.

    All is done on the log (or logit) scale, so the mode of a standard deviation is never exactly zero.
    """

    parameters: list[Parameter]
    log_likelihood: Callable[[H], float]
    values: H
    prior_weight: float = 1.0

    @classmethod
    def of(cls, parameters: Iterable[Parameter], log_likelihood: Callable[[H], float], values: H) -> Self:
        """A block of the `parameters` that are not fixed."""
        return cls([each for each in parameters if each.is_free], log_likelihood, values)

    @property
    def _point(self) -> np.ndarray:
        return self._pack(self.values)

    def _pack(self, values: H) -> np.ndarray:
        return np.concatenate([[], *(each.unconstrain(each.read(values)) for each in self.parameters)])

    def _unpack(self, points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each parameter's values at the (count, dimension) points, and each point's log prior."""
        batches = []
        log_prior = np.zeros(len(points))
        for each, span in zip(self.parameters, self._spans(), strict=True):
            batch, jacobian = each.constrain(points[:, span])
            batches.append(batch)
            log_prior += jacobian
        given = self._written(batches, self.values)
        for each, batch in zip(self.parameters, batches, strict=True):
            log_prior += each.prior.log_density(batch, given).reshape(len(points), -1).sum(axis=1)
        return batches, self.prior_weight * log_prior

    def _spans(self) -> Iterator[slice]:
        ends = itertools.accumulate((each.size for each in self.parameters), initial=0)
        return itertools.starmap(slice, itertools.pairwise(ends))

    def _written(self, entries: Sequence[np.ndarray], values: H) -> H:
        for each, entry in zip(self.parameters, entries, strict=True):
            values = each.write(values, entry)
        return values

    def _values_at(self, point: np.ndarray) -> H:
        return self._written([batch[0] for batch in self._unpack(point[None])[0]], self.values)

    def log_prior(self, values: H) -> float:
        return float(self._unpack(self._pack(values)[None])[1][0])

    def halfway(self, values: H) -> H:
        return self._values_at((self._point + self._pack(values)) / 2)

    def _log_posterior(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            batches, total = self._unpack(points)
            for index in np.flatnonzero(np.isfinite(total)):
                total[index] += self.log_likelihood(self._written([batch[index] for batch in batches], self.values))
        return np.where(np.isfinite(total), total, -np.inf)

    def mode(self) -> H:
        if not self.parameters:
            return self.values
        point = self._point
        for _ in range(_MOST_SEARCHES):
            point, gain = self._search(point)
            if gain < 1:
                break
        return self._values_at(point)

    def mode_into(self, values: H) -> H:
        """`values`, with this block's parameters at its mode."""
        mode = self.mode()
        return self._written([each.read(mode) for each in self.parameters], values)

    def _search(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """A better point, and its gain in log posterior."""
        from scipy.optimize import minimize  # slow to import, and forecasts never need it

        axes = np.eye(len(start))

        def probe(point: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            found = self._log_posterior(np.vstack([point, point + steps, point - steps]))
            return found[0], found[1 : 1 + len(start)], found[1 + len(start) :]

        # Scale each axis by its posterior sd: a variance may rest on a million observations, and a drift on ten.
        base, above, below = probe(start, _SCALING_STEP * axes)
        scale = 1 / np.sqrt(np.fmax(np.abs(2 * base - above - below) / _SCALING_STEP**2, 1.0))

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            # Far away the likelihood may overflow, so a quadratic penalty takes its place there.
            inside = np.clip(scaled, -_REACH / scale, _REACH / scale)
            value, above, below = probe(start + scale * inside, _GRADIENT_STEP * scale * axes)
            if not np.isfinite(value + above.sum() + below.sum()):
                return 1 + scaled @ scaled, 2 * scaled
            beyond = scaled - inside
            return base - value + beyond @ beyond, np.where(beyond, 2 * beyond, (below - above) / (2 * _GRADIENT_STEP))

        best = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options={"gtol": _GRADIENT_TOLERANCE})
        return start + np.clip(scale * best.x, -_REACH, _REACH), -best.fun

    def coordinate_ascent(self) -> tuple[H, float, bool]:
        """The mode, by fitting a parabola along each axis in turn. Also returns what integration adds to the log
        likelihood there, by Laplace's approximation without correlations, and whether the search converged."""
        if not self.parameters:
            return self.values, 0.0, True
        point = self._point
        best = self._log_posterior(point[None])[0]
        sds = np.full(len(point), _FIRST_SD)
        for _ in range(_MOST_SWEEPS):
            before = best
            for axis, unit in enumerate(np.eye(len(point))):
                moves = sds[axis] * np.array([0.0, 1.0, -1.0])
                found = np.append(best, self._log_posterior(point + moves[1:, None] * unit))
                with np.errstate(invalid="ignore"):
                    slope = (found[1] - found[2]) / 2 / moves[1]
                    curvature = (2 * best - found[1:].sum()) / moves[1] ** 2
                if np.isfinite(curvature):
                    sds[axis] = max(curvature, 1 / _WIDEST**2) ** -0.5
                    if abs(slope * sds[axis]) > _NEAR_MODE:
                        moves = np.append(moves, np.clip(slope * sds[axis] ** 2, -_WIDEST, _WIDEST))
                        found = np.append(found, self._log_posterior(point[None] + moves[-1] * unit))
                point, best = point + moves[found.argmax()] * unit, found.max()
            if not best > before + 1:
                break
        values = self._values_at(point)
        return values, self.log_prior(values) + np.log(np.sqrt(2 * np.pi) * sds).sum(), not best > before + 1

    def _covariance(self) -> np.ndarray:
        """The inverse of the log posterior's negative Hessian at `values`."""
        point, step = self._point, _HESSIAN_STEP
        size = len(point)
        rows, columns = np.triu_indices(size)
        first, second = step * np.eye(size)[rows], step * np.eye(size)[columns]
        corners = [self._log_posterior(point + a * first + b * second) * a * b for a in (1, -1) for b in (1, -1)]
        curvature = np.zeros((size, size))
        curvature[rows, columns] = curvature[columns, rows] = -sum(corners) / (4 * step**2)
        eigenvalues, vectors = np.linalg.eigh(curvature)
        return (vectors / np.fmax(eigenvalues, 1 / _FLAT_SD**2)) @ vectors.T

    def distances(self, values: H) -> dict[str, float]:
        """From the block's own values to these, in posterior sds; the largest over each parameter's entries."""
        if not self.parameters:
            return {}
        apart = np.abs(self._pack(values) - self._point) / np.sqrt(np.diag(self._covariance()))
        return {each.name: float(apart[span].max()) for each, span in zip(self.parameters, self._spans(), strict=True)}

    def laplace(self) -> float:
        """The log of the likelihood's integral over the prior, by Laplace's approximation at `values`."""
        if not self.parameters:
            return self.log_likelihood(self.values)
        volume = np.linalg.slogdet(2 * np.pi * self._covariance())[1] / 2
        return float(self._log_posterior(self._point[None])[0] + volume)

    def sample(self, rng: np.random.Generator) -> Particles | None:
        """An importance sample from a Student-t proposal, which one pilot sample adapts."""
        if not self.parameters:
            return None
        centre, covariance = self._point, self._covariance()
        points, _, log_weights, _ = self._weigh(centre, _PILOT_INFLATION * covariance, _PILOT_DRAWS, rng)
        weights = np.exp(log_weights - logsumexp(log_weights))
        effective = 1 / (weights @ weights)
        trust = effective / (effective + _PRIOR_DRAWS * len(centre))
        offsets = points - centre
        shift = trust * (weights @ offsets)
        covariance = trust * (offsets.T * weights) @ offsets - np.outer(shift, shift) + (1 - trust) * covariance
        return self._weigh(centre + shift, covariance, _DRAWS, rng)

    def reweighted(self, particles: Particles) -> Particles:
        """Particles that were drawn on fewer time steps, weighted for this block's likelihood."""
        return particles._replace(log_weights=self._log_posterior(particles.points) - particles.log_proposal)

    def integrate_near(self, draws: H, count: int, rng: np.random.Generator) -> Integral:
        """The marginal likelihood, with the smoothed marginals of posterior `draws` as the proposal. It suits skewed
        hyperparameters that are nearly independent. The likelihood may be an unbiased estimate."""
        if not self.parameters:
            return Integral.of(np.array([self.log_likelihood(self.values) for _ in range(count)]))
        centres = np.hstack([each.unconstrain(each.read(draws)).reshape(-1, each.size) for each in self.parameters])
        width = _BANDWIDTH * centres.std(axis=0)
        size = centres.shape[1]
        points = centres[rng.integers(len(centres), size=(count, size)), np.arange(size)]
        points = points + width * rng.logistic(size=points.shape)
        apart = np.abs(points[:, None] - centres) / width
        log_proposal = logsumexp(-apart - 2 * np.log1p(np.exp(-apart)), axis=1) - np.log(len(centres) * width)
        return Integral.of(self._log_posterior(points) - log_proposal.sum(axis=1))

    def _weigh(self, centre: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator) -> Particles:
        size, dof = len(centre), _PROPOSAL_DOF
        root = np.linalg.cholesky(covariance)
        uniforms = _evenly_spread(count, size + 1, rng)
        standard = ndtri(uniforms[:, 1:]) / np.sqrt(2 * gammaincinv(dof / 2, uniforms[:, :1]) / dof)
        constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof * np.pi)
        log_proposal = (
            constant - np.log(np.diag(root)).sum() - (dof + size) / 2 * np.log1p((standard**2).sum(axis=1) / dof)
        )
        points = centre + standard @ root.T
        log_weights = self._log_posterior(points) - log_proposal
        return Particles(points, log_proposal, log_weights, np.asarray(_effective_share(log_weights)))
