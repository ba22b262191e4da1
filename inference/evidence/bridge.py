"""The marginal likelihood from posterior draws, by bridge sampling (Meng and Wong 1996).

With q the unnormalised posterior, g a normal proposal and l = log q - log g, the optimal bridge's log Z solves

    sum over proposal draws of expit(l - log Z) = sum over posterior draws of expit(log Z - l)

Half of each chain fits g, and the other half enters the equation, which is solved by fixed-point iteration. The
standard error is that of Frühwirth-Schnatter (2004), which allows for the chains' autocorrelation.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit, logsumexp

from spillover.models.core.evidence import Evidence

_MOST_DRAWS = 1500  # on each side of the bridge; each costs an evaluation of the density
_MOST_DENSE = 60  # coordinates whose correlations the proposal follows; more could not be estimated well
_DRAWS_PER_DENSE = 10  # the fewest for each of those coordinates
_LEAST_OVERLAP = 10  # draws' worth, below which the standard error's formula fails
_SHORTEST_CHAIN = 40  # draws, so that each quarter of it still gives a variance
_MOST_ITERATIONS = 1000  # it usually converges in a few
_TOLERANCE = 1e-8  # in log Z, far below its standard error


def _shrunk(estimates: np.ndarray, variance: float) -> np.ndarray:
    """Towards zero, by the share of their spread that is sampling error."""
    return estimates * max(1 - variance / np.mean(estimates**2), 0.0)


class _Proposal:
    """Normal: dense over the small variables, and independent over the large ones. Those are built to be near
    standard normals, and thousands of noisy moments would spoil the overlap, so theirs are shrunk towards that."""

    def __init__(self, draws: np.ndarray, variables: Sequence[slice]) -> None:
        self.mean, self.sd = draws.mean(axis=0), draws.std(axis=0)
        dense: list[int] = []
        halves = draws[: len(draws) // 2], draws[len(draws) // 2 :]
        for span in sorted(variables, key=lambda span: span.stop - span.start):
            if len(dense) + span.stop - span.start <= min(_MOST_DENSE, len(draws) // _DRAWS_PER_DENSE):
                dense += range(span.start, span.stop)
                continue
            moments = [(half[:, span].mean(axis=0), np.log(half[:, span].std(axis=0))) for half in halves]
            means, logs = np.array(moments).swapaxes(0, 1)
            self.mean[span] = _shrunk(self.mean[span], np.mean((means[0] - means[1]) ** 2) / 4)
            self.sd[span] = np.exp(_shrunk(np.log(self.sd[span]), np.mean((logs[0] - logs[1]) ** 2) / 4))
        self.dense = np.array(dense, dtype=int)
        standard = (draws[:, dense] - self.mean[dense]) / self.sd[dense]
        self.root = np.linalg.cholesky(standard.T @ standard / len(draws))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal(len(self.mean))
        noise[self.dense] = self.root @ noise[self.dense]
        return self.mean + self.sd * noise

    def log_density(self, point: np.ndarray) -> float:
        noise = (point - self.mean) / self.sd
        noise[self.dense] = np.linalg.solve(self.root, noise[self.dense])
        log_determinant = np.log(self.sd).sum() + np.log(np.diag(self.root)).sum()
        return -(noise @ noise + len(noise) * np.log(2 * np.pi)) / 2 - log_determinant


def evidence(
    draws: np.ndarray,
    log_posterior: np.ndarray,
    log_density: Callable[[np.ndarray], float],
    variables: Sequence[slice],
    rng: np.random.Generator,
) -> Evidence | None:
    """From (chain, draw, dimension) unconstrained `draws` and their unnormalised `log_posterior`. None if the chains
    are too short or never moved."""
    from arviz_stats.base import array_stats

    chains, length, size = draws.shape
    shaping = draws[:, : length // 2].reshape(-1, size)
    if length < _SHORTEST_CHAIN or not all(np.ptp(half, axis=0).all() for half in np.array_split(shaping, 2)):
        return None
    proposal, kept = _Proposal(shaping, variables), slice(length // 2, None, -(-chains * length // 2 // _MOST_DRAWS))
    sampled = log_posterior[:, kept] - np.apply_along_axis(proposal.log_density, 2, draws[:, kept])
    points = (proposal.draw(rng) for _ in range(sampled.size))
    proposed = np.array([log_density(point) - proposal.log_density(point) for point in points])
    value = float(np.median(sampled))
    for _ in range(_MOST_ITERATIONS):
        there, back = logsumexp(-np.logaddexp(0, value - proposed)), logsumexp(-np.logaddexp(0, sampled - value))
        value += (there - back) / 2
        if abs(there - back) < _TOLERANCE:
            break
    forward, backward = expit(proposed - value), expit(value - sampled)
    method = "bridge sampling"
    if forward.sum() < _LEAST_OVERLAP:  # all that is known is that the value lies between the two samples' log ratios
        gap = np.quantile(sampled, 0.01) - np.quantile(proposed, 0.99, method="higher")
        return Evidence(float(value), float(max(gap / 2, 1.0)), f"{method}, with hardly any overlap")
    effective = min(float(array_stats.ess(backward, method="mean")), backward.size)
    variance = forward.var() / forward.mean() ** 2 / forward.size + backward.var() / backward.mean() ** 2 / effective
    return Evidence(float(value), float(np.sqrt(variance)), method)
