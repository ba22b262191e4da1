"""A Markov chain of the links and their hyperparameters. Each iteration draws, given the rest:

1. beta, which is normal;
2. gamma, and then each node's d, by Metropolis steps;
3. every pair's link, by `gibbs.sweep`;
4. the parameters of the links' prior, by Metropolis steps.

A step's size is itself random, over a wide range, so that none needs tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

from spillover.filters.links import gibbs
from spillover.filters.links.gibbs import KINDS, LinkPrior, Links, Residuals, Scores
from spillover.filters.links.inverse import Inverses, inverted, log_determinants
from spillover.filters.runtime.compiled import Array

# The priors, for scores of unit variance.
BETA_SD = 0.25  # normal
GAMMA_MEAN = 0.3  # exponential, so that links may have no same-step effect
LOG_DIAGONAL_SD = 1.0  # normal about zero
EFFECT_SD = 0.5  # normal, of one sd of a covariate on a link's log odds
OF_KIND = np.array([0.8, 0.1, 0.1])  # so that it takes clear evidence for a link to act one way
_FIRST_VALUES = 0.05, 0.1  # of beta and gamma: large enough for the first sweep to find the clear links
_STEP_RANGE = 12.0  # of the largest Metropolis step to the smallest
_PRIOR_STEPS = 3  # for each parameter of the links' prior, since they are cheap
_LARGEST_SEARCH = 1.5  # the factor by which gamma may move in one iteration of the warm-up


class Hyperprior(NamedTuple):
    shapes: Array  # (2, 2) of beta priors on the occupancy and the switching rate; NaN holds one at its first value
    first: Array  # (2,)
    covariates: Array  # (C, P)


class LinkChain:
    def __init__(self, scores: Scores, hyperprior: Hyperprior, rng: np.random.Generator) -> None:
        self.scores, self.hyperprior, self.rng = scores, hyperprior, rng
        self._lengths, count = np.diff(scores.bounds), len(scores.pairs)
        self.links = Links(np.zeros((len(self._lengths), count), dtype=bool), np.zeros(count, dtype=np.int64))
        self.beta, self.gamma = _FIRST_VALUES
        self.diagonal = np.ones(len(scores.now))
        self.logits = np.append(logit(hyperprior.first), np.zeros(len(hyperprior.covariates)))

    def _by_period(self, values: Array) -> list[Array]:
        return np.split(values, self.scores.bounds[1:-1], axis=1)

    def _times(self, matrices: Array, values: Array) -> Array:
        return np.hstack([matrix @ each for matrix, each in zip(matrices, self._by_period(values), strict=True)])

    def _matrices(self, entries: Array) -> Array:
        """(K, N, N), from each pair's two `entries`, where it is linked."""
        found = np.zeros((len(self._lengths), len(self.diagonal), len(self.diagonal)))
        periods, pairs = np.nonzero(self.links.is_present)
        first, second = self.scores.pairs[pairs].T
        found[periods, first, second], found[periods, second, first] = entries[pairs].T
        return found

    def _precisions(self, gamma: float) -> Array:
        found, nodes = self._matrices(np.full(self.scores.pairs.shape, -gamma)), np.arange(len(self.diagonal))
        found[:, nodes, nodes] = self.diagonal - found.sum(axis=2)
        return found

    def _steps(self, smallest: float, size: int | None = None) -> Array:
        return smallest * _STEP_RANGE ** self.rng.random(size) * self.rng.standard_normal(size)

    def _is_accepted(self, log_density: Callable, proposed: Array | float, current: Array | float) -> bool:
        return bool(log_density(proposed) - log_density(current) > -self.rng.exponential())

    def _move_beta(self) -> Array:
        """Returns the residuals."""
        column = self._times(self._matrices(KINDS[self.links.kind]), self.scores.lagged)
        weighted = self.scores.power * self._times(self._precisions(self.gamma), column)
        precision = np.vdot(weighted, column) + BETA_SD**-2
        self.beta = self.rng.normal(np.vdot(weighted, self.scores.now) / precision, precision**-0.5)
        return self.scores.now - self.beta * column

    def _move_gamma(self, residuals: Array, is_searching: bool) -> None:
        """The search is a fixed-point iteration for the mode, which a large network's small steps would be slow to
        reach."""
        ends = [self.scores.pairs[each].T for each in self.links.is_present]
        gaps = zip(self._by_period(residuals), ends, strict=True)
        squares = sum(np.sum((each[first] - each[second]) ** 2) for each, (first, second) in gaps)
        rate, lengths = self.scores.power * squares / 2 + 1 / GAMMA_MEAN, self.scores.power * self._lengths
        if is_searching:
            covariances = zip(inverted(self._precisions(self.gamma)), ends, strict=True)
            expected = [np.sum(each[i, i] + each[j, j] - 2 * each[i, j]) for each, (i, j) in covariances]
            ratio = (lengths @ expected / 2 + 1 / self.gamma) / rate
            self.gamma = float(
                np.clip(self.gamma + (ratio - 1) / 2, self.gamma / _LARGEST_SEARCH, self.gamma * _LARGEST_SEARCH)
            )
            return

        def log_density(gamma: float) -> float:
            return lengths @ log_determinants(self._precisions(gamma)) / 2 - rate * gamma

        proposed = abs(self.gamma + float(self._steps(0.5 / np.sqrt(self.scores.now.size))))
        if self._is_accepted(log_density, proposed, self.gamma):
            self.gamma = proposed

    def _move_diagonal(self, residuals: Array, inverses: Inverses) -> None:
        logs = np.log(self.diagonal)
        proposed = logs + self._steps(self._lengths.sum() ** -0.5, len(logs))
        bars = (proposed**2 - logs**2) / (2 * LOG_DIAGONAL_SD**2) - self.rng.exponential(size=len(logs))
        squares = np.vecdot(residuals, residuals)
        gibbs.move_diagonal(
            self.diagonal, inverses, self.scores.bounds, squares, np.exp(proposed), bars / self.scores.power
        )

    def prior(self, logits: Array) -> LinkPrior:
        chance = expit(logits[0] + logits[2:] @ self.hyperprior.covariates)
        return LinkPrior(chance, float(-np.expm1(self._lengths.mean() * log_expit(-logits[1]))), OF_KIND)

    def _move_prior(self) -> None:
        paths, shapes = self.links.is_present, self.hyperprior.shapes
        is_kept = paths[1:] == paths[:-1]

        def log_density(logits: Array) -> float:
            chance, redraw, _ = self.prior(logits)
            fresh = np.where(paths, chance, 1 - chance)
            of_paths = np.log(fresh[0]).sum() + np.log(redraw * fresh[1:] + (1 - redraw) * is_kept).sum()
            of_fractions = np.nansum(shapes * log_expit(np.outer(logits[:2], [1, -1])))
            return of_paths + of_fractions - np.sum(logits[2:] ** 2) / (2 * EFFECT_SD**2)

        is_free = np.append(~np.isnan(shapes[:, 0]), np.ones(len(self.logits) - 2, dtype=bool))
        for index in np.flatnonzero(is_free).repeat(_PRIOR_STEPS):
            proposed = self.logits.copy()
            proposed[index] += self._steps(0.25 if index == 1 else len(self.diagonal) ** -0.5 / 2)
            if self._is_accepted(log_density, proposed, self.logits):
                self.logits = proposed

    def sweep(self, residuals: Array, inverses: Inverses) -> Array:
        precisions = self._precisions(self.gamma)
        kept = Residuals(residuals, self._times(precisions, residuals), precisions)
        uniforms = self.rng.random((len(self.links.kind), len(self._lengths) + 1))
        given = self.prior(self.logits), float(self.beta), float(self.gamma), uniforms
        return gibbs.sweep(self.scores, self.links, kept, inverses, *given)

    def advance(self, is_searching: bool = False) -> Array:
        """One iteration. Returns the pairs' conditional probabilities, as `gibbs.sweep` does."""
        if is_searching and not self.links.is_present.any():
            self.beta, self.gamma = _FIRST_VALUES
            residuals = self.scores.now.copy()
        else:
            residuals = self._move_beta()
            self._move_gamma(residuals, is_searching)
        inverses = Inverses.of(self._precisions(self.gamma))
        self._move_diagonal(residuals, inverses)
        found = self.sweep(residuals, inverses)
        self._move_prior()
        return found
