"""A Markov chain over a path with breaks and the hyperparameters of its steps, given Gaussian rows.

Each move is proposed with the path integrated out of a Gaussian stand-in, turned into a path with the noise held
or partly renewed, and accepted by the exact prior and likelihood. So the chain is exact.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks import indicators, leaps, steps
from spillover.filters.breaks.law import Law
from spillover.models.evolutions import STEP_PARAMETERS, States
from spillover.models.priors import Parameter, Values

type LogLikelihood = Callable[[Values], float]

_TARGET_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.4, 0.5  # of one hyperparameter, and of one window's breaks and path
_SETTLING = 25  # iterations on the Gaussian rows alone, since they are far from exact until the breaks are found
_WALKING, _LEAPS = 0.2, 12
_REVIEW, _SHORTEST_WINDOW = 25, 8


class _State(NamedTuple):
    values: Values
    law: Law
    breaks: np.ndarray
    walk: steps.Walk
    log_weight: float


class Chain:
    """It adapts during its first `tune` iterations, and starts without breaks. Each later one makes
    `passes` over the breaks and the hyperparameters."""

    def __init__(
        self,
        states: States,
        parameters: dict[str, Parameter],
        rows: int,
        tune: int,
        rng: np.random.Generator,
        passes: int = 1,
    ) -> None:
        self.states, self.tune, self.rng, self.passes = states, tune, rng, passes
        owned = [each for each in parameters.values() if each.name in STEP_PARAMETERS]
        self.free = [each for each in owned if each.is_free]
        values = {each.name: each.initial() for each in owned}
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(each.size for each in self.free)]))]
        self._places = np.array([place for each in self.free for place in states.places[each.name]], dtype=int)
        self._point = np.concatenate([[], *(each.unconstrain(values[each.name]) for each in self.free)])
        self._log_prior, self._visited = self._constrained(self._point)[1], [self._point]
        self._centre, self._width, self._reach = self._point, np.ones(len(self._point)), np.ones(len(self._point))
        self.dynamics, law = states.dynamics(values, rows), states.law(values)
        zeros = np.zeros((rows + 1, len(law.ready)))
        self.state = _State(values, law, zeros[1:] > 0, steps.Walk(zeros, zeros, zeros[1:], -np.inf), -np.inf)
        self.iteration, self.windows, self.moves = 0, 1, 8
        self.accepted: list[bool] = []
        self._counts: list[int] = []

    def advance(self, rows: tuple[np.ndarray, np.ndarray], log_likelihood: LogLikelihood | None = None) -> Values:
        """One iteration. The rows (J, h) may change between calls. Without a `log_likelihood`, they are exact."""
        self.iteration += 1
        self._rows, self._log_likelihood = rows, log_likelihood if self.iteration > min(_SETTLING, self.tune) else None
        if np.isfinite(self.state.log_weight):
            self.state = self._weighed(*self.state[:3], self.state.walk.steps, forward=False)
        length, accepted = len(self.state.breaks), []
        for _ in range(self.passes if self.iteration > self.tune else 1):
            # The windows' edges move, so that no break is held between two of them.
            inner = (np.arange(self.windows if self.windows > 1 else 0) + self.rng.random()) * length / self.windows
            accepted += [self._renew(*window) for window in pairwise(sorted({0, *map(int, inner), length}))]
            if self.free:
                self._retune()
        self.accepted += accepted
        if self.iteration <= self.tune:
            self._adapt()
        return self._named(self.state.values, self.state.breaks, self.state.walk) | {"acceptance": np.mean(accepted)}

    def _named(self, values: Values, breaks: np.ndarray, walk: steps.Walk) -> Values:
        return values | {"path": walk.path, "is_break": breaks[:, self.states.moves]}

    def _weighed(self, values: Values, law: Law, breaks: np.ndarray, given: np.ndarray, *, forward: bool) -> _State:
        walk = steps.walk(*self._rows, self.dynamics, law, breaks, given, forward)
        log_weight = walk.log_weight
        if self._log_likelihood and np.isfinite(log_weight):
            log_weight += self._log_likelihood(self._named(values, breaks, walk))
            log_weight -= steps.quadratic(*self._rows, walk.path)
        return _State(values, law, breaks, walk, log_weight)

    def _consider(self, values: Values, law: Law, breaks: np.ndarray, noise: np.ndarray) -> bool:
        proposed = self._weighed(values, law, breaks, noise, forward=True)
        is_accepted = proposed.log_weight > self.state.log_weight - self.rng.exponential()
        if is_accepted:
            self.state = proposed
        return bool(is_accepted)

    def _renew(self, first: int, last: int) -> bool:
        """New breaks and new noise for some rows."""
        values, law, breaks, walk, _ = self.state
        moves = [(indicators.relocate, self.moves), (leaps.leap, _LEAPS)]
        for move, count in moves if self.rng.random() < 0.5 else moves[::-1]:  # a random order keeps it reversible
            breaks = move(*self._rows, self.dynamics, law, breaks, (first, last), count, self.rng)
        noise = walk.noise.copy()
        self.rng.standard_normal(out=noise[first + (first > 0) : last + 1])
        return self._consider(values, law, breaks, noise)

    def _constrained(self, free: np.ndarray) -> tuple[Values, np.ndarray]:
        """The free hyperparameters' values, and each one's log prior on its log or logit scale."""
        values, log_prior = {}, np.empty(len(free))
        for each, span in zip(self.free, self._spans, strict=True):
            value, jacobian = each.constrain_each(free[span])
            values[each.name], log_prior[span] = (
                value if each.dim else value[0],
                each.prior.log_density(value, {}) + jacobian,
            )
        return values, log_prior

    def _retune(self) -> None:
        """A Metropolis step in each hyperparameter. Most proposals come from a logistic law fitted during warm-up;
        the rest are random-walk steps, which need no such luck."""
        values, law, breaks, walk, _ = self.state
        is_tuning, noise = self.iteration <= self.tune, self.rng.logistic(size=len(self._point))
        if is_tuning or self.rng.random() < _WALKING:
            point, log_ratio = self._point + self._reach * noise, 0.0
        else:
            point, apart = (
                self._centre + self._width * noise,
                np.abs([(self._point - self._centre) / self._width, noise]),
            )
            log_ratio = np.diff(apart + 2 * np.log1p(np.exp(-apart)), axis=0)[0]
        proposed, log_prior = self._constrained(point)
        target, ratios = self.states.law(values | proposed).values, np.zeros(law.values.shape)
        ratios.flat[self._places] = log_ratio + log_prior - self._log_prior
        order = self.rng.permutation(self._places)
        found = indicators.retune(*self._rows, self.dynamics, law, breaks, target, ratios, order, self.rng)
        moved = (found != law.values).flat[self._places]
        point = np.where(moved, point, self._point)
        proposed, log_prior = self._constrained(point)
        if self._consider(values | proposed, law._replace(values=found), breaks, walk.noise):
            self._point, self._log_prior = point, log_prior
        if is_tuning:
            self._reach *= np.exp((moved - _TARGET_ACCEPTANCE) / np.sqrt(self.iteration + 3))
            self._visited.append(self._point)

    def _adapt(self) -> None:
        """Shorten the windows until enough of their moves are accepted, and give each break about one move."""
        self._counts.append(int(self.state.breaks.sum()))
        if self.iteration == self.tune:
            settled = np.array(self._visited[len(self._visited) // 3 :])
            self._centre, self._width = settled.mean(axis=0), np.maximum(0.65 * settled.std(axis=0), 0.2 * self._reach)
        if self.iteration % _REVIEW == 0:
            if np.mean(self.accepted) < _LEAST_ACCEPTANCE:
                self.windows = max(min(2 * self.windows, len(self.state.breaks) // _SHORTEST_WINDOW), 1)
            elif np.mean(self.accepted) > 0.9:
                self.windows = max(self.windows // 2, 1)
            self.accepted = []
        self.moves = 2 + round((2 + np.mean(self._counts[-_REVIEW:])) / self.windows)
