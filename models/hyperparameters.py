"""Learning a few hyperparameters from a log likelihood: their mode, and the integral over them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from spillover.models.priors import Parameter, Values

_REACH = 5.0  # how far one search may go, on the log scale
_MOST_SEARCHES, _MOST_SWEEPS = 6, 12
_WIDEST = 1.5  # step or sd of a climb
_PROPOSAL_DOF = 4
_PILOT_DRAWS, _DRAWS = 300, 700


class Integral(NamedTuple):
    log_value: float
    se: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Integral":
        log_mean = logsumexp(log_weights) - np.log(len(log_weights))
        return cls(float(log_mean), float(np.exp(log_weights - log_mean).std() / np.sqrt(len(log_weights))))


@dataclass(frozen=True)
class Block:
    """Some hyperparameters and their log likelihood, with the others held at `values`.

    All is done on the log (or logit) scale, so the mode of a standard deviation is never exactly zero.
    """

    parameters: list[Parameter]
    log_likelihood: Callable[[Values], float]
    values: Values
    prior_weight: float = 1.0

    @classmethod
    def of(cls, parameters: Iterable[Parameter], log_likelihood: Callable[[Values], float], values: Values) -> "Block":
        return cls([each for each in parameters if each.is_free], log_likelihood, values)

    @property
    def _point(self) -> np.ndarray:
        return self._pack(self.values)

    def _pack(self, values: Values) -> np.ndarray:
        return np.concatenate([[], *(each.unconstrain(values[each.name]) for each in self.parameters)])

    def _values_at(self, point: np.ndarray) -> Values:
        return self.values | {name: value[0] for name, value in self._unpack(point[None])[0].items()}

    def log_prior(self, values: Values) -> float:
        return float(self._unpack(self._pack(values)[None])[1][0])

    def halfway(self, values: Values) -> Values:
        return self._values_at((self._point + self._pack(values)) / 2)

    def _unpack(self, points: np.ndarray) -> tuple[Values, np.ndarray]:
        """The values and the log prior of each of the (count, dimension) points."""
        values, log_prior, at = dict(self.values), np.zeros(len(points)), 0
        for each in self.parameters:
            values[each.name], jacobian = each.constrain(points[:, at : at + each.size])
            log_prior, at = log_prior + jacobian, at + each.size
        for each in self.parameters:
            log_prior += each.prior.log_density(values[each.name], values).reshape(len(points), -1).sum(axis=1)
        return {each.name: values[each.name] for each in self.parameters}, self.prior_weight * log_prior

    def _log_posterior(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            batch, total = self._unpack(points)
            for index in np.flatnonzero(np.isfinite(total)):
                total[index] += self.log_likelihood(self.values | {name: batch[name][index] for name in batch})
        return np.where(np.isfinite(total), total, -np.inf)

    def mode(self) -> Values:
        if not self.parameters:
            return self.values
        point = self._point
        for _ in range(_MOST_SEARCHES):
            point, gain = self._search(point)
            if gain < 1:
                break
        return self._values_at(point)

    def _search(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """A better point, and what it gains in log posterior."""
        from scipy.optimize import minimize  # slow to import, and forecasts never need it

        axes = np.eye(len(start))

        def probe(point: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            found = self._log_posterior(np.vstack([point, point + steps, point - steps]))
            return found[0], found[1 : 1 + len(start)], found[1 + len(start) :]

        # A variance known from a million cells and a drift known from ten rows must look alike to the search.
        base, above, below = probe(start, 0.05 * axes)
        scale = 1 / np.sqrt(np.fmax(np.abs(2 * base - above - below) / 0.05**2, 1.0))

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            # Far away the likelihood may overflow, so the search meets a rising wall there.
            inside = np.clip(scaled, -_REACH / scale, _REACH / scale)
            value, above, below = probe(start + scale * inside, 1e-3 * scale * axes)
            if not np.isfinite(value + above.sum() + below.sum()):
                return 1 + scaled @ scaled, 2 * scaled
            beyond = scaled - inside
            return base - value + beyond @ beyond, np.where(beyond, 2 * beyond, (below - above) / 2e-3)

        best = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options={"gtol": 3e-3})
        return start + np.clip(scale * best.x, -_REACH, _REACH), -best.fun

    def climb(self) -> tuple[Values, float, bool]:
        """The mode for a costly likelihood, by a parabola along each axis in turn. Also gives what integrating adds
        to the log likelihood there, by Laplace's approximation without correlations, and whether it settled."""
        if not self.parameters:
            return self.values, 0.0, True
        point = self._point
        best, sds = self._log_posterior(point[None])[0], np.full(len(point), 0.3)
        for _ in range(_MOST_SWEEPS):
            before = best
            for axis, unit in enumerate(np.eye(len(point))):
                moves = sds[axis] * np.array([0.0, 1.0, -1.0])
                found = np.append(best, self._log_posterior(point + moves[1:, None] * unit))
                with np.errstate(invalid="ignore"):
                    slope, curvature = (
                        (found[1] - found[2]) / 2 / moves[1],
                        (2 * best - found[1:].sum()) / moves[1] ** 2,
                    )
                if np.isfinite(curvature):
                    sds[axis] = max(curvature, 1 / _WIDEST**2) ** -0.5
                    if abs(slope * sds[axis]) > 0.3:
                        moves = np.append(moves, np.clip(slope * sds[axis] ** 2, -_WIDEST, _WIDEST))
                        found = np.append(found, self._log_posterior(point[None] + moves[-1] * unit))
                point, best = point + moves[found.argmax()] * unit, found.max()
            if not best > before + 1:
                break
        values = self._values_at(point)
        return values, self.log_prior(values) + np.log(np.sqrt(2 * np.pi) * sds).sum(), not best > before + 1

    def _covariance(self) -> np.ndarray:
        """The inverse curvature at `values`. A direction that is flat there is given an sd of 5."""
        point, step = self._point, 0.02
        size = len(point)
        rows, columns = np.triu_indices(size)
        first, second = step * np.eye(size)[rows], step * np.eye(size)[columns]
        corners = [self._log_posterior(point + a * first + b * second) * a * b for a in (1, -1) for b in (1, -1)]
        curvature = np.zeros((size, size))
        curvature[rows, columns] = curvature[columns, rows] = -sum(corners) / (4 * step**2)
        eigenvalues, vectors = np.linalg.eigh(curvature)
        return (vectors / np.fmax(eigenvalues, 1 / 25)) @ vectors.T

    def distances(self, values: Values) -> dict[str, float]:
        """From the block's own values to these, in posterior sds; the largest over each parameter's entries."""
        if not self.parameters:
            return {}
        apart = np.abs(self._pack(values) - self._point) / np.sqrt(np.diag(self._covariance()))
        parts = np.split(apart, np.cumsum([each.size for each in self.parameters])[:-1])
        return {each.name: float(part.max()) for each, part in zip(self.parameters, parts, strict=True)}

    def laplace(self) -> float:
        """The log of the likelihood's integral over the prior, by Laplace's approximation at `values`."""
        if not self.parameters:
            return self.log_likelihood(self.values)
        volume = np.linalg.slogdet(2 * np.pi * self._covariance())[1] / 2
        return float(self._log_posterior(self._point[None])[0] + volume)

    def integrate(self, rng: np.random.Generator) -> Integral:
        """The same integral by importance sampling, from a Student-t proposal adapted once."""
        if not self.parameters:
            return Integral(self.log_likelihood(self.values), 0.0)
        centre, covariance = self._point, self._covariance()
        points, log_weights = self._weigh(centre, 1.5 * covariance, _PILOT_DRAWS, rng)
        weights = np.exp(log_weights - logsumexp(log_weights))
        effective = 1 / (weights @ weights)
        trust = effective / (effective + 3 * len(centre))
        offsets = points - centre
        shift = trust * (weights @ offsets)
        covariance = trust * (offsets.T * weights) @ offsets - np.outer(shift, shift) + (1 - trust) * covariance
        return Integral.of(self._weigh(centre + shift, covariance, _DRAWS, rng)[1])

    def integrate_near(self, draws: Values, count: int, rng: np.random.Generator) -> Integral:
        """The same, from smoothed marginals of posterior `draws`: for skewed hyperparameters that are nearly
        independent. An unbiased estimate will do as the likelihood."""
        if not self.parameters:
            return Integral.of(np.array([self.log_likelihood(self.values) for _ in range(count)]))
        centres = np.hstack([each.unconstrain(draws[each.name]).reshape(-1, each.size) for each in self.parameters])
        width, size = 0.2 * centres.std(axis=0), centres.shape[1]
        points = centres[rng.integers(len(centres), size=(count, size)), np.arange(size)]
        points = points + width * rng.logistic(size=points.shape)
        apart = np.abs(points[:, None] - centres) / width
        log_proposal = logsumexp(-apart - 2 * np.log1p(np.exp(-apart)), axis=1) - np.log(len(centres) * width)
        return Integral.of(self._log_posterior(points) - log_proposal.sum(axis=1))

    def _weigh(
        self, centre: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        size, dof, root = len(centre), _PROPOSAL_DOF, np.linalg.cholesky(covariance)
        standard = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(dof, (count, 1)) / dof)
        constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof * np.pi)
        log_proposal = (
            constant - np.log(np.diag(root)).sum() - (dof + size) / 2 * np.log1p((standard**2).sum(axis=1) / dof)
        )
        points = centre + standard @ root.T
        return points, self._log_posterior(points) - log_proposal
