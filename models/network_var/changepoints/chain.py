"""A Markov chain over a path with breaks and the hyperparameters of its innovations.

The data enter through each time step's quadratic log likelihood (J, h). With the break indicators given, a Gaussian
surrogate of the innovations' prior lets the path be integrated out (Gerlach, Carter and Kohn 2000). One iteration

1. splits time into windows, and in each proposes new indicators under the surrogate, with new standard normals;
2. proposes new hyperparameters under the surrogate, with the standard normals held.

Each proposal is turned into a path by `filters.breaks.steps`, and accepted or rejected by the exact prior and
likelihood. So the chain is exact. The windows, the number of moves and the proposals adapt during warm-up only.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spillover.filters.breaks import block_moves, indicators, steps
from spillover.filters.breaks.innovations import InnovationDistribution
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter, initial_values
from spillover.models.parts.states import BreakingStates

_BURN_IN = 25  # iterations on the quadratic likelihood alone, which is far from exact until the breaks are found

# The moves of the breaks. More of them mix better, and take longer.
_FIRST_MOVES = 8  # of single indicators in each window, until warm-up has counted the breaks
_SPARE_MOVES = 2  # beyond one for each break, so that new breaks are tried
_BLOCK_MOVES = 12  # of several indicators at once, in each window
_REVIEW = 25  # iterations between changes to the number of windows
_LEAST_ACCEPTANCE = 0.5  # of a window's proposal; below it the windows are halved
_MOST_ACCEPTANCE = 0.9  # above it they are doubled, which saves passes over the path
_SHORTEST_WINDOW = 8  # time steps, which leaves a break room to move

# The proposals for the hyperparameters.
_TARGET_ACCEPTANCE = 0.4  # near the optimum for a random walk in one dimension
_ADAPTATION_DELAY = 3  # iterations added to the count, which tempers the first changes of the step size
_DISCARDED_DIVISOR = 3  # the first third of warm-up is too far from the posterior to fit a proposal to
_WIDTH_PER_SD = 0.65  # the fitted logistic's scale; 0.55 would match the sd, and a proposal is safer a little wide
_LEAST_WIDTH = 0.2  # of the random walk's step, in case warm-up hardly moved
_WALKING = 0.2  # the share of random-walk proposals after warm-up, which work even if that fit is poor


class BreakDraw(NamedTuple):
    values: Hyperparameters  # of the innovations alone
    path: np.ndarray  # (T, S)
    is_break: np.ndarray  # (T, M)


type LogLikelihood = Callable[[BreakDraw], float]


class _ChainState(NamedTuple):
    values: Hyperparameters
    distribution: InnovationDistribution
    breaks: np.ndarray
    walk: steps.BreakingPath
    log_weight: float


class BreakChain:
    """It adapts during its first `tune` iterations, and starts without breaks. Each later one makes
    `passes` over the breaks and the hyperparameters."""

    def __init__(
        self,
        states: BreakingStates,
        parameters: Iterable[Parameter],
        n_steps: int,
        tune: int,
        rng: np.random.Generator,
        passes: int = 1,
    ) -> None:
        self.states = states
        self.tune = tune
        self.rng = rng
        self.passes = passes
        owned = [each for each in parameters if each.name in states.sampled_apart]
        self.free = [each for each in owned if each.is_free]
        values = initial_values(owned, Hyperparameters())
        self.dynamics = states.dynamics(values, n_steps)
        zeros = np.zeros((n_steps + 1, len(states.moves)))
        walk = steps.BreakingPath(zeros, zeros, zeros[1:], -np.inf)
        self.state = _ChainState(values, states.step_distribution(values), zeros[1:] > 0, walk, -np.inf)
        self.iteration = 0
        self.acceptance = np.nan  # of the last iteration's moves of the breaks

        # The free hyperparameters as one point on the log or logit scale, and the proposals for it.
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(each.size for each in self.free)]))]
        self._places = np.array([place for each in self.free for place in states.places[each.name]], dtype=int)
        self._point = np.concatenate([[], *(each.unconstrain(each.read(values)) for each in self.free)])
        self._log_prior = self._constrained(self._point)[1]
        self._visited = [self._point]
        self._centre = self._point
        self._width = np.ones(len(self._point))
        self._reach = np.ones(len(self._point))

        # How the moves of the breaks are laid out, and the record by which that adapts.
        self._windows = 1
        self._moves = _FIRST_MOVES
        self._accepted: list[bool] = []
        self._counts: list[int] = []

    def advance(self, lifted: tuple[np.ndarray, np.ndarray], log_likelihood: LogLikelihood | None = None) -> BreakDraw:
        """One iteration. The (J, h) may change between calls. Without a `log_likelihood`, they are exact."""
        self.iteration += 1
        self._lifted = lifted
        self._log_likelihood = log_likelihood if self.iteration > min(_BURN_IN, self.tune) else None
        if np.isfinite(self.state.log_weight):
            self.state = self._weighed(*self.state[:3], self.state.walk.innovations, forward=False)
        length = len(self.state.breaks)
        accepted = []
        for _ in range(self.passes if self.iteration > self.tune else 1):
            # The windows' edges move, so that no break is held between two of them.
            inner = (np.arange(self._windows if self._windows > 1 else 0) + self.rng.random()) * length / self._windows
            accepted += [self._renew(*window) for window in pairwise(sorted({0, *map(int, inner), length}))]
            if self.free:
                self._retune()
        self._accepted += accepted
        self.acceptance = float(np.mean(accepted))
        if self.iteration <= self.tune:
            self._adapt()
        return self._as_draw(self.state.values, self.state.breaks, self.state.walk)

    def _as_draw(self, values: Hyperparameters, breaks: np.ndarray, walk: steps.BreakingPath) -> BreakDraw:
        return BreakDraw(values, walk.path, breaks[:, self.states.moves])

    def _weighed(
        self,
        values: Hyperparameters,
        distribution: InnovationDistribution,
        breaks: np.ndarray,
        given: np.ndarray,
        *,
        forward: bool,
    ) -> _ChainState:
        walk = steps.walk(*self._lifted, self.dynamics, distribution, breaks, given, forward)
        log_weight = walk.log_weight
        if self._log_likelihood and np.isfinite(log_weight):
            log_weight += self._log_likelihood(self._as_draw(values, breaks, walk))
            log_weight -= steps.quadratic(*self._lifted, walk.path)
        return _ChainState(values, distribution, breaks, walk, log_weight)

    def _consider(
        self, values: Hyperparameters, distribution: InnovationDistribution, breaks: np.ndarray, noise: np.ndarray
    ) -> bool:
        proposed = self._weighed(values, distribution, breaks, noise, forward=True)
        is_accepted = proposed.log_weight > self.state.log_weight - self.rng.exponential()
        if is_accepted:
            self.state = proposed
        return bool(is_accepted)

    def _renew(self, first: int, last: int) -> bool:
        """New breaks and new noise for one window of time steps."""
        values, distribution, breaks, walk, _ = self.state
        moves = [(indicators.relocate, self._moves), (block_moves.move_blocks, _BLOCK_MOVES)]
        for move, count in moves if self.rng.random() < 0.5 else moves[::-1]:  # a random order keeps it reversible
            breaks = move(*self._lifted, self.dynamics, distribution, breaks, (first, last), count, self.rng)
        noise = walk.noise.copy()
        self.rng.standard_normal(out=noise[first + (first > 0) : last + 1])
        return self._consider(values, distribution, breaks, noise)

    def _constrained(self, point: np.ndarray) -> tuple[Hyperparameters, np.ndarray]:
        """The values with the free ones at this point, and each one's log prior on its log or logit scale."""
        values = self.state.values
        log_prior = np.empty(len(point))
        for each, span in zip(self.free, self._spans, strict=True):
            value, jacobian = each.constrain_each(point[span])
            values = each.write(values, value if each.dim else value[0])
            log_prior[span] = each.prior.log_density(value) + jacobian
        return values, log_prior

    def _proposed_point(self, is_tuning: bool) -> tuple[np.ndarray, np.ndarray | float]:
        """Also returns each entry's log Hastings ratio. Most proposals are independent draws from a logistic
        distribution fitted during warm-up, and the rest are random-walk steps."""
        noise = self.rng.logistic(size=len(self._point))
        if is_tuning or self.rng.random() < _WALKING:
            return self._point + self._reach * noise, 0.0
        apart = np.abs([(self._point - self._centre) / self._width, noise])
        return self._centre + self._width * noise, np.diff(apart + 2 * np.log1p(np.exp(-apart)), axis=0)[0]

    def _retune(self) -> None:
        """A Metropolis step in each hyperparameter."""
        _, distribution, breaks, walk, _ = self.state
        is_tuning = self.iteration <= self.tune
        point, log_ratio = self._proposed_point(is_tuning)
        proposed, log_prior = self._constrained(point)
        target = self.states.step_distribution(proposed).values
        ratios = np.zeros(target.shape)
        ratios.flat[self._places] = log_ratio + log_prior - self._log_prior
        order = self.rng.permutation(self._places)
        found = indicators.retune(*self._lifted, self.dynamics, distribution, breaks, target, ratios, order, self.rng)
        moved = (found != distribution.values).flat[self._places]
        point = np.where(moved, point, self._point)
        proposed, log_prior = self._constrained(point)
        if self._consider(proposed, distribution._replace(values=found), breaks, walk.noise):
            self._point = point
            self._log_prior = log_prior
        if is_tuning:
            self._reach *= np.exp((moved - _TARGET_ACCEPTANCE) / np.sqrt(self.iteration + _ADAPTATION_DELAY))
            self._visited.append(self._point)

    def _adapt(self) -> None:
        """Shorten the windows until enough of their moves are accepted, and give each break about one move."""
        self._counts.append(int(self.state.breaks.sum()))
        if self.iteration == self.tune:
            kept = np.array(self._visited[len(self._visited) // _DISCARDED_DIVISOR :])
            self._centre = kept.mean(axis=0)
            self._width = np.maximum(_WIDTH_PER_SD * kept.std(axis=0), _LEAST_WIDTH * self._reach)
        if self.iteration % _REVIEW == 0:
            if np.mean(self._accepted) < _LEAST_ACCEPTANCE:
                self._windows = max(min(2 * self._windows, len(self.state.breaks) // _SHORTEST_WINDOW), 1)
            elif np.mean(self._accepted) > _MOST_ACCEPTANCE:
                self._windows = max(self._windows // 2, 1)
            self._accepted = []
        self._moves = _SPARE_MOVES + round((_SPARE_MOVES + np.mean(self._counts[-_REVIEW:])) / self._windows)
