"""One pass of any of the six filters, to the same filtered and smoothed margins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from spillover.data.errors import InputError
from spillover.filters.spatial.sparsity import Margins, sharpen
from spillover.filters.walks import ensemble, gaussian, particle, variational
from spillover.filters.walks.particle import Proposal
from spillover.filters.walks.walk import Belief, smooth_margins
from spillover.models.spatial.options import SAMPLED
from spillover.models.spatial.problem import Problem

_TUNING_PARTICLES, _LEAST_OVERLAP = 10, 5


class Track(NamedTuple):
    """The margins are of the layout's means: (T, 2 E + K)."""

    filtered: Margins
    smoothed: Margins
    coordinates: np.ndarray  # (T, B, n) filtered
    log_evidence: float
    last: Belief
    diagnostics: dict[str, np.ndarray]


def _by_gaussian(problem: Problem) -> Track:
    layout, walk, updates, variances = problem.layout, problem.walk, [], []
    for belief, update in problem.filtered():
        updates.append(update)
        variances.append(layout.variances(belief.covariance))
    coordinates = np.array([update.mean for update in updates])
    smoothed = Margins(
        layout.means(gaussian.smooth(walk, updates).means),
        gaussian.smooth_variances(walk, updates, belief, lambda _, each: layout.variances(each)),
    )
    filtered = Margins(layout.means(coordinates), np.array(variances))
    return Track(filtered, smoothed, coordinates, problem.log_evidence(updates), belief, {})


def _tuned(problem: Problem, rng: np.random.Generator) -> tuple[Proposal, np.ndarray]:
    """As in the paper, the first state is proposed as narrowly as a step."""
    if not problem.values["state_sd"]:
        raise InputError("Variational SMC shifts the state's steps, so state_sd cannot be 0. Raise it.")
    if problem.model.own_lag and problem.has_gaps.any():
        sum(1 for _ in problem.filtered())  # fills the missing lags
    width, iterations = min(problem.values["state_sd"] / problem.values["prior_sd"], 1.0), problem.model.iterations
    return variational.tune(problem.walk, problem.scored, len(problem.rows), width, _TUNING_PARTICLES, iterations, rng)


def _samples(
    problem: Problem, method: str, diagnostics: dict[str, np.ndarray], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, float]]:
    rows, count, proposal = len(problem.rows), problem.model.particles, None
    if method == "ensemble":
        yield from ensemble.run(problem.walk, problem.errors, rows, count, rng)
        few = max(count // 20, 10)  # smaller ensembles show the evidence's Monte Carlo error
        totals = [sum(each for _, each in ensemble.run(problem.walk, problem.errors, rows, few, rng)) for _ in range(4)]
        diagnostics["ensemble_error"] = np.std(totals, ddof=1) * np.sqrt(few / count)
        return
    if method == "variational":
        proposal, diagnostics["bound"] = _tuned(problem, rng)
    founders, shares = np.arange(count), []
    for step in particle.run(problem.walk, problem.log_likelihood, rows, count, rng, proposal):
        founders = founders[step.survivors]
        shares.append(step.weights.effective_share)
        yield step.particles[step.survivors], step.weights.log_mean
    diagnostics["gaussian_evidence"] = np.array(problem.log_evidence([each for _, each in problem.filtered()]))
    diagnostics["effective_share"] = np.array(shares)
    diagnostics["founders"] = np.array(count**2 / np.square(np.bincount(founders)).sum())


def _by_sample(problem: Problem, method: str, rng: np.random.Generator) -> Track:
    layout, rows = problem.layout, []
    diagnostics: dict[str, np.ndarray] = {}
    for t, (members, log_density) in enumerate(problem.explained(_samples(problem, method, diagnostics, rng))):
        belief = Belief.of_sample(members)
        problem.remember(t, belief.mean)
        rows.append((belief.mean, layout.variances(belief.covariance), log_density))
    coordinates, variances, log_densities = map(np.array, zip(*rows, strict=True))
    filtered = Margins(layout.means(coordinates), variances)
    smoothed = Margins(*smooth_margins(*filtered, layout.variances(problem.walk.step_covariance)))
    return Track(filtered, smoothed, coordinates, float(log_densities.sum()), belief, diagnostics)


def run(problem: Problem, method: str, rng: np.random.Generator) -> Track:
    with np.errstate(over="ignore", invalid="ignore"):
        return _by_sample(problem, method, rng) if method in SAMPLED else _by_gaussian(problem)


def is_sparse(problem: Problem, method: str) -> bool:
    return problem.model.sparse and method == "likelihood" and not problem.layout.mixed


def weights(problem: Problem, method: str, margins: Margins) -> np.ndarray:
    """(3, T, E) in single precision: each edge's mean and sd, and the probability of its tie's sign."""
    reverse, values = problem.layout.reverse, problem.values
    count, edges = len(reverse), np.arange(len(reverse))
    ties, tie_of = np.unique(np.minimum(edges, reverse), return_inverse=True)
    reciprocity = np.where(reverse == edges, 1.0, problem.reciprocity)[ties]
    parts, sign = np.array([1 + reciprocity, 1 - reciprocity]) / 2, np.where(edges <= reverse, 1, -1)
    repeats = 1 + (problem.model.order is not None)  # M1 meets each correlation in two equations
    is_judged = (problem.overlap[problem.layout.allowed] >= _LEAST_OVERLAP) | bool(problem.layout.mixed)
    found = np.empty((3, len(margins.mean), count), np.float32)
    for t, (means, variances) in enumerate(zip(*margins, strict=True)):
        initial, drifted = parts * values["prior_sd"] ** 2, parts * (t + 1) * values["state_sd"] ** 2
        mean, variance, mutual = means[:count], variances[:count], Margins(means[count + ties], variances[count + ties])
        apart = (variance + variance[reverse])[ties] / 2 - mutual.variance
        if problem.is_doubled:  # it learns nothing about directions
            apart = initial[1] + drifted[1]
            mean, variance = mutual.mean[tie_of], (mutual.variance + apart)[tie_of]
        if is_sparse(problem, method):
            direction = Margins(mean[ties] - mutual.mean, apart)
            mutual, direction, chance = sharpen(mutual, direction, values["prior_mean"], initial, drifted, parts[1] > 0)
            mean, variance = (
                mutual.mean[tie_of] + sign * direction.mean[tie_of],
                (mutual.variance + direction.variance)[tie_of],
            )
        else:
            with np.errstate(divide="ignore"):
                chance = ndtr(np.abs(mutual.mean) / np.sqrt(repeats * mutual.variance))
        found[:, t] = mean, np.sqrt(variance), np.where(is_judged, chance[tie_of], 0.5)
    return found
