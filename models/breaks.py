"""A Markov chain over a path with breaks and the hyperparameters of its steps, given Gaussian rows.

Each move is proposed with the path integrated out of a Gaussian stand-in, turned into a path with the noise held
or partly renewed, and accepted by the exact prior and likelihood. So the chain is exact.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks import indicators, steps
from spillover.filters.breaks.law import Law
from spillover.models.evolutions import STEP_PARAMETERS, States
from spillover.models.priors import Parameter, Values

type LogLikelihood = Callable[[Values], float]

_TARGET_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.4, 0.5  # of one hyperparameter, and of one window's breaks and path
_SETTLING = 25  # iterations on the Gaussian rows alone, since they are far from exact until the breaks are found
_REVIEW, _SHORTEST_WINDOW = 25, 8


class _State(NamedTuple):
    values: Values
    law: Law
    breaks: np.ndarray
    walk: steps.Walk
    log_weight: float


class Chain:
    """It adapts during its first `tune` iterations, and starts without breaks. An iteration makes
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
        self.reach = {each.name: np.ones(each.size) for each in self.free}
        values = {each.name: each.initial() for each in owned}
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
        for _ in range(self.passes):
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
        breaks = indicators.relocate(*self._rows, self.dynamics, law, breaks, (first, last), self.moves, self.rng)
        noise = walk.noise.copy()
        self.rng.standard_normal(out=noise[first + (first > 0) : last + 1])
        return self._consider(values, law, breaks, noise)

    def _retune(self) -> None:
        """A random-walk step in each hyperparameter, on its log or logit scale."""
        values, law, breaks, walk, _ = self.state
        proposed, log_ratio, order = dict(values), np.zeros(law.values.shape), []
        for each in self.free:
            free = each.unconstrain(values[each.name])
            both = np.stack([free, free + self.reach[each.name] * self.rng.standard_normal(each.size)])
            pair, jacobian = each.constrain_each(both)
            before, after = each.prior.log_density(pair, values) + jacobian
            proposed[each.name] = pair[1].reshape(values[each.name].shape)
            log_ratio.flat[self.states.places[each.name]] = after - before
            order.append(self.states.places[each.name])
        target, shuffled = self.states.law(proposed).values, self.rng.permutation(np.concatenate(order))
        found = indicators.retune(*self._rows, self.dynamics, law, breaks, target, log_ratio, shuffled, self.rng)
        for each, places in zip(self.free, order, strict=True):
            moved = found.flat[places] != law.values.flat[places]
            proposed[each.name] = np.where(
                moved.reshape(values[each.name].shape), proposed[each.name], values[each.name]
            )
            if self.iteration <= self.tune:
                self.reach[each.name] *= np.exp((moved - _TARGET_ACCEPTANCE) / np.sqrt(self.iteration + 3))
        self._consider(proposed, law._replace(values=found), breaks, walk.noise)

    def _adapt(self) -> None:
        """Shorten the windows until enough of their moves are accepted, and give each break about one move."""
        self._counts.append(int(self.state.breaks.sum()))
        if self.iteration % _REVIEW == 0:
            if np.mean(self.accepted) < _LEAST_ACCEPTANCE:
                self.windows = max(min(2 * self.windows, len(self.state.breaks) // _SHORTEST_WINDOW), 1)
            elif np.mean(self.accepted) > 0.9:
                self.windows = max(self.windows // 2, 1)
            self.accepted = []
        self.moves = 2 + round((2 + np.mean(self._counts[-_REVIEW:])) / self.windows)
